"""report.html: one page that needs no other file, no script and no network."""

from collections.abc import Iterator
from typing import Any

from gridflock.agents.needs import disclosed
from gridflock.experiments.metrics import fleet_names, mw_per_kw, sellers
from gridflock.experiments.report import charts, money, story
from gridflock.experiments.report.dispatch import dispatch
from gridflock.experiments.report.drawing import chart, styled
from gridflock.experiments.report.templates import fill, number
from gridflock.experiments.report.wiring_chart import wiring_chart
from gridflock.experiments.results import Results
from gridflock.experiments.study import shown
from gridflock.experiments.traffic import link_rates_bit_s
from gridflock.experiments.withheld import withheld_totals

# A fleet's metrics that the table of all fleets shows, or that say little by themselves.
_COMMON = ("energy_kwh", "reserve_kw", "reserve_error_percent", "switchings_per_device_day", "breach_percent", "signal")


def _tiles(results: Results) -> Iterator[tuple[str, str]]:
    metrics = results.metrics
    if story.has_frequency(results.scenario):
        yield f"{metrics['frequency_1_min_hz']:.3f} Hz", "lowest frequency in area 1"
    if held_mw := sum(mw_per_kw(results, name) * metrics.get(f"{name}.reserve_kw", 0) for name in sellers(results)):
        yield f"{held_mw:,.1f} MW", "reserve held by the fleets, on average"
    used = "drawn by households and units, net" if results.scenario.get("units") else "used by the households"
    yield f"{metrics['metered_mwh']:,.{0 if abs(metrics['metered_mwh']) > 100 else 2}f} MWh", used
    if "vm_min_pu" in metrics:
        yield f"{metrics['vm_min_pu']:.3f} pu", "lowest voltage"
    if "loading_max_percent" in metrics:
        yield f"{metrics['loading_max_percent']:.0f} %", "highest loading"
    if "aggregator_retail_energy_eur" in metrics:
        yield f"{number(metrics['aggregator_eur'])} EUR", "the aggregators' profit"
    elif "aggregator_eur" in metrics:
        periods = results.settlement
        net_eur = metrics["aggregator_eur"] + periods.metered_mwh @ periods.spot_eur_mwh
        yield f"{number(net_eur)} EUR", "gained over buying all energy at day-ahead prices"


def _fleets(results: Results) -> Iterator[dict[str, Any]]:
    tables = {"units": {"device": "unit", "strategy": "dispatch"}} | results.scenario["fleets"]
    selling = {name for name in results.summary["fleets"] if tables[name]["strategy"] != "thermostat"}
    for name in sorted(fleet_names(results), key=lambda name: name not in selling):
        table = tables.get(name, {"device": "base-load", "strategy": "none"})
        size = results.summary["fleets"].get(name, results.summary["households"])
        figures = {key.removeprefix(f"{name}."): v for key, v in results.metrics.items() if key.startswith(f"{name}.")}
        drawn = charts.fleet_chart(results, name) if size else None
        more = {key: shown(value) for key, value in figures.items() if key not in _COMMON and "." not in key}
        yield {"name": name, "size": size, "figures": figures, "more": more, "chart": drawn} | {
            k: table[k] for k in ("device", "strategy")
        }


def _network_charts(results: Results) -> list[Any]:
    if "network" not in results.scenario:
        return []
    from gridflock.experiments.report.limit_charts import limit_figures
    from gridflock.experiments.report.network_map import extremes_chart, map_chart

    broken = [chart(*figure) for figure in limit_figures(results)]
    return [one for one in (map_chart(results), extremes_chart(results), *broken) if one]


def render(results: Results) -> str:
    """The page of a finished run."""
    events = story.events(results)
    timeline, left_out = story.timeline(results)
    with styled():
        return fill(
            "report.html",
            clock=lambda time: story.clock_time(results, time),
            summary=results.summary,
            metrics=results.metrics,
            scenario=results.scenario,
            introduction=story.introduction(results),
            tiles=list(_tiles(results)),
            timeline=timeline,
            left_out=left_out,
            event_chart=charts.event_chart(results, events[0][0]) if events else None,
            system_chart=charts.system_chart(results) if story.has_frequency(results.scenario) else None,
            fleets=list(_fleets(results)),
            dispatch=dispatch(results),
            network_charts=_network_charts(results),
            withheld=withheld_totals(results),
            money=money.money(results),
            bills=money.bills(results),
            wiring_chart=wiring_chart(results),
            rates=link_rates_bit_s(results),
            disclosed={name: disclosed(table["strategy"]) for name, table in results.scenario["fleets"].items()},
            traffic=results.messages.groupby("level")[["messages", "bytes", "lost", "late"]].sum().to_dict("index"),
        )
