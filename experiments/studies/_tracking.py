"""What studies of secondary control share: the signal, and one set of measures for every strategy.

A study that takes a user's record sets `INPUTS = ("regulation",)`, and builds its scenarios with `scenario`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.parameters import parse_duration
from gridflock.experiments.metrics import row_length
from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.study import Study
from gridflock.experiments.tracking import pjm_score

FLEET = "f"
START = "2024-01-17T00:00:00Z"
RMSE_KW, RMSE_PERCENT, SCORE = "RMSE, kW", "RMSE, % of mean target", "PJM score"
SWITCHINGS, BREACHES, SATURATED = "switchings per device and day", "comfort breaches, %", "saturated, % of time"
MESSAGES, BYTES = "messages per device and hour", "bytes per device and hour"


def recorded(study: Study) -> bool:
    """Whether the user gave a regulation record. Claims that rest on the study's own signal are then left out."""
    return study.own("regulation") is not None


def signal(study: Study, profile: Mapping[str, Any]) -> dict[str, Any]:
    """The tables that give the signal: the user's record, or else a [regulation] table or what `study.record` gave."""
    table = study.own("regulation") or dict(profile)
    return {"inputs": {"regulation": table}} if "path" in table else {"regulation": table}


def scenario(
    study: Study,
    fleet: Mapping[str, Any],
    count: int,
    duration: str,
    profile: Mapping[str, Any],
    *,
    step: str = "10s",
    start: str = START,
) -> dict[str, Any]:
    """One fleet named FLEET that follows `signal`, with no other load and no model of the frequency."""
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {FLEET: dict(fleet)},
        "frequency": {"model": "none"},
        "output": {"every": step},
    } | signal(study, profile)


def totals(results: Results) -> pd.DataFrame:
    """`time`, and the `power_kw`, `baseline_kw` and `target_kw` of all the run's fleets together."""
    series, fleets = results.timeseries, results.summary["fleets"]
    columns = ("power_kw", "baseline_kw", "target_kw")
    return pd.DataFrame({"time": series.time} | {c: sum(series[f"{fleet}.{c}"] for fleet in fleets) for c in columns})


def measures(results: Results, after: str = "0s") -> dict[str, float]:
    """The figures by which strategies are compared, for all the run's fleets as one. NaN where one is not defined.

    The error and the score leave out the time before `after`.
    Messages are the commands that meters get and the reports that they send; a broadcast counts once for each meter.
    """
    metrics, total = results.metrics, totals(results)[parse_duration(after) // row_length(results) :]
    sizes = results.comfort.groupby("fleet").devices.first()
    device_hours = sizes.sum() * parse_duration(results.scenario["time"]["duration"]).total_seconds() / 3600

    def each(name: str, missing: float) -> Any:
        return np.array([metrics.get(f"{fleet}.{name}", missing) for fleet in sizes.index])

    def mean(name: str) -> float:
        return float(np.average(each(name, math.nan), weights=sizes))

    error_kw = total.power_kw - total.target_kw
    rmse_kw = mean("rmse_kw") if len(sizes) == 1 and not parse_duration(after) else math.sqrt((error_kw**2).mean())
    asked, given = ((total.baseline_kw - total[column]).to_numpy() for column in ("target_kw", "power_kw"))
    score = pjm_score(asked, given, row_length(results).total_seconds())
    return {
        RMSE_KW: rmse_kw,
        RMSE_PERCENT: 100 * rmse_kw / total.target_kw.mean(),
        SCORE: sum(score) / 3 if score else math.nan,
        SWITCHINGS: mean("switchings_per_device_day"),
        BREACHES: mean("breach_percent"),
        SATURATED: mean("saturated_percent"),
        MESSAGES: each("message_count", 0).sum() / device_hours,
        BYTES: each("byte_count", 0).sum() / device_hours,
    }


def compare(study: Study, title: str, runs: Mapping[str, Results], after: str = "0s") -> pd.DataFrame:
    """Add the table of `measures`, with a row per run, and return it."""
    frame = pd.DataFrame({name: measures(results, after) for name, results in runs.items()}).T.rename_axis("run")
    study.table(title, frame)
    return frame


def chart(study: Study, runs: Mapping[str, Results], caption: str) -> None:
    """Add a chart of power against target, with a panel per run."""
    figure, axes = drawing.panels([1.6] * len(runs), squeeze=False, sharey=True)
    for panel, (name, results) in zip(axes[:, 0], runs.items(), strict=True):
        total = totals(results)
        drawing.line(panel, total.time, total.power_kw, "power", drawing.BLUE)
        drawing.line(panel, total.time, total.target_kw, "target", drawing.INK, lw=0.7)
        panel.set(title=name, ylabel="kW")
    drawing.legend(axes[0, 0])
    drawing.time_axis(axes[-1, 0], "UTC")
    study.chart(figure, caption)
