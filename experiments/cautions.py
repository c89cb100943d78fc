"""What the reader of a run's results must be warned of."""

from collections.abc import Iterator, Mapping
from typing import Any

from gridflock.experiments.beyond_limits import limits_of
from gridflock.experiments.charging_remarks import charging_cautions
from gridflock.experiments.metrics import seen_mw
from gridflock.experiments.results import Results
from gridflock.grid.frequency import RATING_MW
from gridflock.markets.products import LOAD_SHEDDING

_FAILED_PERCENT = 30
_MOST_LOGGED = 5


def replays_frequency(scenario: Mapping[str, Any]) -> bool:
    """Whether a run's frequency is given, by a record or a test signal."""
    return "frequency" in scenario["inputs"] or scenario.get("signal", {}).get("kind") == "frequency"


def _network(results: Results, metrics: Mapping[str, float]) -> Iterator[str]:
    if "network" not in results.scenario:
        return
    limits = limits_of(results)
    if failed := metrics.get("power_flows_not_converged"):
        yield (
            f"{failed:,} of {metrics['power_flows']:,} power flows did not converge, and have no values; "
            "the network probably cannot carry this many households"
        )
    if metrics.get("loading_max_percent", 0) > limits.loading_percent:
        yield (
            f"a line or transformer is loaded to {metrics['loading_max_percent']:,.1f} %, "
            f"beyond the limit of {limits.loading_percent:g} %"
        )
    if metrics.get("vm_min_pu", 1) < limits.lowest_pu or metrics.get("vm_max_pu", 1) > limits.highest_pu:
        yield (
            f"voltages reach from {metrics['vm_min_pu']:.3f} to {metrics['vm_max_pu']:.3f} pu, "
            f"beyond the limits of {limits.lowest_pu:g} to {limits.highest_pu:g} pu"
        )


def _system(results: Results, metrics: Mapping[str, float]) -> Iterator[str]:
    scenario = results.scenario
    if scenario["frequency"]["model"] == "none" or replays_frequency(scenario):
        return
    lowest, highest = min(metrics["frequency_1_min_hz"], metrics["frequency_2_min_hz"]), metrics["frequency_1_max_hz"]
    if lowest < 47.5 or highest > 51:
        yield (
            f"frequency reaches from {lowest:.2f} to {highest:.2f} Hz; "
            "the generators' protection, which is not modelled, would act"
        )
    elif metrics["frequency_2_min_hz"] < 49:
        yield f"area 2 falls to {metrics['frequency_2_min_hz']:.2f} Hz; its relays, which are not modelled, would act"
    if metrics["frequency_1_min_hz"] < 49 and "relays" not in scenario:
        yield f"frequency falls to {metrics['frequency_1_min_hz']:.2f} Hz, where feeders would open; [relays] adds that"
    peaks_kw = results.table("timeseries", ["load_max_kw"]).load_max_kw.to_numpy()
    if (peak_mw := seen_mw(results, peaks_kw).max()) > RATING_MW[0]:
        yield f"the households stand for up to {peak_mw:,.0f} MW, more than all of area 1 ({RATING_MW[0]:,.0f} MW)"


def _outages(results: Results, metrics: Mapping[str, float]) -> Iterator[str]:
    load_kwh, eur, generation_kwh = (
        sum(value for name, value in metrics.items() if name.endswith(f".lost_{figure}"))
        for figure in ("load_kwh", "load_eur", "generation_kwh")
    )
    if (opened := bool((results.log.kind == "relay").any())) or load_kwh:
        yield (
            f"{'relays open feeders' if opened else 'appliances shed load'}: the households lose {load_kwh:,.1f} kWh, "
            f"worth {eur:,.0f} EUR" + f", and {generation_kwh:,.1f} kWh of their generation" * bool(generation_kwh)
        )


def _fleets(results: Results, metrics: Mapping[str, float]) -> Iterator[str]:
    shedding = set(results.delivery.fleet[results.delivery["product"] == LOAD_SHEDDING.value])
    for name in results.summary["fleets"]:
        promises = {"reserve": "its reserve", "balancing": "the balancing power ordered"}
        if name in shedding and (missing := metrics.get(f"{name}.shortfall_percent", 0)) > _FAILED_PERCENT:
            yield f"fleet {name} fails to shed {missing:,.0f} % of what it has sold"
        for key, promise in promises.items():
            if (error := metrics.get(f"{name}.{key}_error_percent", 0)) > _FAILED_PERCENT:
                yield f"fleet {name} misses its target by {error:,.0f} % of {promise}"
        if count := metrics.get(f"{name}.failed_solve_count"):
            yield f"fleet {name} fell back on a simpler rule, as {count:,.0f} optimisation(s) failed"
        if count := metrics.get(f"{name}.infeasible_plan_count"):
            yield f"{count:,.0f} plan(s) of fleet {name} could not keep within their limits, and came as near as can be"
        yield from charging_cautions(name, metrics)


def cautions(results: Results, metrics: Mapping[str, float]) -> list[str]:
    """Sentences for the summary and the top of the report."""
    logged = list(dict.fromkeys(results.log.text[results.log.kind == "warning"]))
    if len(logged) > _MOST_LOGGED:
        logged[_MOST_LOGGED:] = [f"{len(logged) - _MOST_LOGGED} more warnings are in log.parquet"]
    if results.scenario["forecasts"]["perfect_foresight"]:
        logged.insert(0, "the agents have perfect foresight, which no real ones have: these results are a bound")
    return [
        *_network(results, metrics),
        *_system(results, metrics),
        *_outages(results, metrics),
        *_fleets(results, metrics),
        *logged,
    ]
