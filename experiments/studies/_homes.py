"""What the studies of single homes share: a house, its weather and its uncontrolled load.

Vrettos (2016), chapters 2 and 3, prints neither its weather nor its load, so these are smooth stand-ins for a Swiss
site. With d the day of the year from 0, h the hour and s = cos(2 pi (d - 15) / 365):

    T_a = 9.5 - 9 s - 4 cos(2 pi (h - 3) / 24)        G = (450 - 280 s) max(0, sin(pi (h - 5.5) / 12))
"""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.arrays import FloatArray
from gridflock.experiments import folder as files
from gridflock.experiments.study import Study

NEW_YEAR = datetime(2018, 1, 1, tzinfo=UTC)  # a Monday, in a year of 365 days
HOUSE = {"floor_m2": 100, "loss_w_m2_k": 0.7, "start_c": 22.0}  # the parameters of chapter 2's `heat-pump`
LOAD_KW = np.repeat([0.18, 0.5, 0.18], [18, 5, 1])  # in each hour
_MARGIN_DAYS = 3  # which forecasts look at


def weather(days: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The air's temperature, and the irradiance on the panels in W/m², at times in days since the new year."""
    winter, hours = np.cos(2 * np.pi * (np.floor(days) - 15) / 365), days % 1 * 24
    air_c = 9.5 - 9 * winter - 4 * np.cos(2 * np.pi * (hours - 3) / 24)
    return air_c, (450 - 280 * winter) * np.maximum(np.sin(np.pi * (hours - 5.5) / 12), 0)


def stand_in(study: Study, first_day: int, days: int, step: str = "5min") -> dict[str, Any]:
    """The tables [time], [frequency] and [inputs] for some days of the stand-in year."""
    start, path = NEW_YEAR + timedelta(days=first_day), study.folder / "inputs" / f"weather-{first_day}-{days}.csv"
    quarters = np.arange(96 * (first_day - _MARGIN_DAYS), 96 * (first_day + days + _MARGIN_DAYS))
    air_c, sun_w_m2 = weather((quarters + 0.5) / 96)
    stamps = (np.datetime64(NEW_YEAR.date()) + quarters * np.timedelta64(15, "m")).astype("datetime64[s]").astype(str)
    columns = {"time": stamps, "temperature [°C]": air_c.round(3), "irradiance [W/m2]": sun_w_m2.round(2)}
    files.write_text(path, pd.DataFrame(columns).to_csv(index=False))
    return {
        "time": {"start": start.isoformat(), "duration": f"{days}d", "step": step},
        "frequency": {"model": "none"},
        "inputs": {
            "weather": {"path": str(path), "timezone": "UTC"},
            "base_load": study.record("base-load", "power [kW]", np.tile(np.repeat(LOAD_KW, 4), 2), NEW_YEAR, "15min"),
        },
    }
