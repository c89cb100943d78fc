import numpy as np
import pandas as pd
import pytest

import gridflock
from gridflock.agents.devices.fridge import cycle_s
from gridflock.agents.strategies import setpoint_droop
from gridflock.agents.strategies.planning.limits import Limits
from gridflock.agents.strategies.planning.rebound import cycle
from gridflock.engine.state import dump_state, load_state

START = "2024-01-17T00:00:00Z"


@pytest.fixture
def scenario(tmp_path):
    def make(device, deviation_hz, options=None, count=2000, fleet=None, **tables):
        """A replay with a value for each step of 2 s."""
        times = pd.date_range(START, periods=len(deviation_hz), freq="2s")
        pd.DataFrame({"time": times, "frequency_hz": 50 + np.array(deviation_hz)}).to_csv(
            tmp_path / "f.csv", index=False
        )
        return {
            "time": {"start": START, "duration": f"{2 * len(deviation_hz)}s", "step": "2s"},
            "households": {"count": count, "base_load_kw": 0},
            "fleets": {
                "f": {"device": device, "strategy": "setpoint-droop", "setpoint-droop": options or {}} | (fleet or {})
            },
            "inputs": {"frequency": {"path": str(tmp_path / "f.csv"), "unit": "Hz"}},
        } | tables

    return make


def series(tables, overrides=None):
    return gridflock.run(tables, overrides=overrides, workers=0).timeseries


def response_kw(tables):
    """How much less the fleet draws than it would under its thermostats, and the reserve that it holds."""
    plain, rows = series(tables, {"fleets.f.strategy": "thermostat", "fleets.f.product": None}), series(tables)
    return (plain["f.power_kw"] - rows["f.power_kw"]).to_numpy(), rows["f.reserve_kw"].iloc[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("device", ["fridge", "space-heater", "ideal-store"])
def test_full_activation_gives_the_reserve_at_once_and_for_the_endurance(scenario, device, sign):
    less_kw, reserve_kw = response_kw(scenario(device, [0] * 5 + [-0.1 * sign] * 450))
    assert reserve_kw > 0
    assert not less_kw[:5].any()
    assert sign * less_kw[5:35].mean() > 0.9 * reserve_kw
    assert sign * less_kw[5:].mean() > 0.9 * reserve_kw


@pytest.mark.parametrize("meters", [{}, {"noise_hz": 1e-4}], ids=["exact", "noisy"])
def test_each_direction_has_the_shift_that_gives_the_reserve(scenario, meters):
    """With the source's one gain, a shift starts (1 - D) / D times the power that it stops."""
    fleet = {"ideal-store": {"capacity_kwh": 2, "drain_share": 0.2}}
    for options, deviation_hz, expected in (({}, -0.1, 1), ({}, 0.1, -1), ({"one_gain": True}, 0.1, -4)):
        tables = scenario("ideal-store", [deviation_hz] * 3, options, 20_000, fleet, meters=meters)
        rows = series(tables, {"fleets.f.setpoint-droop.endurance": "1min"})
        less_kw = rows["f.baseline_kw"] - rows["f.power_kw"]
        assert (less_kw / rows["f.reserve_kw"]).iloc[-1] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(("device", "warns"), [("space-heater", True), ("fridge", False)])
def test_a_fleet_whose_cycle_is_too_short_for_the_endurance_warns_before_it_is_called(scenario, device, warns):
    results = gridflock.run(scenario(device, [0] * 3, count=100), workers=0)
    assert any("not in every minute" in text for text in results.summary["warnings"]) == warns


def test_a_shift_releases_the_energy_that_it_spans(scenario):
    """Each ideal store ends up lower by the shift, at 0.3 kWh a kelvin, apart from where it is in its cycle."""
    fleet = {"ideal-store": {"capacity_kwh": [0.05, 0.1], "drain_share": [0.3, 0.7]}}
    less_kw, _ = response_kw(scenario("ideal-store", [-0.075] * 1200, {"shift_k": 0.6}, fleet=fleet))
    assert less_kw.sum() * 2 / 3600 == pytest.approx(2000 * 0.3 * 0.6 / 2, rel=0.02)


@pytest.mark.parametrize(("product", "deviation_hz"), [("fcr-n", 0.049), ("fcr-n", -0.049), ("fcr-d", 0.4)])
def test_nothing_moves_where_the_product_asks_for_nothing(scenario, product, deviation_hz):
    tables = scenario("fridge", [deviation_hz] * 60, {"rebound_reduction": True}, 300, {"product": product})
    assert not response_kw(tables)[0].any()


@pytest.mark.parametrize("device", ["fridge", "water-heater"])
@pytest.mark.parametrize("meters", [{}, {"noise_hz": 0.004}], ids=["exact", "noisy"])
def test_sleeping_devices_switch_as_those_that_are_all_visited(scenario, monkeypatch, device, meters):
    swings = 0.09 * np.sin(np.arange(300) / 17) + 0.03 * np.sin(np.arange(300))
    deviation_hz = [*swings, *[-0.08] * 150, *[0] * 200, *swings[:100], *[0] * 150]
    tables = scenario(device, deviation_hz, {"rebound_reduction": True}, 500, meters=meters)
    sleeping = series(tables)["f.power_kw"]
    monkeypatch.setattr(setpoint_droop, "SleepingLimits", Limits)
    assert sleeping.tolist() == series(tables)["f.power_kw"].tolist()


def test_the_noted_cycle_is_that_of_the_thermal_model():
    leak, ambient_c, drop_k, low_c, high_c = 5e-5, 22.0, 70.0, 4.0, 6.0
    empty, slope = np.full(2, (ambient_c - high_c) / drop_k), np.full(2, (high_c - low_c) / drop_k)
    on, off, age = cycle(empty, slope, np.array([1.0, 0.0]), np.array([True, False]))
    on_s, off_s = cycle_s(leak, ambient_c, drop_k, low_c, high_c)
    assert np.array([on[0], off[0], *age]) * slope[0] / leak == pytest.approx([on_s, off_s, on_s, on_s + off_s])


@pytest.mark.parametrize("meters", [{}, {"bias_hz": [-0.01, 0.01]}], ids=["exact", "biased"])
def test_with_rebound_reduction_the_fleet_draws_what_it_would_have(scenario, meters):
    """For one cycle at least, which for these houses is over ten minutes."""
    swings = {}
    for reduced in (False, True):
        options = {"rebound_reduction": reduced}
        tables = scenario("space-heater", [0] * 5 + [-0.1] * 60 + [0] * 310, options, 1000, meters=meters)
        swings[reduced] = np.sqrt(np.mean(response_kw(tables)[0][75:] ** 2))
    assert swings[True] < 0.15 * swings[False]


def test_after_their_recovery_devices_are_back_at_their_own_limits(scenario, devices_of):
    options = {"rebound_reduction": True, "recovery_cycles": [0.1, 0.2]}
    with gridflock.Simulation(scenario("space-heater", [-0.1] * 30 + [0] * 300, options, 200), workers=0) as run:
        (block,) = devices_of(run, "f")
        run.run_until("80s")
        assert block.shift_c.all()
        run.run_until("11min")
        assert not block.shift_c.any()


def test_each_meter_acts_on_what_it_reads(scenario):
    late = {"bias_hz": -0.07, "delay": "10s"}
    read = series(scenario("fridge", [0] * 10 + [-0.01] * 50, count=500, meters=late))["f.power_kw"]
    true = series(scenario("fridge", [-0.07] * 15 + [-0.08] * 45, count=500))["f.power_kw"]
    assert read.tolist() == true.tolist()
    assert read.iloc[-1] < 0.6 * series(scenario("fridge", [0] * 60, count=500))["f.power_kw"].iloc[-1]


def test_a_reserve_beyond_comfort_is_cut_with_a_warning(scenario):
    results = gridflock.run(scenario("fridge", [-0.3] * 1500, count=300, fleet={"reserve_kw": 1000}), workers=0)
    assert "cannot hold its reserve of 1,000 kW" in results.log.text.str.cat()
    assert results.metrics["f.shift_k"] == pytest.approx(0.8 * 1.5)
    assert results.metrics["f.breach_percent"] == 0
    assert results.metrics["f.shortfall_percent"] > 10  # the deviation outlasts the endurance


@pytest.mark.parametrize("automatic", [False, True])
def test_the_tso_restores_the_frequency_by_hand_or_automatically(automatic):
    tables = {
        "time": {"start": START, "duration": "40min", "step": "2s"},
        "households": {"count": 100, "represents": 100, "base_load_kw": 0},
        "fleets": {"f": {"device": "space-heater", "strategy": "setpoint-droop"}},
        "events": [{"at": "10s", "kind": "generation-loss", "mw": 300}],
        "frequency": {"secondary_control": automatic},
        "markets": {"balancing": {"threshold_mw": 1e6 if automatic else 100}},
    }
    rows = series(tables)
    assert rows["f.reserve_kw"].min() > 0  # bought in the auction
    assert rows.frequency_1_hz.iloc[60:120].mean() < 49.997
    last = rows.iloc[-60:].mean(numeric_only=True)
    assert last.frequency_1_hz == pytest.approx(50, abs=0.001)
    assert [last.secondary_mw, last.balancing_mw] == pytest.approx([300, 0] if automatic else [0, 300], abs=15)


def test_a_recovery_goes_on_from_a_saved_state(scenario):
    tables = scenario("fridge", [-0.1] * 30 + [0] * 60 + [0.08] * 20 + [0] * 40, {"rebound_reduction": True}, 300)
    with gridflock.Simulation(tables, workers=0) as original, gridflock.Simulation(tables, workers=0) as twin:
        original.run_until("2min")
        ours, theirs = (one._driver.conductor.handles[0].host.by_address for one in (original, twin))
        for address, agent in ours.items():
            load_state(dump_state(agent), theirs[address])
        twin._driver.tick = original._driver.tick
        while not original.done:
            assert original.step() == twin.step()
