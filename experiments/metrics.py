"""The key figures of a run. They come from its tables, so a user can check each one. docs/results.md defines them."""

import math
import re
from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from gridflock.agents.devices.units import UNITS
from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import parse_duration
from gridflock.experiments.beyond_limits import limit_metrics
from gridflock.experiments.consistency import BASE_LOAD
from gridflock.experiments.results import Results
from gridflock.experiments.tracking import pjm_score
from gridflock.experiments.traffic import link_rates_bit_s
from gridflock.experiments.unit_metrics import has_units, unit_metrics
from gridflock.experiments.withheld import withheld_metrics
from gridflock.markets.products import LOAD_SHEDDING
from gridflock.markets.settlement import Payment, balances, energy_received_mwh

Figures = Iterator[tuple[str, float]]


def row_length(results: Results) -> timedelta:
    """The time between rows of the time series, which is never less than a step."""
    return max(parse_duration(results.scenario["output"]["every"]), parse_duration(results.scenario["time"]["step"]))


def item_metric(item: str) -> str:
    """The name of the metric that holds the aggregators' income from one item of the ledger."""
    return f"aggregator_{re.sub('[- ]', '_', item)}_eur"


def row_hours(results: Results, rows: int) -> FloatArray:
    """The length of each row of the time series; the last may be short."""
    duration_s = parse_duration(results.scenario["time"]["duration"]).total_seconds()
    edges_s = np.minimum(np.arange(rows + 1) * row_length(results).total_seconds(), duration_s)
    return np.diff(edges_s) / 3600


def mw_per_kw(results: Results, fleet: str) -> float:
    """What a kW of a simulated fleet is to the TSO and the markets."""
    scenario = results.scenario
    if fleet == UNITS and has_units(results):
        return 1 / 1000
    return scenario["fleets"].get(fleet, {}).get("represents", scenario["households"]["represents"]) / 1000


def seen_mw(results: Results, load_kw: FloatArray) -> FloatArray:
    """A column of all households' load, at the size that the TSO and the markets see."""
    common = results.scenario["households"]["represents"] / 1000
    mw = common * load_kw
    for name in results.summary["fleets"]:
        if beyond := mw_per_kw(results, name) - common:
            mw = mw + beyond * results.table("timeseries", [f"{name}.power_kw"]).to_numpy()[:, 0]
    return mw


def sellers(results: Results) -> list[str]:
    """The fleets whose reserve counts: all but those that back other fleets of their pool."""
    backers = [name for pool in results.scenario.get("pools", {}).values() if pool["slow"] for name in pool["fast"]]
    return [name for name in results.summary["fleets"] if name not in backers]


def _rms(values: FloatArray, hours: FloatArray) -> float:
    return math.sqrt(np.average(values**2, weights=hours))


def _system(results: Results) -> Figures:
    def column(name: str) -> FloatArray:
        return results.table("timeseries", [name])[name].to_numpy()

    hours = row_hours(results, len(load_kw := column("load_kw")))
    yield "frequency_1_min_hz", column("frequency_1_min_hz").min()
    yield "frequency_2_min_hz", column("frequency_2_min_hz").min()
    yield "frequency_1_max_hz", column("frequency_1_max_hz").max()
    yield "frequency_1_rms_mhz", _rms(column("frequency_1_rms_mhz"), hours)
    yield "peak_load_kw", column("load_max_kw").max()
    yield "energy_kwh", math.fsum(load_kw * hours)
    yield "metered_mwh", math.fsum(seen_mw(results, load_kw) * hours)
    for state in ("emergency", "restoration"):
        yield f"vpp_{state}_s", round(3600 * math.fsum(hours * column(f"vpp_{state}_share")), 3)


def _fleet(results: Results, name: str) -> Figures:
    columns = ("power_kw", "rmse_kw", "reserve_kw", "ordered_kw", "error_kw")
    power, rmse, reserve, ordered, error = results.table("timeseries", [f"{name}.{c}" for c in columns]).to_numpy().T
    hours = row_hours(results, len(power))
    yield "energy_kwh", math.fsum(power * hours)
    yield "rmse_kw", _rms(rmse, hours)
    if (held := reserve > 0).any():
        yield "reserve_kw", np.average(reserve, weights=hours)
    delivery = results.delivery[results.delivery.fleet == name]
    # A fleet that sheds may do so sooner, more and for longer than it has sold, so only its shortfall counts.
    if held.any() and LOAD_SHEDDING.value not in set(delivery["product"]):
        yield "reserve_error_percent", 100 * np.sum((error * hours)[held]) / np.sum(reserve * hours)
        baseline, target = results.table("timeseries", [f"{name}.baseline_kw", f"{name}.target_kw"]).to_numpy().T
        if score := pjm_score(baseline - target, baseline - power, row_length(results).total_seconds()):
            yield "pjm_score", sum(score) / 3
            yield from ((f"pjm_{part}", value) for part, value in score._asdict().items())
    if (called := ordered != 0).any():
        yield "balancing_kwh", np.sum(np.abs(ordered) * hours)
        yield "balancing_error_percent", 100 * np.sum((error * hours)[called]) / np.sum(np.abs(ordered) * hours)
    if delivery.asked_mwh.any():
        yield "shortfall_percent", 100 * delivery.missing_mwh.sum() / delivery.asked_mwh.sum()
    for figure, values in results.figures[results.figures.fleet == name].groupby("name").value:
        yield figure, values.sum() if figure.endswith(("_kwh", "_eur", "_count")) else values.mean()
    for figure, values in results.homes[results.homes.fleet == name].groupby("name").value:
        yield f"mean_{figure}", values.mean()
    if len(comfort := results.comfort[results.comfort.fleet == name]):
        yield "switchings_per_device_day", comfort.switchings.sum() / comfort.devices.iloc[0] * 24 / hours.sum()
        yield "breach_percent", 100 * comfort.breaches.sum() / comfort.devices.sum()


def _pool(results: Results, names: list[str]) -> Figures:
    def total_mw(column: str, fleets: list[str]) -> FloatArray:
        table = results.table("timeseries", [f"{name}.{column}" for name in fleets]).to_numpy()
        return (table * [mw_per_kw(results, name) for name in fleets]).sum(axis=1)

    if (selling := [name for name in names if name in sellers(results)]) and (
        reserve := total_mw("reserve_kw", selling)
    ).any():
        baseline, target, power = (total_mw(column, names) for column in ("baseline_kw", "target_kw", "power_kw"))
        hours = row_hours(results, len(reserve))
        yield "reserve_mw", float(np.average(reserve, weights=hours))
        yield (
            "reserve_error_percent",
            100 * np.sum((abs(power - target) * hours)[reserve > 0]) / np.sum(reserve * hours),
        )
        if score := pjm_score(baseline - target, baseline - power, row_length(results).total_seconds()):
            yield "pjm_score", sum(score) / 3


def _network(results: Results) -> Figures:
    if len(flows := results.network):
        yield "power_flows", len(flows)
        yield "power_flows_not_converged", int((~flows.converged).sum())
        yield "vm_min_pu", flows.vm_min_pu.min()
        yield "vm_max_pu", flows.vm_max_pu.max()
        yield "loading_max_percent", flows.loading_max_percent.max()
        yield "losses_mean_kw", flows.groupby("time").losses_kw.apply(lambda kw: kw.sum(skipna=False)).mean()
        yield from limit_metrics(results)
        if "caps" in results.scenario["network"]:
            yield from withheld_metrics(results)


def _money(results: Results) -> Figures:
    if "markets" in results.scenario:
        payments = [Payment(*row) for row in results.ledger[list(Payment._fields)].itertuples(index=False)]
        accounts, names = balances(payments), aggregator_names(results)
        yield "ledger_sum_eur", round(math.fsum(accounts.values()), 6) + 0.0
        yield "settled_mwh", math.fsum(energy_received_mwh(payments, name) for name in names)
        yield "imbalance_mwh", results.settlement.short_mwh.abs().sum()
        yield "aggregator_eur", math.fsum(accounts.get(name, 0.0) for name in names)
        for item in sorted({payment.item for payment in payments}):
            own = balances(payment for payment in payments if payment.item == item)
            if own.keys() & names:
                yield item_metric(item), math.fsum(own.get(name, 0.0) for name in names)
        yield from ((f"accounts.{account}_eur", eur) for account, eur in accounts.items())
    if len(bills := results.bills):
        for column in ("flat_eur", "time_of_use_eur", "spot_eur", "rewards_eur", "due_eur"):
            yield f"bill_{column}", bills[column].sum() / bills.household.nunique()


def aggregator_names(results: Results) -> list[str]:
    """The aggregators that were settled."""
    return sorted(set(results.settlement.aggregator))


def _traffic(results: Results) -> Figures:
    for name, column in (("messages", "messages"), ("message_bytes", "bytes"), ("messages_lost", "lost")):
        yield name, int(results.messages[column].sum())
    if households := results.summary["households"]:
        yield "messages_per_household", results.messages.messages[results.messages.level == "meter"].sum() / households
        yield "busiest_link_bit_s", max(link_rates_bit_s(results).values())


def fleet_names(results: Results) -> list[str]:
    """The fleets that have columns in the time series, with the base load last."""
    return [
        *results.summary["fleets"],
        *([BASE_LOAD] if results.scenario["households"].get("base_load_kw") != 0 else []),
    ]


def measure(results: Results) -> dict[str, float]:
    """The metrics that are defined for this run."""
    figures = [*_system(results), *_network(results), *_money(results), *_traffic(results)]
    figures += [(f"{name}.{key}", value) for name in fleet_names(results) for key, value in _fleet(results, name)]
    for name, pool in results.scenario.get("pools", {}).items():
        figures += [(f"pools.{name}.{key}", value) for key, value in _pool(results, pool["slow"] + pool["fast"])]
    if has_units(results):
        scales = {name: mw_per_kw(results, name) for name in fleet_names(results)}
        own = unit_metrics(
            results, dict(figures), scales, row_hours(results, len(results.table("timeseries", ["time"])))
        )
        figures += [(f"{UNITS}.{key}", value) for key, value in own]
    return {name: value if type(value) is int else float(value) for name, value in figures if math.isfinite(value)}
