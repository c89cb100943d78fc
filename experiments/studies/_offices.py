"""The six offices of Vrettos (2016), section 9.7, in an assumed winter week at one price of energy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.arrays import FloatArray
from gridflock.experiments import folder
from gridflock.experiments.results import Results
from gridflock.experiments.study import Study

MONDAY = "2024-01-15T00:00:00Z"
PRICE_EUR_MWH = 146.6  # the source's, in francs
OFFICES = 6
_HOURS = 10 * 24  # of the records, from the day before


class Pool:
    """Runs the offices in a market that closes an hour before each day, and pays a given price for capacity."""

    def __init__(self, study: Study) -> None:
        self._study, self._before = study, pd.Timestamp(MONDAY) - pd.Timedelta(days=1)
        hour = (np.arange(_HOURS) + 0.5) % 24
        weather = {
            "time": pd.date_range(self._before.tz_localize(None), periods=_HOURS, freq="1h"),
            "temperature [°C]": 1 - 3 * np.cos(2 * np.pi * (hour - 3) / 24),
            "irradiance [W/m2]": 200 * np.sin(np.pi * (hour - 8) / 8) * ((hour > 8) & (hour < 16)),
        }
        path = study.folder / "inputs" / "weather.csv"
        folder.write_text(path, pd.DataFrame(weather).to_csv(index=False, float_format="%.3f"))
        self._inputs = {"weather": {"path": str(path), "timezone": "UTC"}, "day_ahead_price": self._flat("MWh", 1.0)}

    def _flat(self, unit: str, ratio: float) -> dict[str, Any]:
        label, values = f"price-{unit.replace('/', '-')}-{ratio:g}", np.full(_HOURS, ratio * PRICE_EUR_MWH)
        return self._study.record(label, f"price [EUR/{unit}]", values, self._before.to_pydatetime(), "1h")

    def run(
        self, label: str, duration: str, office: Mapping[str, Any] = {}, tables: Mapping[str, Any] = {}, **keys: Any
    ) -> Results:
        """`keys` are the strategy's, and `tables` overrides the scenario's dotted keys."""
        ratio, soon = keys.setdefault("price_ratio", 1.1), {"gate": "15min"}
        fleet = {"device": "office", "strategy": "reserve-hierarchy", "office": office, "reserve-hierarchy": keys}
        scenario = {
            "time": {"start": MONDAY, "duration": duration, "step": "15min"},
            "frequency": {"model": "none"},
            "households": {"count": OFFICES, "base_load_kw": 0},
            "fleets": {"offices": fleet},
            "forecasts": {"perfect_foresight": True},
            "markets": {
                "day_ahead": {"gate": "1h", "results_after": "0s"},
                "intraday": soon,
                "balancing": soon | {"clearing": "recorded"},
                "afrr": {"gate": "1h", "minimum_mw": 0},
            },
            "aggregators": {"aggregator": {"reserve_bid_eur_mw_h": 0}},
            "inputs": self._inputs | {"afrr_price": self._flat("MW/h", ratio)},
            "output": {"sample": list(range(OFFICES))},
        }
        return self._study.run(label, scenario, tables)

    def bid_kw(self, label: str, office: Mapping[str, Any] = {}, **keys: Any) -> tuple[float, float]:
        """Monday's mean reserve, up and down."""
        metrics = self.run(label, "15min", office, **keys).metrics
        return metrics["offices.offer_up_kw"], metrics["offices.offer_down_kw"]


def rooms_c(results: Results) -> pd.DataFrame:
    """Each room at the end of each step."""
    rooms = results.devices.pivot_table(index="time", columns="household", values="temperature_c")
    return rooms.set_axis(rooms.index + (rooms.index[1] - rooms.index[0]))


def outside_band_k(results: Results) -> FloatArray:
    """How far each room (a column) is outside its band at the end of each step; negative if it is inside."""
    rooms, office = rooms_c(results), results.scenario["fleets"]["offices"]["office"]
    times, (first, last) = pd.DatetimeIndex(rooms.index), office["working_hours"]
    hours = np.asarray(times.hour + times.minute / 60)
    working = (np.asarray(times.weekday) < office["working_days"]) & (hours >= first) & (hours <= last)
    low_c, high_c = np.where(working[:, None], office["comfort_c"], office["setback_c"]).T[:, :, None]
    return np.maximum(low_c - rooms.to_numpy(), rooms.to_numpy() - high_c)


def stepping(values: FloatArray, step_s: float) -> dict[str, Any]:
    """The table of a test signal that holds each value for a step."""
    points = [[(k + edge) * step_s, value] for k, value in enumerate(values.tolist()) for edge in (0, 1)]
    return {"kind": "regulation", "points": points}
