from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridflock
from gridflock.agents.devices.pv import Pv, PvParameters, module_w, silicon_w_m2
from gridflock.agents.devices.sunlight import ALBEDO, Site, normals, skies, split
from gridflock.agents.sockets import Sockets

SITE = {"latitude_deg": 48.5, "longitude_deg": 0}


def roofs(count=20, start="2024-06-21T11:00:00Z", duration="10min", step="1min", **pv):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "frequency": {"model": "none"},
        "fleets": {"f": {"device": "pv", "pv": pv}},
    }


@pytest.mark.parametrize(("light", "cell_c", "watts"), [(1000, 25, 160.3), (800, 47, 121.4), (200, 25, 29.5)])
def test_the_module_gives_its_published_power(light, cell_c, watts):
    assert module_w(float(light), float(cell_c)) == pytest.approx(watts, rel=1e-3, abs=0.05)


def test_the_cell_has_its_nominal_temperature_in_nominal_conditions_and_gives_nothing_at_dusk():
    assert silicon_w_m2(800.0, 20.0) == pytest.approx(1000 * 121.4 / 160.3, rel=1e-3)
    assert silicon_w_m2(4.9, 20.0) == 0


@pytest.mark.parametrize("site", [Site(60.3, 25.0), Site(-33.9, 151.2), Site(0.0, -78.5)])
def test_any_plane_gets_what_pvlib_gives_it(site):
    import pvlib

    times = pd.date_range("2024-01-01", "2024-12-31", periods=8, tz="UTC").floor("D").as_unit("ms")
    times = times[[0, 4]].repeat(60) + pd.to_timedelta(np.tile(np.arange(60) * 23, 2), "min")
    times_ms, sun = times.as_unit("ms").asi8, pvlib.solarposition.get_solarposition(times, *site)
    light = np.maximum(np.cos(np.radians(sun.apparent_zenith.to_numpy())), 0) * np.resize([950, 300, 700], 120)
    parts, sky = split(site, times_ms, light), skies(site, times_ms, light)
    assert parts.zenith[light > 0] == pytest.approx(sun.apparent_zenith[light > 0].to_numpy(), abs=0.05)
    for tilt, azimuth in ((0, 0), (35, 180), (35, 0), (90, 270), (60, 100)):
        normal = normals(tilt, azimuth)
        angles = tilt, azimuth, sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy()
        expected = pvlib.irradiance.get_total_irradiance(*angles, *parts[2:], albedo=ALBEDO, model="haydavies")
        ours = np.maximum(sky[:, :3] @ normal, 0) + sky[:, 3] + sky[:, 4] * normal[2]
        assert ours == pytest.approx(expected["poa_global"], abs=1)
        if not tilt:
            assert ours == pytest.approx(light, abs=0.5)


def test_east_peaks_before_west_south_gains_in_winter_and_forecasts_agree():
    tables = roofs(5, "2024-01-17T00:00:00Z", "4d", "15min") | {"forecasts": {"perfect_foresight": True}}
    facing = {"east": 90, "south": 180, "west": 270}
    alike = {"peak_kw": 5, "performance": 1, "module": "silicon"}
    tables["fleets"] = {"flat": {"device": "pv", "pv": alike}} | {
        name: {"device": "pv", "pv": alike | SITE | {"tilt_deg": 40, "azimuth_deg": azimuth}}
        for name, azimuth in facing.items()
    }
    results = gridflock.run(tables, workers=0)
    series = results.timeseries
    east, south, west = (np.average(series.time.dt.hour, weights=series[f"{name}.power_kw"]) for name in facing)
    assert east < south < west
    assert results.metrics["south.energy_kwh"] < 1.1 * results.metrics["flat.energy_kwh"] < 0
    assert max(results.metrics[f"{name}.rmse_kw"] for name in tables["fleets"]) < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"tilt_deg": 30}, "latitude_deg"), ({"var_full_pu": 0.02}, "var_deadband"), ({"watt_zero_pu": 1}, "watt_from")],
)
def test_options_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(gridflock.InputError, match=cause):
        gridflock.Scenario.load(roofs(**options))


def test_a_cap_holds_and_what_it_costs_is_counted(devices_of):
    free = gridflock.run(roofs(), workers=0).metrics
    with gridflock.Simulation(roofs(), workers=0) as simulation:
        (block,) = devices_of(simulation, "f")
        block.limit_w[:3] = 500, -1, np.nan
        simulation.step()
        assert block.power_w[:3].tolist() == [-500, 0, -block.available_w[2]]
        capped = simulation.finish(report=False).metrics
    assert "f.curtailed_kwh" not in free
    assert capped["f.curtailed_kwh"] == pytest.approx(capped["f.energy_kwh"] - free["f.energy_kwh"], rel=1e-4)
    assert capped["f.curtailed_kwh"] > 0


@pytest.fixture(scope="module")
def weak_feeder(tmp_path_factory):
    import pandapower as pp

    net = pp.create_empty_network()
    first, last = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, first, vm_pu=1.03)
    pp.create_line_from_parameters(net, first, last, 1, 0.3, 0.15, 0, 1)
    pp.create_load(net, last, 0.01)
    pp.to_json(net, str(path := tmp_path_factory.mktemp("feeder") / "weak.json"))
    return path


@pytest.mark.parametrize("every", [1, 3])
def test_inverters_settle_on_their_curves_although_their_voltage_is_old(weak_feeder, devices_of, every):
    def run(**options):
        tables = roofs(10, duration=f"{20 * every}min", peak_kw=8, performance=2, **options)
        tables["network"] = {"source": weak_feeder, "power_flow_every": f"{every}min"}
        with gridflock.Simulation(tables, workers=0) as simulation:
            (block,) = devices_of(simulation, "f")
            return simulation.finish(report=False).network.vm_max_pu.to_numpy(), block

    volts, block = run(volt_var=True, volt_watt=True)
    assert volts[0] > 1.12
    assert np.ptp(volts[-5:]) < 1e-3
    most_w = np.maximum(block.available_w, 8000)
    assert -block.power_w / most_w == pytest.approx((1.1 - volts[-1]) / 0.04, abs=0.01)
    assert block.reactive_var / 8000 == pytest.approx(0.44 * min((volts[-1] - 1.02) / 0.06, 1), abs=0.01)
    if every == 1:
        assert np.ptp(run(volt_watt=True, response_share=1.0)[0][-5:]) > 0.05


def test_ratings_can_differ_by_bus(devices_of):
    with gridflock.Simulation(roofs(4), workers=0) as simulation:
        cohort = replace(devices_of(simulation, "f")[0].cohort, sockets=Sockets(bus_starts=np.array([0, 1, 3, 4])))
    assert Pv(PvParameters(peak_kw=2, performance=1, bus_factors=[0, 3]), cohort).effective_m2.tolist() == [0, 6, 6, 2]
