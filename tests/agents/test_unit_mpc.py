"""Predictive control with each unit's own model, and the variable-speed heater."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents.strategies import distributed_mpc
from gridflock.agents.strategies.tracking import unit_plans
from gridflock.agents.strategies.tracking.lockouts import allowed, sequences
from gridflock.agents.strategies.tracking.unit_plans import Units, in_turns, options_of, stacked_plan
from gridflock.engine.errors import InputError
from gridflock.markets.calendar import Calendar

HEATER, WEIGHT = "variable-speed-heater", 1e5
MEAN = {"outdoor_c": 0, "rating_w": 6000, "resistance_k_kw": 4.7, "capacity_kwh_k": 3599.3 * 60 / 3.6e6}


def scenario(strategy, options=(), values=(), count=40, each_kw=0.3, **tables):
    fleet = {"device": HEATER, HEATER: {"outdoor_c": 5} | dict(values), "strategy": strategy, strategy: dict(options)}
    return {
        "time": {"duration": "20min", "step": "1min"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": fleet | {"reserve_kw": each_kw * count}},
        "frequency": {"model": "none"},
        "regulation": {"period": "15min"},
    } | tables


def errors_kw(tables):
    """After five minutes, in which the units come out of their thermostats' cycles."""
    results = gridflock.run(tables, workers=0)
    return np.abs(results.timeseries["f.power_kw"] - results.timeseries["f.target_kw"]).to_numpy()[5:], results


def some_units(count, seed, lowest_share=1.0):
    draw, ones = np.random.default_rng(seed), np.ones(count)
    full_w, on = draw.uniform(5400, 6600, count), draw.random(count) < 0.6
    model = draw.uniform(-1, 1, count), -14 * ones, draw.uniform(4.2e-3, 5.2e-3, count), 0.9426 * ones, 2 * ones
    return Units(*model, lowest_share * full_w, full_w, on, draw.integers(0, 2, count), np.tile([1, 2], (count, 1)))


def cost_of(units, plan_w, target_w):
    return WEIGHT * np.sum(units.course_k(plan_w) ** 2) + np.sum((plan_w.sum(axis=0) - target_w) ** 2)


def test_a_heater_at_a_set_speed_follows_its_equation(devices_of):
    with gridflock.Simulation(scenario("thermostat", values=MEAN), workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        assert simulation.step()["f.baseline_kw"] == pytest.approx(40 * 4.468, rel=1e-4)
        block.temperature_c = np.full(40, 22.0)
        block.set_speed(np.where(np.arange(40) % 2, 4000.0, 1.0))
        simulation.step()
        assert set(np.rint(block.power_w)) == {0, 702, 4000}
        assert block.temperature_c == pytest.approx(0.9426 * 22 + 0.0574 * 0.0047 * block.power_w, abs=1e-3)


def test_a_slowed_heater_goes_to_full_speed_at_the_bottom_of_its_band(devices_of):
    tables = scenario("thermostat", values=MEAN | {"lockout_off_s": 0.0}, time={"duration": "6min", "step": "5s"})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        block.set_speed(np.full(40, 700.0))
        while not simulation.done:
            simulation.step()
            assert block.temperature_c.min() > 19 - 19 * 5 / 1015  # a step's fall while off
        assert np.all(block.rating_w == 6000)


def test_lockouts_of_two_steps_leave_eight_of_sixteen_courses():
    assert allowed(sequences(4), np.array([False]), np.array([0]), np.array([[2, 2]])).sum() == 8


@given(st.booleans(), st.integers(0, 5), st.integers(0, 4), st.integers(0, 4))
def test_a_course_is_allowed_if_every_spell_that_ends_was_long_enough(on, left, pause, run):
    courses = sequences(5)
    fitting = allowed(courses, np.array([on]), np.array([left]), np.array([[pause, run]]))[0]
    for course, fits in zip(courses, fitting, strict=True):
        switches = np.flatnonzero(np.diff(course, prepend=on))
        long_enough = np.diff(switches) >= np.where(course[switches[:-1]], run, pause)
        assert fits == (np.all(switches >= left) and long_enough.all())


def test_a_unit_that_cannot_keep_its_band_leaves_it_least():
    units = some_units(1, 0)._replace(temperature_k=np.array([-6.0]), on=np.array([False]), locked_for=np.array([1]))
    assert (options_of(units, 4, WEIGHT).plan_w > 0).tolist() == [[False, True, True, True]]


@given(st.integers(0, 1000), st.floats(0, 70_000))
def test_turns_never_raise_the_cost_and_end_where_no_unit_can_do_better(seed, target_w):
    options = options_of(units := some_units(10, seed), 4, WEIGHT)
    plan_w, costs = options.plan_w[options.starts[:-1]], []
    for sweeps in (0, 1, 1, 100):
        plan_w, _ = in_turns(options, plan_w, np.array([0, 10]), np.array([target_w]), sweeps)
        costs.append(cost_of(units, plan_w, target_w))
    assert np.all(np.diff(costs) <= 1e-9 * costs[0])
    for unit, other_w in zip(np.repeat(np.arange(10), np.diff(options.starts)), options.plan_w, strict=True):
        changed_w = np.where(np.arange(10)[:, None] == unit, other_w, plan_w)
        assert cost_of(units, changed_w, target_w) >= costs[-1] * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_stacked_plan_of_a_few_on_off_units_is_the_best_of_all(seed):
    options = options_of(units := some_units(4, seed), 3, WEIGHT)
    every = product(*np.split(options.plan_w, options.starts[1:-1]))
    best = min(cost_of(units, np.array(plan_w), 14_000) for plan_w in every)
    assert cost_of(units, stacked_plan(units, options, 14_000, WEIGHT)[0], 14_000) == pytest.approx(best)


def test_the_stacked_plan_of_many_costs_less_than_taking_turns():
    options = options_of(units := some_units(200, 1), 4, WEIGHT)
    turns_w, _ = in_turns(options, np.zeros((200, 4)), np.array([0, 200]), np.array([6e5]), 100)
    assert cost_of(units, stacked_plan(units, options, 6e5, WEIGHT)[0], 6e5) < cost_of(units, turns_w, 6e5)


def test_one_step_of_equal_units_has_its_closed_form():
    units = Units(*(np.repeat(column, 5, axis=0) for column in some_units(1, 3, 0.1)))._replace(on=np.ones(5, bool))
    per_w, idle_k = (1 - units.memory[0]) * units.gain_k_w[0], units.moved(units.temperature_k, 0.0)[0]
    plan_w, solved = stacked_plan(units, options_of(units, 1, 1e7), 15_000, 1e7)
    assert solved
    assert plan_w == pytest.approx((15_000 - 1e7 * per_w * idle_k) / (5 + 1e7 * per_w**2), rel=1e-5)


@given(st.integers(0, 1000), st.floats(-10_000, 70_000), st.sampled_from([0.117, 0.6, 1.0]))
def test_a_stacked_plan_keeps_speeds_lockouts_and_band(seed, target_w, lowest_share):
    units = some_units(8, seed, lowest_share)
    plan_w, solved = stacked_plan(units, options_of(units, 4, WEIGHT), target_w, WEIGHT)
    assert solved
    assert np.all((plan_w.T == 0) | ((units.lowest_w - 1e-6 < plan_w.T) & (units.full_w + 1e-6 > plan_w.T)))
    assert np.diag(allowed(plan_w > 0, units.on, units.locked_for, units.lockouts)).all()
    assert np.abs(units.course_k(plan_w)).max() < 2


@pytest.mark.parametrize(
    ("strategy", "lowest_share", "most_kw"),
    [("stacked-mpc", 0.117, 0.1), ("stacked-mpc", 1.0, 6), ("distributed-mpc", 1.0, 12)],
)
def test_a_fleet_follows_within_its_granularity_and_its_band(strategy, lowest_share, most_kw):
    values = {"lowest_share": lowest_share, "comfort_margin_k": 0.0, "lockout_off_s": 60.0}
    error_kw, results = errors_kw(
        scenario(strategy, values=values, households={"count": 40, "base_load_kw": 0, "block_size": 25})
    )
    assert error_kw.mean() < most_kw / 2
    assert results.comfort.breaches[5:].sum() == 0


@pytest.mark.parametrize("strategy", ["stacked-mpc", "distributed-mpc"])
def test_a_target_out_of_reach_saturates_and_the_band_holds(strategy):
    regulation = {"shape": "steps", "period": "2h"}
    _, results = errors_kw(scenario(strategy, values={"comfort_margin_k": 0.0}, each_kw=2.0, regulation=regulation))
    assert results.metrics["f.saturated_percent"] > 50
    assert results.comfort.breaches[5:].sum() == 0


@pytest.mark.parametrize("solver", ["solve", "minimise"])
def test_a_failed_solve_is_counted_and_the_units_take_turns(solver, monkeypatch):
    monkeypatch.setattr(unit_plans, solver, lambda *_: None)
    error_kw, results = errors_kw(scenario("stacked-mpc"))
    assert results.metrics["f.failed_solve_count"] == 19
    assert error_kw.mean() < 3


def test_what_a_distributed_meter_tells_does_not_give_its_temperature_away(devices_of):
    with gridflock.Simulation(scenario("distributed-mpc", count=1), workers=0) as simulation:
        simulation.run_until("10min")
        (block,) = devices_of(simulation, "f")
        parameters, calendar = distributed_mpc.DistributedMpcParameters(), Calendar.of(block.cohort.clock, 3_600_000)
        told = set()
        for temperature_c in (21.3, 21.45, 21.6):
            block.temperature_c = np.array([temperature_c])
            told.add(distributed_mpc.DistributedMpc.Local(parameters, block, calendar).report(None, np.array([True])))
    assert len(told) == 1


def test_each_turn_is_counted_as_a_message():
    metrics = gridflock.run(scenario("distributed-mpc", {"sweeps": 1}), workers=0).metrics
    assert metrics["f.turn_count"] == 19 * 40
    assert metrics["f.message_count"] == 40 * (20 + 3 * 19)  # reports; and broadcasts, summing and turns


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (scenario("stacked-mpc", count=2001), "at most 2,000 units"),
        (scenario("distributed-mpc", values={"lockout_on_s": 300.0}), "lasts 5 control steps"),
    ],
)
def test_what_cannot_be_planned_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        gridflock.run(tables, workers=0)
