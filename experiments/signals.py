"""A test signal in place of the frequency, the TSO's regulation signal, or its orders of balancing power."""

from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from gridflock.engine.clock import Clock
from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.series import Series

_RANGES = {"frequency": (45.0, 55.0), "regulation": (-1.0, 1.0), "balancing": (-1e9, 1e9)}


class Signal(Parameters):
    """A test signal of straight lines. With this table, the balancing market activates nothing."""

    kind: Literal["frequency", "regulation", "balancing"] = parameter(
        ...,
        "The frequency in Hz; the TSO's signal from -1 to 1; or the kW less that `fleet` is ordered to draw, unpaid",
    )
    points: list[list[float]] = parameter(
        ..., "Pairs of seconds from the start and a value; a time that comes twice makes a step, and the ends hold"
    )
    fleet: str | None = parameter(None, "The fleet that gets orders of balancing power")

    @model_validator(mode="after")
    def _drawable(self) -> Self:
        if not self.points or any(len(point) != 2 for point in self.points):
            raise ValueError("points must be one or more pairs of [seconds, value]")
        if any(first[0] > second[0] for first, second in pairwise(self.points)):
            raise ValueError("points must be in the order of time")
        low, high = _RANGES[self.kind]
        if any(not low <= value <= high for _, value in self.points):
            raise ValueError(f"the values of a {self.kind} signal must lie from {low:g} to {high:g}")
        if (self.fleet is None) == (self.kind == "balancing"):
            raise ValueError('a signal of kind "balancing" needs a fleet, and no other takes one')
        return self

    def series(self, clock: Clock, offset: float = 0.0) -> Series:
        """Its value at the start of each step, less an offset."""
        times_s, values = np.transpose(self.points)
        # Each point counts from a moment earlier, so that a step of the signal falls in the step that begins with it.
        times_ms = 1000 * times_s - 1e-4 * np.arange(len(times_s), 0, -1) / len(times_s)
        sampled = np.interp(np.arange(clock.ticks) * clock.step_ms, times_ms, values)
        return Series(clock.start_ms, clock.step_ms, np.round(sampled - offset, 6))
