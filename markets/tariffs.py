"""What households pay for energy. All values are assumed."""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS
from gridflock.engine.parameters import Parameters, parameter
from gridflock.markets.calendar import Calendar

KINDS = ("flat", "time-of-use", "spot")


class Tariff(Parameters):
    """Retail prices. With this table each household gets a bill under every kind, and pays and plans by one."""

    kind: Literal["flat", "time-of-use", "spot"] = parameter("spot", "The one that households pay and plan by")
    flat_eur_mwh: float = parameter(105.0, "The flat price", unit="EUR/MWh")
    peak_eur_mwh: float = parameter(120.0, "The time-of-use price in the peak hours", unit="EUR/MWh")
    off_peak_eur_mwh: float = parameter(80.0, "The time-of-use price in the other hours", unit="EUR/MWh")
    peak_from_hour: float = parameter(7.0, "When the peak hours begin, by the local clock", unit="h", low=0, high=24)
    peak_until_hour: float = parameter(22.0, "When they end", unit="h", low=0, high=24)
    margin_eur_mwh: float = parameter(
        5.0, "Added to the day-ahead price in the spot tariff, and taken off it for exports", unit="EUR/MWh", low=0
    )
    network_eur_mwh: float = parameter(
        0.0, "Network fee and taxes on imports, which the aggregator passes on", unit="EUR/MWh", low=0
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.peak_from_hour > self.peak_until_hour:
            raise ValueError("peak_from_hour must not be after peak_until_hour; for a dear night, swap the two prices")
        return self


class Retail(NamedTuple):
    """A household's prices in some periods."""

    buy_eur_mwh: FloatArray
    sell_eur_mwh: FloatArray


def retail_prices(
    tariff: Tariff | None, spot_eur_mwh: FloatArray, hours: FloatArray, period_h: float, kind: str = ""
) -> Retail:
    """For periods that begin at these hours, under the tariff's kind or another. Without one, the day-ahead price."""
    if tariff is None:
        return Retail(spot_eur_mwh, spot_eur_mwh.copy())
    peak = np.diff(np.clip([hours, hours + period_h], tariff.peak_from_hour, tariff.peak_until_hour), axis=0)[0]
    energy = {
        "flat": np.full(len(hours), tariff.flat_eur_mwh),
        "time-of-use": tariff.off_peak_eur_mwh
        + (tariff.peak_eur_mwh - tariff.off_peak_eur_mwh) * np.round(peak / period_h, 9),
        "spot": spot_eur_mwh + tariff.margin_eur_mwh,
    }[kind or tariff.kind]
    return Retail(energy + tariff.network_eur_mwh, spot_eur_mwh - tariff.margin_eur_mwh)


class Board:
    """A value per period, as far as it is known. Any other period is expected to be like the one 24 hours before."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.day = DAY_MS // calendar.period_ms
        self._values = np.zeros(calendar.periods + 2 * self.day)  # from a day before the first period
        self.known_until = 0

    def enter(self, first: int, values: FloatArray) -> None:
        """Take values from a period on, which may lie up to a day before the first."""
        self._values[first + self.day : first + self.day + len(values)] = values
        self.known_until = max(self.known_until, first + len(values))

    def _sources(self, first: int, count: int) -> IntArray:
        periods = np.arange(first, first + count)
        return periods + self.day * np.minimum((self.known_until - 1 - periods) // self.day, 0)

    def between(self, first: int, count: int) -> FloatArray:
        """The values of adjoining periods."""
        return self._values[self._sources(first, count) + self.day]

    def retail(self, tariff: Tariff | None, first: int, count: int, kind: str = "") -> Retail:
        """What a household pays and gets in those periods, if the values are day-ahead prices."""
        calendar, spot = self.calendar, self.between(first, count)
        hours = spot[:0] if tariff is None else calendar.clock.hours(calendar.starts_ms(first, count))
        return retail_prices(tariff, spot, hours, calendar.period_h, kind)
