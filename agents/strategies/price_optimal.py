"""Heating at the lowest cost, and selling what it can shift (Alahäivälä, 2017, sections 3.2.2 and 3.2.3).

Each meter plans over a rolling horizon. At a period's balancing gate, storage and space heaters commit to their plan
for it, and price a change up and down. Those prices go up as a histogram, and a threshold comes down, so that loads are
activated cheapest first however many there are. Each is paid its own cost for the energy that it was told to shift.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.desk import Desk
from gridflock.agents.metering import total_milliwatts
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater, depth_for
from gridflock.agents.strategies.planning.planner import PlanningParameters
from gridflock.agents.strategies.planning.rolling import PLANNERS, REACH_EUR_MWH, RollingControl, planning_problems
from gridflock.agents.strategy import CentralControl, Feedback, Fleet, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.parameters import parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import Demand


class PriceOptimalParameters(PlanningParameters):
    balancing: bool = parameter(True, "Whether storage and space heaters bid into the balancing market")


class Dispatch(NamedTuple):
    """Loads whose place in the merit order is before `depth` deliver their offer, and those at it a part."""

    period: int
    direction: int  # 0 up, 1 down
    depth: float


class Left(NamedTuple):
    """The answer in an emergency: the watts of the running period's bids that could still be called on."""

    up_w: int
    down_w: int

    def record(self, desk: Desk) -> None:
        desk.record("left_up_kw", self.up_w / 1000)
        desk.record("left_down_kw", self.down_w / 1000)


class _Offer(NamedTuple):
    """Each device's plan for a period; and in two rows, up and down, the watts that it offers and their price bin."""

    free_w: FloatArray
    change_w: FloatArray
    bins: IntArray


@kernel
def _accrue(hours: float, bins: IntArray, planned_w: FloatArray, ordered_w: FloatArray, owed_eur: FloatArray) -> None:
    for i in range(len(owed_eur)):
        more_w = ordered_w[i] - planned_w[i]
        owed_eur[i] += abs(more_w) * ((bins[1, i] if more_w > 0 else bins[0, i]) + 0.5) * (hours / 1e6)


@kernel
def _deliver(
    direction: int,
    depth: float,
    change_w: FloatArray,
    bins: IntArray,
    heard: BoolArray,
    planned_w: FloatArray,
    ordered_w: FloatArray,
) -> None:
    for i in range(len(ordered_w)):
        if heard[i]:
            shift_w = change_w[direction, i] * min(max(depth - bins[direction, i], 0.0), 1.0)
            ordered_w[i] = planned_w[i] + (shift_w if direction else -shift_w)


class _Local(RollingControl):
    def __init__(self, parameters: PriceOptimalParameters, device: Any, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._offers: dict[int, _Offer] = {}
        self._owed_eur = np.zeros(len(self.planned_w))
        self._ordered_ms: int | None = None  # when the running period's last order came

    def committed_w(self, period: int) -> FloatArray | None:
        return self._offers[period].free_w if period in self._offers else None

    def _count_until(self, time_ms: int) -> None:
        if self._ordered_ms is not None:
            hours, bins = (time_ms - self._ordered_ms) / HOUR_MS, self._offers[self.period].bins
            _accrue(hours, bins, self.planned_w, self.ordered_w, self._owed_eur)
        self._ordered_ms = time_ms

    def close(self, now: Moment, period: int) -> None:
        if self._ordered_ms is not None:
            self._count_until(now.time_ms + now.step_ms)
            self.panel.reward("regulation", self._owed_eur)
            self._owed_eur[:], self._ordered_ms = 0.0, None
        self._offers.pop(period, None)

    def offer(self, now: Moment, period: int) -> tuple[int, IntArray] | Left | None:
        """The planned milliwatts, and the watts up and down in bins of 1 EUR/MWh."""
        if not (self.parameters.balancing and self.planner.offers):
            return None
        if period in self._offers:
            self.control(now)
            shifted_w = np.maximum([self.planned_w - self.ordered_w, self.ordered_w - self.planned_w], 0)
            return Left(*map(int, np.sum(self._offers[period].change_w - shifted_w, axis=1, dtype=float)))
        free_w, options = self.flexibility(now, period)
        change_w = np.array([option.change_w for option in options], dtype=np.float32)
        bins = np.array([option.premium_eur_mwh for option in options]).astype(np.uint8)
        self._offers[period] = _Offer(free_w, change_w, bins)
        histograms = [np.bincount(bins[side], change_w[side], REACH_EUR_MWH) for side in range(2)]
        return total_milliwatts(free_w), np.array(histograms).astype(np.int64)

    def receive(self, now: Moment, content: Dispatch, heard: BoolArray) -> None:
        self.control(now)
        if content.period == self.period:
            self._count_until(now.time_ms)
            _, change_w, bins = self._offers[self.period]
            _deliver(content.direction, content.depth, change_w, bins, heard, self.planned_w, self.ordered_w)
            self.planner.follow(self.ordered_w)


class _Central(CentralControl):
    def __init__(self, parameters: PriceOptimalParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._offers_kw: dict[int, FloatArray] = {}
        self._repeater, self._called = Repeater(), -1

    def bids(self, period: int, offer: Any) -> tuple[Bids, Bids] | None:
        if isinstance(offer, Left):
            offer.record(self.desk)
            return None
        self.desk.declare(period, offer[0] / 1e6)
        offer_kw = self._offers_kw[period] = offer[1] / 1000
        premium = np.arange(1.0, REACH_EUR_MWH + 1)
        return Bids(premium, offer_kw[0]), Bids(premium, offer_kw[1])

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Dispatch | None:
        period = self.calendar.period_at(now.time_ms)
        self._offers_kw.pop(period - 1, None)
        if period != self._called and not demand.ordered:
            return None
        self._called, direction = period, int(demand.ordered < 0)
        depth = depth_for(self._offers_kw[period][direction], abs(demand.ordered))
        return self._repeater.due(now, Dispatch(period, direction, depth))


@register
class PriceOptimal(Strategy):
    """Heating, micro-CHP and cars run at the lowest cost; storage and space heaters also sell balancing power."""

    name = "price-optimal"
    suits = tuple(PLANNERS)
    Parameters = PriceOptimalParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        return planning_problems(fleet, period_ms)
