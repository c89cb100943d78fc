"""The report's section on a dispatched portfolio: each unit's energy, the dispatch, and the states of charge."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from gridflock.agents.devices.units import UNITS
from gridflock.engine.parameters import parse_duration
from gridflock.experiments.metrics import fleet_names, mw_per_kw
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.unit_metrics import has_units, net_import_mw, vpp_fleets

_COLUMNS = ("fed", "drawn", "curtailed", "unserved", "conversion_loss", "standing_loss", "stored")
_COLOURS = (*draw.PALETTE, "#8c613c", "#b8b03a", "#5d4a9c", draw.GREY)
_MOST_ROWS = 700
_RESERVE = ("capacity", "energy", "cycling", "ramping", "fuel", "opportunity", "penalty", "profit")


def unit_power_mw(results: Results) -> pd.DataFrame:
    """What each unit feeds in, or if negative draws, from each time on: in every minute, or every longer step."""
    time, figures = results.scenario["time"], results.figures[results.figures.fleet == UNITS]
    row, end = (
        max(parse_duration(time["step"]), parse_duration("1min")),
        time["start"] + parse_duration(time["duration"]),
    )
    starts = pd.date_range(time["start"], end, freq=row, inclusive="left")
    ends = pd.DatetimeIndex([*starts[1:], end])

    def mwh(name: str) -> np.ndarray:
        return figures[figures.name == name].set_index("time").value.reindex(ends, fill_value=0.0).to_numpy() / 1000

    hours = (ends - starts).total_seconds().to_numpy() / 3600
    units = results.scenario["units"]
    return pd.DataFrame({name: (mwh(f"{name}.fed_kwh") - mwh(f"{name}.drawn_kwh")) / hours for name in units}, starts)


def draw_dispatch(axes: Any, results: Results) -> None:
    """Stack what is fed in above zero and what is drawn below it, with the net export as a line."""
    scales = {name: mw_per_kw(results, name) for name in fleet_names(results)}
    power_mw, series = unit_power_mw(results), results.timeseries.set_index("time")
    for name in vpp_fleets(results, [name for name in scales if name != UNITS]):
        fleet_mw = -scales[name] * series[f"{name}.power_kw"]
        fleet_mw = fleet_mw.groupby(power_mw.index[power_mw.index.searchsorted(fleet_mw.index, "right") - 1]).mean()
        if fleet_mw.any():
            power_mw[f"fleet {name}"] = fleet_mw.reindex(power_mw.index).ffill()
    groups = np.arange(len(power_mw)) // max(len(power_mw) // _MOST_ROWS, 1)
    times = power_mw.index.to_series().groupby(groups).first()
    above = below = np.zeros(len(times))
    for (name, mw), colour in zip(power_mw.groupby(groups).mean().items(), cycle(_COLOURS)):
        fed, drawn = np.maximum(mw.to_numpy(), 0), np.minimum(mw.to_numpy(), 0)
        draw.band(axes, times, above, above + fed, draw.short(str(name), 16), colour, 0.75)
        draw.band(axes, times, below + drawn, below, "", colour, 0.75)
        axes.collections[-1].set_label(None)
        above, below = above + fed, below + drawn
    for area in axes.collections:
        area.set_linewidth(0)
    net_mw = net_import_mw(results, scales)
    draw.line(axes, net_mw.index.to_series(), -net_mw, "net export", draw.INK)
    axes.set(ylabel="MW fed in")


def draw_fleet_charge(axes: Any, results: Results, name: str) -> None:
    """A dispatched fleet's state of charge, against what the latest plan had foreseen for each period's start."""
    figures, comfort = results.figures, results.comfort[results.comfort.fleet == name]
    planned = figures[(figures.fleet == name) & (figures.name == "planned_charge_percent")]
    for frame, values, label, style in (
        (comfort, 100 * comfort.stored_kwh / comfort.capacity_kwh, "real", {"color": draw.GREEN}),
        (planned, planned.value, "planned", {"color": draw.INK, "marker": ".", "linestyle": "--", "linewidth": 0.7}),
    ):
        every = max(len(frame) // (2 * _MOST_ROWS), 1)
        axes.plot(frame.time.dt.tz_localize(None)[::every], values[::every], label=f" {label}", **style)
    axes.set(title=f"State of charge of fleet {draw.short(name)}", ylabel="%")


def _chart(results: Results) -> draw.Chart:
    scenario, figures = results.scenario, results.figures[results.figures.fleet == UNITS]
    stores, fleets = (
        [n for n, unit in scenario["units"].items() if "capacity_mwh" in unit],
        scenario["dispatch"]["fleets"],
    )
    figure, grid = draw.panels([3.0] + [1.5] * (bool(stores) + len(fleets)), squeeze=False)
    axes = list(grid[:, 0])
    draw_dispatch(axes[0], results)
    axes[0].set(title="Dispatch")
    for name, colour in zip(scenario["units"], cycle(_COLOURS)):
        if name in stores:
            rows = figures[figures.name == f"{name}.charge_percent"]
            rows = rows[:: max(len(rows) // _MOST_ROWS, 1)]
            axes[1].plot(rows.time.dt.tz_localize(None), rows.value, color=colour, label=f" {draw.short(name, 16)}")
            axes[1].set(title="State of charge", ylabel="%")
    for one, name in zip(axes[1 + bool(stores) :], fleets, strict=True):
        draw_fleet_charge(one, results, name)
    draw.finish(axes, scenario["time"]["timezone"])
    return draw.chart(
        figure, "What each unit and fleet feeds in or draws, at its real size, and how full the stores are."
    )


def dispatch(results: Results) -> dict[str, Any] | None:
    """What the template shows; None for a run without a dispatch."""
    if not has_units(results):
        return None
    metrics, units = results.metrics, []
    for name, table in results.scenario["units"].items():
        mwh = [metrics[f"{UNITS}.{name}.{column}_kwh"] / 1000 for column in _COLUMNS]
        units.append({"name": name, "table": table, "mwh": mwh, "eur": metrics[f"{UNITS}.{name}.cost_eur"]})
    reserve = {item: metrics[key] for item in _RESERVE if (key := f"{UNITS}.reserve_{item}_eur") in metrics}
    return {"units": units, "reserve": reserve, "chart": _chart(results)}
