import numpy as np
import pytest

import gridflock
from gridflock.agents.devices.cycling import OFF, ON


def fleet(device, count, duration, step, start="2024-01-17T00:00:00Z", **options):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": {"device": device, device: options}},
        "frequency": {"model": "none"},
    }


def test_a_fridge_cycles_as_the_closed_form_says():
    one = {"ambient_c": 22, "setpoint_c": 5, "band_k": 2, "rating_w": 80, "leak_per_s": 5e-5, "cop": 1.6}
    tables = fleet("fridge", 1, "3h", "1s", conductance_w_k=1.8, **one)
    power_w = 1000 * gridflock.run(tables, workers=0).timeseries["f.power_kw"].to_numpy()
    edges = np.flatnonzero(np.diff(power_w > 0))
    edges = edges[int(power_w[0] > 0) :]
    drop_k = 1.6 * 80 / 1.8
    assert edges[1] - edges[0] == pytest.approx(np.log((drop_k - 16) / (drop_k - 18)) / 5e-5, abs=3)
    assert edges[2] - edges[1] == pytest.approx(np.log(18 / 16) / 5e-5, abs=6)
    run_w = power_w[edges[0] + 1 : edges[1] + 1]
    assert 80 * 1.15 < run_w[0] < 80 * 1.35
    assert np.all(np.diff(run_w) <= 0)
    assert np.all(run_w[45:] == 80)


def test_locked_compressor_ignores_commands(devices_of):
    with gridflock.Simulation(fleet("fridge", 2000, "10min", "1s"), workers=0) as simulation:
        (fridges,) = devices_of(simulation, "f")
        assert fridges.lockout_steps.mean(axis=0) == pytest.approx([189.5, 60.5], rel=0.02)
        was_on = fridges.on.copy()
        fridges.request[:] = ON
        simulation.step()
        started = fridges.on & ~was_on
        assert started.mean() > 0.6
        for _ in range(35):
            fridges.request[:] = OFF
            simulation.step()
        assert fridges.on[started].all()
        for _ in range(50):
            fridges.request[:] = OFF
            simulation.step()
        assert not fridges.on[started].any()


@pytest.mark.parametrize("seed", range(3))
def test_sleeping_devices_do_what_checking_each_in_every_step_would(seed, devices_of):
    draw = np.random.default_rng(seed)
    with gridflock.Simulation(fleet("fridge", 300, "2h", "5s"), overrides={"seed": seed}, workers=0) as simulation:
        (fridges,) = devices_of(simulation, "f")
        temperature_c, on, free_at = fridges.temperature_c.copy(), fridges.on.copy(), fridges.free_at.copy()
        drifted_k, shift_k, speed_k = np.zeros(300), np.zeros(300), 0.0
        for index in range(1440):
            if draw.random() < 0.02:
                speed_k = draw.choice([0, 1e-4, 1e-3, 3e-2]) * draw.choice([-1, 1])
            if index > 500 and draw.random() < 0.01:
                fridges.shift_c = shift_k = np.where(draw.random(300) < 0.3, draw.integers(-4, 5) / 4, shift_k)
            fridges.request = request = draw.choice([0, ON, OFF], 300, p=[0.996, 0.002, 0.002])
            fridges.drift(speed_k)
            simulation.step()

            free = free_at <= index
            drifted_k += speed_k * free
            felt_c = temperature_c - drifted_k - shift_k
            wanted = (felt_c >= fridges.high_c) | ((felt_c > fridges.low_c) & np.where(request, request == ON, on))
            switched = free & (wanted != on)
            on = on ^ switched
            free_at[switched] = index + fridges.lockout_steps[np.arange(300), on.astype(int)][switched]
            goal_c = fridges.rest_c + on * fridges.drive_k
            temperature_c += (goal_c - temperature_c) * -np.expm1(-fridges.rows["leak"].astype(float))
            assert np.array_equal(fridges.on, on)
        assert fridges.temperature_c == pytest.approx(temperature_c, abs=1e-9)


def test_fridges_start_without_ringing():
    count = 50_000
    series = gridflock.run(fleet("fridge", count, "3h", "5s"), workers=0).timeseries
    error = (series["f.power_kw"] - series["f.baseline_kw"]) / series["f.baseline_kw"]
    independent = np.sqrt(0.76 / 0.24 / count)  # the spread of that many devices at a duty of 0.24
    assert error.abs().max() < 4.5 * independent
    assert abs(error.mean()) < independent


@pytest.mark.parametrize("start", ["2024-01-17T00:00:00Z", "2024-01-17T08:00:00Z"])
def test_water_heaters_start_as_if_they_had_run_for_a_day(start):
    def hourly(begin, hours):
        series = gridflock.run(fleet("water-heater", 20_000, f"{hours}h", "1min", begin), workers=0).timeseries
        return series["f.power_kw"].to_numpy()[-120:].reshape(4, 30).mean(axis=1)

    fresh, seasoned = hourly(start, 2), hourly(start.replace("17T", "16T"), 26)
    assert fresh == pytest.approx(seasoned, rel=0.08)


def test_water_heaters_use_the_heat_of_their_draws_and_their_forecast_knows_it():
    tables = fleet("water-heater", 5000, "24h", "1min", wall_w_m2_k=0.01, setpoint_c=60, band_k=4, daily_l=100.0)
    series = gridflock.run(tables, workers=0).timeseries
    kwh = 5000 * 100 * 4185.5 * (60 - 14.4) / 0.95 / 3.6e6
    assert series["f.power_kw"].sum() / 60 == pytest.approx(kwh, rel=0.02)
    by_hour = series.groupby(series.time.dt.hour)[["f.power_kw", "f.baseline_kw"]].mean()
    assert (by_hour["f.power_kw"] - by_hour["f.baseline_kw"]).abs().mean() < 0.05 * by_hour["f.power_kw"].mean()


def test_storage_heaters_start_without_a_rush_and_keep_their_houses_warm():
    results = gridflock.run(
        fleet("storage-heater", 5000, "24h", "5min") | {"forecasts": {"temperature_error_k": 0}}, workers=0
    )
    power_kw = results.timeseries["f.power_kw"]
    assert power_kw[:12].mean() == pytest.approx(power_kw.mean(), rel=0.25)
    assert results.timeseries["f.baseline_kw"].sum() == pytest.approx(power_kw.sum(), rel=0.01)
    assert results.metrics["f.breach_percent"] == 0


def test_pv_is_negative_load_that_peaks_at_noon():
    series = gridflock.run(fleet("pv", 100, "24h", "15min", "2024-06-21T00:00:00Z"), workers=0).timeseries
    power_kw = series.set_index(series.time.dt.hour)["f.power_kw"]
    assert power_kw.max() == 0 == power_kw[[0, 23]].min()
    assert 10 <= power_kw.idxmin() <= 13
    assert -100 * 10 * 0.9 < power_kw.min() < -100 * 3 * 0.75 * 0.25


@pytest.mark.parametrize("step", ["1min", "1h"])
def test_base_load_has_the_mean_that_is_asked_for_and_follows_the_local_clock(step):
    tables = {"time": {"duration": "24h", "step": step, "timezone": "Asia/Tokyo"}, "frequency": {"model": "none"}}
    series = gridflock.run(tables | {"households": {"count": 5000, "base_load_kw": 0.6}}, workers=0).timeseries
    assert series.load_kw.mean() == pytest.approx(5000 * 0.6, rel=0.02)
    assert series.time[series.load_kw.idxmax()].tz_convert("Asia/Tokyo").hour in (18, 19)


def test_a_device_that_sets_an_impossible_power_stops_the_run(devices_of):
    with gridflock.Simulation(fleet("pv", 10, "5min", "1min"), workers=0) as simulation:
        devices_of(simulation, "f")[0].effective_m2[3] = np.nan
        with pytest.raises(gridflock.RunError, match="a pv set a power_w that is not"):
            simulation.step()
