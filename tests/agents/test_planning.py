import itertools
import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import gridflock
from gridflock.agents.strategies.planning.bid_selection import select_bids
from gridflock.agents.strategies.planning.charging import plan_charging
from gridflock.agents.strategies.planning.cogeneration import Unit, plan_units
from gridflock.agents.strategies.planning.self_scheduling import Regression, identify, schedule_signal
from gridflock.agents.strategies.planning.two_stage import Situation, decide
from gridflock.markets.day_ahead import SupplyCurve
from gridflock.markets.tariffs import Retail

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def by_linprog(root):
    return runpy.run_path(root / "benchmarks/linear_programmes.py")


@given(seed=seeds, periods=st.integers(1, 30))
def test_the_charging_plan_is_the_optimum_of_the_linear_programme(by_linprog, seed, periods):
    draw = np.random.default_rng(seed)
    price, need, most = draw.integers(-10, 60, periods).astype(float), draw.random(periods), 3 * draw.random(periods)
    start, (bought, level) = draw.uniform(1, 5), np.empty((2, periods))
    shortfall = plan_charging(price, need, most, start, 0.5, 5.0, bought, level)
    best = by_linprog["charging_lp"](price, need, most, start, 0.5, 5.0)
    assert best.success == (shortfall == 0)
    if best.success:
        assert price @ bought == pytest.approx(best.fun, abs=1e-7)
        assert np.all(abs(start + np.cumsum(bought - need) - 2.75) <= 2.25 + 1e-9)


@pytest.mark.parametrize(
    ("start", "period", "options", "heater"),
    [
        ("2024-01-17", "1h", {}, {}),
        ("2024-01-17", "15min", {"balance": "6h"}, {}),
        ("2024-04-17", "1h", {"balance": "2h", "swing_k": 0.3}, {}),
        ("2024-07-17", "1h", {}, {"window_share": 0.2}),
        ("2024-01-17", "1h", {}, {"design_c": 0, "oversize": 0, "ventilation_w_m2_k": 3, "supply_c": 0}),
    ],
    ids=["winter", "quarter-hours", "spring", "overheated", "small heater"],
)
def test_the_heating_plan_is_the_optimum_of_the_linear_programme(by_linprog, start, period, options, heater):
    fleet = {"device": "space-heater", "strategy": "price-optimal", "price-optimal": options, "space-heater": heater}
    tables = {"time": {"start": f"{start}T05:00:00Z"}, "households": {"count": 6}, "fleets": {"f": fleet}}
    with gridflock.Simulation(tables | {"markets": {"period": period}}, workers=0) as simulation:
        meters = simulation._driver.conductor.handles[0].host.by_address["meters 000000.00000"]
        local, now_ms = meters.circuits["f"].local, simulation._driver.clock.start_ms
        rival = by_linprog["HeatingByLinprog"](local.parameters, local.device, local.calendar)
        for seed in range(3):
            draw = np.random.default_rng(seed)
            price, state = draw.normal(40, 40, local.horizon), local.planner.measure(None) + draw.normal(0, 0.5, (3, 6))
            ours, theirs = (
                planner.solve(now_ms, local.period, state, Retail(price, price), local.panel).power_w
                for planner in (local.planner, rival)
            )
            assert ours @ price == pytest.approx(
                theirs @ price, abs=1e-4 * np.abs(price).sum() * local.device.rating_w.max()
            )
        assert not local.panel.figures


@settings(max_examples=15)
@given(seeds)
def test_the_micro_chp_plan_is_near_the_optimum_of_the_mixed_integer_programme(seed):
    draw, count, unit = np.random.default_rng(seed), 12, Unit(1.0, 2.6, 200.0, 3.0, 15.0, 50 / 0.9)
    sell, need, home = draw.uniform(-10, 120, count), draw.uniform(0.3, 4, count), draw.uniform(0, 2, count)
    buy, start = sell + 30, draw.uniform(0, 15)
    (on,), (resistor,) = plan_units(unit, buy, sell, need[None], home[None], np.array([start]))
    one, none, before = np.eye(count), np.zeros((count, count)), np.eye(count, k=-1)
    # The variables: engine, resistor, boiler, import, export and the tank's level.
    rows = np.block([[-2.6 * one, -one, -one, none, none, one - before], [one, -one, none, one, -one, none]])
    sums = np.append(start * one[0] - need, home)
    cost = np.concatenate([np.repeat([200, 0, 50 / 0.9], count), buy, -sell, -50 / 0.9 * one[-1]])
    low, high = np.zeros(6 * count), np.repeat([1, 3, np.inf, np.inf, np.inf, 15], count)
    best = milp(cost, constraints=LinearConstraint(rows, sums, sums), bounds=Bounds(low, high), integrality=high == 1)
    low[: 2 * count] = high[: 2 * count] = np.append(on, resistor)
    ours = milp(cost, constraints=LinearConstraint(rows, sums, sums), bounds=Bounds(low - 1e-9, high + 1e-9))
    assert ours.fun - best.fun < 0.01 * need.sum() * 50 / 0.9


@settings(max_examples=25)
@given(seeds, st.sampled_from([0.5, 0.8, 1.0]))
def test_bid_selection_finds_the_best_of_all_selections_and_never_understates_its_gap(seed, weight):
    draw = np.random.default_rng(seed)
    premium, change = draw.uniform(0, 15, 9), np.column_stack([-draw.uniform(1, 9, 9), draw.normal(1, 3, (9, 3))])
    short, costs = np.append(draw.uniform(0, 40), draw.normal(0, 10, 3)), draw.uniform(5, 30, (2, 4))

    def cost_of(taken):
        left = short + taken @ change
        by_period = np.where(left > 0, costs[0], -costs[1]) * left
        return weight * (by_period[0] - taken @ (premium * change[:, 0])) + (1 - weight) * by_period[1:].sum()

    best = min(cost_of(np.array(taken)) for taken in itertools.product((0, 1), repeat=9))
    exact, rough = (select_bids(premium, change, short, costs, weight, core=core, gap=0) for core in (9, 1))
    assert exact.cost == pytest.approx(best) == cost_of(exact.taken)
    assert rough.cost * (1 - rough.gap_percent / 100) <= best + 1e-6 <= rough.cost + 2e-6


def test_the_regression_recovers_the_model_that_made_the_data():
    inputs = np.random.default_rng(1).normal(size=(3, 202))
    true = Regression(np.array([0.7]), np.array([[3.0, -2.0, 0.1], [-1.0, 0.5, 0.0], [0.0, 0.2, 0.0]]), 4.0, 1.0)
    power = np.zeros(202)
    for t in range(2, 202):
        power[t] = 4 + 0.7 * power[t - 1] + np.sum(true.inputs * inputs[:, [t, t - 1, t - 2]])
    fitted = identify(power, inputs, 1, 2)
    assert fitted.inputs == pytest.approx(true.inputs, abs=0.02)
    assert fitted.simulate(power[99:100], inputs[:, 98:]) == pytest.approx(power[100:], abs=0.05)
    assert identify(-power, inputs, 1, 2) is None


def test_a_price_maker_stops_at_the_step_that_would_raise_its_price():
    flat = SupplyCurve(np.array([-np.inf, np.inf]), np.array([50.0]))
    stepped = SupplyCurve(np.array([0.0, 104.0, 500.0]), np.array([30.0, 45.0]))
    arguments = np.full(2, 80.0), np.full(2, 20.0), np.array([10.0, 0.0]), 100.0, np.zeros(0), 2, 50
    assert schedule_signal([stepped, flat], *arguments)[0] == pytest.approx([0.4, -0.4])
    assert schedule_signal([flat._replace(price_eur_mwh=np.array([30.0])), flat], *arguments)[0] == pytest.approx(
        [1, -1]
    )


def test_the_stochastic_programme_sells_what_the_band_allows_and_buys_against_the_dearer_side():
    spot, planned = np.array([50.0]), np.array([100.0])
    premium, fixed = np.array([[40.0], [40.0], [0.0], [-1.0]]), np.array([[10.0], [30.0], [20.0], [20.0]])
    situation = Situation(
        spot, spot + 5, planned, 200.0, np.array([0.02]), np.zeros(1), 0.5, fixed, premium, False, True
    )
    due = decide(situation, np.array([130.0]), first_is_due=True)
    assert (due.adjustment_kw, due.up_kw, due.down_kw) == pytest.approx((0, 25, 0))
    free, forecast = decide(situation, None), decide(situation, np.array([120.0]))
    assert free.purchase_kw == pytest.approx([155])  # the most demand, and the band's top to regulate up from
    assert free.expected_profit > forecast.expected_profit
