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


@kernel
def marked(flags: IntArray, found: IntArray) -> int:
    """Write the positions of the set flags, whose number is a multiple of 8, to `found`; return how many."""
    words = flags.view(np.uint64)
    count = 0
    for word in range(len(words)):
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
    cools: bool,
    temperature_c: FloatArray,
    shift_c: FloatArray,
    limit_c: FloatArray,
    on: BoolArray,
    request: IntArray,
    flags: IntArray,
) -> None:
    for i in range(len(on)):
        beyond = np.float32(temperature_c[i]) - shift_c[i] - limit_c[i]
        flags[i] = ((beyond >= 0) == (on[i] != cools)) | (request[i] != 0)


@kernel
def _switch(
    index: int,
    cools: bool,
    temperature_c: FloatArray,
    shift_c: FloatArray,
    limit_c: FloatArray,
    on: BoolArray,
    request: IntArray,
    flags: IntArray,
    found: IntArray,
    free_at: IntArray,
    low_c: FloatArray,
    high_c: FloatArray,
    lockout_steps: IntArray,
    rating_w: FloatArray,
    rest_c: FloatArray,
    drive_k: FloatArray,
    goal_c: FloatArray,
    power_w: FloatArray,
) -> int:
    _mark_due(cools, temperature_c, shift_c, limit_c, on, request, flags)
    switched = 0
    for i in found[: marked(flags, found)]:
        asked, request[i] = request[i], 0
        if free_at[i] > index:  # the lockout wins over thermostat and request alike
            continue
        charge = charge_of(temperature_c[i] - shift_c[i], low_c[i], high_c[i], cools)
        state = charge <= 0 or (charge < 1 and (on[i] if asked == 0 else asked == ON))
        if state != on[i]:
            on[i] = state
            free_at[i] = index + lockout_steps[i, 1 if state else 0]
            limit_c[i] = low_c[i] if state == cools else high_c[i]
            goal_c[i] = rest_c[i] + drive_k[i] if state else rest_c[i]
            power_w[i] = rating_w[i] if state else 0.0
            found[switched] = i
            switched += 1
    return switched


@kernel
def _relax(temperature_c: FloatArray, goal_c: FloatArray, pull: FloatArray) -> None:
    for i in range(len(pull)):
        temperature_c[i] += pull[i] * (goal_c[i] - temperature_c[i])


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

    A request has no effect on a device that is locked or outside its limits. Subclasses need `comfort_margin_k`
    among their parameters, and call `start` once they have filled in the physical columns.
    """

    cools: ClassVar[bool]

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size = len(cohort)
        setpoint_c = cohort.uniform("setpoint", parameters.setpoint_c)
        band_k = cohort.uniform("band", parameters.band_k)
        self.low_c = (setpoint_c - band_k / 2).astype(np.float32)  # the owner's limits
        self.high_c = (setpoint_c + band_k / 2).astype(np.float32)
        self.temperature_c = setpoint_c
        self.on = np.zeros(size, dtype=bool)
        self.request = np.zeros(size, dtype=np.int8)
        self.shift_c = np.zeros(size, dtype=np.float32)
        self.free_at = np.full(size, _LONG_AGO, dtype=np.int32)  # the first step in which it may switch again
        self.lockout_steps = np.zeros((size, 2), dtype=np.int32)  # after switching off, and on
        self.rating_w = np.zeros(size, dtype=np.float32)
        self.rest_c = np.zeros(size, dtype=np.float32)  # where the temperature tends while off
        self.drive_k = np.zeros(size, dtype=np.float32)  # what being on adds to that
        self._pull = np.zeros(size, dtype=np.float32)  # the share of the way there that one step covers
        self._goal_c = np.zeros(size, dtype=np.float32)
        self._limit_c = np.zeros(size, dtype=np.float32)  # the limit that it is heading for
        self._flags = np.zeros(-(-size // 8) * 8, dtype=np.uint8)
        self._found = np.zeros(len(self._flags) + 1, dtype=np.int32)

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

    def advance(self, now: Moment) -> IntArray:
        """Let thermostats and requests act, advance the temperatures, and return the devices that switched."""
        count = _switch(
            now.elapsed_ms // self.cohort.step_ms,
            self.cools,
            self.temperature_c,
            self.shift_c,
            self._limit_c,
            self.on,
            self.request,
            self._flags,
            self._found,
            self.free_at,
            self.low_c,
            self.high_c,
            self.lockout_steps,
            self.rating_w,
            self.rest_c,
            self.drive_k,
            self._goal_c,
            self.power_w,
        )
        _relax(self.temperature_c, self._goal_c, self._pull)
        self.switchings += count
        return self._found[:count]

    def survey(self) -> Survey:
        margin_k = self.parameters.comfort_margin_k
        return Survey(*_survey(self.temperature_c, self.low_c, self.high_c, self.cools, margin_k))
