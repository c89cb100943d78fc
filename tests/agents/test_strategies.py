import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents.strategies.broadcasting import depth_for


def recording(path, column, values, step="1s"):
    times = pd.date_range("2024-01-17", periods=len(values), freq=step, tz="UTC")
    pd.DataFrame({"time": times, column: values}).to_csv(path, index=False)
    return str(path)


def test_70000_fridges_follow_the_recorded_frequency_within_the_published_error(shared_data):
    tables = {
        "time": {"start": "2024-08-26T00:00:00Z", "duration": "5h"},  # the length of the source's samples
        "households": {"count": 70_000, "base_load_kw": 0},
        "fleets": {"f": {"device": "fridge", "strategy": "stochastic-droop"}},
        "inputs": {"frequency": {"path": shared_data / "frequency/ce_2024-08-26_1s.csv.gz", "timezone": "UTC"}},
    }
    results = gridflock.run(tables, workers=0)
    series, reserve_kw = results.timeseries, 70_000 * 0.080 * 0.15
    desired_kw = series["f.baseline_kw"] + reserve_kw * (series.frequency_1_hz - 50) / 0.2
    error_percent = 100 * (desired_kw - series["f.power_kw"]).abs().mean() / reserve_kw
    assert error_percent <= 1.5
    assert results.metrics["f.reserve_error_percent"] == pytest.approx(error_percent, rel=0.01)
    assert 100 * (desired_kw - series["f.baseline_kw"]).abs().mean() / reserve_kw > 5  # doing nothing would not pass


@pytest.mark.parametrize("links", [{}, {"loss": 1.0}], ids=["ideal links", "no links"])
def test_fridges_hold_their_answer_to_a_step_in_frequency(tmp_path, links):
    hz = np.where(np.arange(720) < 60, 50.0, 49.9)
    tables = {
        "time": {"duration": "12min"},
        "households": {"count": 40_000, "base_load_kw": 0},
        "fleets": {"f": {"device": "fridge", "strategy": "stochastic-droop", "reserve_kw": 480}},
        "inputs": {"frequency": recording(tmp_path / "f.csv", "frequency_hz", hz)},
        "links": links,
    }
    series = gridflock.run(tables, workers=0).timeseries
    delivered = (series["f.baseline_kw"] - series["f.power_kw"]) / 240
    assert delivered[[60, 360, 660]].to_numpy() == pytest.approx(1, abs=0.1)


def test_fridges_that_average_the_frequency_are_not_locked_by_a_swing():
    def first_minute(averaging_s):
        fridges = {"device": "fridge", "strategy": "stochastic-droop", "stochastic-droop": {"averaging_s": averaging_s}}
        tables = {"time": {"duration": "1min"}, "households": {"count": 50_000}, "fleets": {"f": fridges}}
        tables["events"] = [{"at": "0s", "kind": "generation-loss", "mw": 600}]
        mean = gridflock.run(tables, workers=0).timeseries.drop(columns="time").mean()
        return (mean["f.baseline_kw"] - mean["f.power_kw"]) / (mean["f.baseline_kw"] - mean["f.target_kw"])

    assert first_minute(0) < 0
    assert first_minute(9) == pytest.approx(1, abs=0.2)


def tanks(tmp_path, **links):
    signal = 0.9 * np.sin(np.arange(1800) / 1800 * 4 * np.pi)
    return {
        "time": {"start": "2024-01-17T08:00:00Z", "duration": "30min"},
        "households": {"count": 3000, "base_load_kw": 0, "block_size": 1000},
        "fleets": {"f": {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 1000}},
        "inputs": {
            "regulation": {"path": recording(tmp_path / "w.csv", "signal", signal), "unit": "pu", "start": "0s"}
        },
        "links": links,
    }


def test_water_heaters_follow_the_signal_and_worse_over_poor_links(tmp_path):
    ideal, poor = (gridflock.run(tanks(tmp_path, **links), workers=0) for links in ({}, {"latency": "5s", "loss": 0.2}))
    series = ideal.timeseries
    assert (series["f.baseline_kw"] - series["f.target_kw"]).to_numpy() == pytest.approx(1000 * series.regulation)
    assert ideal.metrics["f.reserve_error_percent"] < 4 < poor.metrics["f.reserve_error_percent"] < 30
    assert ideal.metrics["f.breach_percent"] < 1
    reports = poor.messages.set_index(["level", "kind"]).loc["meter", "Report"]
    assert reports.messages == 3000 * 180
    assert reports.lost / reports.messages == pytest.approx(0.2, abs=0.005)
    assert reports.late == reports.messages - reports.lost


def test_with_links_cut_water_heaters_do_what_their_thermostats_do(tmp_path):
    cut = gridflock.run(tanks(tmp_path, loss=1.0), workers=0)
    alone = gridflock.run(tanks(tmp_path), overrides={"fleets.f.strategy": "thermostat"}, workers=0)
    assert cut.timeseries["f.power_kw"].equals(alone.timeseries["f.power_kw"])


def test_a_reserve_that_the_fleet_cannot_hold_is_cut_with_a_warning(tmp_path):
    results = gridflock.run(tanks(tmp_path), overrides={"fleets.f.reserve_kw": 1e6, "time.duration": "1min"}, workers=0)
    assert (results.timeseries["f.reserve_kw"] <= results.timeseries["f.baseline_kw"] + 1e-6).all()
    assert "cannot hold its reserve of 1,000,000 kW" in results.summary["warnings"][0]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12), st.floats(0, 120))
def test_the_threshold_switches_what_is_needed_or_all_there_is(histogram, need):
    depth = depth_for(np.array(histogram), need)
    switched = np.sum(histogram * np.clip(depth - np.arange(len(histogram)), 0, 1))
    assert switched == pytest.approx(min(need, sum(histogram)), abs=1e-9)
