"""The mathematics of power nodes: the balance, the schedule and the split of a reserve."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridflock.agents.devices.power_node import KEYS, UnitTable, advance, conversion_loss, node_of
from gridflock.agents.strategies.dispatch.reserves import Share, split, with_bands
from gridflock.agents.strategies.dispatch.schedule import Scheduler, Situation, imbalance_prices
from gridflock.agents.strategies.dispatch.settings import DispatchSettings


def node(kind, **keys):
    size = {"capacity_mwh": 20} if "capacity_mwh" in KEYS[kind] else {}
    return node_of(kind, UnitTable(**{"kind": kind, "rating_mw": 10} | size | keys))


def test_published_loss_and_imbalance_prices():
    assert conversion_loss(14_017.29, 11_282.67, 0.88, 0.88) == pytest.approx(3265.37, abs=0.005)
    assert imbalance_prices(50.0, 60.0, 40.0) == pytest.approx((21.5, -18.5))


@pytest.mark.parametrize("kind", KEYS)
@settings(max_examples=25)
@given(st.floats(0.2, 1), st.floats(-15, 15) | st.just(math.nan), st.floats(0, 1), st.sampled_from([1 / 360, 1.0]))
def test_any_order_keeps_the_balance_and_the_limits(kind, charge, order_mw, profile, hours):
    one = node(kind, **{"loss_mw": 1, "rest_charge": 0.3} if "loss_mw" in KEYS[kind] else {})
    before_mwh = charge * one.capacity_mwh
    step = advance(one, before_mwh, math.nan, order_mw, one.peak_mw * profile, hours)
    flow_mw = one.into_store(step.power_mw) + step.external_mw - step.wasted_mw
    assert step.stored_mwh - before_mwh == pytest.approx(flow_mw * hours - step.standing_loss_mwh, abs=1e-9)
    assert -one.feed_mw <= step.power_mw <= one.draw_mw
    assert one.lowest_mwh - 1e-9 <= step.stored_mwh <= one.highest_mwh + 1e-9
    assert step.wasted_mw * step.external_mw >= -1e-12
    assert abs(step.wasted_mw) <= abs(step.external_mw)


def test_a_store_left_alone_decays_exponentially():
    one = node("battery", loss_mw=2, rest_charge=0.25)
    assert advance(one, 15.0, 0.0, math.nan, 0.0, 3.0).stored_mwh == pytest.approx(5 + 10 * math.exp(-0.3))


def test_a_plant_keeps_its_ramp_and_a_plain_load_is_never_shed():
    assert advance(node("thermal-plant", ramp_mw_h=4), 0.0, -3.0, -10.0, 0.0, 0.5).power_mw == -5
    assert advance(node("load"), 0.0, 0.0, 2.0, -7.0, 1.0).power_mw == 7
    assert advance(node("sheddable-load"), 0.0, 0.0, 2.0, -7.0, 1.0)[:3] == (2, -7, -5)


def plan(nodes, prices, other_mw=0.0, **keys):
    count, size, prices = len(prices), len(nodes), np.array(prices, dtype=float)
    table, nothing = DispatchSettings(**keys), np.zeros((size, count))
    scheduler = Scheduler(nodes, table, count, 1.0, np.zeros((0, size)), updating=False, continuing=False)
    state = np.array([one.initial_mwh for one in nodes]), np.full(size + 1, np.nan), nothing
    trade = np.zeros(count) + other_mw, np.zeros(count), prices + 0.01, prices
    return scheduler.plan(Situation(*state, *trade, -math.inf, np.zeros(0), nothing, np.zeros((0, 2, count))))


def test_a_store_trades_only_if_the_spread_pays_and_ends_as_it_began():
    battery = node("battery", capacity_mwh=100)
    threshold = 50 + 20 / 0.88**2
    assert plan([battery], [20, threshold - 1]).power_mw[0] == pytest.approx([0, 0], abs=1e-4)
    schedule = plan([battery], [20, threshold + 1])
    assert schedule.power_mw[0] == pytest.approx([10, -10 * 0.88**2], abs=1e-4)
    assert schedule.stored_mwh[0, -1] == pytest.approx(50, abs=1e-4)


def test_negative_prices_burn_no_energy_in_a_store():
    battery = node("battery", cost_eur_mwh=0)
    schedule = plan([battery], [-500] * 6)
    flows = [battery.into_store(mw) for mw in schedule.power_mw[0]]
    assert schedule.stored_mwh[0] == pytest.approx(10 + np.cumsum(flows), abs=1e-4)
    assert schedule.stored_mwh[0, -1] == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("objective", ["peak-shaving", "capacity-firming", "ramp-reduction"])
def test_a_lossless_store_flattens_the_exchange(objective):
    store, other_mw = (
        node("battery", discharge_efficiency=1, charge_efficiency=1, cost_eur_mwh=0),
        np.array([2, 8, 3, 7]),
    )
    other_mw = -other_mw if objective == "capacity-firming" else other_mw
    net_mw = plan([store], [50] * 4, other_mw, objective=objective).power_mw[0] + other_mw
    assert net_mw == pytest.approx([other_mw.mean()] * 4, abs=1e-3)


def test_a_schedule_leaves_the_bands_and_their_energy_free():
    nodes = with_bands([node("thermal-plant", lowest_mw=2), node("battery")], 5, 0.6)
    schedule = plan(nodes, [0, 0, 0, 500, 500, 500, 0, 0], objective="primary-reserve", reserve_mw=5)
    assert (schedule.power_mw[0].min(), schedule.power_mw[0].max()) == pytest.approx((-8, -4), abs=1e-4)
    assert np.abs(schedule.power_mw[1]).max() <= 7 + 1e-4
    charges_mwh = schedule.stored_mwh[1].min(), schedule.stored_mwh[1].max()
    assert charges_mwh == pytest.approx((4 + 0.75 / 0.88, 20 - 0.75 * 0.88), abs=1e-3)


SHARES = st.builds(Share, st.floats(1e-4, 1e3), st.floats(-50, 50), st.floats(0, 50), st.floats(-5, 0), st.floats(0, 5))


@given(st.lists(SHARES, min_size=1, max_size=4), st.floats(-12, 12))
def test_a_call_is_met_if_it_can_be_and_no_exchange_makes_it_cheaper(shares, wanted_mw):
    parts = split(shares, wanted_mw)
    reach = sum(share.lowest_mw for share in shares), sum(share.highest_mw for share in shares)
    assert sum(parts) == pytest.approx(np.clip(wanted_mw, *reach), abs=1e-6)
    pairs = [(share, mw, share.curvature * mw + share.slope) for share, mw in zip(shares, parts, strict=True)]
    more = [price + s.wear * (1 if mw > -1e-6 else -1) for s, mw, price in pairs if mw < s.highest_mw - 1e-6]
    less = [price + s.wear * (1 if mw > 1e-6 else -1) for s, mw, price in pairs if mw > s.lowest_mw + 1e-6]
    assert max(less, default=-math.inf) <= min(more, default=math.inf) + 1e-3
