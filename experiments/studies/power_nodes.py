"""One optimiser dispatches plants, wind, PV, stores and water heaters, for each of nine objectives.

Koch (2012), chapter 6, Tables 6.5 to 6.15. A system of 10 GW is run at least cost. A VPP of 30 MW trades, balances its
forecast errors, shaves its peak, firms its capacity and smooths its ramps. A gas plant shares 10 MW of reserve with a
battery or with water heaters. Last, real water heaters follow the plan that the VPP makes for their equivalent battery.

The source's profiles, prices and signals are not public. These are synthetic, so totals differ and only the changes can
be compared. As in the source, forecasts are perfect, except where updates and balancing are the subject.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.agents.devices.power_node import conversion_loss
from gridflock.agents.strategies.dispatch.settings import DispatchSettings
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.dispatch import draw_dispatch, draw_fleet_charge
from gridflock.experiments.results import Results
from gridflock.experiments.studies._portfolios import (
    BAND_MW,
    LARGE_SYSTEM,
    RAMP_EUR_H_MW2,
    RAMP_NOTE,
    SPRING,
    VPP,
    portfolio,
    reserve_portfolio,
    reserve_signals,
)
from gridflock.experiments.study import Study

_INTO = {"supplied": 1, "drawn": 1, "unserved": 1, "demanded": -1, "fed": -1, "curtailed": -1}
_INTO |= {"conversion_loss": -1, "standing_loss": -1}
_ERRORS = {"forecasts.perfect_foresight": False}
_OTHER_PROFILES = "The profiles and prices are synthetic."
# Tables 6.13 to 6.15: the metric, its sign and unit, its published values, and the published output of biomass.
_SHAPES = {
    "peak-shaving": ("peak import", "peak_import_mw", 1, "MW", (18.45, 5.22), (624.5, 2053)),
    "capacity-firming": ("lowest export", "peak_import_mw", -1, "MW", (2.32, 13.62), (624.5, 1861)),
    "ramp-reduction": ("mean ramp", "mean_ramp_mw_h", 1, "MW/h", (1.52, 0.14), (624.5, 1652)),
}
_BIOMASS_CAUSES = {
    "MW": "Biomass costs 96 EUR/MWh more than the grid, so 1,707 EUR/MW pays for only 18 hours of it. The published "
    "rise costs several times what it earns at that price, so the source's weight was probably higher.",
    "MW/h": "The stores and a steady import flatten the exchange for less. The source gives no price of imports.",
}


def _mwh(results: Results, unit: str, figure: str) -> float:
    return results.metrics[f"units.{unit}.{figure}_kwh"] / 1000


def _balance_error_mwh(results: Results) -> float:
    """The largest gap in a unit's energy balance, or between all units and their meters."""
    units = results.scenario["units"]
    gaps = [sum(_mwh(results, n, "drawn") - _mwh(results, n, "fed") for n in units)]
    gaps[0] -= results.metrics["units.energy_kwh"] / 1000
    for name, unit in units.items():
        gaps.append(sum(sign * _mwh(results, name, figure) for figure, sign in _INTO.items()))
        if "capacity_mwh" in unit:
            last = results.figures.value[results.figures.name == f"{name}.charge_percent"].iloc[-1] / 100
            gaps[-1] -= unit["capacity_mwh"] * (last - unit["start_charge"])
    return max(map(abs, gaps))


class _Bench:
    """Runs the cases, and keeps what every one of them must show."""

    def __init__(self, study: Study) -> None:
        self.study, self.rows = study, dict[str, dict[str, Any]]()
        self.hours, self.period = (24, "1h") if study.quick else (336, "15min")

    def run(self, label: str, tables: dict[str, Any], overrides: dict[str, Any] | None = None) -> Results:
        results = self.study.run(label, tables, overrides)
        metrics = results.metrics
        self.rows[label] = {
            "objective": results.scenario["dispatch"]["objective"],
            "duration": results.scenario["time"]["duration"],
            "import, MWh": round(metrics["units.import_mwh"], 1),
            "export, MWh": round(metrics["units.export_mwh"], 1),
            "units' cost, EUR": round(metrics["units.cost_eur"]),
            "gap": _balance_error_mwh(results),
            "failed": metrics.get("units.failed_solve_count", 0),
        }
        return results

    def energy(self, title: str, results: Results, published: dict[str, str]) -> None:
        columns = {
            f"{figure}, MWh".replace("_", " "): figure for figure in ("fed", "drawn", "curtailed", "conversion_loss")
        }
        rows = {
            n: {c: round(_mwh(results, n, f), 1) + 0.0 for c, f in columns.items()} for n in results.scenario["units"]
        }
        self.study.table(title, pd.DataFrame(rows).T.assign(published=pd.Series(published)).rename_axis("unit"))


def _least_cost(bench: _Bench) -> Results:
    study = bench.study
    tables = portfolio(LARGE_SYSTEM, bench.hours, bench.period, bench.period, objective="least-cost", every="3h")
    results = bench.run("least-cost", tables)
    published = "736,300 fed", "134,690 fed", "688,879 fed", "907,817 fed", "2,256,602 drawn", "161,745 drawn"
    losses = "65,999.24 lost", "3,265.37 lost"
    bench.energy("The large system at least cost", results, dict(zip(LARGE_SYSTEM, published + losses, strict=True)))
    study.near("least cost: no load is shed", "published", 0, _mwh(results, "load", "unserved"), 0.01, "MWh")
    exchanged_mwh = results.metrics["units.import_mwh"] + results.metrics["units.export_mwh"]
    share = 100 * exchanged_mwh / _mwh(results, "load", "drawn")
    study.near("least cost: generation meets load in every step", "derived", 0, share, 0.001, "% of the load")
    used = {name: _mwh(results, name, "fed") for name in ("battery", "hydro")}
    study.rising("least cost: hydro is used more than the battery", used, "MWh")
    lost, offered = (
        sum(_mwh(results, name, figure) for name in ("wind", "pv")) for figure in ("curtailed", "supplied")
    )
    cause = (
        f"The synthetic wind and PV offer {100 * offered / _mwh(results, 'load', 'drawn'):.0f} % of the load, against "
        "71 %, and their surpluses are more than the stores can take."
    )
    study.difference("least cost: wind and PV curtailed", 0.86, 100 * lost / offered, cause, "%")
    tables = portfolio(LARGE_SYSTEM, 24 if study.quick else 96, "1h", "1h", objective="least-cost", every="2h")
    distances = {}
    for name, eur_h in (("weighted", 1e8), ("free", 0.0)):
        run = bench.run(
            f"updates-{name}", tables, _ERRORS | {"dispatch.update_eur_h": eur_h, "dispatch.infeasible": "warn"}
        )
        distances[name] = run.metrics["units.update_percent"]
    study.rising("updates: a weight keeps the stores nearer to the day-ahead plan", distances, "% of charge")
    return results


def _market(bench: _Bench) -> Results:
    study = bench.study
    results = bench.run("market", portfolio(VPP, bench.hours, bench.period, bench.period, every="6h"))
    published = "672.5 fed", "1,852 fed", "2,036 fed", "6,770 drawn", "778.08 lost", "idle"
    bench.energy("The VPP in the market", results, dict(zip(VPP, published, strict=True)))
    study.near(
        "market: biomass stays at its minimum", "published", 2, _mwh(results, "biomass", "fed") / bench.hours, 0.2, "MW"
    )
    used = {name: _mwh(results, name, "fed") for name in ("battery", "hydro")}
    study.rising("market: hydro trades on the prices more than the battery", used, "MWh")
    cause = "The synthetic prices span up to 80 EUR/MWh in a day, which on some days pays for the battery's wear."
    if used["battery"] > 0.01:
        study.difference("market: the battery is idle", 0, used["battery"], cause, "MWh")
    metrics = results.metrics
    study.near(
        "market: the ledger settles what is metered",
        "derived",
        metrics["metered_mwh"],
        metrics["settled_mwh"],
        1e-3,
        "MWh",
    )
    return results


def _balancing(bench: _Bench, flat: dict[str, Any]) -> None:
    """A plant whose cost is the price has room both ways. A store could only put off an error that lasts."""
    study, gas = bench.study, {"kind": "thermal-plant", "rating_mw": 150, "cost_eur_mwh": 50}
    units = VPP | {"gas": gas, "works": {"kind": "load", "rating_mw": 100, "profile": "constant"}}
    tables = portfolio(units, 24 if study.quick else 96, bench.period, bench.period, objective="balancing")
    tables |= {"inputs": flat, "forecasts": {"price_error_eur_mwh": 0}, "aggregators": {"a": {"intraday": False}}}
    imbalances = {}
    for name, label, every in (("each period", "balancing", bench.period), ("once a day", "balancing-daily", "24h")):
        imbalances[name] = bench.run(label, tables, {"dispatch.every": every}).metrics["imbalance_mwh"]
    study.rising("balancing: with a gas plant added, frequent updates lessen the imbalance", imbalances, "MWh")
    study.note(
        "Balancing minimises cost, not imbalance. The source's VPP has only stores and dear biomass for it. A store "
        "must end as it began, so it only moves a lasting error to another hour, and the imbalance can even rise."
    )


def _shapes(bench: _Bench, flat: dict[str, Any]) -> dict[str, list[Results]]:
    """The source has no market in these, so energy has one price. Each reference has the objective's weight at 0."""
    study, hours, runs, rows = bench.study, 48 if bench.study.quick else 312, {}, {}
    for objective, (name, metric, sign, unit, published, biomass) in _SHAPES.items():
        units = {key: one for key, one in VPP.items() if key != "load" or objective != "capacity-firming"}
        if objective == "ramp-reduction":
            units |= {key: VPP[key] | {"rating_mw": 24} for key in ("wind", "pv")}
        tables = portfolio(units, hours, bench.period, bench.period, objective=objective, horizon="4d", every="24h")
        tables["inputs"] = flat
        reference = bench.run(f"no-{objective}", tables, {"dispatch.peak_eur_mw": 0, "dispatch.ramp_eur_h_mw2": 0})
        runs[objective] = [reference, bench.run(objective, tables)]
        before, after = (sign * results.metrics[f"units.{metric}"] for results in runs[objective])
        ordered = {"without": before, "with": after}
        study.rising(f"{objective}: the {name} moves as published", dict([*ordered.items()][::-sign]), unit)
        changes = [100 * (last / first - 1) for first, last in (published, (before, after))]
        study.difference(f"{objective}: the size of that change", changes[0], changes[1], _OTHER_PROFILES, "%")
        fed = [_mwh(results, "biomass", "fed") for results in runs[objective]]
        study.difference(f"{objective}: biomass without and with", biomass, fed, _BIOMASS_CAUSES[unit], "MWh")
        if objective == "peak-shaving":
            dear = bench.run("dear-peak", tables, {"dispatch.peak_eur_mw": 12 * DispatchSettings().peak_eur_mw})
            outputs = {"a month's price": fed[1], "a year's": _mwh(dear, "biomass", "fed")}
            study.rising(f"{objective}: biomass runs once the peak is dear enough", outputs, "MWh")
        rows[f"{name}, {unit}"] = [*published, round(before, 2) + 0.0, round(after, 2) + 0.0]
    columns = ["published, without", "published, with", "without", "with"]
    study.table("Shaping the exchange with the grid", pd.DataFrame(rows, columns).T.rename_axis("figure"))
    return runs


def _reserves(bench: _Bench) -> None:
    study, rows = bench.study, {}
    hours, step_s = (1, 30) if study.quick else (48, 10)
    for objective, inputs in reserve_signals(study, hours, step_s).items():
        for store, size_h in (("battery", 10), ("heaters", 8)):
            tables = reserve_portfolio(objective, store, 0.6, size_h, hours, f"{step_s}s", 70) | {"inputs": inputs}
            results, case = bench.run(f"{objective}-{store}", tables), f"{objective} with {store}"
            called_mw = (
                results.timeseries["units.baseline_kw"] - results.timeseries["units.target_kw"]
            ).to_numpy() / 1000
            rows[case] = {"called up": called_mw.clip(0).sum() * step_s / 3600}
            rows[case]["called down"] = -called_mw.clip(None, 0).sum() * step_s / 3600
            for label, name in (("gas", "gas"), ("store", store)):
                rows[case] |= {f"{label} {side}": _mwh(results, name, f"reserve_{side}") for side in ("up", "down")}
            error = results.metrics["units.reserve_error_percent"]
            study.near(f"{case}: the call is met", "published", 0, error, 0.1, "% of the band")
            if store == "battery":
                beyond_mwh = (np.abs(called_mw) - 0.4 * BAND_MW).clip(0).sum() * step_s / 3600
                moved_mwh = rows[case]["store up"] + rows[case]["store down"]
                study.near(
                    f"{case}: it acts only beyond the plant's band", "derived", beyond_mwh, moved_mwh, 0.01, "MWh"
                )
            else:
                alone_eur = RAMP_EUR_H_MW2 * np.sum(np.diff(called_mw, prepend=0) ** 2) * 3600 / step_s
                costs = {"with heaters": results.metrics["units.reserve_ramping_eur"], "plant alone": alone_eur}
                study.rising(f"{case}: they take the fast part, and spare the plant its ramps", costs, "EUR")
    study.note(RAMP_NOTE)
    study.table("Who delivers the reserve, in MWh", pd.DataFrame(rows).T.round(2).rename_axis("case"))
    tables = reserve_portfolio("tertiary-reserve", "battery", 0.6, 10, 6 if study.quick else 48, "5min", 70)
    prices = np.tile([80.0, 130.0, 80.0, 30.0], 12)
    tables["inputs"] = {
        key: study.record(key, "price [EUR/MWh]", values, SPRING, "1h")
        for key, values in (("day_ahead_price", np.full(48, 80.0)), ("balancing_price", prices))
    }
    metrics = bench.run("tertiary-reserve", tables, {"markets.balancing.minimum_mw": 1}).metrics
    error = metrics["units.balancing_error_percent"]
    study.near("tertiary-reserve: accepted bids are delivered", "derived", 0, error, 0.1, "% of the energy ordered")


def _fleet(bench: _Bench) -> Results:
    study = bench.study
    count, hours, step = (1000, 3, "1min") if study.quick else (1000, 48, "1min")
    tables = portfolio({"wind": VPP["wind"]}, hours, step, "1h" if study.quick else "15min", fleets=["heaters"])
    tables["households"] = {"count": count, "represents": 20_000 / count, "base_load_kw": 0}
    tables["fleets"] = {"heaters": {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 0}}
    if study.quick:  # at night so few heaters run that one is a large part of their power
        tables["time"]["start"] = SPRING.replace("T00", "T06")
    results = bench.run("fleet", tables, _ERRORS)
    metrics = results.metrics
    error = 100 * metrics["heaters.rmse_kw"] * hours / metrics["heaters.energy_kwh"]
    study.within("fleet: real heaters follow the planned power", "derived", 0, 15, error, "% of their mean")
    error = metrics["heaters.charge_error_percent"]
    study.within("fleet: their state of charge is as planned", "derived", 0, 10, error, "points")
    return results


def _chart(study: Study, large: Results, market: Results, shapes: dict[str, list[Results]]) -> None:
    figure, axes = draw.panels([2.4, 2.4] + [1.2] * 3, shared=False)
    for one, results, title in ((axes[0], large, "Least cost"), (axes[1], market, "Market")):
        draw_dispatch(one, results)
        one.set(title=title)
    for one, (objective, runs) in zip(axes[2:], shapes.items(), strict=True):
        for results, label, colour in zip(runs, ("without", "with"), (draw.GREY, draw.BLUE), strict=True):
            draw.line(one, results.timeseries.time, results.timeseries["units.power_kw"] / 1000, label, colour)
        one.set(title=objective, ylabel="MW imported")
    for one in axes:
        draw.finish([one], "UTC")
    study.chart(figure, "The dispatch of both portfolios, and the VPP's exchange with the grid under three objectives.")


def conduct(study: Study) -> None:
    for name, published, fed, drawn, efficiencies in (
        ("battery", 3265.37, 14_017.29, 11_282.67, (0.88, 0.88)),
        ("pumped hydro", 65_999.24, 222_848.53, 274_921.95, (0.9, 0.85)),
    ):
        loss = conversion_loss(fed, drawn, *efficiencies)
        study.near(f"the loss formula on Table 6.7's {name}", "published", published, loss, 0.01, "MWh")
    study.note(
        "Pumped hydro has 85 % in and 90 % out. Those fit every published loss, and the printed values fit none."
    )
    bench = _Bench(study)
    eve = (pd.Timestamp(SPRING) - pd.Timedelta(days=1)).isoformat()  # whose prices the first order is planned on
    flat = {"day_ahead_price": study.record("flat", "price [EUR/MWh]", np.full(336, 50.0), eve, "1h")}
    large, market, shapes = _least_cost(bench), _market(bench), _shapes(bench, flat)
    _balancing(bench, flat)
    _reserves(bench)
    fleet, frame = _fleet(bench), pd.DataFrame(bench.rows).T.rename_axis("run")
    study.near("every energy balance of every run closes", "published", 0, frame.pop("gap").max(), 0.02, "MWh")
    study.near("no solve fails", "derived", 0, frame.pop("failed").sum(), 0)
    study.table("All runs", frame)
    if not study.quick:
        _chart(study, large, market, shapes)
    figure, one = draw.panels([1.8])
    draw_fleet_charge(one, fleet, "heaters")
    draw.finish([one], "UTC")
    study.chart(figure, "Water heaters under priority-list follow the plan for their equivalent battery.")
