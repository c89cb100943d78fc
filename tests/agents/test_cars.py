import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gridflock
from gridflock.agents.charging_log import WEEK_MS, Sessions, tape_of
from gridflock.agents.devices.steerable import Corridor
from gridflock.agents.strategies.planning.shifting import cheapest_paths

HEADER = "user_id,plug_in,plug_out,kWh\n"


def cars(count=30, start="2024-01-17T12:00:00Z", duration="24h", step="15min", strategy="thermostat", **ev):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "frequency": {"model": "none"},
        "fleets": {"f": {"device": "ev", "strategy": strategy, "ev": ev}},
    }


def with_log(tables, folder, rows):
    (path := folder / "log.csv").write_text(HEADER + "\n".join(rows) + "\n")
    return tables | {"inputs": {"ev_sessions": {"path": path, "timezone": "UTC"}}}


ONE = {"plug_in_chance": 1.0, "rating_kw": 4, "arrival_hour": 18.125, "stay_h": 12, "energy_kwh": 10}


def test_left_alone_a_car_charges_at_full_power_from_its_arrival_as_forecast():
    results = gridflock.run(cars(1, **ONE), workers=0)
    assert results.timeseries["f.power_kw"].tolist() == pytest.approx([0] * 24 + [2] + [4] * 9 + [2] + [0] * 61)
    assert results.metrics["f.rmse_kw"] < 1e-3
    assert (results.metrics["f.session_count"], results.metrics["f.missed_kwh"]) == (1, 0)


def test_a_car_that_came_before_the_run_asks_for_the_rest():
    metrics = gridflock.run(cars(1, "2024-01-17T19:00:00Z", "12h", **ONE), workers=0).metrics
    assert metrics["f.energy_kwh"] == pytest.approx(10 - 4 * 0.875) == metrics["f.asked_kwh"]


@pytest.mark.parametrize(("step", "order_w", "bound"), [("1h", 0, "least_j"), ("15min", np.nan, "most_j")])
def test_the_corridor_lies_between_never_ordering_power_and_never_holding_back(devices_of, step, order_w, bound):
    tables = cars(duration="48h", step=step, arrival_hour=[0, 24], stay_h=[0, 20], notice="48h")
    tables["time"] |= {"start": "2024-03-30T12:00:00Z", "timezone": "Europe/Berlin"}
    with gridflock.Simulation(tables | {"markets": {"period": "1h"}}, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        clock, block.order_w[:] = block.cohort.clock, order_w
        corridor, drawn_w = block.corridor(clock.start_ms, clock.step_ms, clock.ticks), []
        for _ in range(clock.ticks):
            simulation.step()
            drawn_w.append(block.power_w.astype(float))
        metrics = simulation.finish(report=False).metrics
    assert np.cumsum(drawn_w, axis=0).T * clock.step_ms / 1000 == pytest.approx(getattr(corridor, bound), abs=30)
    assert np.all(np.transpose(drawn_w) <= corridor.most_w + 0.01)
    assert metrics["f.asked_kwh"] == pytest.approx(
        metrics["f.energy_kwh"] + metrics["f.missed_kwh"] + block.need_j.sum() / 3.6e6
    )


@pytest.mark.parametrize("strategy", ["thermostat", "price-optimal"])
def test_without_foresight_a_home_expects_the_sessions_of_a_week_before(tmp_path, strategy):
    rows = ["a,2024-01-10 15:00,2024-01-10 16:00,4", "a,2024-01-17 20:00,2024-01-17 22:00,8"]
    tables = with_log(
        cars(1, duration="12h", step="1h", strategy=strategy, rating_kw=4, keep_dates=True), tmp_path, rows
    )
    real_kw = [0] * 8 + [4, 4, 0, 0]
    for foresight, baseline_kw in ((False, [0, 0, 0, 4] + [0] * 8), (True, real_kw)):
        series = gridflock.run(tables | {"forecasts": {"perfect_foresight": foresight}}, workers=0).timeseries
        assert series["f.power_kw"].tolist() == pytest.approx(real_kw)
        assert series["f.baseline_kw"].tolist() == pytest.approx(baseline_kw)


def test_a_car_that_is_plugged_in_is_not_expected_again(tmp_path, devices_of):
    rows = ["a,2024-01-10 15:00,2024-01-10 18:00,4", "a,2024-01-17 12:00,2024-01-17 16:00,8"]
    tables = with_log(cars(1, duration="1h", rating_kw=4, keep_dates=True), tmp_path, rows)
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        assert block.corridor(block.cohort.clock.start_ms, 3_600_000, 6).most_w.tolist() == [[4000] * 4 + [0, 0]]


def test_a_car_without_supply_draws_nothing_and_leaves_short(devices_of):
    with gridflock.Simulation(cars(2, **ONE), workers=0) as simulation:
        devices_of(simulation, "f")[0].stopped[0] = True
        metrics = simulation.finish(report=False).metrics
    assert [metrics[f"f.{name}_kwh"] for name in ("energy", "missed", "impossible")] == pytest.approx([10, 10, 0])


def test_every_odd_session_is_counted_in_the_summary_and_the_report(tmp_path):
    rows = [
        "a,2024-01-17 13:00,2024-01-17 15:00,5",
        "a,2024-01-17 15:01,2024-01-17 15:07,1",  # 0.4 kWh is possible
        "a,2024-01-17 15:08,2024-01-17 17:00,0",
        "a,2024-01-17 18:00,NA,3",
        "a,2024-01-17 19:00,2024-01-17 20:00,NA",
        "a,2024-01-17 22:00,2024-01-17 21:00,2",
    ]
    tables = with_log(cars(1, duration="12h", rating_kw=4, keep_dates=True), tmp_path, rows)
    results = gridflock.Simulation(tables, out=tmp_path / "out", workers=0).finish()
    assert results.metrics["f.energy_kwh"] == pytest.approx(5.4)
    assert results.metrics["f.missed_kwh"] == pytest.approx(0.6)
    told, page = results.summary["notices"] + results.summary["warnings"], (tmp_path / "out/report.html").read_text()
    for words in (
        "1 session without a departure",
        "1 session without an energy",
        "1 session with a negative stay",
        "1 of 3 charging sessions of fleet f ask for no energy",
        "1 of 3 charging sessions of fleet f ask for more than the charger can give, by 0.6 kWh",
        "1 of 3 charging sessions of fleet f end short, by 0.6 kWh",
    ):
        assert words in page
        assert any(words in text for text in told)


@pytest.mark.parametrize(
    ("options", "logged", "words"),
    [
        ({"keep_dates": True}, True, "no session lies in the run"),
        ({"keep_dates": True}, False, "keep_dates has no effect"),
        ({"recorded": False}, True, "inputs.ev_sessions has no effect"),
    ],
)
def test_a_record_that_does_not_fit_the_run_is_pointed_out(tmp_path, options, logged, words):
    tables = cars(1, duration="15min", **options)
    tables = with_log(tables, tmp_path, ["a,2020-01-17 13:00,2020-01-17 15:00,5"]) if logged else tables
    assert any(words in notice for notice in gridflock.run(tables, workers=0).summary["notices"])


def test_a_record_of_other_dates_keeps_its_weekday_and_local_time(tmp_path):
    tables = cars(3, "2024-07-14T22:00:00Z", "7d", "1h", rating_kw=5) | {"markets": {"period": "1h"}}
    tables = with_log(tables, tmp_path, ["a,2020-01-17 13:00,2020-01-17 15:00,5"])  # a Friday in winter
    tables["time"]["timezone"] = tables["inputs"]["ev_sessions"]["timezone"] = "Europe/Berlin"
    series = gridflock.run(tables, workers=0).timeseries
    busy = series[series["f.power_kw"] > 0]
    assert (busy.time.tolist(), busy["f.power_kw"].tolist()) == ([pd.Timestamp("2024-07-19T11:00Z")], [15])


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 500), st.integers(0, 200), st.integers(-1, 2)), min_size=1, max_size=12))
def test_the_tape_holds_every_session_once_and_none_overlap(rows):
    arrival_h, stay_h, user = np.array(sorted(rows)).T
    tape = tape_of(Sessions(arrival_h * 3_600_000, (arrival_h + stay_h) * 3_600_000, np.ones(len(rows)), user))
    assert sorted(tape.rows) == list(range(len(rows)))
    assert np.all(tape.arrival_ms + stay_h[tape.rows] * 3_600_000 <= [*tape.arrival_ms[1:], tape.starts_ms[-1]])
    assert not np.any((tape.arrival_ms - arrival_h[tape.rows] * 3_600_000) % WEEK_MS)


@pytest.mark.parametrize(("pattern", "words"), [("norway*", "34 sessions without a dep"), ("us_*", "55 sessions with")])
def test_published_sessions_drive_a_run(shared_data, pattern, words):
    (path,) = shared_data.glob(f"ev/{pattern}")
    tables = cars(300, strategy="price-optimal") | {"inputs": {"ev_sessions": path}}
    results = gridflock.run(tables, workers=0)
    assert any(words in notice for notice in results.summary["notices"])
    assert results.metrics["f.session_count"] > 30
    assert results.metrics["f.missed_kwh"] <= results.metrics["f.impossible_kwh"] + 1e-6


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_the_path_through_a_corridor_costs_what_a_linear_programme_finds(seed, sooner):
    draw, count = np.random.default_rng(seed), 12
    price, path = draw.integers(-3, 9, count).astype(float), draw.uniform(0, 5, count)
    slack = draw.uniform(0, 6, (4, count)) * (draw.random((4, count)) < 0.8)
    bounds = path - slack[0] / 3, path + slack[1], 2 * (path.cumsum() - slack[2]), 2 * (path.cumsum() + slack[3])
    plans = cheapest_paths(price, Corridor(*(bound[None, :] for bound in bounds)), 2, sooner)
    sums, power_w = 2 * np.tri(count), plans.power_w[0]
    best = linprog(price, np.vstack([sums, -sums]), np.append(bounds[3], -bounds[2]), bounds=np.transpose(bounds[:2]))
    assert price @ power_w == pytest.approx(best.fun, abs=1e-3)
    assert np.all((bounds[0] - 1e-4 <= power_w) & (power_w <= bounds[1] + 1e-4))
    assert np.all((bounds[2] - 1e-3 <= sums @ power_w) & (sums @ power_w <= bounds[3] + 1e-3))
    assert plans.violation[0] < 1e-12


def test_price_optimal_cars_wait_for_the_cheap_hours_and_their_energy_is_bought_for_them():
    tables = cars(2, strategy="price-optimal", **ONE | {"energy_kwh": 8}) | {"tariff": {"kind": "time-of-use"}}
    results = gridflock.run(tables, workers=0)
    assert results.timeseries["f.power_kw"].tolist() == pytest.approx([0] * 40 + [8] * 8 + [0] * 48, abs=1e-3)
    assert results.metrics["f.rmse_kw"] < 1e-3


def test_a_car_that_arrives_within_a_cheap_period_uses_all_the_rest_of_it():
    tables = cars(1, strategy="price-optimal", **ONE | {"arrival_hour": 22.5}) | {"tariff": {"kind": "time-of-use"}}
    power_kw = gridflock.run(tables, workers=0).timeseries["f.power_kw"]
    assert power_kw.tolist() == pytest.approx([0] * 42 + [4] * 10 + [0] * 44, abs=1e-3)


def test_the_same_planner_lowers_the_bill_of_heat_pumps_within_comfort():
    tables = cars(5, duration="3d", step="1h") | {"tariff": {}}
    alone, planned = (
        gridflock.run(tables | {"fleets": {"f": {"device": "heat-pump", "strategy": strategy}}}, workers=0).metrics
        for strategy in ("thermostat", "price-optimal")
    )
    assert planned["bill_due_eur"] / planned["f.energy_kwh"] < 0.9 * alone["bill_due_eur"] / alone["f.energy_kwh"]
    assert planned["bill_due_eur"] < alone["bill_due_eur"]
    assert planned["f.breach_percent"] == 0
