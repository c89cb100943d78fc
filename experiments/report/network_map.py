"""The network as a map coloured by voltage and loading, and its extremes over time."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gridflock.experiments.beyond_limits import limits_of
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREY, INK, RED, Chart
from gridflock.experiments.report.story import clock_time
from gridflock.experiments.results import Results
from gridflock.grid.layout import bus_positions

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
_MOST_AS_VECTORS = 2000
ByBranch = Mapping[tuple[str, int], float]  # by pandapower's table and index
Key = tuple[str, str, dict[str, Any]]  # a map's title, unit and colour scale


def _branches(net: Any, positions: dict[int, tuple[float, float]], values: ByBranch) -> pd.DataFrame:
    rows = [
        ([positions[a], positions[b]], values.get((table, index), np.nan), table != "line")
        for table, ends in _ENDS.items()
        for index, *buses in net[table][list(ends)].itertuples()
        for a, b in combinations(buses, 2)
    ]
    return pd.DataFrame(rows, columns=["segment", "value", "transformer"])


def _bare(axes: Axes, title: str, points: Any) -> None:
    axes.set_title(title)
    axes.set_axis_off()
    axes.margins(0.04)
    width, height = np.ptp(points, axis=0)
    if width < 4 * height < 16 * width:  # a map; a tree is stretched to fit
        degrees = np.abs(points).max() <= 90 and max(width, height) < 2
        axes.set_aspect(1 / np.cos(np.radians(points[:, 1].mean())) if degrees else 1, adjustable="datalim")


def draw_map(net: Any, by_bus: Mapping[int, float], by_branch: ByBranch, of_buses: Key, of_branches: Key) -> Figure:
    """The network twice, with values on its buses and on its branches. What has no value is grey."""
    positions = bus_positions(net)
    points, values = np.array(list(positions.values())), np.array([by_bus.get(bus, np.nan) for bus in positions])
    branches, large = _branches(net, positions, by_branch), len(points) > _MOST_AS_VECTORS
    figure = Figure(figsize=(draw.WIDTH_IN, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes in (left, right):
        axes.add_collection(
            LineCollection(list(branches.segment), colors="#d0d4da", linewidths=0.8, zorder=1, rasterized=large)
        )
    size = float(np.clip(5000 / len(points), 2, 60))
    dots = left.scatter(*points.T, c=values, s=size, zorder=2, linewidths=0, rasterized=large, **of_buses[2])
    rated, scale = branches.dropna().sort_values("value"), of_branches[2]
    lines = LineCollection(list(rated.segment), linewidths=1 if large else 2.2, zorder=2, rasterized=large, **scale)
    lines.set_array(rated.value.to_numpy(dtype=float))
    right.add_collection(lines)
    if len(transformers := rated[rated.transformer.astype(bool)]):
        middles = np.array(list(transformers.segment)).mean(axis=1)
        marks = {"marker": "s", "s": 70 if len(transformers) < 20 else 12, "edgecolors": INK, "linewidths": 0.6}
        right.scatter(*middles.T, c=transformers.value, zorder=3, **marks, **scale)
    for axes, coloured, (title, unit, _) in ((left, dots, of_buses), (right, lines, of_branches)):
        figure.colorbar(coloured, ax=axes, label=unit, shrink=0.75)
        axes.update_datalim(points)
        axes.autoscale_view()
        _bare(axes, title, points)
    return figure


def map_chart(results: Results) -> Chart | None:
    """The copy and the moment with the highest loading, or else the lowest voltage; None if nothing converged."""
    flows = results.network[results.network.converged]
    if not len(flows):
        return None
    worst = flows.sort_values(["loading_max_percent", "vm_min_pu"], ascending=[False, True], kind="stable").iloc[0]
    net = results.snapshot(worst.time, int(worst["copy"]))
    loadings = {(table, k): value for table in _ENDS for k, value in net[f"res_{table}"].loading_percent.items()}
    scale = {"cmap": "plasma_r", "norm": Normalize(0, np.fmax(100.0, worst.loading_max_percent))}
    figure = draw_map(
        net,
        net.res_bus.vm_pu.to_dict(),
        loadings,
        ("Voltage", "pu", {"cmap": "viridis"}),
        ("Loading of lines and transformers (squares)", "% of rating", scale),
    )
    which = f"Copy {worst['copy']} of the network" if results.scenario["network"]["copies"] > 1 else "The network"
    return draw.chart(figure, f"{which} at its highest loading, at {clock_time(results, worst.time)}.")


def extremes_chart(results: Results) -> Chart:
    """The lowest and highest voltage and the highest loading. A moment with a failed power flow is marked."""
    flows = results.network.groupby("time", as_index=False).agg(
        low=("vm_min_pu", "min"),
        high=("vm_max_pu", "max"),
        loading=("loading_max_percent", "max"),
        solved=("converged", "all"),
    )
    flows.loc[~flows.solved, ["low", "high", "loading"]] = np.nan
    figure, (voltage, loading) = draw.panels([1.5, 1.5])
    draw.line(voltage, flows.time, flows.high, "highest", GREY, np.fmax)
    draw.line(voltage, flows.time, flows.low, "lowest", BLUE, np.fmin)
    voltage.set(title="Voltage", ylabel="pu")
    draw.line(loading, flows.time, flows.loading, "highest", BLUE, np.fmax)
    loading.set(title="Loading", ylabel="%")
    limits = limits_of(results)
    for axes, levels in ((voltage, limits[:2]), (loading, limits[2:])):
        low, high = axes.get_ylim()
        near = [level for level in levels if 2 * low - high < level < 2 * high - low]  # or the lines would flatten
        for number, level in enumerate(near):
            axes.axhline(level, color=RED, linestyle="--", linewidth=0.8, label="_" * number + " limit")
        if not flows.solved.all():
            marks = np.where(flows.solved, np.nan, 0.05)
            where = {"transform": axes.get_xaxis_transform(), "linestyle": ""}
            draw.line(axes, flows.time, marks, "did not converge", RED, np.fmax, marker="x", **where)
        draw.legend(axes)
    draw.time_axis(loading, results.scenario["time"]["timezone"])
    return draw.chart(figure, "The extremes of each power flow, over all grid agents.")
