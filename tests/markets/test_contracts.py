import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.engine.clock import HOUR_MS, Clock
from gridflock.markets.calendar import Calendar
from gridflock.markets.delivery import Judge
from gridflock.markets.products import Demand, Product, Products
from gridflock.markets.rules import MarketRules
from gridflock.markets.settlement import PeriodPrices, balances
from gridflock.markets.sharing import Service, SharingTerms, share_out
from gridflock.markets.tariffs import Board


@pytest.mark.parametrize(
    ("product", "shares"),
    [("fcr", [1, 0.375, 0.2, -0.375]), ("fcr-n", [1, 0.5, 0, -0.5]), ("fcr-d", [0.5, 0, 0, 0]), ("afrr", [0.3] * 4)],
)
def test_each_product_asks_for_its_own_share(product, shares):
    terms = Products().terms(Product(product))
    assert [terms.activation(hz, 0.3) for hz in (-0.3, -0.075, -0.04, 0.075)] == pytest.approx(shares)


def test_a_key_goes_before_the_preset_and_the_preset_before_the_default():
    rules = MarketRules(preset="continental", afrr={"minimum_mw": 3.0}, fcr_n={"gate": "2h"})
    assert (rules.afrr.minimum_mw, rules.afrr.pricing, rules.fcr_n.minimum_mw) == (3, "pay-as-bid", 0.1)
    assert Products(fcr_d={"full_hz": 0.4}).fcr_d.deadband_hz == 0.1


@pytest.mark.parametrize(("direction", "price"), [(1, 80), (0, 50), (-1, 30)])
def test_one_price_is_that_of_the_systems_direction(direction, price):
    assert PeriodPrices(50, 80, 30, direction).one_price() == price


@pytest.mark.parametrize(("power", "missing"), [(92, 0), (80, 0), (93, 0), (96, 3), (100, 7), (130, 8)])
def test_what_is_missing_is_what_was_asked_less_the_delivery_and_the_tolerance(power, missing):
    judge = Judge(tolerance=0.1)
    judge.observe(Demand(baseline=105, reserve=10, activated=8, ordered=5), power, hours=1)
    verdict = judge.close_period()
    assert (verdict.asked, verdict.missing, verdict.penalty_eur(100, 2)) == (8, missing, 200 * missing / 8)


def test_an_unknown_price_is_expected_to_repeat_the_last_known_day():
    board = Board(Calendar.of(Clock(0, HOUR_MS, 72), HOUR_MS))
    board.enter(-24, np.arange(-24.0, 24))
    assert board.between(22, 52).tolist() == [22, 23, *range(24), *range(24), 0, 1]


@given(st.floats(-1e6, 1e6), st.floats(0, 1e6), st.booleans(), st.floats(-1e4, 1e4))
def test_sharing_leaves_the_plant_as_well_off_and_hands_out_its_gain(income, gain, is_store, fuel):
    service = Service(8760, income, gain, 100, 50, is_store)
    accounts = balances(share_out(SharingTerms(fuel_change_eur_year=fuel), "a", service))
    assert accounts["plant"] - income == pytest.approx(fuel, abs=1e-5)
    assert sum(eur for name, eur in accounts.items() if name != "exchange") == pytest.approx(gain, abs=1e-5)
    assert accounts["ICT provider"] == (20_000 if is_store else 10_500)
