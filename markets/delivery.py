"""Judging a fleet's delivery of reserve, from its metered power against its declared baseline."""

import math
from typing import NamedTuple

from gridflock.markets.products import Demand


class Verdict(NamedTuple):
    """One period. Energy is in the unit of the fleet's power, times hours."""

    asked: float  # up and down together
    missing: float
    up: float  # the energy that was asked for in each direction, the second negative
    down: float

    def penalty_eur(self, capacity_eur: float, factor: float) -> float:
        """The factor times the income, for a fleet that delivered nothing of what was asked."""
        return factor * max(capacity_eur, 0.0) * self.missing / self.asked if self.missing else 0.0


class Judge:
    """In each window, what is missing is what was asked less what was delivered that way, less the tolerance."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._held = self._asked = self._delivered = 0.0
        self._sums = [0.0] * len(Verdict._fields)

    def observe(self, demand: Demand, power: float, hours: float) -> None:
        """Take one step."""
        self._held += demand.reserve * hours
        self._asked += demand.activated * hours
        self._delivered += (demand.baseline - demand.ordered - power) * hours
        self._sums[2 + (demand.activated < 0)] += demand.activated * hours

    def close_window(self) -> None:
        """Judge the steps since the last call."""
        asked = abs(self._asked)
        missing = asked - math.copysign(1.0, self._asked) * self._delivered - self.tolerance * self._held
        self._sums[0] += asked
        self._sums[1] += min(max(missing, 0.0), asked)
        self._held = self._asked = self._delivered = 0.0

    def close_period(self) -> Verdict:
        """Sum up the windows since the last call."""
        self.close_window()
        verdict, self._sums = Verdict(*self._sums), [0.0] * len(self._sums)
        return verdict
