"""Reserve products, and what a fleet has promised under them."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import MINUTE_MS
from gridflock.engine.series import Series
from gridflock.markets.calendar import Calendar

FCR_FULL_HZ = 0.2  # the deviation at which FCR is fully activated


class Product(Enum):
    """Symmetric capacity that is sold a day ahead. Its auction's rules are the table of its name in [markets]."""

    FCR = "fcr"  # follows the frequency; its energy stays in the provider's imbalance
    AFRR = "afrr"  # follows the TSO's signal; its energy is paid for

    def activation(self, deviation_hz: float, regulation: float) -> float:
        """The share of the capacity that is asked for, from -1 to 1."""
        return min(max(-deviation_hz / FCR_FULL_HZ, -1.0), 1.0) if self is FCR else regulation


FCR, AFRR = Product.FCR, Product.AFRR


class Ramp(NamedTuple):
    """Power that moves along a straight line and then stays."""

    start_ms: int = 0
    length_ms: int = 1
    first: float = 0.0
    last: float = 0.0

    def at(self, time_ms: float) -> float:
        """The power at an instant from the start on."""
        return self.first + (self.last - self.first) * min((time_ms - self.start_ms) / self.length_ms, 1.0)


class Demand(NamedTuple):
    """What is asked of a fleet in one step."""

    baseline: float  # its declared consumption
    reserve: float  # the capacity that it holds, up and down
    activated: float  # the part of that which is called on; positive is less consumption
    ordered: float  # accepted balancing power; positive is less consumption

    @property
    def target(self) -> float:
        """What it should consume."""
        return self.baseline - self.activated - self.ordered


class Commitment:
    """A fleet's declared baseline, held reserve and balancing order, in one unit of power."""

    def __init__(self, calendar: Calendar, product: Product | None) -> None:
        self.calendar = calendar
        self.product = product
        self.baseline = np.zeros(calendar.periods * calendar.period_minutes)
        self.reserve = np.zeros(calendar.periods)
        self.order = Ramp()
        self._until_ms = 0
        self._standing = (0.0, 0.0)

    def declare(self, day: int, baseline_by_minute: FloatArray) -> None:
        """Set a day's baseline."""
        first = self.calendar.day_starts[day] * self.calendar.period_minutes
        self.baseline[first : first + len(baseline_by_minute)] = baseline_by_minute

    def hold(self, day: int, reserve_by_period: FloatArray) -> None:
        """Set a day's reserve."""
        first = self.calendar.day_starts[day]
        self.reserve[first : first + len(reserve_by_period)] = reserve_by_period

    def mean_baseline(self, time_ms: int, length_ms: int) -> float:
        """The baseline over an interval."""
        return Series(self.calendar.origin_ms, MINUTE_MS, self.baseline).mean(time_ms, length_ms)

    def demand(self, time_ms: int, step_ms: int, deviation_hz: float, regulation: float) -> Demand:
        """What is asked in the step that begins at `time_ms`. Steps must come in order."""
        if time_ms >= self._until_ms:
            self._until_ms = time_ms - time_ms % MINUTE_MS + MINUTE_MS
            self._standing = self.mean_baseline(time_ms, step_ms), float(self.reserve[self.calendar.period_at(time_ms)])
        baseline, reserve = self._standing
        activated = reserve * self.product.activation(deviation_hz, regulation) if self.product and reserve else 0.0
        order = self.order
        return Demand(
            baseline, reserve, activated, order.at(time_ms + step_ms / 2) if order.first or order.last else 0.0
        )
