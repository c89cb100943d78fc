"""How a smart meter's measurement of the frequency differs from the truth: by noise, a bias and a delay."""

from collections import deque

import numpy as np

from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Duration, Parameters, Spread, parameter, spread, to_ms
from gridflock.engine.streams import Stream

_CUT_OFF = 4.0  # standard deviations


class MeterErrors(Parameters):
    """How the smart meters measure the frequency. Without this table they are exact."""

    noise_hz: float = parameter(
        0.0, "Standard deviation of each reading, drawn anew for each household and step", unit="Hz", low=0, high=1
    )
    bias_hz: Spread = spread((0.0, 0.0), "What a household's meter lastingly reads too high", unit="Hz", low=-1, high=1)
    delay: Duration = parameter("0s", "How old a reading is, rounded to whole steps")

    @property
    def largest_hz(self) -> float:
        """No reading is further than this from the delayed frequency."""
        return max(map(abs, self.bias_hz)) + _CUT_OFF * self.noise_hz

    def delay_steps(self, step_ms: int) -> int:
        """The delay in whole steps."""
        return (2 * to_ms(self.delay) + step_ms) // (2 * step_ms)

    def draw_hz(self, stream: Stream, households: IntArray, now: Moment) -> FloatArray:
        """Each household's error in a step. The noise is normal, cut off at four standard deviations."""
        low, high = self.bias_hz
        error_hz = np.full(len(households), low)
        if high > low:
            error_hz += (high - low) * stream.of("bias").uniform(households)
        if self.noise_hz:
            noise = stream.of("noise").normal(households, now.elapsed_ms)
            error_hz += self.noise_hz * np.clip(noise, -_CUT_OFF, _CUT_OFF)
        return error_hz


class Delay:
    """Gives back the frequency of some ticks ago. Before the start it is taken to have been what it is then."""

    def __init__(self, ticks: int) -> None:
        self._recent_hz: deque[float] = deque(maxlen=ticks + 1)

    def late(self, mains: Mains) -> Mains:
        """Take this tick's frequency, and return what the meters see."""
        self._recent_hz.append(mains.deviation_hz)
        return Mains(self._recent_hz[0])
