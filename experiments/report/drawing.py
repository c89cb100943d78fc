"""What all charts share: their style, a time axis, thinning of long series, and turning a figure into an image."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

# Okabe and Ito's colours, which people with colour-blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY, INK = "#8a8f98", "#1d2430"
PALETTE = (BLUE, GREEN, RED, ORANGE, PURPLE, SKY)
WIDTH_IN = 10.5
_POINTS, _MOST_STEPS = 1440, 300
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,  # a fleet's name is text, whatever it holds
    "svg.fonttype": "path",
    "svg.hashsalt": "gridflock",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "grid.color": "#e8eaee",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


class Chart(NamedTuple):
    """An image for the page, and what it shows."""

    uri: str
    caption: str


@contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's own settings are."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(heights_in: list[float], columns: int = 1, *, shared: bool = True, **options: Any) -> tuple[Figure, Any]:
    """A figure with a grid of axes, in which each column has one time axis if they are `shared`."""
    figure = Figure(figsize=(WIDTH_IN, sum(heights_in) + 0.4), layout="constrained")
    return figure, figure.subplots(
        len(heights_in), columns, sharex="col" if shared else "none", height_ratios=heights_in, **options
    )


def time_axis(axes: Axes, timezone: str, most_ticks: int = 9) -> None:
    """Label the axis with the scenario's wall clock."""
    zone = ZoneInfo(timezone)
    locator = AutoDateLocator(tz=zone, minticks=2, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, tz=zone, show_offset=False)
    formatter.formats[5], formatter.zero_formats[5] = "%H:%M:%S", "%H:%M:%S"
    formatter.formats[2], formatter.zero_formats[2], formatter.zero_formats[3] = "%d %b", "%d %b", "%d %b"
    axes.xaxis.set_major_formatter(formatter)


def _thinned(times: pd.Series, values: Any, how: np.ufunc) -> tuple[Any, Any]:
    starts = np.arange(0, len(times), max(len(times) // _POINTS, 1))
    reduced = how.reduceat(np.asarray(values, dtype=float), starts)
    if how is np.add:
        reduced /= np.diff(starts, append=len(times))
    x = times.iloc[starts].dt.tz_localize(None).to_numpy()
    if len(x) > 1 and len(times) <= _MOST_STEPS and x[1] - x[0] >= np.timedelta64(1, "m"):  # a row holds to the next
        return np.append(x, x[-1] + (x[1] - x[0])).repeat(2)[1:-1], reduced.repeat(2)
    return x, reduced


def line(
    axes: Axes, times: pd.Series, values: Any, name: str, colour: str, how: np.ufunc = np.add, **style: Any
) -> None:
    """Draw a series: thinned to its means (or with `how` to its extremes) if it is long, as steps if it is coarse."""
    style = {"marker": "o" * (len(times) == 1), "label": f" {name}"} | style
    axes.plot(*_thinned(times, values, how), color=colour, **style)


def band(axes: Axes, times: pd.Series, low: Any, high: Any, label: str, colour: str, alpha: float = 0.25) -> None:
    """Shade between two series. Thinning keeps every extreme."""
    (x, lowest), (_, highest) = _thinned(times, low, np.fmin), _thinned(times, high, np.fmax)
    axes.fill_between(x, lowest, highest, label=f" {label}", color=colour, alpha=alpha, lw=0.8)


def legend(axes: Axes) -> None:
    """One row above the axes, where it hides nothing."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, borderaxespad=0, handletextpad=0.2)


def finish(axes: Sequence[Axes], timezone: str, most_ticks: int = 9) -> None:
    """Give each of some panels its legend, and the last its time axis."""
    for one in axes:
        legend(one)
    time_axis(axes[-1], timezone, most_ticks)


def short(name: str, most: int = 24) -> str:
    """A name that fits in a legend."""
    return name if len(name) <= most else f"{name[: most - 1]}…"


@contextmanager
def _own_line_ends() -> Iterator[None]:
    """Importing pandapower gives every renderer round line ends, so a chart would depend on what ran before it."""
    renderer: Any = RendererBase
    found, renderer.new_gc = vars(renderer)["new_gc"], lambda _: GraphicsContextBase()
    try:
        yield
    finally:
        renderer.new_gc = found


def chart(figure: Figure, caption: str) -> Chart:
    """The figure as an SVG image that needs no file."""
    buffer = io.BytesIO()
    with _own_line_ends():
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None}, dpi=150)
    return Chart(f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}", caption)
