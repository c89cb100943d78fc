"""What a strategy may count on in any load or store whose power it can order."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gridflock.agents.device import Cohort, Device
from gridflock.engine.arrays import FloatArray


class Corridor(NamedTuple):
    """What each device can do in adjoining intervals: a row per device, a column per interval.

    Energy is what it draws from the first interval's start to each one's end. Some path keeps all four bounds.
    """

    least_w: FloatArray
    most_w: FloatArray
    least_j: FloatArray
    most_j: FloatArray


class Steerable(Device):
    """A strategy steers these through `order_w`; NaN leaves a device to its own control.

    A device follows an order as far as its own limits allow, and its owner's comfort or deadline comes first.
    """

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.order_w = np.full(len(cohort), math.nan)
        self.stopped = np.zeros(len(cohort), dtype=bool)  # without supply: it draws nothing, whatever comes first

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """Its room from now on, as far as it can be foreseen."""
        raise NotImplementedError


class Shiftable(Steerable):
    """A load that needs about the same energy by every path in its corridor, unlike a battery with its losses."""

    sooner_is_better: ClassVar[bool] = False  # at equal prices; whatever leaks is better filled late

    def order_mean(self, mean_w: FloatArray, length_ms: int) -> None:
        """Set `order_w` so as to draw this mean power in the coming interval."""
        self.order_w[:] = mean_w
