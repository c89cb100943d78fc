"""The few lines that a run ends with."""

from collections.abc import Iterator
from pathlib import Path

from gridflock.engine.parameters import parse_duration
from gridflock.experiments.folder import REPORT
from gridflock.experiments.metrics import aggregator_names
from gridflock.experiments.results import Results


def _fleet(metrics: dict[str, float], name: str) -> Iterator[str]:
    phrases = {
        "energy_kwh": "{:,.0f} kWh",
        "reserve_kw": "{:,.0f} kW of reserve",
        "reserve_error_percent": "reserve error {:.1f} %",
        "shortfall_percent": "shortfall {:.1f} %",
        "balancing_kwh": "{:,.0f} kWh of balancing energy",
        "session_count": "{:,.0f} charging sessions",
        "missed_kwh": "{:,.1f} kWh missed",
        "curtailed_kwh": "{:,.1f} kWh curtailed",
        "peak_import_mw": "the VPP's peak import {:,.2f} MW",
        "reserve_profit_eur": "reserve profit {:,.0f} EUR",
        "breach_percent": "outside comfort {:.2f} % of the time",
    }
    return (phrase.format(metrics[f"{name}.{key}"]) for key, phrase in phrases.items() if f"{name}.{key}" in metrics)


def summarise(results: Results, folder: Path) -> str:
    """The key figures, each on a labelled line."""
    summary, metrics = results.summary, results.metrics
    duration, timing = results.scenario["time"]["duration"], summary["timing"]
    speed = parse_duration(duration).total_seconds() / max(timing["simulate_s"], 1e-4)
    where = f"on {summary['workers']} Ray worker(s)" if summary["workers"] else "in-process"
    lines = [
        (summary["name"], f"{summary['households']:,} households, {summary['devices']:,} devices, {duration}"),
        (
            "time",
            f"{timing['simulate_s']:.1f} s {where} ({speed:,.0f} × real time); set-up {timing['setup_s']:.1f} s",
        ),
        ("frequency", f"{metrics['frequency_1_min_hz']:.3f} to {metrics['frequency_1_max_hz']:.3f} Hz in area 1"),
        *((name, ", ".join(_fleet(metrics, name))) for name in summary["fleets"]),
    ]
    if "vm_min_pu" in metrics:
        loading = f", loading up to {metrics['loading_max_percent']:.0f} %" if "loading_max_percent" in metrics else ""
        lines.append(("network", f"{metrics['vm_min_pu']:.3f} to {metrics['vm_max_pu']:.3f} pu{loading}"))
    if "aggregator_eur" in metrics:
        meaning = "profit" if "tariff" in results.scenario else "before what its customers pay"
        lines += [(n, f"{metrics.get(f'accounts.{n}_eur', 0):+,.0f} EUR {meaning}") for n in aggregator_names(results)]
        lines.append(
            ("energy", f"{metrics['settled_mwh']:,.3f} MWh settled, {metrics['metered_mwh']:,.3f} MWh metered")
        )
    if "bill_due_eur" in metrics:
        lines.append(("bills", f"{metrics['bill_due_eur']:,.2f} EUR per household"))
    lines += [("warning", text) for text in summary["warnings"]] + [("incident", text) for text in summary["incidents"]]
    lines += [("digest", summary["digest"]), ("report", str(folder / REPORT))]
    width = max(len(label) for label, _ in lines) + 2
    return "\n".join(f"{label:{width}}{text}" for label, text in lines)
