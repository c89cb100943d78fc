"""Under-frequency relays, on feeders and in appliances, and the plans that set their thresholds (Koch, 2012, ch. 8).

A relay that reads its threshold or less throughout the detection time issues a trip. Nothing cancels that, and it takes
effect after the trip time. The relay then stays open until it is released.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.parameters import Duration, Parameters, parameter, to_ms
from gridflock.grid.frequency import NOMINAL_HZ

_NONE = np.zeros(0, dtype=np.int64)
_NONE.flags.writeable = False
_ROUNDING_HZ = 1e-9  # a frequency that is written as the threshold has reached it


class Timing(Parameters):
    """What feeder relays and those of appliances have in common. The source has no reconnection; ours is assumed."""

    detect: Duration = parameter("100ms", "How long the frequency must stay at or below a threshold")
    trip: Duration = parameter("100ms", "From then until the load is off")
    release_hz: float = parameter(49.8, "Frequency that counts as recovered", unit="Hz", low=45, high=50)
    calm: Duration = parameter("5min", "How long it must stay recovered before the load is released")
    reconnect_over: Duration = parameter("10min", "Each released relay closes after a random delay of up to this")

    def too_coarse(self, step_ms: int) -> bool:
        """Whether steps of this length are longer than both delays together, and so hide them."""
        return 0 < to_ms(self.detect + self.trip) < step_ms


class RelaySettings(Timing):
    """Under-frequency relays that open whole feeders, with their load and generation. Without this table, none."""

    trip: Duration = parameter("50ms", "From then until the feeder is open")
    thresholds_hz: list[Annotated[float, Field(ge=45, lt=50)]] = parameter(
        [49.0, 48.7, 48.4, 48.1], "The frequency of each stage, falling", unit="Hz"
    )
    shares: list[Annotated[float, Field(ge=0, le=1)]] = parameter(
        [0.15, 0.15, 0.15, 0.15], "The share of the households that each stage cuts off"
    )
    adapted: bool = parameter(False, "Whether the stages take only what `load-shedding` leaves of their shares")
    feeders: int = parameter(100, "Without a network, the number of equal feeders", low=1, high=1_000_000)

    @model_validator(mode="after")
    def _staged(self) -> Self:
        if not self.shares or len(self.shares) != len(self.thresholds_hz):
            raise ValueError(
                "thresholds_hz and shares must hold one value for each stage, of which there is at least one"
            )
        if any(first <= second for first, second in pairwise(self.thresholds_hz)):
            raise ValueError("thresholds_hz must fall from stage to stage")
        if math.fsum(self.shares) > 1 + 1e-9:
            raise ValueError("shares must add up to 1 at most")
        if self.release_hz <= self.thresholds_hz[0]:
            raise ValueError("release_hz must be above the first of thresholds_hz")
        return self


def stack(sheddable: Sequence[float], top_hz: float, bottom_hz: float) -> FloatArray:
    """The edges of the classes' intervals, from the top down, so that equal power goes with each hertz.

    Classes come in the order of shedding. If none draws anything, their intervals are equal.
    """
    reached = np.cumsum([0.0, *(sheddable if any(sheddable) else np.ones(len(sheddable)))])
    return top_hz - (top_hz - bottom_hz) * reached / reached[-1]


def feeder_shares(shares: Sequence[float], customer_share: float = 0.0) -> FloatArray:
    """The share of the feeders that is open after each stage.

    If appliances shed the share c first, a total of g needs max(0, 1 - (1 - g) / (1 - c)) of the feeders.
    """
    return np.maximum(1 - (1 - np.cumsum(shares)) / max(1 - customer_share, 1e-9), 0.0)


def places_in_plan(load_shares: FloatArray, draws: FloatArray) -> FloatArray:
    """Line the feeders up by their draws, and give the share of the load that lies before the middle of each.

    A stage takes the feeders whose place is within its share, and so misses that by half a feeder at most.
    """
    order, places = np.argsort(draws, kind="stable"), np.empty(len(draws))
    places[order] = np.cumsum(load_shares[order]) - load_shares[order] / 2
    return places


def stages_of(places: FloatArray, shares: Sequence[float], customer_share: float = 0.0) -> IntArray:
    """The stage of each feeder, from 0; one past the last for a feeder that has none."""
    return np.searchsorted(feeder_shares(shares, customer_share), places, side="right")


class Release:
    """The operator's rule: once load has been shed, release it when the frequency has been calm for long enough."""

    def __init__(self, timing: Timing) -> None:
        self.wanted = False  # set by whoever learns that load is off
        self._floor_hz, self._calm_ms = timing.release_hz - NOMINAL_HZ, to_ms(timing.calm)
        self._calm_from_ms = 0

    def due(self, elapsed_ms: int, step_ms: int, deviation_hz: float) -> bool:
        """Take one step, and say whether to release now."""
        if deviation_hz < self._floor_hz:
            self._calm_from_ms = elapsed_ms + step_ms
        elif self.wanted and elapsed_ms - self._calm_from_ms >= self._calm_ms:
            self.wanted = False
            return True
        return False


class Relays:
    """Many relays, numbered in the order of falling thresholds. A step touches only those near the frequency.

    Delays are rounded to whole steps. A relay that opens in a step is open throughout that step.
    """

    def __init__(self, count: int, timing: Timing, step_ms: int) -> None:
        self._step_ms, self._over_ms = step_ms, to_ms(timing.reconnect_over)
        self._detect = round(to_ms(timing.detect) / step_ms)
        self._trip = round(to_ms(timing.detect + timing.trip) / step_ms) - self._detect
        self.open = np.zeros(count, dtype=bool)
        self.open_count = 0
        self._armed = np.ones(count, dtype=bool)  # neither open nor about to be
        self._low_for = np.zeros(count, dtype=np.int32)  # steps in which it has read its threshold or less
        self._first = self._end = 0  # none before the first is armed, and none from the end on reads low
        self._opening: dict[int, IntArray] = {}  # by step
        self._closing, self._closing_at = _NONE, _NONE  # in the order of their steps
        self.set(np.full(count, -math.inf))

    def set(self, thresholds_hz: FloatArray) -> None:
        """Give the relays new thresholds."""
        self._depths_hz = NOMINAL_HZ - _ROUNDING_HZ - thresholds_hz
        self._look_ahead()

    def _look_ahead(self) -> None:
        self._next_hz = -float(self._depths_hz[self._first]) if self._first < len(self.open) else -math.inf

    def idle(self, lowest_hz: float) -> bool:
        """Whether a step can be left out, in which no relay reads a deviation lower than this."""
        return lowest_hz > self._next_hz and not (self._end > self._first or self._opening or len(self._closing))

    def step(
        self,
        index: int,
        deviation_hz: float,
        error_hz: float = 0.0,
        read: Callable[[IntArray], FloatArray] | None = None,
    ) -> tuple[IntArray, IntArray]:
        """Make a step, and return the relays that open and those that close.

        If readings differ from the deviation, by `error_hz` at most, `read` gives those of some relays.
        """
        closing = self._close(index)
        first, end = self._first, int(self._depths_hz.searchsorted(error_hz - deviation_hz, side="right"))
        self._low_for[end : self._end] = 0
        self._end = end
        if end > first:
            low = self._armed[first:end].copy()
            if read is not None and error_hz:
                sure = max(int(self._depths_hz.searchsorted(-error_hz - deviation_hz)), first)
                near = sure + np.flatnonzero(low[sure - first :])
                low[near - first] = read(near) <= -self._depths_hz[near]
            low_for = self._low_for[first:end]
            low_for += 1
            low_for *= low
            if len(issued := first + np.flatnonzero(low_for > self._detect)):
                self._opening[index + self._trip] = issued
                self._armed[issued], self._low_for[issued] = False, 0
                armed = first + int(self._armed[first:end].argmax())
                self._first = armed if self._armed[armed] else end
                self._look_ahead()
        if len(opening := self._opening.pop(index, _NONE)):
            self.open[opening] = True
        self.open_count += len(opening) - len(closing)
        return opening, closing

    def _close(self, index: int) -> IntArray:
        if not len(self._closing) or self._closing_at[0] > index:
            return _NONE
        due = int(self._closing_at.searchsorted(index, side="right"))
        closing, self._closing, self._closing_at = self._closing[:due], self._closing[due:], self._closing_at[due:]
        self.open[closing], self._armed[closing] = False, True
        self._first = min(self._first, int(closing.min()))
        self._look_ahead()
        return closing

    def release(self, index: int, draws: FloatArray) -> None:
        """Let every open relay close, after the share of the longest delay that its draw from (0, 1) gives."""
        members = np.flatnonzero(self.open)
        steps = index + (draws[members] * (self._over_ms / self._step_ms)).astype(np.int64)
        waiting = np.searchsorted(members, self._closing)  # released before, and keeping their turn
        steps[waiting] = self._closing_at
        order = np.argsort(steps, kind="stable")
        self._closing, self._closing_at = members[order], steps[order]
