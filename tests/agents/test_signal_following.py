import numpy as np
import pytest

import gridflock

BATTERY = {"model": "simple", "capacity_kwh": 4.0, "lowest_charge": 0.0, "start_charge": [0.3, 0.7]}
FLEET = {"device": "battery", "battery": BATTERY, "strategy": "signal-following"}


def run(overrides=None, **tables):
    given = {
        "time": {"duration": "10min", "step": "10s"},
        "households": {"count": 20, "base_load_kw": 0},
        "fleets": {"b": FLEET},
        "frequency": {"model": "none"},
        "regulation": {"shape": "sine", "period": "5min"},
    }
    return gridflock.run(given | tables, overrides=overrides, workers=0)


def test_batteries_follow_the_signal():
    series = run().timeseries[1:]
    assert series["b.reserve_kw"].min() > 20 * 4 / 5
    assert (series["b.power_kw"] - series["b.target_kw"]).abs().mean() < 0.01 * series["b.reserve_kw"].mean()


def test_a_signal_that_would_empty_them_twice_is_made_up_for_in_the_baseline():
    biased = {"kind": "regulation", "points": [[0, 0.5], [12 * 3600, 0.5]]}
    results = run(
        {"regulation": None, "fleets.b.reserve_kw": 20, "time": {"duration": "12h", "step": "1min"}}, signal=biased
    )
    assert results.metrics["b.reserve_error_percent"] < 1
    assert results.timeseries["b.baseline_kw"].iloc[-1] == pytest.approx(10, rel=0.02)
    assert results.comfort.charge.min() > 0.25


def test_batteries_take_the_fast_band_of_a_pool():
    heaters = {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 1, "represents": 10}
    results = run(fleets={"b": FLEET, "h": heaters}, pools={"p": {"slow": ["h"], "fast": ["b"], "period": "3min"}})
    series = results.timeseries[1:]
    asked_kw = series.regulation * 10 * series["h.reserve_kw"] - 10 * (series["h.baseline_kw"] - series["h.target_kw"])
    assert asked_kw.abs().mean() > 1
    assert np.abs(series["b.baseline_kw"] - series["b.power_kw"] - asked_kw).mean() < 0.05 * asked_kw.abs().mean()
