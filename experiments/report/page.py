"""report.html: one page that needs no other file, no script and no network."""

from collections.abc import Iterator
from typing import Any

from gridflock.experiments.metrics import fleet_names, item_metric
from gridflock.experiments.report import charts, story
from gridflock.experiments.report.drawing import styled
from gridflock.experiments.report.templates import fill, number
from gridflock.experiments.results import Results

_MARKETS = {"day-ahead": "Day-ahead", "fcr": "FCR", "afrr": "aFRR", "balancing": "Balancing"}


def _tiles(results: Results) -> Iterator[tuple[str, str]]:
    metrics, scale = results.metrics, results.scenario["households"]["represents"] / 1000
    yield f"{metrics['frequency_1_min_hz']:.3f} Hz", "lowest frequency in area 1"
    if held := [metrics[key] for name in results.summary["fleets"] if (key := f"{name}.reserve_kw") in metrics]:
        yield f"{scale * sum(held):,.1f} MW", "reserve held by the fleets, on average"
    yield f"{metrics['metered_mwh']:,.{0 if abs(metrics['metered_mwh']) > 100 else 2}f} MWh", "used by the households"
    if "vm_min_pu" in metrics:
        yield f"{metrics['vm_min_pu']:.3f} pu", "lowest voltage"
    if "loading_max_percent" in metrics:
        yield f"{metrics['loading_max_percent']:.0f} %", "highest loading"
    if "aggregator_eur" in metrics:
        net_eur = metrics["aggregator_eur"] - metrics.get("aggregator_day_ahead_energy_eur", 0.0)
        yield f"{number(net_eur)} EUR", "from reserves and balancing, less imbalance"


def _money(results: Results) -> list[tuple[str, float]]:
    rows = []
    for item in sorted(set(results.ledger["item"])):
        market, _, rest = item.partition(" ")
        eur = results.metrics.get(item_metric(item), 0.0)
        rows.append((f"{_MARKETS.get(market, market.capitalize())} {rest}".strip(), eur))
    return rows


def _bids(results: Results) -> Iterator[dict[str, Any]]:
    ours = results.trades[(results.trades.bidder != "conventional") & (results.trades.fleet != "")]
    for (market, fleet, direction), bids in ours.groupby(["market", "fleet", "direction"]):
        won = bids[bids.accepted_mw > 0]
        yield {
            "market": _MARKETS.get(market, market) + ("" if direction == "both" else f", {direction}"),
            "fleet": fleet,
            "bids": len(bids),
            "won": len(won),
            "too_small": int((bids.outcome == "below minimum").sum()),
            "mw": won.accepted_mw.mean() if len(won) else None,
            "price": won.cleared_eur.mean() if len(won) else None,
            "unit": "EUR/MWh" if market == "balancing" else "EUR/MW/h",
        }


def _fleets(results: Results) -> Iterator[dict[str, Any]]:
    selling = {
        name for name in results.summary["fleets"] if results.scenario["fleets"][name]["strategy"] != "thermostat"
    }
    for name in sorted(fleet_names(results), key=lambda name: name not in selling):
        table = results.scenario["fleets"].get(name, {"device": "base-load", "strategy": "none"})
        size = results.summary["fleets"].get(name, results.summary["households"])
        figures = {key.removeprefix(f"{name}."): v for key, v in results.metrics.items() if key.startswith(f"{name}.")}
        chart = charts.fleet_chart(results, name) if size else None
        yield {"name": name, "size": size, "figures": figures, "chart": chart} | {
            k: table[k] for k in ("device", "strategy")
        }


def _network_charts(results: Results) -> list[Any]:
    if "network" not in results.scenario:
        return []
    from gridflock.experiments.report.network_map import extremes_chart, map_chart

    return [chart for chart in (map_chart(results), extremes_chart(results)) if chart]


def render(results: Results) -> str:
    """The page of a finished run."""
    events, markets = story.events(results), len(results.settlement) > 0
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
            system_chart=charts.system_chart(results),
            fleets=list(_fleets(results)),
            network_charts=_network_charts(results),
            market_chart=charts.market_chart(results) if markets else None,
            bids=list(_bids(results)),
            money=_money(results),
            traffic=results.messages.groupby("level")[["messages", "bytes", "lost", "late"]].sum().to_dict("index"),
        )
