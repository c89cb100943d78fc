"""The charts over time: the power system, its largest disturbance, and each fleet."""

from datetime import datetime, timedelta
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridflock.agents.vpp import STATES
from gridflock.experiments.metrics import row_length
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, RED, Chart
from gridflock.experiments.report.story import events, responses_mw
from gridflock.experiments.results import Results
from gridflock.markets.products import Product

_SYSTEM = [
    "frequency_1_hz",
    "frequency_2_hz",
    "frequency_1_min_hz",
    "frequency_1_max_hz",
    "secondary_mw",
    "balancing_mw",
    "disturbance_mw",
]


def _finish(axes: list[Axes], results: Results, most_ticks: int = 9) -> None:
    draw.finish(axes, results.scenario["time"]["timezone"], most_ticks)


def _all_in_area_1(results: Results) -> bool:
    return all(event["area"] == 1 for _, event in events(results))


def _frequency(axes: Axes, series: pd.DataFrame) -> None:
    draw.band(axes, series.time, series.frequency_1_min_hz, series.frequency_1_max_hz, "range in area 1", BLUE, 0.4)
    draw.line(axes, series.time, series.frequency_1_hz, "area 1", BLUE)
    draw.line(axes, series.time, series.frequency_2_hz, "area 2", GREY, linewidth=0.8)
    axes.set(title="Frequency", ylabel="Hz")


def system_chart(results: Results) -> Chart:
    """Frequency, the VPP's state and the reserves over the whole run."""
    series = results.table("timeseries", ["time", *_SYSTEM, "tie_mw", "vpp_state"])
    figure, (frequency, state, reserves) = draw.panels([2.1, 0.95, 2.1])
    _frequency(frequency, series)
    draw.line(state, series.time, series.vpp_state, "", INK, np.maximum, drawstyle="steps-post")
    state.set(title="State of the VPP", yticks=range(len(STATES)), yticklabels=STATES, ylim=(-0.3, len(STATES) - 0.7))
    for column, label, colour in (
        ("tie_mw", "export over the tie", GREY),
        ("secondary_mw", "secondary control", GREEN),
        ("balancing_mw", "balancing", RED),
        ("disturbance_mw", "power lost", INK),
    ):
        if column == "tie_mw" or (series[column].any() and (column != "disturbance_mw" or _all_in_area_1(results))):
            draw.line(reserves, series.time, series[column], label, colour)
    reserves.set(title="Reserves of area 1", ylabel="MW")
    _finish([frequency, reserves], results)
    return draw.chart(
        figure, "Frequency, the VPP's state and the reserves. Positive reserve makes up for missing power."
    )


def event_chart(results: Results, at: datetime) -> Chart:
    """The first hour of a disturbance, and its first minute if the rows are short enough to show that."""
    row = row_length(results)
    spans = {"The first minute": timedelta(minutes=1)} if row <= timedelta(seconds=5) else {}
    spans["The recovery"] = max(timedelta(hours=1), 16 * row)
    figure, axes = draw.panels([1.9, 2.4], len(spans), width_ratios=[2, 3][: len(spans)], squeeze=False)
    for (title, span), (frequency, power) in zip(spans.items(), axes.T, strict=True):
        window = [("time", ">=", at - span / 8), ("time", "<=", at + span)]
        series = results.table("timeseries", filters=window)
        _frequency(frequency, series)
        frequency.set(title=title)
        responses = responses_mw(results, series)
        first = title != "The recovery"
        for (name, (asked_mw, mw)), colour in zip(responses.items(), cycle(draw.PALETTE)):
            if first and not asked_mw.any():
                continue
            draw.line(power, series.time, asked_mw, "", colour, linewidth=0.7, linestyle=":", label=None)
            draw.line(power, series.time, mw, draw.short(name), colour)
        if not first:
            largest_mw = max((mw.abs().max() for _, mw in responses.values()), default=np.inf)
            if series.disturbance_mw.abs().max() < 5 * largest_mw:  # or it would flatten the fleets' lines
                draw.line(power, series.time, series.disturbance_mw, "power lost", INK, linewidth=0.8, linestyle="--")
            draw.legend(frequency)
        power.set(ylabel="MW below baseline" if responses else "MW")
        _finish([power], results, 5 if first else 8)
    caption = "The largest disturbance, and what the fleets deliver at the size that they stand for"
    return draw.chart(figure, f"{caption}. Dotted is what is asked of them.")


def fleet_chart(results: Results, name: str) -> Chart:
    """One fleet against its baseline and target, and its comfort."""
    columns = ("power_kw", "baseline_kw", "target_kw", "reserve_kw")
    series = results.table("timeseries", ["time", *(f"{name}.{column}" for column in columns)])
    power, baseline, target, reserve = (series[f"{name}.{column}"] for column in columns)
    comfort = results.comfort[results.comfort.fleet == name]
    figure, grid = draw.panels([2.1, 1.3] if len(comfort) else [1.7], squeeze=False)
    axes = list(grid[:, 0])
    if reserve.any():
        product = Product(results.delivery["product"][results.delivery.fleet == name].iloc[0])
        both_ways = results.scenario["products"][product.key]["symmetric"]
        draw.band(axes[0], series.time, baseline - reserve, baseline + reserve * both_ways, "reserve held", GREY, 0.18)
    draw.line(axes[0], series.time, baseline, "baseline", GREY, linestyle="--")
    if (target != baseline).any():
        draw.line(axes[0], series.time, target, "target", ORANGE, linewidth=2.4)
    draw.line(axes[0], series.time, power, "drawn", BLUE, linewidth=0.9)
    axes[0].set(title="Power", ylabel="kW")
    if len(comfort):
        if comfort.charge.notna().any():
            draw.line(axes[1], comfort.time, 100 * comfort.charge, "mean state of charge", GREEN)
        draw.line(
            axes[1], comfort.time, 100 * comfort.breaches / comfort.devices, "devices outside comfort", RED, np.maximum
        )
        axes[1].set(title="Comfort", ylabel="%")
    _finish(axes, results)
    return draw.chart(figure, f"{name}: the simulated fleet's power against what was planned and asked.")
