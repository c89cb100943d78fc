"""Where the network's limits break, as a map, and when, as a picture of buses and branches against time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import parse_duration
from gridflock.experiments.beyond_limits import excesses, kinds_broken, limits_of
from gridflock.experiments.folder import NETWORK
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.network_map import draw_map
from gridflock.experiments.results import Results
from gridflock.grid.areas import split_areas
from gridflock.grid.circuit import RATED_TABLES
from gridflock.grid.network import load_network

_MOST_STRETCHES, _MOST_ROWS = 300, 16
_SEVERITY = LinearSegmentedColormap.from_list("severity", ["#f5c04a", draw.RED, "#4a0d2a"])


class _Broken(NamedTuple):
    """A bus or a branch that is beyond its limit at some time."""

    table: str
    number: int  # pandapower's index
    percent: float  # of the power flows
    beyond: FloatArray  # in each stretch of the run, at most; NaN while it is within


def _broken(results: Results, net: Any, copy: int, stretches: int) -> tuple[list[_Broken], list[_Broken]]:
    limits, found = limits_of(results), excesses(results, stretches, copy)
    moments, buses, branches = results.network.time.nunique(), list[_Broken](), list[_Broken]()
    for area in (area for area in split_areas(net) if (area.name, copy) in found):
        voltage, loading = found[area.name, copy]
        rated = zip(RATED_TABLES, (area.lines, area.trafos, area.trafos3w), strict=True)
        beyond_pu = np.fmax(limits.lowest_pu - voltage.lowest, voltage.highest - limits.highest_pu)
        for rows, excess, beyond, names in (
            (buses, voltage, beyond_pu, [("bus", bus) for bus in area.buses]),
            (branches, loading, loading.highest - limits.loading_percent, [(t, k) for t, own in rated for k in own]),
        ):
            beyond = np.where(beyond > 0, beyond, np.nan)
            for k in np.flatnonzero(excess.broken):
                rows.append(_Broken(*names[k], 100 * excess.broken[k] / moments, beyond[:, k]))
    return buses, branches


def _map(net: Any, buses: list[_Broken], branches: list[_Broken]) -> Figure:
    scale = {"cmap": _SEVERITY, "norm": Normalize(0, max(one.percent for one in buses + branches))}
    return draw_map(
        net,
        {one.number: one.percent for one in buses},
        {(one.table, one.number): one.percent for one in branches},
        (f"Buses beyond their voltage limits: {len(buses):,}", "% of the time", scale),
        (f"Overloaded lines and transformers (squares): {len(branches):,}", "% of the time", scale),
    )


def _strip(axes: Axes, net: Any, edges: Any, broken: list[_Broken], title: str, unit: str) -> None:
    rows = sorted(broken, key=lambda one: (-one.percent, -np.nanmax(one.beyond)))[:_MOST_ROWS]
    values = np.array([one.beyond for one in rows])
    mesh = axes.pcolormesh(edges, np.arange(len(rows) + 1), values, cmap=_SEVERITY, vmin=0, rasterized=True)
    names = [net[one.table]["name"].get(one.number) for one in rows]
    labels = [
        f"{one.table} {one.number}" + (f" ({draw.short(name)})" if isinstance(name, str) and name else "")
        for one, name in zip(rows, names, strict=True)
    ]
    axes.set_yticks(np.arange(len(rows)) + 0.5, labels, fontsize=8)
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
    axes.set_title(title + f": the {len(rows)} of {len(broken):,} that are so most often" * (len(rows) < len(broken)))
    axes.figure.colorbar(mesh, ax=axes, label=unit, aspect=3 + len(rows), pad=0.01)


def limit_figures(results: Results) -> list[tuple[Figure, str]]:
    """With their captions, for the copy of the network that is beyond its limits most often; none if none ever is."""
    flows, time = results.network, results.scenario["time"]
    counts = (kinds_broken(results).beyond_limits & flows.converged).groupby(flows["copy"]).sum()
    if not counts.any():
        return []
    times, net = pd.DatetimeIndex(flows.time.unique()), load_network(str(results.folder / NETWORK))
    stretches, copy = min(len(times), _MOST_STRETCHES), int(counts.idxmax())
    buses, branches = _broken(results, net, copy, stretches)
    edges = times[-(-np.arange(stretches) * len(times) // stretches)]
    edges = edges.append(times[:1] + parse_duration(time["duration"])).tz_localize(None).to_numpy()
    strips = [
        (buses, "Buses beyond their voltage limits", "pu beyond"),
        (branches, "Overloaded lines and transformers", "points beyond"),
    ]
    strips = [strip for strip in strips if strip[0]]
    figure, axes = draw.panels([0.8 + 0.15 * min(len(strip[0]), _MOST_ROWS) for strip in strips], squeeze=False)
    for one, strip in zip(axes[:, 0], strips, strict=True):
        _strip(one, net, edges, *strip)
    draw.time_axis(axes[-1, 0], time["timezone"])
    which = f" in copy {copy} of the network" * (results.scenario["network"]["copies"] > 1)
    return [
        (_map(net, buses, branches), f"Where limits break{which}. What is grey stays within them."),
        (figure, f"When limits break{which}, and by how much. Elements bear pandapower's indices."),
    ]
