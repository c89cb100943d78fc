"""What the studies of markets share."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridflock.engine.parameters import parse_instant
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.study import Study
from gridflock.experiments.synthetic import TYPICAL_EUR_MWH

WINTER = "2024-01-17T00:00:00Z"


def trading_days(days: int, start: str = WINTER, step: str = "15min") -> dict[str, Any]:
    """The tables of some days in which only energy matters, and regulating prices are synthetic."""
    return {
        "time": {"start": start, "duration": f"{days}d", "step": step},
        "frequency": {"model": "none"},
        "markets": {"balancing": {"clearing": "recorded"}},
    }


def repeated_prices(study: Study, days: int, start: str = WINTER, scale: float = 1.0) -> dict[str, Any]:
    """The typical day's prices, every day alike from the day before, as a table for [inputs]."""
    prices, before = scale * np.tile(TYPICAL_EUR_MWH, days + 1), parse_instant(start) - timedelta(days=1)
    return study.record(f"prices-{scale:g}", "price [EUR/MWh]", prices, before, "1h")


def by_hour(results: Results, column: str) -> pd.Series:
    """A column of the time series as hourly means."""
    return results.timeseries.set_index("time")[column].resample("1h").mean()


def plot(axes: Axes, series: pd.Series, name: str, colour: str, **style: Any) -> None:
    """Draw a series whose index is its time."""
    draw.line(axes, series.index.to_series(), series, name, colour, **style)
