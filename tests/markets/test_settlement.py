import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.engine.clock import HOUR_MS, Clock
from gridflock.engine.parameters import epoch_ms, parse_instant
from gridflock.markets.calendar import Calendar
from gridflock.markets.settlement import PeriodPrices, balances, energy_received_mwh, purchase


@pytest.mark.parametrize(
    ("direction", "short_mwh", "price"), [(1, 2, 80), (1, -2, 50), (-1, 2, 50), (-1, -2, 30), (0, 2, 50), (0, -2, 50)]
)
def test_only_an_imbalance_that_burdens_the_system_gets_the_regulating_price(direction, short_mwh, price):
    assert PeriodPrices(50, 80, 30, direction).two_price(short_mwh) == price


@given(st.lists(st.tuples(st.floats(-1e4, 1e4), st.floats(-500, 3000)), max_size=30))
def test_the_books_balance_for_any_sign_of_energy_and_price(trades):
    payments = [purchase("buyer", "seller", "energy", mwh * price, mwh) for mwh, price in trades]
    accounts = balances(payments)
    assert all(payment.eur >= 0 for payment in payments)
    assert accounts.get("seller", 0) == -accounts.get("buyer", 0)
    assert accounts.get("seller", 0) == pytest.approx(sum(mwh * price for mwh, price in trades), abs=1e-4)
    assert energy_received_mwh(payments, "buyer") == pytest.approx(sum(mwh for mwh, _ in trades), abs=1e-6)


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-06-01", 24), ("2024-10-27", 25)])
def test_a_market_day_follows_the_local_clock(day, hours):
    clock = Clock(epoch_ms(parse_instant(f"{day}T10:00:00Z")), HOUR_MS, 20, "Europe/Helsinki")
    calendar = Calendar.of(clock, HOUR_MS // 4)
    assert [len(calendar.periods_of(k)) for k in range(calendar.days)] == [4 * hours, 96]
    assert sum(map(calendar.simulated_h, range(calendar.periods))) == 20
