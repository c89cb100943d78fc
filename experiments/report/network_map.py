"""The network as a map coloured by voltage and loading, and its extremes over time."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREY, INK, RED, Chart
from gridflock.experiments.report.story import clock_time
from gridflock.experiments.results import Results
from gridflock.grid.layout import bus_positions

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
_MOST_AS_VECTORS = 2000


def _branches(net: Any, positions: dict[int, tuple[float, float]]) -> pd.DataFrame:
    rows = [
        ([positions[a], positions[b]], net[f"res_{table}"].loading_percent.get(index, np.nan), table != "line")
        for table, ends in _ENDS.items()
        for index, *buses in net[table][list(ends)].itertuples()
        for a, b in combinations(buses, 2)
    ]
    return pd.DataFrame(rows, columns=["segment", "loading", "transformer"])


def _bare(axes: Axes, title: str, points: Any) -> None:
    axes.set_title(title)
    axes.set_axis_off()
    axes.margins(0.04)
    width, height = np.ptp(points, axis=0)
    if width < 4 * height < 16 * width:  # a map; a tree is stretched to fit
        degrees = np.abs(points).max() <= 90 and max(width, height) < 2
        axes.set_aspect(1 / np.cos(np.radians(points[:, 1].mean())) if degrees else 1, adjustable="datalim")


def map_chart(results: Results) -> Chart | None:
    """The copy and the moment with the highest loading, or else the lowest voltage; None if nothing converged."""
    flows = results.network[results.network.converged]
    if not len(flows):
        return None
    worst = flows.sort_values(["loading_max_percent", "vm_min_pu"], ascending=[False, True], kind="stable").iloc[0]
    net = results.snapshot(worst.time, int(worst["copy"]))
    positions = bus_positions(net)
    points, vm_pu = np.array(list(positions.values())), net.res_bus.vm_pu.reindex(list(positions)).to_numpy()
    branches, large = _branches(net, positions), len(points) > _MOST_AS_VECTORS
    figure = Figure(figsize=(draw.WIDTH_IN, 5.2), layout="constrained")
    voltage, loading = figure.subplots(1, 2)
    for axes in (voltage, loading):
        axes.add_collection(
            LineCollection(list(branches.segment), colors="#d0d4da", linewidths=0.8, zorder=1, rasterized=large)
        )
    size = float(np.clip(5000 / len(points), 2, 60))
    dots = voltage.scatter(*points.T, c=vm_pu, s=size, cmap="viridis", zorder=2, linewidths=0, rasterized=large)
    figure.colorbar(dots, ax=voltage, label="pu", shrink=0.75)
    rated = branches.dropna().sort_values("loading")
    scale: dict[str, Any] = {"cmap": "plasma_r", "norm": Normalize(0, max(100.0, rated.loading.max()))}
    lines = LineCollection(list(rated.segment), linewidths=1 if large else 2.2, zorder=2, rasterized=large, **scale)
    lines.set_array(rated.loading.to_numpy(dtype=float))
    loading.add_collection(lines)
    if len(transformers := rated[rated.transformer.astype(bool)]):
        middles = np.array(list(transformers.segment)).mean(axis=1)
        marks = {"marker": "s", "s": 70 if len(transformers) < 20 else 12, "edgecolors": INK, "linewidths": 0.6}
        loading.scatter(*middles.T, c=transformers.loading, zorder=3, **marks, **scale)
    figure.colorbar(lines, ax=loading, label="% of rating", shrink=0.75)
    for axes, title in ((voltage, "Voltage"), (loading, "Loading of lines and transformers (squares)")):
        axes.update_datalim(points)
        axes.autoscale_view()
        _bare(axes, title, points)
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
    for axes in (voltage, loading):
        if not flows.solved.all():
            marks = np.where(flows.solved, np.nan, 0.05)
            where = {"transform": axes.get_xaxis_transform(), "linestyle": ""}
            draw.line(axes, flows.time, marks, "did not converge", RED, np.fmax, marker="x", **where)
        draw.legend(axes)
    draw.time_axis(loading, results.scenario["time"]["timezone"])
    return draw.chart(figure, "The extremes of each power flow, over all grid agents.")
