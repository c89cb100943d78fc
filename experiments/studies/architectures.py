"""Five ways to organise one fleet, on ideal, cellular and power-line links and through an outage of the VPP.

Every household has a fridge, and the fleet sells the same amount of reserve under each control. Four of the
controls follow the TSO's secondary signal; local control has no real-time link, and follows the frequency instead.
A large unit is lost in the morning, and in one case the VPP is down for the quarter of an hour around that.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridflock.agents.needs import disclosed
from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.study import Study

_RESERVE_W, _REPRESENTED, _LOSS_MW, _OUTAGE_MIN = 8, 5_000_000, 400, 15
_FAILED = 0.5  # of the error that is left with every link cut
_LATENCIES_S = (0, 10, 20, 40, 80, 160, 320)
ERROR, AROUND, NADIR = "tracking error, %", "error around the loss, %", "nadir, Hz"
COMFORT, PROFIT = "outside comfort, %", "profit, EUR"
MESSAGES, BUSIEST = "messages per household", "busiest link, kbit/s"
IDEAL, CELLULAR, POWER_LINE, OUTAGE = "ideal", "cellular", "power-line", "VPP outage"


class Control(NamedTuple):
    """A strategy, and the wiring that it runs on."""

    strategy: str
    parameters: Mapping[str, Any]
    architecture: Mapping[str, Any]
    wiring: str
    seen: str  # what the VPP gets of what leaves the homes


CONTROLS = {
    "centralised": Control(
        "priority-list", {"states": "exact"}, {"kind": "direct"}, "straight to the VPP", "every home's own"
    ),
    "hierarchical": Control(
        "priority-list",
        {},
        {"households_per_secondary": 100},
        "through secondary substations and a grid agent",
        "a histogram",
    ),
    "market-based": Control(
        "willingness-to-switch", {"every": "10s"}, {}, "through a grid agent", "two curves of bids"
    ),
    "broadcast": Control("random-blocking", {}, {}, "one signal down; the substation's power up", "the fleet's power"),
    "local": Control("stochastic-droop", {}, {"kind": "local"}, "no real-time link", "sums"),
}
CLOSED_LOOPS = [name for name in CONTROLS if name != "local"]


class Span(NamedTuple):
    """The time of a run, in minutes of the day."""

    first: int
    minutes: int
    step: str


_LOSS_AT = 8 * 60  # minute of the day


def _scenario(control: Control, condition: str, count: int, span: Span) -> dict[str, Any]:
    loss = _LOSS_AT - span.first
    events: list[dict[str, Any]] = [{"at": f"{loss}min", "kind": "generation-loss", "mw": _LOSS_MW, "lasts": "15min"}]
    if condition == OUTAGE:
        events.append({"at": f"{max(loss - 5, 0)}min", "kind": "vpp-down", "lasts": f"{_OUTAGE_MIN}min"})
    links: dict[str, Any] = {}
    if condition in (CELLULAR, POWER_LINE):
        links = {"timeout": "5min", "meter": {"preset": condition}}
    fleet = {"device": "fridge", "strategy": control.strategy, "reserve_kw": count * _RESERVE_W / 1000}
    start = f"2024-01-17T{span.first // 60:02}:{span.first % 60:02}:00Z"
    return {
        "time": {"start": start, "duration": f"{span.minutes}min", "step": span.step},
        "households": {"count": count, "represents": _REPRESENTED / count, "base_load_kw": 0},
        "fleets": {"f": fleet | {control.strategy: dict(control.parameters)}},
        "frequency": {"noise_mw": 30},
        "events": events,
        "markets": {},
        "architecture": dict(control.architecture),
        "links": links,
    }


def _measures(results: Results, span: Span) -> dict[str, float]:
    metrics, series, periods = results.metrics, results.timeseries, results.settlement
    minute = span.first + (series.time - series.time[0]).dt.total_seconds() / 60
    around = series[minute.between(_LOSS_AT - 5, _LOSS_AT - 5 + _OUTAGE_MIN, "left")]
    return {
        ERROR: metrics["f.reserve_error_percent"],
        AROUND: 100 * around["f.error_kw"].sum() / around["f.reserve_kw"].sum(),
        NADIR: math.nan,
        COMFORT: metrics["f.breach_percent"],
        PROFIT: metrics["aggregator_eur"] + periods.metered_mwh @ periods.spot_eur_mwh,
        MESSAGES: metrics["messages_per_household"],
        BUSIEST: metrics["busiest_link_bit_s"] / 1000,
    }


def _compare(study: Study, count: int) -> pd.DataFrame:
    """A row for each control and condition. The nadir comes from a short run of the same case at finer steps."""
    day = Span(_LOSS_AT - 10, 20, "10s") if study.quick else Span(0, 24 * 60, "10s")
    close, rows, unsettled = Span(_LOSS_AT - 3, 4, "1s"), {}, []
    for name, control in CONTROLS.items():
        for condition in (IDEAL, POWER_LINE, OUTAGE) if study.quick else (IDEAL, CELLULAR, POWER_LINE, OUTAGE):
            label = f"{name}-{condition}".replace(" ", "-")
            results = study.run(label, _scenario(control, condition, count, day))
            rows[name, condition] = row = _measures(results, day)
            unsettled.append(abs(results.metrics["settled_mwh"] / results.metrics["metered_mwh"] - 1))
            if not study.quick:
                results = study.run(f"{label}-nadir", _scenario(control, condition, count, close))
            row[NADIR] = results.metrics["frequency_1_min_hz"]
    study.within("In every case the energy that is settled is that metered", "derived", 0, 1e-9, max(unsettled))
    return pd.DataFrame(rows).T


def _latencies(study: Study, count: int) -> pd.DataFrame:
    """The tracking error of each closed loop against the meters' latency; in the last row, with every link cut."""
    span = Span(_LOSS_AT - 10, 20, "10s") if study.quick else Span(_LOSS_AT - 60, 120, "10s")
    cases: dict[float, dict[str, Any]] = {
        s: {"links.meter.latency": f"{s}s"} for s in _LATENCIES_S[:: 6 if study.quick else 1]
    }
    cases[math.inf] = {"links.loss": 1.0}
    errors: dict[str, dict[float, float]] = {}
    for name in ["hierarchical"] if study.quick else CLOSED_LOOPS:
        tables = _scenario(CONTROLS[name], IDEAL, count, span)
        runs = {s: study.run(f"{name}-latency-{s}", tables, overrides) for s, overrides in cases.items()}
        errors[name] = {s: results.metrics["f.reserve_error_percent"] for s, results in runs.items()}
    return pd.DataFrame(errors)


def _claim(study: Study, table: pd.DataFrame, errors: pd.DataFrame) -> None:
    local = table.loc["local"].drop(columns=BUSIEST)
    spread = float((local.max() - local.min()).max())
    study.near("Local control gives the same figures on all links, and without the VPP", "derived", 0, spread, 0)
    for name in ("centralised", "hierarchical", "market-based"):
        own = table.loc[name]
        study.rising(f"Power-line links worsen {name} tracking", dict(own[ERROR][[IDEAL, POWER_LINE]]), "%")
        study.rising(f"Without its VPP, {name} control misses the loss", dict(own[AROUND][[IDEAL, OUTAGE]]), "%")
    ideal = table.xs(IDEAL, level=1)
    order = ["local", "hierarchical", "centralised"]
    study.rising("Merging on the way up relieves the busiest link", dict(ideal[BUSIEST][order]), "kbit/s")
    study.rising(
        "A broadcast needs fewer messages than a ranking", dict(ideal[MESSAGES][["local", "broadcast", "hierarchical"]])
    )
    share = errors["hierarchical"] / errors["hierarchical"].iloc[-1]
    claim = "Hierarchical control works without latency, and fails at the longest: its error over that with no links"
    study.claim(
        claim, "ordering", f"below {_FAILED}, then above", share.iloc[[0, -2]], share.iloc[0] < _FAILED < share.iloc[-2]
    )


def _draw(study: Study, table: pd.DataFrame, errors: pd.DataFrame) -> None:
    figure, (bars, lines) = drawing.panels([3.3], 2, shared=False)
    conditions = list(table.loc["local"].index)
    for k, (condition, colour) in enumerate(
        zip(conditions, ("#c9ced6", drawing.GREY, "#525a66", drawing.INK), strict=False)
    ):
        places = np.arange(len(CONTROLS)) + 0.2 * (k - (len(conditions) - 1) / 2)
        bars.bar(places, table[ERROR].xs(condition, level=1), 0.18, color=colour, label=condition)
    bars.set_xticks(range(len(CONTROLS)), list(CONTROLS))
    bars.set(ylabel="tracking error, % of the reserve")
    for name, colour in zip(errors, drawing.PALETTE, strict=False):
        lines.plot(errors.index[:-1], errors[name].iloc[:-1], marker="o", color=colour, label=name, clip_on=False)
    lines.axhline(errors["hierarchical"].iloc[-1], color=drawing.INK, ls=":")
    lines.set_xscale("symlog", linthresh=10, linscale=0.3)
    lines.set_xticks(errors.index[:-1], [f"{s:g}" for s in errors.index[:-1]])
    lines.set(xlabel="latency of the meters' links, s one way", ylabel="tracking error, % of the reserve")
    lines.set_yscale("log")
    lines.yaxis.set_major_formatter("{x:g}")
    lines.yaxis.set_minor_formatter("")
    for axes in (bars, lines):
        drawing.legend(axes)
    study.chart(figure, "Tracking error by control and links, and against latency. The dotted line has every link cut.")


def conduct(study: Study) -> None:
    """Run every control under every condition, and then against latency."""
    count = 500 if study.quick else 2000
    table, errors = _compare(study, count), _latencies(study, count)
    _claim(study, table, errors)
    study.note(
        f"{count:,} households stand for {_REPRESENTED:,}, and sell {_RESERVE_W} W each. {_LOSS_MW} MW are lost at "
        "08:00. The links' figures are the presets' assumptions. Errors are mean distances from the target, over the "
        "reserve. Profit is what the aggregator gains over buying its energy at day-ahead prices; local control sells "
        "FCR and the others aFRR, at synthetic prices. The busiest link is loaded by the simulated households alone."
    )
    if not study.quick:
        study.note(
            "The households have no other load, which flatters the broadcast, as it measures at the substation. "
            "The day runs at steps of 10 s, so delays below 5 s do not show in it. The nadir comes from four minutes "
            "of the same case at steps of 1 s. The latencies are tried from 07:00 to 09:00."
        )
    shown = table.assign(**{NADIR: table[NADIR].map("{:.3f}".format)})
    study.table("Results", shown.set_axis([", ".join(case) for case in table.index]).rename_axis("control and links"))
    about = {name: (one.strategy, one.wiring, disclosed(one.strategy), one.seen) for name, one in CONTROLS.items()}
    columns = ["strategy", "wiring", "leaves the home, beyond readings and forecasts", "the VPP gets"]
    study.table("Controls and private data", pd.DataFrame(about, columns).T.rename_axis("control"))
    failed = errors.iloc[:-1] > _FAILED * errors.iloc[-1]
    listed = errors.set_axis([*(f"{s:g} s" for s in errors.index[:-1]), "every link cut"]).astype(object)
    listed.loc["fails from"] = [
        f"{failed[name].idxmax():g} s" if failed[name].any() else "none tried" for name in errors
    ]
    study.note(f"A loop counts as failed once its error is over {100 * _FAILED:.0f} % of that with every link cut.")
    study.table("Tracking error in % against latency", listed.rename_axis("latency one way"))
    _draw(study, table, errors)
