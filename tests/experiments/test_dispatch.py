"""Portfolios of units, run through the engine."""

import runpy

import numpy as np
import pandas as pd
import pytest

import gridflock
from gridflock.engine.errors import InputError
from gridflock.experiments.report.dispatch import unit_power_mw
from gridflock.experiments.setting import prepare
from gridflock.experiments.studies._portfolios import SPRING, VPP, portfolio, reserve_portfolio
from gridflock.grid.dc_flow import dc_flows
from gridflock.grid.powerflow import PowerFlow

GAS = {"kind": "thermal-plant", "rating_mw": 10}
STEADY = {"kind": "load", "rating_mw": 6, "profile": "constant"}


def run(tables, **overrides):
    return gridflock.run(tables, overrides={k.replace("__", "."): v for k, v in overrides.items()}, workers=0)


def series_file(folder, column, values, step="1h"):
    times = pd.date_range(SPRING, periods=len(values), freq=step)
    pd.DataFrame({"time": times, column: values}).to_csv(path := folder / f"{column.split()[0]}.csv", index=False)
    return str(path)


def test_least_cost_is_that_of_pypsa(root, monkeypatch):
    monkeypatch.setenv("PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS", "false")
    benchmark = runpy.run_path(str(root / "benchmarks" / "power_nodes.py"))
    tables = benchmark["tables"](48, 48, 12)
    metrics = run(tables).metrics
    assert metrics["units.hydro.fed_kwh"] > 1e7
    assert metrics["units.cost_eur"] == pytest.approx(
        benchmark["pypsa_cost_eur"](benchmark["as_network"](tables), 48, 48), rel=1e-4
    )


def test_units_keep_their_size_beside_scaled_households_and_reach_the_ledger():
    units = {"gas": GAS | {"rating_mw": 60_000, "cost_eur_mwh": 1}, "load": STEADY | {"rating_mw": 25_000.000_001}}
    tables = portfolio(units, 2, "1h", "1h") | {"households": {"count": 20, "represents": 1000}, "tariff": {}}
    results = run(tables)
    metrics, periods = results.metrics, results.settlement
    assert metrics["units.energy_kwh"] == pytest.approx(2000 * (25_000.000_001 - 60_000), rel=1e-7)
    assert metrics["units.load.drawn_kwh"] == pytest.approx(50_000_000.002, abs=1e-5)
    assert metrics["settled_mwh"] == pytest.approx(metrics["units.energy_kwh"] / 1000 + metrics["base_load.energy_kwh"])
    assert periods.day_ahead_mwh.to_numpy() == pytest.approx(periods.metered_mwh, rel=1e-3)
    assert metrics["aggregator_day_ahead_energy_eur"] == pytest.approx(-periods.day_ahead_mwh @ periods.spot_eur_mwh)
    assert results.bills.household.nunique() == len(results.bills) == 20


def test_least_cost_serves_the_households_too_without_markets():
    tables = portfolio({"gas": GAS}, 3, "1h", "1h", objective="least-cost")
    metrics = run(tables, markets=None, households={"count": 500, "represents": 10}).metrics
    assert metrics["units.gas.fed_kwh"] == pytest.approx(10 * metrics["base_load.energy_kwh"], rel=0.05)


def test_profiles_come_from_files_and_negative_prices_curtail_them(tmp_path):
    inputs = {
        "wind_power": series_file(tmp_path, "wind [MW]", [100, 400, 200, 300]),
        "demand": series_file(tmp_path, "load [%]", [50, 100, 25, 75]),
        "day_ahead_price": series_file(tmp_path, "price [EUR/MWh]", [50, 50, -20, 50]),
    }
    units = {"wind": VPP["wind"], "load": {"kind": "load", "rating_mw": 8}}
    results = run(portfolio(units, 4, "15min", "1h") | {"inputs": inputs})
    power_mw = unit_power_mw(results)
    assert power_mw.wind.to_numpy() == pytest.approx(np.repeat([10, 40, 0, 30], 4), abs=1e-4)
    assert power_mw.load.to_numpy() == pytest.approx(np.repeat([-4, -8, -2, -6], 4))
    assert results.metrics["units.wind.curtailed_kwh"] == pytest.approx(20_000, abs=0.1)


def test_forecast_errors_leave_an_imbalance_that_foresight_does_not():
    tables = portfolio({"wind": VPP["wind"]}, 6, "1h", "1h") | {"aggregators": {"a": {"intraday": False}}}
    assert run(tables).metrics["imbalance_mwh"] < 1e-4 < 0.1 < run(tables, forecasts=None).metrics["imbalance_mwh"]


@pytest.mark.parametrize("intraday", [True, False])
def test_a_plan_moves_only_what_can_still_be_traded(intraday):
    """The published prices differ from those foreseen. A gate closes in the tick of each plan, and after it."""
    units = {"b": {"kind": "battery", "rating_mw": 1, "capacity_mwh": 4, "cost_eur_mwh": 0}}
    tables = portfolio(units, 8, "15min", "1h") | {"aggregators": {"a": {"intraday": intraday}}}
    tables["time"]["start"] = "2024-04-15T20:00:00Z"
    tables["forecasts"] = {"price_error_eur_mwh": 60}
    assert run(tables).metrics["imbalance_mwh"] < 1e-3


@pytest.mark.parametrize("horizon", ["3h", "24h"])
def test_balancing_with_perfect_forecasts_keeps_the_day_ahead_plan_whatever_its_horizon(horizon):
    tables = portfolio({"hydro": VPP["hydro"]}, 40, "1h", "1h", objective="balancing", horizon=horizon, every="3h")
    metrics = run(tables, aggregators={"a": {"intraday": False}}).metrics
    assert metrics["imbalance_mwh"] < 1e-2 < 20 < metrics["units.export_mwh"]


@pytest.mark.parametrize(
    ("gas", "demand", "words"),
    [
        ({"rating_mw": 5}, [50, 50, 100, 50], "the power balance has 1 MW missing .* from 2024-04-15 02:00"),
        ({"lowest_mw": 2}, [50, 25, 100, 50], "the power balance has 0.5 MW left over .* from 2024-04-15 01:00"),
        ({"ramp_mw_h": 1}, [50, 50, 50, 100], "the ramp limit of gas is missed by 2 MW .* from 2024-04-15 03:00"),
    ],
)
def test_an_infeasible_portfolio_names_the_constraint_and_the_period(tmp_path, gas, demand, words):
    units = {"gas": GAS | gas, "load": STEADY | {"profile": "demand"}}
    tables = portfolio(units, 4, "1h", "1h", objective="least-cost")
    tables["inputs"] = {"demand": series_file(tmp_path, "load [%]", demand)}
    with pytest.raises(InputError, match=words):
        run(tables)
    if "rating_mw" in gas:
        results = run(tables, dispatch__infeasible="warn")
        assert results.metrics["units.import_mwh"] == pytest.approx(1, abs=1e-3)
        assert any("1 MW missing" in text for text in results.summary["warnings"])


def test_an_end_charge_out_of_reach_is_a_warning():
    battery = {"kind": "battery", "rating_mw": 1, "capacity_mwh": 10, "end_charge": 1}
    results = run(portfolio({"b": battery}, 2, "1h", "1h"))
    assert results.metrics["units.b.drawn_kwh"] == pytest.approx(2000, rel=1e-4)
    assert any("the end charge of b is missed by 3.24 MWh" in text for text in results.summary["warnings"])


def test_late_reports_mend_a_plan_that_an_outage_has_spoilt():
    battery = {"kind": "battery", "rating_mw": 1, "capacity_mwh": 10, "end_charge": 0.7}
    outage = {"at": "0s", "kind": "vpp-down", "lasts": "330min"}
    results = run(portfolio({"b": battery}, 12, "5min", "1h"), links={"latency": "5min"}, events=[outage])
    assert not unit_power_mw(results).b[:66].any()
    assert results.metrics["units.b.stored_kwh"] == pytest.approx(2000, rel=0.1)


def test_line_limits_curtail_a_unit_at_its_bus(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    buses = pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, buses[0])
    pp.create_load(net, buses[1], 1.0)
    for ends, ohm, ka in (((0, 1), 0.2, 1.0), ((1, 2), 0.2, 1.0), ((0, 2), 0.1, 0.1)):
        pp.create_line_from_parameters(net, *ends, 1.0, 0.001, ohm, 0.0, ka)
    pp.to_json(net, path := str(tmp_path / "ring.json"))
    tables = portfolio({"gas": GAS | {"bus": 2, "cost_eur_mwh": 1}, "far": STEADY}, 2, "1h", "1h")
    tables["network"] = {"source": path}
    (area,) = prepare(tables).areas
    loading = PowerFlow(area).solve(np.array([0.0, -1e4]), np.zeros(2), 0).loading_percent
    flows = dc_flows(area, [0])
    assert 100 * np.abs(10 * flows.per_load[:, 1]) / flows.rating_mw == pytest.approx(loading, rel=1e-3)
    metrics = run(tables, dispatch__line_limits=True).metrics
    assert metrics["units.gas.fed_kwh"] == pytest.approx(2000 * 3**0.5 * 20 * 0.1 / 0.8, rel=1e-4)
    assert metrics["loading_max_percent"] == pytest.approx(100, abs=0.1)
    with pytest.raises(InputError, match=r"the limit of line 2 is missed by 0\.5359 MW"):
        run(tables, dispatch__line_limits=True, units__gas__lowest_mw=5)
    with pytest.raises(InputError, match=r"units\.gas\.bus: the network has no bus 7"):
        prepare(tables, {"units.gas.bus": 7})


def test_a_reserves_profit_is_its_closed_form_and_is_shared(tmp_path):
    tables = reserve_portfolio("secondary-reserve", "battery", 0.6, 5, 1, "1min", 40)
    tables |= {"signal": {"kind": "regulation", "points": [[0, 0.5]]}, "sharing": {"stores": ["units"]}}
    prices = {"day_ahead_price": "spot [EUR/MWh]", "balancing_price": "up [EUR/MWh]", "reserve_price": "cap [EUR/MW]"}
    tables["inputs"] = {
        key: series_file(tmp_path, column, [eur] * 2)
        for (key, column), eur in zip(prices.items(), (55, 70, 30), strict=True)
    }
    metrics = run(tables).metrics
    expected = {"capacity": 300, "energy": 5 * 70, "cycling": 25, "ramping": 0, "fuel": 4 * 40, "opportunity": 4 * 15}
    expected["profit"] = 405
    assert {item: metrics[f"units.reserve_{item}_eur"] for item in expected} == pytest.approx(expected, abs=1e-3)
    assert metrics["aggregator_afrr_energy_eur"] + metrics["aggregator_afrr_capacity_eur"] == pytest.approx(650)
    assert metrics["accounts.storage owner_eur"] == pytest.approx(50 * 0.6 * 2.5 + 0.775 * 6 * 15)


def test_forecast_errors_do_not_spoil_a_reserve_and_what_is_missing_is_fined():
    tables = reserve_portfolio("secondary-reserve", "battery", 0.6, 5, 1, "30s", 40)
    tables |= {"signal": {"kind": "regulation", "points": [[0, 0.5]]}, "forecasts": {"demand_error": 0.3}}
    tables["units"]["town"] = STEADY | {"rating_mw": 20, "profile": "wind_power", "forecast_error": 1}
    metrics = run(tables).metrics
    assert metrics["units.reserve_error_percent"] < 0.5
    assert metrics["units.gas.reserve_up_kwh"] + metrics["units.battery.reserve_up_kwh"] == pytest.approx(5000, 0.01)
    metrics = run(tables, units__battery__capacity_mwh=0.5).metrics
    assert 10 < metrics["units.reserve_penalty_eur"] == pytest.approx(-metrics["aggregator_non_delivery_penalty_eur"])


def with_heaters(strategy, units):
    tables = portfolio(units, 3, "1min", "15min", fleets=["heaters"], horizon="2h", every="30min")
    return tables | {
        "time": tables["time"] | {"start": "2024-04-15T10:22:00Z"},
        "households": {"count": 300, "represents": 50, "base_load_kw": 0},
        "fleets": {"heaters": {"device": "water-heater", "strategy": strategy, "reserve_kw": 0}},
        "forecasts": {},
    }


def test_a_fleet_alone_follows_its_plan_and_the_report_shows_it():
    results = run(with_heaters("willingness-to-switch", {}))
    free = run(with_heaters("thermostat", {}), dispatch=None, fleets__heaters__reserve_kw=None).timeseries[
        "heaters.baseline_kw"
    ]
    moved_kw = np.std(results.timeseries["heaters.baseline_kw"] - free)
    assert results.metrics["heaters.rmse_kw"] < moved_kw / 4
    assert results.metrics["heaters.charge_error_percent"] < 5
    assert 'id="dispatch"' in results.write_report().read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "dispatch", [{}, {"objective": "secondary-reserve", "reserve_mw": 8}], ids=["market", "reserve"]
)
def test_a_run_over_lossy_links_resumes_from_its_checkpoint(tmp_path, dispatch):
    tables = with_heaters("priority-list", VPP) | {"links": {"meter": {"loss": 0.2}}, "regulation": {}}
    tables["time"]["duration"], tables["output"] = "100min", {"checkpoint_every": "40min"}
    tables["dispatch"] |= dispatch
    with gridflock.Simulation(tables, out=tmp_path, workers=0) as simulation:
        simulation.run_until("50min")
    resumed = gridflock.resume(tmp_path, workers=0, report=False)
    assert resumed.digest == run(tables).digest
    assert "resumed at 40min" in str(resumed.summary["incidents"])


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"units.gas.capacity_mwh": 5}, "units.gas: a thermal-plant has no capacity_mwh"),
        ({"units.b": {"kind": "battery", "rating_mw": 1}}, "units.b: a battery needs capacity_mwh"),
        ({"units.gas.kind": "coal"}, "units.gas.kind: expected"),
        ({"units.gas.lowest_mw": 11}, "lowest_mw must not be above rating_mw"),
        ({"units.gas.bus": 3}, r"units.gas.bus: needs a \[network\]"),
        ({"dispatch.objective": "primary-reserve"}, "needs reserve_mw"),
        ({"dispatch": {"objective": "primary-reserve", "reserve_mw": 6}}, "room for 5 MW each way"),
        ({"dispatch.horizon": "90min"}, "dispatch.horizon: must be .* whole periods of 1h"),
        ({"dispatch.fleets": ["f"], "fleets.f.device": "fridge"}, '"f" cannot follow a plan under thermostat'),
        ({"units": None}, "nothing to dispatch"),
    ],
)
def test_bad_tables_are_explained(overrides, words):
    with pytest.raises(InputError, match=words):
        prepare({"units": {"gas": GAS}, "dispatch": {}}, overrides)
