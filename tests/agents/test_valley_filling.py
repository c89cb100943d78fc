import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import gridflock
from gridflock.agents.strategies.planning.requirement_bins import (
    Controller,
    bins_of,
    cost,
    filled_path,
    lowest_level,
    moves,
    plan_rates,
    predict,
)

KAPPA = 6 * np.log(800 / 450) / 350


def night(count, step="15min", ev=None, **options):
    fleet = {"device": "ev", "strategy": "valley-filling", "valley-filling": options, "ev": ev or {}}
    return {
        "time": {"start": "2024-01-17T15:00:00Z", "duration": "21h", "step": step},
        "households": {"count": count},
        "frequency": {"model": "none"},
        "fleets": {"f": fleet},
    }


@pytest.mark.parametrize(("rate", "staying"), [(0, 0.9507), (0.45, 0.9901), (1, 0.9408)])
def test_the_share_that_stays_in_the_fifth_bin_is_the_published_one(rate, staying):
    assert 1 - sum(moves(np.full(10, rate), KAPPA))[4] == pytest.approx(staying, abs=1e-4)


def test_the_bins_move_as_their_cars_do():
    draw, rates = np.random.default_rng(1), np.array([0.2, 0, 0.9, 0.3, 0.45, 1, 0.1, 0.75, 0.5, 1])
    index, left = draw.uniform(0, 0.5, 200_000) + 0.5 * (draw.random(200_000) < 0.2), draw.uniform(450, 800, 200_000)
    later = (index * left - 6 * rates[bins_of(index, 10) - 1]) / (left - 6)
    before, after = (np.bincount(bins_of(one, 10), minlength=11) / len(one) for one in (index, later))
    assert abs(after - before).max() > 0.005
    assert predict(before, rates[None, :], np.full(10, KAPPA))[1] == pytest.approx(after, abs=7e-4)


def problem(seed):
    draw = np.random.default_rng(seed)
    return draw.dirichlet(np.ones(7)), draw.uniform(0, 0.15, 6), draw


def test_the_gradient_is_that_of_the_cost():
    shares, kappa, draw = problem(1)
    rates, rest = draw.random((3, 6)), (shares, kappa, np.full(3, 0.4), draw.random(6))
    rates[:, -1] = 1
    slopes = approx_fprime(rates.ravel(), lambda x: cost(x.reshape(3, 6), *rest)[0]).reshape(3, 6)
    assert cost(rates, *rest)[1][:, :-1] == pytest.approx(slopes[:, :-1], abs=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.builds(Controller, *[st.booleans()] * 4), st.floats(0, 1))
def test_rates_keep_their_limits_and_come_as_near_to_the_target_as_can_be(seed, controller, target):
    shares, kappa, _ = problem(seed)
    rates, sound = plan_rates(shares, kappa, np.array([target]), controller)
    assert sound
    assert 0 <= rates.min() <= rates.max() == 1 == rates[0, -1]
    assert not controller.ordered or np.all(np.diff(rates) >= 0)
    assert not controller.idle_first_bin or rates[0, 0] == 0
    reach = shares[-1], shares[1 + controller.idle_first_bin :].sum()
    assert rates[0] @ shares[1:] == pytest.approx(np.clip(target, *reach), abs=2e-3)


def test_the_level_balances_the_energy_unless_an_earlier_deadline_asks_for_more():
    base, most = np.array([5.0, 2, 1, 3]), np.full(4, 9.0)
    assert lowest_level(base, np.array([0, 0, 0, 6.0]), most) == pytest.approx(4, abs=1e-4)
    assert lowest_level(base, np.array([0, 5, 5, 6.0]), most) == pytest.approx(6, abs=1e-4)
    path = filled_path(base, np.array([0, 5, 5, 6.0]), np.full(4, 6.0), most, None, 4)
    assert path == pytest.approx([1, 4, 1, 0], abs=1e-4)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    links=st.sampled_from([{"loss": 0.5}, {"loss": 0.95}, {"loss": 0.3, "latency": "1h"}]),
    level_kw=st.sampled_from([None, 0.0, 12.0]),
    step=st.sampled_from(["30min", "1h"]),
    idle=st.booleans(),
)
def test_no_deadline_that_can_be_met_is_missed_whatever_the_links_lose(seed, links, level_kw, step, idle):
    ev = {"arrival_hour": [15, 23], "stay_h": [0.1, 12], "energy_kwh": [0, 40]}
    tables = night(20, step, ev, level_kw=level_kw, controller="myopic", idle_first_bin=idle)
    metrics = gridflock.run(tables | {"seed": seed, "links": links}, workers=0).metrics
    assert metrics["f.session_count"] > metrics["f.missed_session_count"] == metrics["f.impossible_session_count"]
    assert metrics["f.energy_kwh"] == pytest.approx(metrics["f.asked_kwh"] - metrics["f.impossible_kwh"], rel=1e-5)


@pytest.mark.parametrize(("fleets", "level_kw"), [("f", None), ("fg", 520.0)])
def test_the_night_is_flat_and_its_energy_is_in_the_baseline(fleets, level_kw):
    tables = night(1000, ev={"rating_kw": 3.7}, level_kw=level_kw, controller="myopic")
    tables["fleets"] = dict.fromkeys(fleets, tables["fleets"]["f"] | {"share": 0.3 / len(fleets)})
    results = gridflock.run(tables | {"forecasts": {"perfect_foresight": True}}, workers=0)
    series = results.timeseries[results.timeseries.time.dt.hour.between(0, 3)]
    assert series.load_kw.to_numpy() == pytest.approx(level_kw or series.load_kw.mean(), rel=0.06)
    assert series["f.baseline_kw"].sum() == pytest.approx(series["f.power_kw"].sum(), rel=0.2)
    assert series["f.power_kw"].min() > 150 / len(fleets)


def test_a_state_saved_in_the_night_goes_on_alike(copy_state):
    tables = night(20, "1h", horizon_steps=2) | {"links": {"loss": 0.2}}
    with gridflock.Simulation(tables, workers=0) as simulation, gridflock.Simulation(tables, workers=0) as twin:
        simulation.run_until("9h")
        copy_state(simulation, twin)
        rows = [simulation.step() for _ in range(4)]
        assert [twin.step() for _ in range(4)] == rows
    assert rows[0]["f.power_kw"] > 0
