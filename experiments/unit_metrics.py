"""The key figures of a dispatched portfolio: its exchange with the grid, its costs, and the profit of its reserve."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from gridflock.agents.devices.units import UNITS
from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import parse_duration
from gridflock.experiments.results import Results
from gridflock.markets.gates import BALANCING
from gridflock.markets.products import AFRR, FCR

_COSTS = ("cycling", "ramping", "fuel")


def has_units(results: Results) -> bool:
    """Whether a run has a dispatch."""
    return "dispatch" in results.scenario


def vpp_fleets(results: Results, names: list[str]) -> list[str]:
    """Those of some fleets that belong to the dispatching VPP."""
    scenario = results.scenario
    supplier = scenario["households"].get("aggregator") or next(iter(scenario["aggregators"]), "aggregator")
    tables = scenario["fleets"] | {UNITS: scenario["dispatch"]}
    own = scenario["dispatch"].get("aggregator", supplier)
    return [name for name in names if tables.get(name, {}).get("aggregator", supplier) == own]


def net_import_mw(results: Results, mw_per_kw: Mapping[str, float]) -> pd.Series:
    """What the dispatching VPP draws in each row of the time series, given the scale of every fleet."""
    names = vpp_fleets(results, list(mw_per_kw))
    series = results.table("timeseries", ["time", *(f"{name}.power_kw" for name in names)]).set_index("time")
    return (series * [mw_per_kw[name] for name in names]).sum(axis=1)


def _revenue(results: Results, hours: FloatArray) -> tuple[float, float, float]:
    """For capacity, and for the energy of aFRR and of balancing bids, as the ledger pays them; and the penalties."""
    trades, periods = results.trades[results.trades.fleet == UNITS], results.settlement.drop_duplicates("time")
    called = trades[trades.market == BALANCING]
    energy_eur = (called.energy_mwh * called.cleared_eur * np.where(called.direction == "up", 1, -1)).sum()
    sold = trades[trades.market.isin([FCR.value, AFRR.value])].assign(eur_h=lambda t: t.accepted_mw * t.cleared_eur)
    sold_mw, eur_h = (
        sold.groupby("time")[["accepted_mw", "eur_h"]].sum().reindex(periods.time, fill_value=0).T.to_numpy()
    )
    if results.scenario["dispatch"]["objective"] == "secondary-reserve":
        figures, share = results.figures, sold_mw / results.scenario["dispatch"]["reserve_mw"]
        for sign, side in ((1, "up"), (-1, "down")):
            kwh = figures.value[(figures.fleet == UNITS) & (figures.name == f"called_{side}_kwh")].to_numpy()
            energy_eur += sign * np.sum(share * kwh / 1000 * periods[f"{side}_eur_mwh"].to_numpy())
    verdicts = results.delivery[results.delivery.fleet == UNITS].set_index("time")
    missed = (verdicts.missing_mwh / verdicts.asked_mwh).reindex(periods.time).fillna(0.0).to_numpy()
    penalty_eur = results.scenario["markets"]["delivery"]["penalty"] * np.sum(np.maximum(eur_h, 0) * hours * missed)
    return float(np.sum(eur_h * hours)), float(energy_eur), float(penalty_eur)


def unit_metrics(
    results: Results, metrics: Mapping[str, float], mw_per_kw: Mapping[str, float], row_hours: FloatArray
) -> Iterator[tuple[str, float]]:
    """Peak and ramps are those of the periods' means. The profit is Koch's (2012) equation 7.1, less penalties."""
    scenario, net_mw = results.scenario, net_import_mw(results, mw_per_kw)

    def total(figure: str) -> float:
        return sum(metrics.get(f"{UNITS}.{name}.{figure}", 0.0) for name in scenario["units"])

    period = parse_duration(scenario.get("markets", {}).get("period", "1h"))
    rows = pd.DataFrame({"hours": row_hours, "mwh": net_mw * row_hours}, net_mw.index)
    midnight = net_mw.index[0].tz_convert(scenario["time"]["timezone"]).normalize()
    periods = rows.groupby((net_mw.index - midnight) // period).sum()
    mean_mw, hours = (periods.mwh / periods.hours).to_numpy(), periods.hours.to_numpy()
    yield "import_mwh", rows.mwh.clip(lower=0).sum()
    yield "export_mwh", (-rows.mwh).clip(lower=0).sum()
    yield "peak_import_mw", mean_mw.max()
    if len(mean_mw) > 1:
        yield "mean_ramp_mw_h", np.abs(np.diff(mean_mw)).sum() / np.sum(hours[1:] + hours[:-1]) * 2
    yield "cost_eur", total("cost_eur")
    if "reserve_mw" in scenario["dispatch"]:
        costs = {f"reserve_{cost}_eur": total(f"reserve_{cost}_eur") for cost in _COSTS}
        yield from costs.items()
        if "markets" in scenario:
            covered = results.settlement.drop_duplicates("time").time
            start, end = (
                scenario["time"]["start"],
                scenario["time"]["start"] + parse_duration(scenario["time"]["duration"]),
            )
            spans = (covered + period).clip(upper=end) - covered.clip(lower=start)
            capacity_eur, energy_eur, penalty_eur = _revenue(results, spans.dt.total_seconds().to_numpy() / 3600)
            yield "reserve_capacity_eur", capacity_eur
            yield "reserve_energy_eur", energy_eur
            yield "reserve_penalty_eur", penalty_eur
            forgone_eur = metrics[f"{UNITS}.reserve_opportunity_eur"]
            yield "reserve_profit_eur", capacity_eur + energy_eur - sum(costs.values()) - forgone_eur - penalty_eur
