"""What central halves share that broadcast a standing order over links that may lose it."""

from typing import Any

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import Moment

_REPEAT_MS = 10_000


class Repeater:
    """Sends an order when it changes, and again now and then for the meters that missed it."""

    def __init__(self) -> None:
        self.sent: Any = None

    def due(self, now: Moment, order: Any) -> Any:
        """The order if it is to be sent in this tick, or else None."""
        changed, self.sent = order != self.sent, order
        return order if changed or now.begins(_REPEAT_MS) else None


def depth_for(histogram: FloatArray, need: float) -> float:
    """How many bins, with a fraction of the last, add up to the need; all of them if they fall short."""
    reached = np.cumsum(histogram)
    last = int(np.searchsorted(reached, need))
    if need <= 0 or last == len(histogram):
        return float(last)
    return last + 1 - float(reached[last] - need) / float(histogram[last])
