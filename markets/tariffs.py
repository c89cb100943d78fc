"""What households pay for energy. All values are assumed."""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS
from gridflock.engine.parameters import Duration, Parameters, Period, parameter, to_ms
from gridflock.markets.calendar import Calendar

KINDS = ("flat", "time-of-use", "spot")
_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FIRST_WEEKDAY = _WEEK.index("thu")  # of 1970


class PriceChange(Parameters):
    """A passing change of the price of imported energy, under every kind of tariff. Changes apply in their order."""

    at: Duration = parameter(..., "When it begins, from the start of the run")
    lasts: Period = parameter("1h", "How long it lasts")
    factor: float = parameter(1.0, "Multiplies the price, without the network fee", low=-1000, high=1000)
    added_eur_mwh: float = parameter(0.0, "Added after that", unit="EUR/MWh", low=-1e5, high=1e5)
    notice: Duration = parameter("24h", 'How long before it begins the meters are told; "0s" leaves it unannounced')

    @model_validator(mode="after")
    def _changes(self) -> Self:
        if self.factor == 1 and not self.added_eur_mwh:
            raise ValueError("this changes nothing; set factor or added_eur_mwh")
        return self


class Notice(NamedTuple):
    """A change of price as a meter learns of it."""

    start_ms: int
    end_ms: int
    factor: float
    added_eur_mwh: float


class Tariff(Parameters):
    """Retail prices. With this table each household gets a bill under every kind, and pays and plans by one."""

    kind: Literal["flat", "time-of-use", "spot"] = parameter("spot", "The one that households pay and plan by")
    flat_eur_mwh: float = parameter(105.0, "The flat price", unit="EUR/MWh")
    peak_eur_mwh: float = parameter(120.0, "The time-of-use price in the peak hours", unit="EUR/MWh")
    off_peak_eur_mwh: float = parameter(80.0, "The time-of-use price in the other hours", unit="EUR/MWh")
    peak_from_hour: float = parameter(7.0, "When the peak hours begin, by the local clock", unit="h", low=0, high=24)
    peak_until_hour: float = parameter(22.0, "When they end", unit="h", low=0, high=24)
    off_peak_days: list[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]] = parameter(
        [], 'Days without peak hours, such as ["sat", "sun"]'
    )
    margin_eur_mwh: float = parameter(
        5.0, "Added to the day-ahead price in the spot tariff, and taken off it for exports", unit="EUR/MWh", low=0
    )
    export_eur_mwh: float | None = parameter(
        None, "A fixed price for exports; left out, the day-ahead price less the margin", unit="EUR/MWh"
    )
    network_eur_mwh: float = parameter(
        0.0, "Network fee and taxes on imports, which the aggregator passes on", unit="EUR/MWh", low=0
    )
    netting: Literal["period", "step"] = parameter(
        "period", "Over what time a meter sets exports against imports: a market period, or a step of the run"
    )
    changes: list[PriceChange] = parameter([], "")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.peak_from_hour > self.peak_until_hour:
            raise ValueError("peak_from_hour must not be after peak_until_hour; for a dear night, swap the two prices")
        return self


def notices(tariff: Tariff | None, calendar: Calendar, opening_ms: int) -> list[tuple[int, int, Notice]]:
    """The tick in which each change is made known, its number, and what is said; the latest comes first."""
    due = []
    for number, change in enumerate(tariff.changes if tariff else ()):
        start_ms = calendar.clock.start_ms + to_ms(change.at)
        notice = Notice(start_ms, start_ms + to_ms(change.lasts), change.factor, change.added_eur_mwh)
        due.append((max(calendar.last_tick_before(start_ms - to_ms(change.notice)), opening_ms), number, notice))
    return sorted(due, reverse=True)


class Retail(NamedTuple):
    """A household's prices in some periods."""

    buy_eur_mwh: FloatArray
    sell_eur_mwh: FloatArray


def _peak_shares(tariff: Tariff, local_ms: IntArray, period_h: float) -> FloatArray:
    """How much of each period lies in the peak hours."""
    hours = local_ms % DAY_MS / HOUR_MS
    peak_h = np.minimum(hours + period_h, tariff.peak_until_hour) - np.maximum(hours, tariff.peak_from_hour)
    has_peak = np.array([day not in tariff.off_peak_days for day in _WEEK])
    return np.round(np.maximum(peak_h, 0) / period_h, 9) * has_peak[(local_ms // DAY_MS + _FIRST_WEEKDAY) % 7]


class Board:
    """A value per period, as far as it is known. Any other period is expected to be like the one 24 hours before."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.day = DAY_MS // calendar.period_ms
        self._values = np.zeros(calendar.periods + 2 * self.day)  # from a day before the first period
        self.known_until = 0
        self.notices: dict[int, Notice] = {}  # the changes of the retail price that are known, by their number
        self._ahead: dict[str, list[list[float]]] = {}  # under each kind, the prices of a day of periods
        self._ahead_for = 0, 0  # the first of those periods, and how many notices they hold

    def enter(self, first: int, values: FloatArray) -> None:
        """Take values from a period on, which may lie up to a day before the first."""
        self._values[first + self.day : first + self.day + len(values)] = values
        self.known_until = max(self.known_until, first + len(values))
        self._ahead = {}

    def _sources(self, first: int, count: int) -> IntArray:
        periods = np.arange(first, first + count)
        return periods + self.day * np.minimum((self.known_until - 1 - periods) // self.day, 0)

    def between(self, first: int, count: int) -> FloatArray:
        """The values of adjoining periods."""
        return self._values[self._sources(first, count) + self.day]

    def retail(self, tariff: Tariff | None, first: int, count: int, kind: str = "") -> Retail:
        """What a household pays and gets in those periods, if the values are day-ahead prices.

        That is under the tariff's kind or another, and without a tariff the day-ahead price. Of the tariff's changes
        only those count that are in `notices`, each for its share of a period.
        """
        calendar, spot = self.calendar, self.between(first, count)
        if tariff is None:
            return Retail(spot, spot.copy())
        starts_ms, kind = calendar.starts_ms(first, count), kind or tariff.kind
        if kind == "time-of-use":
            peak = _peak_shares(tariff, calendar.clock.local_ms(starts_ms), calendar.period_h)
            energy = tariff.off_peak_eur_mwh + (tariff.peak_eur_mwh - tariff.off_peak_eur_mwh) * peak
        else:
            energy = np.full(count, tariff.flat_eur_mwh) if kind == "flat" else spot + tariff.margin_eur_mwh
        for _, notice in sorted(self.notices.items()):
            if notice.end_ms > calendar.start_ms(first):
                within_ms = np.minimum(starts_ms + calendar.period_ms, notice.end_ms) - starts_ms.clip(notice.start_ms)
                share = np.maximum(within_ms, 0) / calendar.period_ms
                energy = energy + share * ((notice.factor - 1) * energy + notice.added_eur_mwh)
        sell = spot - tariff.margin_eur_mwh if tariff.export_eur_mwh is None else np.full(count, tariff.export_eur_mwh)
        return Retail(energy + tariff.network_eur_mwh, sell)

    def retail_in(self, tariff: Tariff | None, period: int, kind: str = "") -> list[float]:
        """The same two prices of one period, for a meter that asks in every period under one tariff."""
        first, notices = self._ahead_for
        if notices != len(self.notices) or not first <= period < first + self.day:
            first, self._ahead, self._ahead_for = period, {}, (period, len(self.notices))
        if kind not in self._ahead:
            self._ahead[kind] = np.transpose(self.retail(tariff, first, self.day, kind)).tolist()
        return self._ahead[kind][period - first]
