"""A prequalification in words and plots: for its report.html and the command line."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREEN, INK, RED, Chart
from gridflock.experiments.report.templates import fill
from gridflock.experiments.study import shown
from gridflock.markets.products import Requirements
from gridflock.markets.qualification import LEAD_MS, Trace, corridor, levels

_MOST_POINTS = 1500


def cells(row: Mapping[str, Any]) -> tuple[str, str]:
    """What a requirement asks, and what was measured."""
    measured = "never" if row["measured"] is None else shown(round(row["measured"], 6), row["unit"])
    return f"at {'most' if row['at_most'] else 'least'} {shown(row['limit'], row['unit'])}", measured


def sentences(outcome: Mapping[str, Any]) -> list[str]:
    """The verdict, and the largest capacity."""

    def size(key: str) -> str:
        return f"{shown(outcome[f'{key}_kw'], 'kW')} ({shown(outcome[f'{key}_mw'], 'MW')} in the market)"

    verdict = (
        f"Fleet {outcome['fleet']} {'passes' if outcome['passed'] else 'fails'} as {outcome['product']} with "
        f"{size('capacity')}, {outcome['capacity_source']}."
    )
    if not outcome["largest_kw"]:
        return [verdict, f"No capacity passes, down to {shown(outcome['search'][-1]['capacity_kw'], 'kW')}."]
    small = f", which is below the smallest bid of {shown(outcome['minimum_mw'], 'MW')}"
    small *= outcome["largest_mw"] < outcome["minimum_mw"]
    return [verdict, f"The largest capacity that passes the tests is {size('largest')}{small}."]


def _plot(axes: Axes, trace: Trace, terms: Requirements, capacity_kw: float, span_s: tuple[float, float]) -> None:
    """Draw some of a test: by the second if that is a few minutes, and else by the minute."""
    seconds = (np.arange(len(trace.asked_kw)) * trace.step_ms - LEAD_MS) / 1000
    inside = np.flatnonzero((seconds >= span_s[0]) & (seconds <= span_s[1]))
    inside = inside[:: -(-len(inside) // _MOST_POINTS)]
    unit, per = ("s", 1) if span_s[1] <= 400 else ("min", 60)
    least, most = (one[inside] for one in corridor(terms, trace.asked_kw, trace.step_ms))
    short, beyond = terms.tolerance * capacity_kw, (terms.excess or 0.0) * capacity_kw
    low, high = least - np.where(least > 0, short, beyond), most + np.where(most < 0, short, beyond)
    if terms.excess is None:  # any more is allowed
        high = np.full(len(high), max(high.max(), trace.delivered_kw.max()))
    x = seconds[inside] / per
    axes.fill_between(x, low, high, step="post", color=GREEN, alpha=0.15, lw=0, label="allowed")
    axes.step(x, trace.asked_kw[inside], where="post", color=INK, lw=0.9, label="asked")
    axes.step(x, trace.delivered_kw[inside], where="post", color=BLUE, label="delivered")
    axes.set_xlabel(unit)


def _chart(trace: Trace, terms: Requirements, capacity_kw: float) -> Chart:
    figure, whole = Figure(figsize=(draw.WIDTH_IN, 3.0), layout="constrained"), (-60.0, np.inf)
    if trace.test == "ramp":
        first = last = figure.subplots()
        caption = "The ramp test. Each minute's mean must stay in the shaded corridor."
    else:
        first, last = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
        full_s = terms.full_within.total_seconds()
        _plot(first, trace, terms, capacity_kw, (-0.3 * full_s, 2 * full_s))
        sign, per = np.sign(trace.asked_kw[-1]), 1 if 2 * full_s <= 400 else 60
        for _, within_s, level in levels(terms):
            first.plot(within_s / per, sign * level * capacity_kw, "x", color=RED)
        last.set_title("Endurance")
        caption = (
            f"The {trace.test}, whose response must reach each cross in time, and the endurance test that follows."
        )
    _plot(last, trace, terms, capacity_kw, whole)
    first.set(title=trace.test.capitalize(), ylabel="kW less than the baseline")
    draw.legend(last)
    return draw.chart(figure, caption)


def render(outcome: Mapping[str, Any], traces: Sequence[Trace], terms: Requirements) -> str:
    """The page of a prequalification."""
    with draw.styled():
        charts = [_chart(trace, terms, outcome["capacity_kw"]) for trace in traces]
    words = {"sentences": sentences(outcome), "cells": cells, "shown": shown}
    return fill("qualification.html", outcome=outcome, charts=charts, **words)
