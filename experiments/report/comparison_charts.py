"""The figures of a comparison: the measures with their intervals, overlaid time series, and the trade-off front."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridflock.engine.errors import InputError, Problem, suggest
from gridflock.experiments.comparison import CONFIDENCE, Comparison
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREY, INK, Chart
from gridflock.experiments.results import Results

_MOST_ROWS, _MOST_LINES, _MOST_NAMED = 40, 12, 12
_INTERVALS = f"{CONFIDENCE * 100:.0f} % confidence intervals"


def _labels(comparison: Comparison, most: int = 52) -> dict[str, str]:
    """Each case's number and name. A long name loses its middle, as names tend to differ at their ends."""

    def fitted(name: str) -> str:
        name = " ".join(name.split())
        return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"

    return {name: f"{number}  {fitted(name)}" for name, number in comparison.numbers.items()}


def _some(comparison: Comparison, most: int) -> tuple[list[str], str]:
    """As many cases as a figure has room for, and a sentence if that is not all."""
    names = list(comparison.cases)
    if len(names) <= most:
        return names, ""
    spread = np.linspace(0, len(names) - 1, most).round().astype(int)
    return [names[position] for position in spread], f" Shown are {most} of the {len(names):,} cases."


def _rows(comparison: Comparison, measure: str, names: Sequence[str]) -> pd.DataFrame:
    return comparison.measures[comparison.measures.measure == measure].set_index("case").reindex(names)


def _reach(rows: pd.DataFrame) -> Any:
    return (rows["high"] - rows["mean"]).fillna(0).to_numpy()


def measures_chart(comparison: Comparison) -> Chart:
    """A panel for each measure, with a row for each case."""
    (names, remark), measures, labels = _some(comparison, _MOST_ROWS), comparison.shown, _labels(comparison, 44)
    columns = 2 if len(measures) == 4 else min(len(measures), 3)
    heights_in = [0.65 + 0.21 * len(names)] * -(-len(measures) // columns)
    figure, grid = draw.panels(heights_in, columns, shared=False, sharey=True, squeeze=False)
    for axes, measure in zip(grid.flat, measures, strict=False):
        rows = _rows(comparison, measure, names)
        if len(names) > 1 and comparison.baseline in names:
            axes.axvline(rows["mean"][comparison.baseline], color=GREY, linewidth=0.8, linestyle="--")
        axes.errorbar(rows["mean"], range(len(names)), xerr=_reach(rows), fmt="o", color=BLUE, markersize=4, capsize=2)
        axes.set_title("\n".join(textwrap.wrap(measure, 34)), fontsize=8.5)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.margins(x=0.08)
    grid[0, 0].set(yticks=range(len(names)), yticklabels=[labels[name] for name in names])
    grid[0, 0].set_ylim(len(names) - 0.4, -0.6)
    for axes in grid.flat[len(measures) :]:
        axes.set_visible(False)
    caption = f"Means over seeds, with {_INTERVALS} where there are several. Dashed is the baseline.{remark}"
    return draw.chart(figure, caption)


def _columns(results: Results) -> list[str]:
    try:
        return [name for name in pq.read_schema(results.folder / "timeseries.parquet").names if name != "time"]
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"the timeseries table in {results.folder} cannot be read: {error}") from error


def _series_names(comparison: Comparison, known: Sequence[str]) -> list[str]:
    if unknown := [name for name in comparison.view.series if name not in known]:
        raise InputError([Problem("series", f"no run has the column {n!r}; {suggest(n, known)}") for n in unknown])
    of_fleets = dict.fromkeys(f"{measure.rpartition('.')[0]}.power_kw" for measure in comparison.shown)
    usual = ["frequency_1_min_hz", "load_kw", *[name for name in of_fleets if name in known][:3]]
    return list(dict.fromkeys(comparison.view.series)) or usual


def series_chart(comparison: Comparison) -> Chart:
    """One run of each case, with the same seed as far as they have it."""
    (names, remark), labels = _some(comparison, _MOST_LINES), _labels(comparison)
    seed = Counter(seed for name in names for seed in comparison.samples[name]).most_common(1)[0][0]
    by_seed = {name: dict(zip(comparison.samples[name], comparison.cases[name], strict=True)) for name in names}
    runs = {name: by_seed[name].get(seed, comparison.cases[name][0]) for name in names}
    has = {name: _columns(results) for name, results in runs.items()}
    columns = _series_names(comparison, list({column: None for some in has.values() for column in some}))
    figure, grid = draw.panels([1.9] * len(columns), squeeze=False)
    figure.set_figheight(figure.get_figheight() + 0.11 * len(names))
    clock, handles = runs[names[0]].scenario["time"], {}
    for (name, results), (dashes, colour) in zip(runs.items(), product(("-", "--"), draw.PALETTE), strict=False):
        series = results.table("timeseries", ["time", *(column for column in columns if column in has[name])])
        times = series.time + (pd.Timestamp(clock["start"]) - series.time.iloc[0])
        for axes, column in zip(grid[:, 0], columns, strict=True):
            if column in series:
                how: np.ufunc = np.fmin if "_min_" in column else np.fmax if "_max_" in column else np.add
                draw.line(axes, times, series[column], labels[name], colour, how, linestyle=dashes, linewidth=1)
                handles[name] = axes.lines[-1]
            axes.set(title=column)
    draw.time_axis(grid[-1, 0], clock["timezone"])
    wide = max(len(labels[name]) for name in names) > 36
    figure.legend(handles=list(handles.values()), loc="outside lower center", ncols=2 if wide else 3)
    caption = f"Each case's run with seed {seed}" + ", or else its first" * any(seed not in by_seed[n] for n in names)
    if any(results.scenario["time"]["start"] != clock["start"] for results in runs.values()):
        caption += "; all are moved to start when the first does"
    return draw.chart(figure, f"{caption}.{remark}")


def front_chart(comparison: Comparison) -> Chart:
    """The cases by their two goals, and a staircase through those that no other beats."""
    front, labels = comparison.front.set_index("case"), _labels(comparison)
    x, y = (_rows(comparison, goal.measure, list(front.index)) for goal in comparison.goals)
    figure = Figure(figsize=(draw.WIDTH_IN, 4.6), layout="constrained")
    axes = figure.subplots()
    for chosen, colour in ((~front.on_front, GREY), (front.on_front, BLUE)):
        errors = {"xerr": _reach(x[chosen]), "yerr": _reach(y[chosen]), "elinewidth": 0.7}
        axes.errorbar(x["mean"][chosen], y["mean"][chosen], fmt="o", color=colour, **errors)
    best = x["mean"][front.on_front].sort_values(ascending=not comparison.goals[0].maximise)
    axes.plot(best, y["mean"][best.index], color=BLUE, linewidth=0.8, linestyle="--", drawstyle="steps-post")
    named = list(front.index if len(front) <= _MOST_ROWS else best.index[:_MOST_ROWS])
    near = [np.ptp(limits) / 25 for limits in (axes.get_xlim(), axes.get_ylim())]
    spots: dict[tuple[float, float], list[str]] = {}  # cases that lie together share a label
    for name in named:
        at = x["mean"][name], y["mean"][name]
        spot = next((s for s in spots if abs(s[0] - at[0]) < near[0] and abs(s[1] - at[1]) < near[1]), at)
        spots.setdefault(spot, []).append(labels[name].partition(" ")[0])
    for spot, numbers in spots.items():
        axes.annotate(draw.short(", ".join(numbers)), spot, xytext=(5, 5), textcoords="offset points", color=INK)
    for name in named if len(named) <= _MOST_NAMED else best.index[:_MOST_NAMED]:
        axes.plot([], [], "o", color=BLUE if front.on_front[name] else GREY, label=labels[name])
    figure.legend(loc="outside right upper", handletextpad=0.2)
    words = [f"{goal.measure} ({'more' if goal.maximise else 'less'} is better)" for goal in comparison.goals]
    axes.set(xlabel=words[0], ylabel=words[1])
    axes.margins(0.08)
    caption = f"No other case beats a blue one in both means. Bars are {_INTERVALS}."
    if lacking := len(comparison.cases) - len(front):
        caption += f" Left out for lack of one of these measures: {lacking} of the cases."
    return draw.chart(figure, caption)
