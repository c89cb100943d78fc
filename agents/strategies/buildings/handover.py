"""How offices go from one plan to the next (in place of Vrettos, 2016, eq. 9.43).

Compressors that start first rise to their minimum load. Then all loads and reserves move along straight lines, and last
the compressors that stop fall from their minimum load. Both ends of each line leave room for the reserve, so all of it
does. The whole fleet keeps the same times, so the shares add up as they do in the plans.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.office import OfficeParameters
from gridflock.engine.arrays import FloatArray

SLIGHT = 1e-6  # of a rating: what the solver leaves over


def _done(since_ms: Any, step_ms: int, ramp_ms: Any) -> Any:
    """How far a ramp has come, on average over a step that begins this long after it."""
    first, last = (np.minimum(np.maximum(ms, 0), ramp_ms) for ms in (since_ms, since_ms + step_ms))
    after_ms = np.minimum(np.maximum(since_ms + step_ms - ramp_ms, 0), step_ms)
    return ((last - first) * (first + last) / np.maximum(2 * ramp_ms, 1e-9) + after_ms) / step_ms


class Handover(NamedTuple):
    """The lengths of its three parts, and the time that a heat pump at low load takes for its whole rating."""

    start_ms: float
    ramp_ms: float
    stop_ms: float
    rise_ms: float
    fall_ms: float

    @classmethod
    def of(cls, office: OfficeParameters, ramp_ms: int, every_ms: int) -> "Handover":
        """Starts and stops get the time that they need, as far as the next plan leaves it."""
        rise_ms, fall_ms = (1e5 / ramp[0] for ramp in (office.ramp_up_percent_s, office.ramp_down_percent_s))
        lowest = min(office.lowest_share[1], (every_ms - ramp_ms) / (rise_ms + fall_ms)) if ramp_ms else 0.0
        return cls(lowest * rise_ms, ramp_ms, lowest * fall_ms, rise_ms, fall_ms)

    @property
    def whole_ms(self) -> float:
        """After which the new plan holds."""
        return self.start_ms + self.ramp_ms + self.stop_ms

    def level(self, old: FloatArray, new: FloatArray, lowest: FloatArray, since_ms: int, step_ms: int) -> FloatArray:
        """The means over a step. Like `old` and `new`, they have rows for the load, and the reserves up and down."""
        if since_ms >= self.whole_ms:
            return new
        done = _done(since_ms - self.start_ms, step_ms, self.ramp_ms)
        level = old + (new - old) * done
        if self.start_ms:
            runs = new[0] > 0
            first = np.where(runs, np.maximum(old[0], lowest), old[0] * (old[0] >= lowest - SLIGHT))
            last = np.where(runs, new[0], np.minimum(first, lowest))
            early_ms = np.minimum(np.where(runs, self.rise_ms, self.fall_ms) * abs(first - old[0]), self.start_ms)
            late_ms = np.minimum(self.fall_ms * last, self.stop_ms)
            level[0] = old[0] + (first - old[0]) * _done(since_ms, step_ms, early_ms) + (last - first) * done
            level[0] += (new[0] - last) * _done(since_ms - self.start_ms - self.ramp_ms, step_ms, late_ms)
        return level
