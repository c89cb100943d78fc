"""Storage heaters that buy at the lowest cost, and sell what they can shift (Alahäivälä, 2017, sections 3.2.2-3.2.3).

Each meter plans a day when its prices are published, and plans the rest of it again at each period from the level
that it measures. It prices balancing power by solving once more with one period's charging pinned. Those prices go up
as a histogram; a threshold comes down, so that loads are activated cheapest first.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.storage_heater import StorageHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.charging_plan import plan_charging
from gridflock.agents.strategies.priority_list import depth_for
from gridflock.agents.strategy import CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import Demand

PRICE_BINS = 256  # of 1 EUR/MWh; dearer flexibility is not offered
_FULLEST = 0.98
_REPEAT_MS = 10_000  # an unchanged order is sent again this often, for the meters that missed it


class PriceOptimalParameters(Parameters):
    lowest_level: float = parameter(0.05, "Share of the store that plans never go below", low=0.03, high=0.9)
    midnight_level: float = parameter(0.15, "Share of the store that each day begins and ends with", low=0.03, high=0.9)


class Dispatch(NamedTuple):
    """Loads whose price bin is before `depth` deliver their offer, and those at it the fractional part."""

    period: int
    direction: int  # 0 up, 1 down
    depth: float


class _Stores(NamedTuple):
    """The problem of every device, in joules per period."""

    price: FloatArray
    need_k_s: FloatArray  # times a house's loss gives its need
    loss_w_k: FloatArray
    most_j: FloatArray
    capacity_j: FloatArray
    lowest: float
    midnight: float


@kernel
def _solve(stores: _Stores, i: int, first: int, start_j: float, pinned_j: float, bought: FloatArray) -> float:
    """One device's plan from period `first` on, with that period's charging pinned unless `pinned_j` is negative."""
    need = stores.loss_w_k[i] * stores.need_k_s[first:]
    most = np.full(len(need), stores.most_j[i])
    if pinned_j >= 0:
        need[0], most[0] = need[0] - pinned_j, 0.0
    capacity = stores.capacity_j[i]
    low, high, end = stores.lowest * capacity, _FULLEST * capacity, stores.midnight * capacity
    shortfall = plan_charging(stores.price[first:], need, most, start_j, low, high, end, bought)
    bought[0] += max(pinned_j, 0.0)
    return shortfall


@kernel
def _plans(stores: _Stores, first: int, start_j: FloatArray) -> FloatArray:
    bought = np.empty((len(start_j), len(stores.price) - first))
    for i in range(len(start_j)):
        _solve(stores, i, first, start_j[i], -1.0, bought[i])
    return bought


@kernel
def _offers(stores: _Stores, period: int, start_j: FloatArray) -> tuple[FloatArray, IntArray]:
    """Each device's energy up and down in a period, and the bin of what each MWh of it adds to its cost."""
    offered = np.zeros((2, len(start_j)))
    bins = np.zeros((2, len(start_j)), dtype=np.int16)
    price = stores.price[period:]
    free, pinned = np.empty(len(price)), np.empty(len(price))
    for i in range(len(start_j)):
        shortfall = _solve(stores, i, period, start_j[i], -1.0, free)
        room = _FULLEST * stores.capacity_j[i] - start_j[i] + stores.loss_w_k[i] * stores.need_k_s[period]
        for direction, charge in enumerate((0.0, max(min(stores.most_j[i], room), free[0]))):
            change = abs(charge - free[0])
            if change > 1e-3 * stores.most_j[i] and _solve(stores, i, period, start_j[i], charge, pinned) <= shortfall:
                premium = max(np.sum(price * (pinned - free)) / change, 0.0)
                if premium < PRICE_BINS:
                    offered[direction, i], bins[direction, i] = change, int(premium)
    return offered, bins


@kernel
def _deliver(
    direction: int,
    depth: float,
    offered_w: FloatArray,
    bins: IntArray,
    heard: BoolArray,
    planned_w: FloatArray,
    order_w: FloatArray,
) -> None:
    for i in range(len(order_w)):
        if heard[i]:
            change_w = offered_w[direction, i] * min(max(depth - bins[direction, i], 0.0), 1.0)
            order_w[i] = planned_w[i] + (change_w if direction else -change_w)


class _Local(LocalControl):
    device: StorageHeater

    def __init__(self, parameters: PriceOptimalParameters, device: StorageHeater, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._period_s = calendar.period_ms / 1000
        self._prices: dict[int, FloatArray] = {}
        self._offers: dict[int, tuple[FloatArray, IntArray]] = {}
        self._period = -1
        self._planned_w: FloatArray = np.zeros(len(device.order_w))
        self._began_j = self._midnight_j()  # the level at the start of `_period`

    def _midnight_j(self) -> FloatArray:
        return max(self.parameters.midnight_level, self.parameters.lowest_level) * self.device.capacity_j

    def _stores(self, day: int) -> _Stores:
        device, calendar, price = self.device, self.calendar, self._prices[day]
        degrees_k = device.degrees_k(calendar.start_ms(calendar.day_starts[day]), calendar.period_ms, len(price))
        columns = device.loss_w_k, device.rating_w * self._period_s, device.capacity_j
        levels = self.parameters.lowest_level, self.parameters.midnight_level
        return _Stores(price, degrees_k * self._period_s, *columns, *levels)

    def plan(self, day: int, price_eur_mwh: FloatArray) -> FloatArray:
        self._prices[day] = price_eur_mwh.copy()
        if day == 0:  # the run starts in the steady state of this strategy: on the day's plan
            start_ms = self.calendar.clock.start_ms
            period = self.calendar.period_at(start_ms)
            self._begin(period, self._level_j(period))
            self.device.stored_j[:] = self._moved_j(self._began_j, self.calendar.start_ms(period), start_ms)
            self.device.power_w[:] = self._planned_w
        return _plans(self._stores(day), 0, self._midnight_j()).sum(axis=0) / self._period_s

    def _moved_j(self, level_j: FloatArray, begin_ms: int, end_ms: int) -> FloatArray:
        """The level after a part of the running period, at the present orders."""
        device = self.device
        minutes_ms = max((end_ms - begin_ms) // MINUTE_MS, 1) * MINUTE_MS
        gain_w = device.order_w - device.loss_w_k * device.degrees_k(begin_ms, minutes_ms, 1)[0]
        return np.clip(level_j + gain_w * (end_ms - begin_ms) / 1000, 0, device.capacity_j)

    def _level_j(self, period: int, now_ms: int | None = None) -> FloatArray:
        """The level to expect at the start of a period: from the measured one within its day, else from midnight."""
        calendar = self.calendar
        day = calendar.day_of(period)
        first, level_j = calendar.day_starts[day], self._midnight_j()
        if now_ms is not None and self._period >= first:
            level_j = self._moved_j(self.device.stored_j, now_ms, calendar.start_ms(self._period + 1))
            first = self._period + 1
        if first < period:
            stores, skip = self._stores(day), first - calendar.day_starts[day]
            bought_j = _plans(stores, skip, level_j)[:, : period - first].sum(axis=1)
            level_j = level_j + bought_j - stores.loss_w_k * stores.need_k_s[skip : skip + period - first].sum()
        return np.maximum(level_j, 0)

    def _begin(self, period: int, level_j: FloatArray) -> None:
        day = self.calendar.day_of(period)
        self._period, self._began_j = period, level_j
        self._planned_w = (
            _plans(self._stores(day), period - self.calendar.day_starts[day], level_j)[:, 0] / self._period_s
        )
        self.device.order_w[:] = self._planned_w
        self._offers = {later: offer for later, offer in self._offers.items() if later >= period}
        self._prices = {later: price for later, price in self._prices.items() if later >= day}

    def control(self, now: Moment, mains: Mains | None = None) -> None:
        period = self.calendar.period_at(now.time_ms)
        if period > self._period:
            self._begin(period, self.device.stored_j.copy())

    def offer(self, now: Moment, period: int) -> IntArray:
        self.control(now)
        day = self.calendar.day_of(period)
        now_ms = max(now.time_ms, self.calendar.clock.start_ms)
        level_j = self._began_j if period == self._period else self._level_j(period, now_ms)
        offered_j, bins = _offers(self._stores(day), period - self.calendar.day_starts[day], level_j)
        offered_w = np.floor(offered_j / self._period_s)
        self._offers[period] = offered_w, bins
        return np.array([np.bincount(bins[k], offered_w[k], PRICE_BINS) for k in range(2)]).astype(np.int64)

    def receive(self, now: Moment, content: Dispatch, heard: BoolArray) -> None:
        self.control(now)
        if content.period == self._period:
            offered_w, bins = self._offers[content.period]
            _deliver(content.direction, content.depth, offered_w, bins, heard, self._planned_w, self.device.order_w)


class _Central(CentralControl):
    def __init__(self, parameters: PriceOptimalParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._offers_kw: dict[int, FloatArray] = {}
        self._sent = (-1, 0.0)

    def bids(self, period: int, offer: Any) -> tuple[Bids, Bids]:
        offer_kw = self._offers_kw[period] = offer / 1000
        premium = np.arange(1.0, PRICE_BINS + 1)
        return Bids(premium, offer_kw[0]), Bids(premium, offer_kw[1])

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Dispatch | None:
        period = self.calendar.period_at(now.time_ms)
        self._offers_kw.pop(period - 1, None)
        if period != self._sent[0] and not demand.ordered:
            return None
        if (period, demand.ordered) == self._sent and not now.begins(_REPEAT_MS):
            return None
        self._sent = period, demand.ordered
        direction = int(demand.ordered < 0)
        return Dispatch(period, direction, depth_for(self._offers_kw[period][direction], abs(demand.ordered)))


@register
class PriceOptimal(Strategy):
    """Storage heaters charge in the cheapest periods, and offer to shift that in the balancing market."""

    name = "price-optimal"
    suits = (StorageHeater,)
    Parameters = PriceOptimalParameters
    Local = _Local
    Central = _Central
