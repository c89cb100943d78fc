import clarabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import gridflock
from gridflock.agents.strategies.homes.appliances import APPLIANCES, HomeMpcParameters, Span
from gridflock.agents.strategies.homes.staged_qp import solve
from gridflock.agents.strategies.homes.whole_home import Part, cheapest, join
from gridflock.engine.clock import HOUR_MS

TANK = "scheduled-water-heater"
HOME = {"heat-pump": {"floor_m2": 100, "loss_w_m2_k": 0.7, "start_c": 22.0}, TANK: {}, "battery": {}}
DAY_AND_NIGHT = {"kind": "time-of-use", "peak_eur_mwh": 185, "off_peak_eur_mwh": 95, "export_eur_mwh": 0}
CHARGE, DISCHARGE, COUNT = 0.8624, 0.8532, 16


def scenario(devices, hours=24, homes=1, strategy="home-mpc", options=None, **tables):
    fleets = {name: {"device": name, name: own, "strategy": strategy} for name, own in devices.items()}
    return {
        "time": {"duration": f"{hours}h", "step": "15min"},
        "households": {"count": homes},
        "frequency": {"model": "none"},
        "tariff": DAY_AND_NIGHT,
        "fleets": {name: fleet | {"home-mpc": options or {}} for name, fleet in fleets.items()},
    } | tables


def run(*arguments, **keys):
    return gridflock.run(scenario(*arguments, **keys), workers=0)


def hourly(results, column):
    return results.timeseries[column].to_numpy().reshape(-1, 4).mean(axis=1)


@pytest.fixture(scope="module")
def home(devices_of, tmp_path_factory):
    """The source's house at midnight, at 2 °C and without sun: its devices, and their models for 16 hours."""
    path, times = (
        tmp_path_factory.mktemp("home") / "w.csv",
        pd.date_range("2024-01-17", periods=96, freq="1h", tz="UTC"),
    )
    pd.DataFrame({"time": times, "temperature [degC]": 2.0, "ghi [W/m2]": 0.0}).to_csv(path, index=False)
    tables = scenario(HOME, inputs={"weather": path}, forecasts={"perfect_foresight": True})
    with gridflock.Simulation(tables, workers=0) as simulation:
        devices = [devices_of(simulation, name)[0] for name in HOME]
    start_ms = devices[0].cohort.clock.start_ms
    appliances = [APPLIANCES[type(device)](HomeMpcParameters(), device) for device in devices]
    span = Span(start_ms, start_ms, HOUR_MS, COUNT)
    return devices, [Part(one.foresee(span)(np.arange(1)), one.signs) for one in appliances]


def least_cost(house_c, tank_c, rest_kw, buy, sell):
    """The problem from the source's constants, with the states eliminated, by Clarabel.

    Its variables are heating, cooling, water, charging, discharging, imports, and the discomfort of room and tank.
    """
    pick = np.eye(8 * COUNT + 1)  # each quantity is a row of coefficients, the last being a constant
    (heat, cool, water, charge, discharge, bought, room_k, tank_k), one = pick[:-1].reshape(8, COUNT, -1), pick[-1]
    flow, gains_w = 0.266 * 4185, np.repeat([500, 200], [7, 9])
    need_w = 70 * 20 - gains_w.mean()
    cop = 5.593 + 0.0569 * 2 - 0.0661 * (22 + need_w * (1 / flow + 1 / 1160 + 1 / 1100))
    system = np.zeros((14, 14))  # supply, return, floor, room, tank, both wells; then what flows into each
    links = np.diag([flow, 1160, 1100], 1) + np.diag([flow, 1160, 1100], -1)
    system[:4, :4] = links - np.diag(links.sum(axis=1) + np.array([0, 0, 0, 70]))
    system[4, 4], system[5:7, 5:7] = -7.6e-7 * 190 * 4185.5, np.outer([-1, 1], [0.685, -0.315]) * 1.24e3
    system[:7, 7:] = np.eye(7)
    system[:7] /= np.array([2.006e5, 5.156e6, 4.55e7, 2e7, 190 * 4185.5, 3.6e6, 3.6e6])[:, None]
    step, draws_w = expm(3600 * system)[:7], np.repeat([0, 40, 40 / 9], [6, 3, 7]) * 4185.5 * (55 - 14.4) / 3600
    state, states = np.outer([*house_c, tank_c, 0.315 * 2.5, 0.685 * 2.5], one), []
    for k in range(COUNT):
        into_tank = 950 * water[k] - (draws_w[k] + 19.7 * system[4, 4] * 190 * 4185.5) * one
        into_cells = 1000 * (CHARGE * charge[k] - discharge[k] / DISCHARGE)
        flows = 1000 * cop * heat[k], 0 * one, -3500 * cool[k], (gains_w[k] + 140) * one, into_tank, into_cells, 0 * one
        states.append(state := step @ np.vstack([state, *flows]))
    *_, room, tank, free, bound = np.swapaxes(states, 0, 1)
    net = heat + cool + water + charge - discharge + np.outer(rest_kw, one)
    rows = [-pick[:-1], heat - 2 * one, cool - 1.2 * one, water - 4.1 * one, net - bought]
    rows += [21 * one - room - room_k, room - 23 * one - room_k, 55 * one - tank - tank_k, tank - 70 * one - tank_k]
    rows = np.vstack([*rows, -free, free - 0.315 * 5 * one, one - free - bound, free + bound - 5 * one])
    linear = sell @ net + (buy - sell) @ bought + np.sum(1000 * (room_k + tank_k) + 1e-4 * discharge, axis=0)
    square = 0.2 * (heat.T @ heat + (room - 22 * one).T @ (room - 22 * one))
    options = clarabel.DefaultSettings()
    options.verbose, options.direct_solve_method = False, "qdldl"
    objective = sparse.csc_matrix(np.triu(2 * square[:-1, :-1])), linear[:-1] + 2 * square[-1, :-1]
    limits = sparse.csc_matrix(rows[:, :-1]), -rows[:, -1], [clarabel.NonnegativeConeT(len(rows))]
    return clarabel.DefaultSolver(*objective, *limits, options).solve().obj_val + linear[-1] + square[-1, -1]


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_is_that_of_an_independent_formulation(home, seed):
    ((pump, tank, _), parts), draw = home, np.random.default_rng(seed)
    rest_kw, buy, sell = draw.uniform(-2, 1, COUNT), draw.uniform(0.05, 0.4, COUNT), np.full(COUNT, 0.04 * (seed % 2))
    cost_eur = cheapest(parts, rest_kw[None], buy, sell).cost_eur[0] + 0.2 * COUNT * 22**2
    expected_eur = least_cost(pump.state_c[:, 0], tank.temperature_c[0], rest_kw, buy, sell)
    assert cost_eur == pytest.approx(expected_eur, abs=1e-4)


PRICES = st.lists(st.sampled_from([-2, -0.3, -0.05, 0, 0.1, 0.3, 4]), min_size=COUNT, max_size=COUNT).map(np.array)


@given(PRICES, st.floats(-0.1, 0.5), st.floats(-6, 3))
def test_no_plan_charges_and_discharges_or_heats_and_cools_at_once(home, buy, spread, rest_kw):
    house_kw, _, battery_kw = cheapest(home[1], np.full((1, COUNT), rest_kw), buy, buy - spread).inputs_kw
    assert np.all(battery_kw.min(axis=2) == 0)
    assert np.all(house_kw.min(axis=2) == 0)
    stored_kwh = 2.5 + np.cumsum(battery_kw[0] @ [CHARGE, -1 / DISCHARGE])
    assert 1 - 0.02 < stored_kwh.min() <= stored_kwh.max() < 5 + 0.02


def test_the_convex_problem_alone_would_burn_energy_at_a_negative_price(home):
    price = np.full(COUNT, -0.1)
    assert solve(join(home[1][2:], np.zeros((1, COUNT)), price, price))[0, :, :2].min() > 1


@settings(max_examples=4)
@given(st.lists(st.sampled_from([-900, -150, 300]), min_size=8, max_size=8))
def test_a_battery_loses_only_what_its_net_power_explains_at_negative_prices(devices_of, added):
    changes = [{"at": f"{hour}h", "added_eur_mwh": eur} for hour, eur in enumerate(added)]
    tables = scenario({"battery": {"model": "simple"}}, 8, tariff={"kind": "flat", "changes": changes})
    with gridflock.Simulation(tables, workers=0) as simulation:
        (battery,) = devices_of(simulation, "battery")
        for _ in range(32):
            before_j, _ = battery.stored_j[0], simulation.step()
            watts = float(battery.power_w[0])
            assert watts == pytest.approx(battery.order_w[0], abs=2)
            assert battery.stored_j[0] - before_j == pytest.approx(900 * min(CHARGE * watts, watts / DISCHARGE), abs=1)


@pytest.mark.parametrize(("factor", "used"), [(1.35, False), (1.37, True)])
def test_a_battery_trades_only_beyond_its_round_trips_loss(factor, used):
    tariff = {"kind": "flat", "export_eur_mwh": 0, "changes": [{"at": "3h", "factor": factor}]}
    assert (hourly(run({"battery": {"start_charge": 0.2}}, 5, tariff=tariff), "battery.power_kw")[3] < -0.01) == used


def test_a_home_prepares_for_a_price_from_when_it_is_told():
    def battery_kw(notice):
        changes = [{"at": "5h", "factor": 3, "notice": notice}]
        tariff = {"kind": "flat", "export_eur_mwh": 0, "changes": changes}
        return hourly(run({"battery": {"start_charge": 0.2}}, 7, tariff=tariff, markets={}), "battery.power_kw")

    assert np.sign(battery_kw("2h")).tolist() == [0, 0, 0, 1, 1, -1, 0]
    assert not battery_kw("0s").any()


def test_a_fall_in_price_is_answered_in_its_own_first_tick():
    tariff = {"kind": "flat", "changes": [{"at": "2h", "factor": 0.2, "notice": "0s"}], "export_eur_mwh": 0}
    power_kw = run({"battery": {"start_charge": 0.2}}, 3, tariff=tariff, markets={}).timeseries["battery.power_kw"]
    assert not power_kw[:8].any()
    assert power_kw[8:].to_numpy() == pytest.approx(1.781 / CHARGE, rel=1e-3)  # the kinetic limit over an hour


def test_homes_with_different_devices_each_cover_their_own_load(devices_of):
    tables = scenario(
        {"battery": {"capacity_kwh": 60, "start_charge": 1}, TANK: {"thermostat_c": [55, 60]}},
        3,
        24,
        output={"sample": list(range(24))},
    )
    tables["tariff"] = {"kind": "flat", "export_eur_mwh": 0}
    tables["households"] |= {"base_load_kw": 0, "block_size": 13}
    tables["fleets"]["load"] = {"device": "base-load", "base-load": {"alike": True}}
    for name, share in (("battery", 0.5), (TANK, 0.5), ("load", 0.7)):
        tables["fleets"][name]["share"] = share
    results = gridflock.run(tables, workers=0)
    owned = results.devices.groupby("household").fleet.agg(frozenset)
    assert owned.nunique() >= 5
    bills, covered = results.bills.set_index("household"), owned.map(lambda fleets: "battery" in fleets)
    assert bills.imported_kwh[covered].max() < 0.01
    assert bills.imported_kwh[owned.map(lambda fleets: "load" in fleets) & ~covered].min() > 0.5


def test_the_declared_baseline_is_what_a_home_then_draws():
    markets = {"preset": "continental", "period": "1h"}
    results = run(HOME, 24, 3, markets=markets, forecasts={"perfect_foresight": True})
    for name in HOME:
        drawn_kw, declared_kw = hourly(results, f"{name}.power_kw"), hourly(results, f"{name}.baseline_kw")
        assert np.abs(drawn_kw - declared_kw).sum() < 0.15 * np.abs(drawn_kw).sum()
        assert results.metrics[f"{name}.failed_solve_count"] == results.metrics[f"{name}.breach_percent"] == 0


def test_a_failed_solve_leaves_the_home_to_its_rules_and_is_counted():
    devices = HOME | {"water-heater": {}}
    failing, rules = run(devices, 9, 2, options={"most_iterations": 1}), run(devices, 9, 2, "thermostat")
    for name in devices:
        assert failing.timeseries[f"{name}.power_kw"].equals(rules.timeseries[f"{name}.power_kw"])
        assert failing.metrics[f"{name}.failed_solve_count"] >= 2 * 9
    assert hourly(failing, f"{TANK}.baseline_kw") == pytest.approx(hourly(rules, f"{TANK}.baseline_kw"))


@pytest.mark.parametrize(("own", "kw"), [({"rating_w_m2": 3, "start_c": 15.0}, 0.3), ({"start_c": 30.0}, 1.2)])
def test_comfort_out_of_reach_is_no_failure_and_gets_full_power(devices_of, own, kw):
    with gridflock.Simulation(scenario(HOME | {"heat-pump": HOME["heat-pump"] | own}, 1), workers=0) as simulation:
        (pump,), metrics = devices_of(simulation, "heat-pump"), simulation.finish(report=False).metrics
    assert metrics["heat-pump.failed_solve_count"] == 0
    assert pump.order_w + pump.cooling_order_w == pytest.approx(1000 * kw, rel=1e-4)


def test_a_heater_that_is_on_or_off_moves_its_energy_to_cheap_hours():
    tariff = {"kind": "flat", "changes": [{"at": f"{hour}h", "factor": 4} for hour in range(1, 12, 2)]}
    planned, rules = (run({"water-heater": {}}, 12, 40, one, tariff=tariff) for one in ("home-mpc", "thermostat"))
    dear_kwh = [hourly(results, "water-heater.power_kw")[1::2].sum() for results in (planned, rules)]
    assert dear_kwh[0] < 0.7 * dear_kwh[1]
    assert planned.metrics["water-heater.breach_percent"] <= rules.metrics["water-heater.breach_percent"] + 1


def test_a_car_charges_in_the_cheap_hours_and_leaves_full():
    car = {"plug_in_chance": 1, "arrival_hour": 17.5, "stay_h": 9, "energy_kwh": 12, "rating_kw": 4}
    time = {"start": "2024-01-17T16:15:00Z", "duration": "12h", "step": "15min"}
    tariff = DAY_AND_NIGHT | {"changes": [{"at": "45min", "factor": 0.1}]}
    results = run({"ev": car}, time=time, tariff=tariff)
    by_hour_kwh = results.timeseries.set_index("time")["ev.power_kw"].resample("1h").sum() / 4
    assert by_hour_kwh.to_numpy()[:6] == pytest.approx([0, 2, 0, 0, 0, 0], abs=0.01)
    assert by_hour_kwh.sum() == pytest.approx(12)
    assert results.metrics["ev.missed_session_count"] == 0


def test_the_scheduled_tank_draws_its_taps_heat_and_its_walls_loss(devices_of):
    with gridflock.Simulation(scenario({TANK: {}}, 48, strategy="thermostat"), workers=0) as simulation:
        (tank,) = devices_of(simulation, TANK)
        before_c, results = tank.temperature_c[0], simulation.finish(report=False)
    wall_k = 7.6e-7 * 48 * 3600 * (results.comfort.temperature_c.mean() - 19.7)
    heat_j = 4185.5 * (560 * (55 - 14.4) + 190 * (wall_k + tank.temperature_c[0] - before_c))
    assert results.metrics[f"{TANK}.energy_kwh"] == pytest.approx(heat_j / 0.95 / 3.6e6, rel=1e-3)


@pytest.mark.parametrize(
    ("device", "own", "options", "message"),
    [
        ("battery", {}, {"horizon": "1h"}, "horizon must be from two periods"),
        ("water-heater", {}, {"pulse": "2h"}, "pulse must be at most a period"),
        (TANK, {"steered_c": 60}, {}, "steered_c must be"),
    ],
)
def test_bad_settings_are_refused(device, own, options, message):
    with pytest.raises(gridflock.InputError, match=message):
        run({device: own}, options=options)
