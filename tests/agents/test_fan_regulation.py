"""The air handler and its three levels of control, against chapter 10 of Vrettos (2016) and closed forms."""

import numpy as np
import pytest
from scipy.optimize import minimize

import gridflock
from gridflock.agents.devices.air_handler import AirHandlerParameters, Cell
from gridflock.agents.strategies.buildings import fan_plans
from gridflock.agents.strategies.buildings.fan_control import RoomFilter, SwitchedController
from gridflock.engine.errors import InputError

CELL = Cell(AirHandlerParameters())


def task(push_k, steps, lowest_c=21.0):
    bounds_c = np.full(steps, lowest_c), np.full(steps, 24.0)
    return fan_plans.Task(CELL.at_rest_c(np.array(23.0)), push_k * np.ones(steps), *bounds_c, 0.25)


def run(overrides=None, **tables):
    given = {
        "time": {"start": "2024-04-20T10:50:00Z", "duration": "24min", "step": "4s"},
        "households": {"count": 1, "base_load_kw": 0},
        "fleets": {"f": {"device": "air-handler", "strategy": "fan-regulation", "fan-regulation": {"horizon": "2h"}}},
        "frequency": {"model": "none"},
        "regulation": {"shape": "two-sines", "period": "10min"},
        "output": {"sample": [0]},
    }
    return gridflock.run(given | tables, overrides=overrides, workers=0)


def test_the_fan_curves_are_the_published_ones_and_agree():
    assert CELL.power_w(np.array([20.0, 50, 80])) == pytest.approx([104.4, 490.6, 1713.7], rel=1e-3)
    speeds = np.linspace(10, 90, 81)
    by_flow_w = np.polyval([2588.2, -1458.0, 630.8961, 28.7249], CELL.flow(speeds))
    assert np.sqrt(np.mean((by_flow_w - CELL.power_w(speeds)) ** 2)) < 35
    assert CELL.speed_for(CELL.power_w(speeds)) == pytest.approx(speeds, abs=1e-3)


def test_the_filter_settles_at_the_steady_gain_and_finds_the_hidden_state():
    push_k, state_c = 0.0405 * 15 + 3.3686e-4 * 2000, np.array([[25.0], [20.0]])
    estimate = RoomFilter(CELL, state_c[0])
    for step in range(200):
        state_c = CELL.next_c(state_c, 0.5, push_k)
        estimate.update(np.array([0.5]), push_k, state_c[0])
        assert step < 50 or estimate.state_c == pytest.approx(state_c, abs=0.01)
    assert estimate.gain[0] == pytest.approx([0.8387, 0.5668], rel=1e-3)
    assert state_c[0, 0] == pytest.approx(19.30, abs=0.01)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize("wanted_w", [150.0, 800.0, 1700.0, 2200.0])
def test_the_controller_jumps_by_the_curve_and_then_removes_its_error(wanted_w, size):
    cell = Cell(AirHandlerParameters(power_curve=[size * one for one in CELL.parameters.power_curve]))
    controller, speed, errors_w = SwitchedController(cell, 1), np.array([45.0]), []
    for _ in range(60):
        speed = controller.speed_for(np.array([size * wanted_w]), cell.power_w(speed) + size * 15, speed)
        errors_w.append((cell.power_w(speed)[0] + size * 15) / size - wanted_w)
    assert (errors_w[0], errors_w[-1]) == pytest.approx((15, 0), abs=0.02)


def test_the_mpc_is_as_cheap_as_a_general_solver_finds():
    problem = task(np.repeat([2.0, 4.5], 6), 12, lowest_c=12.0)

    def room_k(speed):
        slow = CELL.speed_for(CELL.power_w(speed) - 200)
        return 24 - fan_plans.path_c(CELL, problem.state_c, problem.push_k, 0.75 * speed + 0.25 * slow)[1:, 0]

    bounds = [CELL.speed_for(CELL.power_w(np.array([10.0, 90])) + np.array([200, -200]))] * 12
    limit = {"type": "ineq", "fun": room_k}
    best = minimize(lambda speed: CELL.power_w(speed).mean(), np.full(12, 70.0), bounds=bounds, constraints=limit)
    plan = fan_plans.steer(CELL, problem, np.full((2, 12), 200.0))
    assert CELL.power_w(plan.speed).mean() == pytest.approx(best.fun, rel=2e-3)
    assert -0.01 < room_k(plan.speed).min() < 0.01


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_schedule_keeps_comfort_for_any_signal_within_its_limit(symmetric):
    problem = task(2.8, 24)
    plan = fan_plans.schedule(CELL, problem, np.arange(24) // 4, 2.2, symmetric)
    assert plan.up_w.min() > 100
    assert np.ptp(np.reshape([plan.up_w, plan.down_w], (-1, 4)), axis=1) == pytest.approx(0, abs=0.1)
    assert np.all(plan.down_w == plan.up_w) if symmetric else np.all(plan.down_w > plan.up_w)
    planned_w = CELL.power_w(plan.speed)
    ends = CELL.speed_for(np.array([planned_w - plan.up_w, planned_w + plan.down_w]))
    assert 20 - 0.01 < ends.min() < ends.max() < 80 + 0.01
    for share in (0.0, 1.0, np.arange(24) % 2):
        speed = plan.speed + 0.25 * (share * ends[0] + (1 - share) * ends[1] - plan.speed)
        room_c = fan_plans.path_c(CELL, problem.state_c, problem.push_k, speed)[1:, 0]
        assert 21 - 0.01 < room_c.min() < room_c.max() < 24 + 0.01


def test_a_room_that_needs_no_cooling_sells_all_or_nothing_as_the_price_passes_that_of_energy():
    """A watt of reserve costs a watt of baseline."""
    below, above = (fan_plans.schedule(CELL, task(1.0, 8, 12.0), np.arange(8) // 4, ratio) for ratio in (0.9, 1.1))
    assert below.up_w == pytest.approx(0, abs=1)
    assert above.up_w == pytest.approx((1713.7 - 104.4) / 2, abs=1)


def test_in_the_engine_the_room_is_the_identified_model():
    own = {"dynamics": [0.8665, 0.0918, 0.0374, 0.9], "cooling": 0.3, "disturbances": [0, 0, 1e-3], "start_c": 30}
    time = {"start": "2024-04-20T10:00:00Z", "duration": "15min", "step": "20s"}
    results = run(fleets={"f": {"device": "air-handler", "air-handler": own}}, time=time)
    flow = 0.875 * (0.0133 * 90 + 0.0606)
    assert results.devices.temperature_c.iloc[-1] == pytest.approx(
        0.8665 * 30 + 0.0918 * 0.374 * 30 + 0.3 * (17 - 30) * flow + 4.5
    )


@pytest.mark.parametrize("period", ["1h", "10min"])
def test_fans_hold_their_bids_and_follow_the_signal_round_the_declared_baseline(period):
    markets = {"period": period, "afrr": {"minimum_mw": 0, "conventional_share": 0}}
    results = run({"households.count": 3, "households.block_size": 2}, markets=markets)
    series, bids = results.timeseries, results.trades.query("fleet == 'f' and market == 'afrr'")
    assert series["f.reserve_kw"].iloc[0] == pytest.approx(1000 * bids.mw.iloc[0])
    assert series["f.reserve_kw"].min() > 3 * 0.2
    assert results.metrics["f.reserve_error_percent"] < 4
    assert results.metrics["f.breach_percent"] == 0


@pytest.mark.parametrize("signal", [1, -1])
def test_unequal_reserves_are_the_same_margin_of_speed_either_way(signal):
    tables = {"time.duration": "2min", "regulation": None, "fleets.f.fan-regulation.symmetry": "none"}
    tables |= {"fleets.f.air-handler.setback_c": [0, 50], "fleets.f.air-handler.working_hours": [0, 0]}
    last = run(tables, signal={"kind": "regulation", "points": [[0, signal]]}).timeseries.iloc[-1]
    slow_w, middle_w, fast_w = CELL.power_w(np.array([20.0, 50, 80]))
    assert 1000 * last["f.reserve_kw"] == pytest.approx((fast_w - slow_w) / 2, rel=0.01)
    for column in ("f.target_kw", "f.power_kw"):
        moved_w = 1000 * (last[column] - last["f.baseline_kw"])
        assert moved_w == pytest.approx((slow_w if signal > 0 else fast_w) - middle_w, rel=0.01)


def test_fans_deliver_no_more_than_is_held():
    results = run({"fleets.f.reserve_kw": 0.1})
    assert results.timeseries["f.reserve_kw"].to_numpy() == pytest.approx(0.1)
    assert results.timeseries["f.error_kw"].median() < 0.01


@pytest.mark.parametrize(("gains_w", "speed"), [(20_000, 90), (0, 10)], ids=["too warm", "too cold"])
def test_a_load_beyond_the_plant_cuts_the_bid_and_is_reported(gains_w, speed):
    device = {
        "occupied_gains_w": gains_w,
        "disturbances": [0, 0, 3.3686e-4],
        "fan_error_w": 0,
        "working_hours": [0, 24],
    }
    results = run({"fleets.f.air-handler": device})
    assert "f.reserve_kw" not in results.metrics
    assert results.timeseries["f.power_kw"].iloc[-1] == pytest.approx(CELL.power_w(speed) / 1000, rel=0.01)
    assert results.metrics["f.breach_percent"] > 0
    assert results.metrics["f.infeasible_plan_count"] > 0
    assert results.log.text.str.contains("bid is cut").any()


def test_a_failed_solve_offers_nothing_and_is_counted(monkeypatch):
    monkeypatch.setattr(fan_plans, "minimise", lambda *_: None)
    results = run({"time.duration": "2min"})
    assert results.metrics["f.failed_solve_count"] >= 2
    assert "f.reserve_kw" not in results.metrics


def test_the_recorded_regd_day_scores_at_least_the_published_094(shared_data):
    record = shared_data / "regulation" / "pjm_regd_2020-07_one_day_2s.mat"
    day = {"time.start": "2024-04-20T00:00:00Z", "time.duration": "24h", "regulation": None, "output": None}
    metrics = run(day, inputs={"regulation": {"path": str(record), "start": "0s"}}).metrics
    assert metrics["f.reserve_kw"] > 0.3
    assert metrics["f.pjm_score"] >= 0.94  # with the stricter precision


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"fleets.f.air-handler.dynamics": [1.0, 0.3, 0.1, 0.9]}, "unstable"),
        ({"fleets.f.air-handler.disturbances": [1.0]}, "must be 3 numbers"),
        ({"fleets.f.air-handler.power_curve": [-1.0, 500.0]}, "must rise"),
        ({"fleets.f.fan-regulation.block": "20min"}, "whole quarter-hours"),
        ({"fleets.f.fan-regulation.margin_k": 5}, "wider than"),
        ({"time.step": "5min"}, "1min or less"),
    ],
)
def test_what_cannot_work_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        run(overrides)
