"""What all on/off thermostatic loads share: one temperature, a hysteresis thermostat and a lockout.

Between switchings dT/dt = leak (rest + on drive - T), which is advanced by its exact solution. A step first makes one
vectorised pass that marks the few devices with something due, and touches their other columns only then.
"""

from typing import Any, ClassVar

import numpy as np

from gridflock.agents.device import Cohort, Device, Survey
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment

ON, OFF = 1, -1  # values of `request`
_LONG_AGO = -(2**30)

# The columns are rows of three tables, because each array that is passed to a kernel costs as much as 100 devices.
_SHIFT, _LIMIT, GOAL, PULL, POWER, _LOW, _HIGH, RATING, REST, DRIVE = range(10)
IS_ON, _REQUEST, FLAGS = range(3)
_FREE_AT, _LOCKOUT_OFF, _LOCKOUT_ON, FOUND = range(4)


@kernel
def marked(flags: IntArray, found: IntArray) -> int:
    """Write the positions of the set flags, whose number is a multiple of 32, to `found`; return how many."""
    words = flags.view(np.uint64)
    count = 0
    for first in range(0, len(words), 4):
        if words[first] | words[first + 1] | words[first + 2] | words[first + 3]:
            for word in range(first, first + 4):
                if words[word]:
                    for i in range(8 * word, 8 * word + 8):
                        found[count] = i
                        count += flags[i]
    return count


@kernel
def charge_of(temperature_c: Any, low_c: Any, high_c: Any, cools: bool) -> Any:
    """State of charge: 0 where the thermostat would switch on, 1 where it would switch off."""
    return (high_c - temperature_c if cools else temperature_c - low_c) / (high_c - low_c)


@kernel
def _mark_due(
    index: int,
    cools: bool,
    temperature_c: FloatArray,
    shift_c: FloatArray,
    limit_c: FloatArray,
    on: IntArray,
    request: IntArray,
    free_at: IntArray,
    flags: IntArray,
) -> None:
    """Mark the unlocked devices that have reached their limit, or are asked to change."""
    step = np.int32(index)
    for i in range(len(temperature_c)):
        running = on[i] != 0
        reached = (np.float32(temperature_c[i]) - shift_c[i] >= limit_c[i]) == (running != cools)
        asked = request[i] == (np.int8(OFF) if running else np.int8(ON))
        flags[i] = (reached | asked) & (free_at[i] <= step)


@kernel
def _relax(temperature_c: FloatArray, goal_c: FloatArray, pull: FloatArray) -> None:
    for i in range(len(temperature_c)):
        temperature_c[i] += pull[i] * (goal_c[i] - temperature_c[i])


@kernel
def advance(
    index: int, cools: bool, temperature_c: FloatArray, reals: FloatArray, bytes_: IntArray, wholes: IntArray
) -> int:
    """Let thermostats and requests act, and advance the temperatures.

    Returns how many devices switched; the row FOUND of `wholes` then begins with their positions.
    """
    on, request, flags, found = bytes_[IS_ON], bytes_[_REQUEST], bytes_[FLAGS], wholes[FOUND]
    _mark_due(index, cools, temperature_c, reals[_SHIFT], reals[_LIMIT], on, request, wholes[_FREE_AT], flags)
    switched = 0
    for i in found[: marked(flags, found)]:
        charge = charge_of(temperature_c[i] - reals[_SHIFT, i], reals[_LOW, i], reals[_HIGH, i], cools)
        state = charge <= 0 or (charge < 1 and (on[i] != 0 if request[i] == 0 else request[i] == ON))
        if state != (on[i] != 0):
            on[i] = state
            wholes[_FREE_AT, i] = index + wholes[_LOCKOUT_ON if state else _LOCKOUT_OFF, i]
            reals[_LIMIT, i] = reals[_LOW if state == cools else _HIGH, i]
            reals[GOAL, i] = reals[REST, i] + reals[DRIVE, i] if state else reals[REST, i]
            reals[POWER, i] = reals[RATING, i] if state else 0.0
            found[switched] = i
            switched += 1
    request[:] = 0
    _relax(temperature_c, reals[GOAL], reals[PULL])
    return switched


@kernel
def _survey(
    temperature_c: FloatArray, low_c: FloatArray, high_c: FloatArray, cools: bool, margin_k: float
) -> tuple[int, float, float]:
    breaches, charge, temperature = 0, 0.0, 0.0
    for i in range(len(low_c)):
        breaches += (temperature_c[i] < low_c[i] - margin_k) | (temperature_c[i] > high_c[i] + margin_k)
        charge += charge_of(temperature_c[i], low_c[i], high_c[i], cools)
        temperature += temperature_c[i]
    return breaches, charge, temperature


class Thermostatic(Device):
    """A strategy steers these through `request` (ON or OFF, for the next step) and `shift_c` (added to both limits).

    A request has no effect on a device that is locked or outside its limits. Subclasses need
    `comfort_margin_k` among their parameters, and call `start` once they have filled in the physical columns.
    """

    cools: ClassVar[bool]
    rebuilt: ClassVar[tuple[str, ...]] = ("_tables",)  # saved through the columns

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size = len(cohort)
        width = 64 * (size // 64 + 1 | 1)  # an odd number of cache lines, so that rows do not evict one another
        self._tables = np.zeros((10, width), np.float32), np.zeros((3, width), np.int8), np.zeros((4, width), np.int32)
        reals, bytes_, wholes = (table[:, :size] for table in self._tables)
        self.temperature_c = cohort.uniform("setpoint", parameters.setpoint_c)
        band_k = cohort.uniform("band", parameters.band_k)
        self.low_c, self.high_c = reals[_LOW], reals[_HIGH]  # the owner's limits
        self.low_c[:], self.high_c[:] = self.temperature_c - band_k / 2, self.temperature_c + band_k / 2
        self.on = bytes_[IS_ON].view(bool)
        self._request = bytes_[_REQUEST]
        self._shift_c = reals[_SHIFT]
        self.free_at = wholes[_FREE_AT]  # the first step in which it may switch again
        self.free_at[:] = _LONG_AGO
        self.lockout_steps = wholes[_LOCKOUT_OFF : _LOCKOUT_ON + 1].T  # after switching off, and on
        self.power_w, self.rating_w = reals[POWER], reals[RATING]
        self.rest_c = reals[REST]  # where the temperature tends while off
        self.drive_k = reals[DRIVE]  # what being on adds to that
        self._pull = reals[PULL]  # the share of the way there that one step covers
        self._goal_c = reals[GOAL]
        self._limit_c = reals[_LIMIT]  # the limit that it is heading for

    @property
    def request(self) -> IntArray:
        """ON or OFF for the next step, or 0."""
        return self._request

    @request.setter
    def request(self, values: IntArray) -> None:
        self._request[:] = values

    @property
    def shift_c(self) -> FloatArray:
        """Added to both of the owner's limits."""
        return self._shift_c

    @shift_c.setter
    def shift_c(self, values: FloatArray) -> None:
        self._shift_c[:] = values

    def set_lockouts(self, off_s: FloatArray | float, on_s: FloatArray | float) -> None:
        """Set how long a device must stay off, and on, rounded up to whole steps."""
        for column, seconds in enumerate((off_s, on_s)):
            self.lockout_steps[:, column] = np.ceil(seconds * 1000 / self.cohort.step_ms)

    def start(self) -> None:
        """Derive the columns that follow from `on`."""
        self._goal_c[:] = self.rest_c + self.on * self.drive_k
        self._limit_c[:] = np.where(self.on == self.cools, self.low_c, self.high_c)
        self.power_w[:] = self.on * self.rating_w

    def free(self, now: Moment) -> BoolArray:
        """Which devices may switch in the step that begins now."""
        return self.free_at <= now.elapsed_ms // self.cohort.step_ms

    def survey(self) -> Survey:
        margin_k = self.parameters.comfort_margin_k
        return Survey(*_survey(self.temperature_c, self.low_c, self.high_c, self.cools, margin_k))
