"""Appliances that shed themselves, alone and beside feeder relays."""

import numpy as np
import pytest

import gridflock


def appliances(rating_w, eur_kwh=0.0, **options):
    tables = {"appliance": {"rating_w": rating_w}, "load-shedding": options}
    return {"device": "appliance", "strategy": "load-shedding", "lost_load_eur_kwh": eur_kwh, **tables}


def scenario(points, duration, step, fleets, count=2000, **tables):
    return {
        "time": {"duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "frequency": {"model": "none"},
        "signal": {"kind": "frequency", "points": points},
        "fleets": fleets,
    } | tables


def run(*arguments, **tables):
    return gridflock.run(scenario(*arguments, **tables), workers=0)


def dip(hz, first_s, last_s):
    return [[first_s, 50], [first_s, hz], [last_s, hz], [last_s, 50]]


def test_a_dip_shorter_than_detection_sheds_nothing_and_a_trip_cannot_be_cancelled():
    fleets = {"f": appliances(500, 2.0, equipped_share=0.6)}
    results = run([*dip(49.0, 0.1, 0.2), *dip(49.0, 0.5, 0.61)], "1s", "10ms", fleets)
    assert results.timeseries["f.power_kw"].tolist() == [1000] * 70 + [400] * 30
    assert results.metrics["f.lost_load_eur"] == pytest.approx(2 * 600 * 0.3 / 3600)
    assert results.metrics["f.cut_off_count"] == 1200


def test_the_cheapest_class_goes_first_and_the_next_does_not_move_up_while_it_is_off():
    fleets = {"a": appliances(400, 30.0, every="1s"), "b": appliances(600, 1.0, every="1s", equipped_share=0.5)}
    results = run(dip(49.5, 2, 10), "10s", "100ms", fleets)
    assert [results.metrics[f"{name}.bottom_hz"] for name in "ab"] == pytest.approx([49.1, 49.5])
    assert results.timeseries[["a.power_kw", "b.power_kw"]].iloc[-1].tolist() == [800, 600]


def test_thresholds_follow_present_consumption():
    fleets = {"a": {"device": "water-heater", "strategy": "load-shedding"}, "b": appliances(500, 1.0)}
    results = run([[0, 50]], "8h", "1min", fleets, count=300)
    heaters_kw = results.timeseries["a.power_kw"].to_numpy()[::15]
    edges = results.figures.query("fleet == 'a' and name == 'bottom_hz'").set_index("time").value
    expected_hz = 49.8 - 0.7 * heaters_kw / (heaters_kw + 150)
    assert np.ptp(expected_hz) > 0.1
    assert edges.resample("15min").last().to_numpy() == pytest.approx(expected_hz)


def test_meter_errors_shift_and_delay_the_shedding():
    power_kw = run(
        dip(49.5, 0.1, 1),
        "1s",
        "10ms",
        {"f": appliances(500)},
        count=20_000,
        meters={"bias_hz": -0.05, "delay": "200ms"},
    ).timeseries["f.power_kw"]
    assert power_kw[49] == 10_000
    assert power_kw[50] == pytest.approx(5000, abs=150)


def test_detection_rides_through_noise_that_trips_a_relay_without_it():
    def shed(detect):
        fleets = {"f": appliances(500, top_hz=49.5, bottom_hz=49.5, detect=detect)}
        return run([[0, 49.52]], "1s", "10ms", fleets, meters={"noise_hz": 0.01}).metrics.get("f.cut_off_count", 0)

    assert shed("0s") == pytest.approx(2000 * (1 - (1 - 0.02275) ** 90), abs=60)  # 90 readings act within the run
    assert shed("100ms") == 0


def test_load_comes_back_evenly_after_the_frequency_has_been_calm():
    fleets = {"f": appliances(500, calm="1min", reconnect_over="2min")}
    power_kw = run(dip(49.0, 10, 30), "4min", "1s", fleets).timeseries["f.power_kw"]
    assert (power_kw[10:90] == 0).all()
    assert power_kw[90:].to_numpy() == pytest.approx(1000 * np.minimum(np.arange(1, 151) / 120, 1), abs=45)
    assert (power_kw[210:] == 1000).all()


@pytest.mark.parametrize("device", ["fridge", "water-heater", "space-heater", "storage-heater"])
@pytest.mark.parametrize("by", ["appliance", "feeder"])
def test_thermal_devices_drift_without_power_and_then_start_together(device, by):
    back = {"calm": "0s", "reconnect_over": "0s"}
    fleet, tables = {"device": device}, {"relays": {"thresholds_hz": [49.0], "shares": [1.0], **back}}
    if by == "appliance":
        fleet, tables = fleet | {"strategy": "load-shedding", "load-shedding": back}, {}
    results = run(dip(48.9, 600, 7800), "135min", "1min", {"f": fleet}, count=400, **tables)
    power_kw, charge = results.timeseries["f.power_kw"], results.comfort.charge
    assert (power_kw[12:130] == 0).all()
    assert charge[129] < charge[9] - 0.03
    assert power_kw[130] > power_kw[9]
    assert power_kw[130] > 1.1 * power_kw[:10].mean()
    assert results.metrics["f.lost_load_kwh"] == pytest.approx(2 * power_kw[9], rel=0.1)


def test_after_a_short_outage_the_heaters_that_were_running_run_on():
    fleet = {
        "device": "water-heater",
        "strategy": "load-shedding",
        "load-shedding": {"calm": "0s", "reconnect_over": "0s"},
    }
    power_kw = run(dip(49.0, 5, 10), "15s", "1s", {"f": fleet}).timeseries["f.power_kw"]
    assert power_kw[[9, 10]].tolist() == pytest.approx([0, power_kw[4]], rel=0.03)


def test_a_dead_feeder_overrules_a_strategy_and_silences_its_meters(devices_of):
    fleets = {"f": {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 5}}
    tables = scenario(dip(48.9, 10, 600), "2min", "2s", fleets, relays={"thresholds_hz": [49.0], "shares": [0.5]})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        last = simulation.run_until("2min")
        assert last["f.power_kw"] == pytest.approx(block.power_w.sum() / 1000)
        assert not block.shift_c.any()
        reports = simulation.finish(report=False).messages.query("level == 'meter' and kind == 'Report'")
    assert reports.lost.sum() == 11 * 1000


@pytest.mark.parametrize(("adapted", "shed"), [(False, [0.32, 0.44, 0.56, 0.68]), (True, [0.2, 0.3, 0.45, 0.6])])
def test_with_feeder_relays_no_load_is_shed_or_counted_twice(adapted, shed):
    points = [[k, hz] for k, hz in enumerate([50, 50, 49.0, 48.7, 48.4, 48.1])]
    fleets = {"f": appliances(100, equipped_share=0.2)}
    results = run(points, "6s", "1s", fleets, count=10_000, relays={"adapted": adapted, "feeders": 1000})
    lost_kw = 1000 - results.timeseries["f.power_kw"].to_numpy()
    assert lost_kw[2:] / 1000 == pytest.approx(shed, abs=0.008)
    assert results.metrics["f.lost_load_kwh"] == pytest.approx(lost_kw.sum() / 3600)


def test_it_sells_what_it_sheds_at_the_frequency_of_the_product():
    fleets = {"a": appliances(200), "b": appliances(500, 1.0), "c": appliances(100, 2.0, top_hz=49.4)}
    households = {"count": 5000, "base_load_kw": 0, "represents": 50}
    results = run(dip(49.5, 5, 60), "1min", "200ms", fleets, markets={}, households=households)
    last = results.timeseries.iloc[-1]
    assert [last[f"{name}.reserve_kw"] for name in "abc"] == pytest.approx([0.8 * 1000, 0.8 * 500, 0])
    assert results.metrics["a.shortfall_percent"] == results.metrics["b.shortfall_percent"] == 0
    assert set(results.trades.query("fleet != ''").query("accepted_mw > 0").market) >= {"load-shedding"}
    assert not any("misses its target" in text for text in results.summary["warnings"])


def test_in_closed_loop_a_saved_state_goes_on_as_the_original_does(copy_state):
    tables = {
        "time": {"duration": "40s", "step": "100ms"},
        "households": {"count": 500, "represents": 8000, "block_size": 200},
        "fleets": {"f": appliances(100, calm="1s", reconnect_over="20s"), "g": {"device": "fridge"}},
        "frequency": {"model": "island"},
        "meters": {"noise_hz": 0.01, "delay": "100ms"},
        "relays": {"adapted": True, "calm": "1s", "reconnect_over": "20s"},
        "events": [{"at": "1s", "kind": "generation-loss", "mw": 1200, "lasts": "4s", "recovery": "1s"}],
    }
    with gridflock.Simulation(tables, workers=0) as original, gridflock.Simulation(tables, workers=0) as twin:
        original.run_until("15s")
        copy_state(original, twin)
        while not original.done:
            assert original.step() == twin.step()
        results = original.finish(report=False)
    assert results.metrics["g.cut_off_count"] > 0
    saved_kw, last_kw = results.timeseries["f.power_kw"].iloc[[150, -1]]
    assert saved_kw < last_kw - 10, "the state was saved while appliances waited to reconnect"


def test_a_span_that_is_upside_down_is_refused():
    with pytest.raises(gridflock.InputError, match="bottom_hz must not be above top_hz"):
        run([[0, 50]], "1s", "1s", {"f": appliances(1, bottom_hz=49.9)})
