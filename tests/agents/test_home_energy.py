"""Heat pumps, batteries and the rules of self-consumption. Expected values follow from Vrettos (2016), chapters 2-3."""

import math

import mesa
import numpy as np
import pytest
import rainflow
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import gridflock
from gridflock.agents import registry
from gridflock.agents.device import Cohort
from gridflock.agents.devices.floor_heating import CopCurve
from gridflock.agents.devices.kinetic import wells
from gridflock.agents.devices.wear import BINS, Rainflow, cycles_to_failure
from gridflock.agents.protocol import Mains
from gridflock.agents.strategies.homes.investment import Investment, net_present_value_eur
from gridflock.agents.surroundings import Forecasts, Surroundings
from gridflock.engine.clock import DAY_MS, HOUR_MS, Clock
from gridflock.engine.errors import InputError
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.experiments.consistency import BASE_LOAD

HOUSE = {"floor_m2": 100, "loss_w_m2_k": 0.7, "start_c": 22.0}
STILL = {"occupied_gains_w": 200.0}
KWH_J = 3.6e6


def build(name, step_ms=HOUR_MS, outside_c=2.0, count=1, **parameters):
    weather = (Series(0, DAY_MS, np.array([value])) for value in (outside_c, 0.0))
    surroundings = Surroundings(*weather, forecasts=Forecasts(perfect_foresight=True))
    clock, device = Clock(0, step_ms, 365 * DAY_MS // step_ms), registry.devices()[name]
    cohort = Cohort(np.arange(count, dtype=np.uint32), Stream(1), clock, step_ms, surroundings, mesa.Model())
    return device(device.Parameters(**parameters), cohort)


def follow(device, orders_w, watch=lambda device: device.power_w):
    """What `watch` gives after each order."""
    seen, step_ms = [], device.cohort.step_ms
    for k, order_w in enumerate(orders_w):
        device.order_w[:] = order_w
        device.step(device.cohort.clock.moment(k * step_ms, step_ms), Mains(0.0))
        seen.append(np.array(watch(device), dtype=float))
    return np.array(seen)


def test_the_kinetic_step_is_the_exponential_of_the_two_wells():
    a, b = wells(0.315, 1.24, 3600).matrices()
    exact = expm([[-1.24 * 0.685, 1.24 * 0.315, -1], [1.24 * 0.685, -1.24 * 0.315, 0], [0, 0, 0]])
    assert np.column_stack([a, b / 3600]) == pytest.approx(exact[:2], abs=1e-12)
    assert exact[:2].ravel() == pytest.approx([0.51323, 0.22384, -0.70756, 0.48677, 0.77616, -0.29244], abs=1e-5)


def test_a_kinetic_battery_gives_and_takes_no_more_than_its_available_well_allows():
    assert follow(build("battery", start_charge=1), [-1e6]).item() / 0.8532 == pytest.approx(-2226, rel=1e-3)
    battery = build("battery", start_charge=0.2)
    assert follow(battery, [1e6] * 5).ravel() * 0.8624 == pytest.approx([1781, 702, 480, 328, 224], abs=0.6)
    assert battery.stored_j / battery.capacity_j == pytest.approx(0.903, rel=1e-3)


def test_a_simple_battery_is_limited_by_its_rating_and_charge_and_loses_a_quarter():
    battery = build("battery", model="simple", start_charge=0.2, rating_kw_kwh=0.5)
    power_w = follow(battery, [1e6] * 3 + [math.nan] + [-1e6] * 3).ravel()
    assert power_w == pytest.approx([2500, 4000 / 0.8624 - 2500, 0, 0, -2500, 2500 - 4000 * 0.8532, 0], abs=0.01)
    figures = battery.outcomes()
    assert figures["discharged_kwh"] / figures["charged_kwh"] == pytest.approx(0.7358, rel=1e-4)


@given(st.lists(st.floats(-9000, 9000), min_size=1, max_size=30), st.sampled_from(["kinetic", "simple"]))
def test_a_battery_keeps_its_limits_and_never_burns_energy_by_charging_while_it_discharges(orders_w, model):
    battery = build("battery", 900_000, model=model)
    power_w, stored_j, free_j = follow(battery, orders_w, lambda b: [b.power_w, b.stored_j, b.available_j])[:, :, 0].T
    one_way_w = np.where(power_w > 0, 0.8624 * power_w, power_w / 0.8532)
    assert np.diff(stored_j, prepend=2.5 * KWH_J) == pytest.approx(900 * one_way_w, abs=1e-3)
    assert np.all((power_w * orders_w >= 0) & (abs(power_w) <= np.abs(orders_w) + 1e-3))
    assert np.all((stored_j > KWH_J - 1) & (stored_j < 5 * KWH_J + 1))
    assert np.all((free_j > -1) & (free_j < battery.wells(1).share * 5 * KWH_J + 1))


@given(st.lists(st.integers(0, 97), min_size=3, max_size=60))
def test_streamed_cycles_are_those_of_the_rainflow_package(levels):
    values = np.array(levels) / 128
    counter, expected = Rainflow(values[:1]), np.zeros(BINS)
    for value in values[1:]:
        counter.add(np.array([value]))
    for span, cycles in rainflow.count_cycles(values):
        expected[math.ceil(span * BINS) - 1] += cycles * (span > 0)
    assert counter.counts()[0].tolist() == expected.tolist()


def test_no_cycle_is_lost_when_more_are_open_than_are_kept():
    values = 0.5 + 0.5 * (-0.97) ** np.arange(101)
    counter = Rainflow(values[:1])
    for value in values[1:]:
        counter.add(np.array([value]))
    assert counter.counts().sum() == 50


def test_life_follows_the_cycles_to_failure():
    battery = build("battery", DAY_MS // 2, model="simple", lowest_charge=0.3, start_charge=0.3)
    curve = battery.parameters.life_curve
    assert cycles_to_failure(np.array([0.2, 0.5, 0.7, 1]), curve) == pytest.approx([7777, 2707, 1917, 1592], rel=1e-3)
    assert battery.life_years() == 20
    follow(battery, [1e6, -1e6] * 365)
    assert battery.life_years() == pytest.approx(cycles_to_failure(0.675, curve) / 365)


def test_net_present_values_follow_from_the_published_energies():
    saved_eur, lost_eur = np.array([[0.2664 * (8830 - 7640)], [0.1354 * (8150 - 6450)]])
    for eur_kwh, expected_eur in ((60.0, 1239), (100.0, 527), (140.0, -185), (240.0, -1966)):
        value = net_present_value_eur(
            Investment(battery_eur_kwh=eur_kwh), np.array([6]), np.array([4.5]), saved_eur, lost_eur
        )
        assert value == pytest.approx(expected_eur, abs=1)
    free = Investment(discount_rate=0.0, upkeep_share=0.0, battery_eur_kwh=1.0)
    assert net_present_value_eur(free, np.ones(3), np.array([20, 10, 0.5]), 0, 0).tolist() == [-1, -2, -40]


def test_the_house_steps_as_the_exponential_of_its_equations():
    assert CopCurve(5.593, 0.0569, -0.0661).at(2, 35) == pytest.approx(3.393, rel=1e-3)
    flow, water, floor, loss = 0.266 * 4185, 1160, 1100, 70
    rates = np.zeros((8, 8))
    rates[:4] = [
        [-flow, flow, 0, 0, 1, 0, 0, 0],
        [flow, -flow - water, water, 0, 0, 0, 0, 0],
        [0, water, -water - floor, floor, 0, -1, 0, 0],
        [0, 0, floor, -floor - loss, 0, 0, 1, loss],
    ] / np.array([[2.006e5], [5.156e6], [4.55e7], [2e7]])
    model = build("heat-pump", **HOUSE).linear_model(HOUR_MS)
    assert np.hstack([model.a[0], model.b[0]]) == pytest.approx(expm(3600 * rates)[:4], rel=1e-6, abs=1e-12)


def test_the_power_of_the_frozen_cop_holds_a_house_steady():
    pump, need_w = build("heat-pump", **HOUSE, **STILL), 70 * 20 - 200
    cop = 5.593 + 0.0569 * 2 - 0.0661 * (22 + need_w * (1 / (0.266 * 4185) + 1 / 1160 + 1 / 1100))
    assert pump.outlook(0, 0, HOUR_MS, 3).cop == pytest.approx(cop)
    assert follow(pump, [need_w / cop] * 200, lambda pump: pump.temperature_c) == pytest.approx(22, abs=1e-6)


def test_heat_from_the_same_power_hardly_depends_on_the_step():
    def heat_j(step_ms):
        return follow(build("heat-pump", step_ms, **HOUSE), [2000] * (HOUR_MS // step_ms), lambda pump: pump.cop).mean()

    assert heat_j(900_000) == pytest.approx(heat_j(10_000), rel=2e-4)


@pytest.mark.parametrize(("outside_c", "rating_w", "on_c", "off_c"), [(2.0, 2000, 21, 21.5), (32.0, 1200, 23, 22.5)])
def test_left_alone_heating_and_cooling_switch_at_their_thresholds(outside_c, rating_w, on_c, off_c):
    pump = build("heat-pump", 900_000, outside_c, **HOUSE)
    power_w, room_c = follow(pump, [math.nan] * 800, lambda pump: [pump.power_w, pump.temperature_c])[:, :, 0].T
    assert set(power_w) == {0, rating_w}
    for threshold_c, switched in ((on_c, np.diff(power_w) > 0), (off_c, np.diff(power_w) < 0)):
        after = np.flatnonzero(switched)
        assert len(after) > 1
        assert np.all((room_c[after] - threshold_c) * (room_c[after - 1] - threshold_c) <= 0)


@pytest.mark.parametrize("name", ["heat-pump", "tank-heat-pump"])
@pytest.mark.parametrize("order_w", [0, 1e6])
def test_no_order_makes_a_house_cold_but_a_loss_of_supply_stops_its_heat_pump(name, order_w):
    pump = build(name, 900_000, count=20)
    assert follow(pump, [order_w] * 400, lambda pump: pump.temperature_c).min() > 19.5
    pump.stopped[:] = True
    assert not follow(pump, [order_w] * 400).any()
    assert pump.survey().breaches > 10


def test_an_on_off_heat_pump_keeps_its_shortest_runs_and_an_ordered_mean():
    pump = build("tank-heat-pump", 60_000, 10.0, volume_l=50_000, start_charge=0.5)
    power_w = follow(pump, [1000] * 1440).ravel()
    assert power_w.mean() == pytest.approx(1000, abs=3300 * 11 / 1440)
    assert np.diff(np.flatnonzero(np.diff(power_w))).min() == 10


@pytest.mark.parametrize("name", ["heat-pump", "tank-heat-pump", "battery"])
@pytest.mark.parametrize("bound", ["least_j", "most_j"])
def test_a_device_can_follow_either_edge_of_its_corridor(name, bound):
    device = build(name, 300_000, count=20)
    corridor = device.corridor(0, HOUR_MS, 24)
    path_w = np.diff(getattr(corridor, bound), prepend=0) / 3600
    assert np.all((corridor.least_w - 1e-6 <= path_w) & (path_w <= corridor.most_w + 1e-6))
    assert np.all(corridor.most_j[:, -1] - corridor.least_j[:, -1] > KWH_J)
    seen = follow(device, np.repeat(path_w.T, 12, axis=0), lambda d: [d.power_w, np.full(20, d.survey().breaches)])
    assert not seen[:, 1].any()
    assert 300 * seen[:, 0].sum(axis=0) == pytest.approx(getattr(corridor, bound)[:, -1], rel=0.05)


@pytest.mark.parametrize("name", ["heat-pump", "tank-heat-pump"])
def test_a_fleet_uses_the_energy_that_it_forecasts(name):
    pump = build(name, 300_000, count=200)
    forecast_w = pump.forecast_w(0, np.arange(0, 2 * DAY_MS, 60_000))
    assert follow(pump, [math.nan] * 576).sum(axis=1).mean() == pytest.approx(forecast_w.mean(), rel=0.05)


@pytest.fixture(scope="module")
def ruled(devices_of):
    """Two spring days of 30 homes under all five rule sets, with each tick's powers."""
    rules = {"strategy": "self-consumption", "self-consumption": {"rules": ["A0", "A1", "A2", "A3", "A4"]}}
    fleets = {
        "pump": {"device": "tank-heat-pump", "tank-heat-pump": {"lockout_s": 0.0}, **rules},
        "battery": {"device": "battery", "share": 0.8, **rules},
        "pv": {"device": "pv", "pv": {"peak_kw": [10, 20]}},
        "tank": {"device": "water-heater"},
    }
    tables = {
        "time": {"start": "2024-04-10T00:00:00Z", "duration": "2d", "step": "5min"},
        "households": {"count": 30},
        "fleets": fleets,
        "frequency": {"model": "none"},
        "tariff": {"kind": "flat", "flat_eur_mwh": 300.0, "export_eur_mwh": 100.0, "netting": "step"},
    }
    with gridflock.Simulation(tables, workers=0) as simulation:
        pump, battery, pv, tank, load = (devices_of(simulation, name)[0] for name in (*fleets, BASE_LOAD))
        ticks, ids = [], battery.cohort.ids
        for _ in range(576):
            guard, (room_w, battery_w) = pump.guard.copy(), np.zeros((2, 30))
            room_w[ids] = battery.would_draw_w(np.full(len(ids), 1e9))
            row = simulation.step()
            assert row["tank.power_kw"] == pytest.approx(tank.tick_w.sum() / 1000, abs=1e-3)
            battery_w[ids] = battery.power_w
            spare_w = -(pv.power_w.astype(float) + tank.tick_w + load.power_w)
            ticks.append([spare_w, guard, room_w, pump.power_w.copy(), battery_w, -pv.power_w])
        return np.transpose(ticks, (1, 0, 2)), ids, simulation.finish(report=False)


def test_each_rule_set_gives_the_surplus_to_its_stores_in_its_order(ruled):
    (spare_w, guard, room_w, pump_w, battery_w, _), _, _ = ruled
    rules, free = np.broadcast_to(np.arange(30) % 5, guard.shape), guard == 0
    assert np.all((pump_w > 0)[~free] == (guard > 0)[~free])
    assert np.all((pump_w[1:] == pump_w[:-1])[(free & np.isin(rules, (0, 2)))[1:]])
    for shifted, left_w in ((np.isin(rules, (1, 3)), spare_w), (rules == 4, spare_w - room_w)):
        assert np.all(((pump_w > 0) == (left_w >= 3300))[free & shifted])
        assert pump_w[free & shifted].any()
    assert not battery_w[rules < 2].any()
    wish_w, charging = spare_w - pump_w, (rules >= 2) & (spare_w > pump_w)
    assert battery_w[charging] == pytest.approx(np.minimum(wish_w, room_w)[charging], abs=0.01)
    assert np.all((battery_w * wish_w >= 0) & (abs(battery_w) <= abs(wish_w) + 0.01))
    assert battery_w.min() < -1000


def test_a_homes_figures_are_those_of_its_net_power(ruled):
    (spare_w, _, _, pump_w, battery_w, pv_w), ids, results = ruled

    def bill_eur(net_w):
        return np.sum(np.where(net_w > 0, 0.3, 0.1) * net_w, axis=0) / 12_000

    net_w, homes = pump_w + battery_w - spare_w, results.homes.set_index(["fleet", "name"]).value.sort_index()
    share = 100 * (1 - np.maximum(-net_w, 0).sum(axis=0) / pv_w.sum(axis=0))
    assert results.bills.due_eur.to_numpy() == pytest.approx(bill_eur(net_w), abs=1e-5)
    for fleet, owners in (("pump", slice(None)), ("battery", ids)):
        assert homes[fleet, "self_consumption_percent"].to_numpy() == pytest.approx(share[owners], abs=1e-4)
        assert results.metrics[f"{fleet}.mean_pv_kwh"] == pytest.approx(pv_w[:, owners].mean() * 0.048)
    saving_eur = bill_eur(net_w - battery_w) - bill_eur(net_w)
    assert homes["battery", "saving_eur"].to_numpy() == pytest.approx(saving_eur[ids], abs=1e-5)
    assert any("less than a year" in warning for warning in results.summary["warnings"])


def test_a_batterys_saving_is_that_on_the_bill_also_where_periods_are_netted():
    fleets = {"pv": {"device": "pv"}, "battery": {"device": "battery", "strategy": "self-consumption"}}
    time = {"start": "2024-06-10T04:20:00Z", "duration": "15h", "step": "10min"}
    tables = {"time": time, "fleets": fleets, "households": {"count": 5}, "frequency": {"model": "none"}}
    tables["tariff"] = {"network_eur_mwh": 200.0}
    resting, used = (
        gridflock.run(tables, overrides={"fleets.battery.self-consumption.rules": rules}, workers=0)
        for rules in ("A0", "A2")
    )
    saving_eur = used.homes[used.homes.name == "saving_eur"].value.to_numpy()
    assert saving_eur == pytest.approx((resting.bills.due_eur - used.bills.due_eur).to_numpy(), abs=1e-6)
    assert np.all(abs(saving_eur) > 0.01)


def test_the_charge_of_the_start_adds_nothing_to_a_batterys_value():
    fleet = {"device": "battery", "strategy": "self-consumption", "self-consumption": {"battery_eur_kwh": 0.0}}
    tables = {"time": {"duration": "2h", "step": "15min"}, "households": {"count": 2}, "fleets": {"f": fleet}}
    metrics = gridflock.run(tables | {"frequency": {"model": "none"}}, workers=0).metrics
    assert metrics["f.mean_saving_eur"] > 0 == metrics["f.mean_npv_eur"]


def test_the_baseline_foresees_that_batteries_charge_by_day_and_discharge_by_night():
    fleets = {"pv": {"device": "pv"}, "battery": {"device": "battery", "strategy": "self-consumption"}}
    fleets["load"] = {"device": "base-load", "base-load": {"alike": True}}
    time = {"start": "2024-06-10T00:00:00Z", "duration": "1d", "step": "15min"}
    tables = {"time": time, "fleets": fleets, "frequency": {"model": "none"}, "forecasts": {"perfect_foresight": True}}
    rows = gridflock.run(
        tables, overrides={"households.count": 20, "households.base_load_kw": 0, "markets.period": "15min"}, workers=0
    ).timeseries
    assert rows["battery.baseline_kw"].to_numpy() == pytest.approx(rows["battery.power_kw"].to_numpy(), abs=1e-3)
    assert rows["battery.power_kw"].min() < -5 < 5 < rows["battery.power_kw"].max()


@pytest.mark.parametrize(
    ("fleet", "said"),
    [
        ({"device": "battery", "strategy": "self-consumption"}, "15min or less"),
        ({"device": "battery", "strategy": "self-consumption", "self-consumption": {"rules": "A5"}}, "A4"),
        ({"device": "battery", "battery": {"life_curve": [1.0]}}, "five numbers"),
        ({"device": "heat-pump", "heat-pump": {"hysteresis_k": 1.5}}, "would fight"),
        ({"device": "tank-heat-pump", "tank-heat-pump": {"tank_lowest_c": 60.0}}, "above tank_lowest_c"),
        ({"device": "tank-heat-pump", "tank-heat-pump": {"rating_kw": 100}}, "could boil"),
    ],
)
def test_impossible_settings_are_refused_with_their_cause(fleet, said):
    with pytest.raises(InputError, match=said):
        gridflock.Scenario.load({"time": {"step": "1h"}, "fleets": {"f": fleet}})
