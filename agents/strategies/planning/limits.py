"""Moving the limits of a block's thermostats. Shifts count towards more consumption: up for heat, down for cold."""

import math
from typing import Any

import numpy as np

from gridflock.agents.devices.cycling import temperature_of
from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.sparse import alarm, marked, scratch

_LEVELS, _UNGUARDED = 16_000, 32_767  # a shift of the whole reach in whole numbers, and one that never comes
_SETTLING_STEPS = 120  # settling visits every device, and so does the next move


class Limits:
    """Each device's limits are moved by its `own_k` and, if it `follows`, by the common shift; never beyond the reach.

    Whoever changes those two for a device calls `renew`, or writes its `shift_c` and sets its `wake` to now.
    """

    def __init__(self, device: OnOff, reach_k: float, plain: bool) -> None:
        self.device, self.reach_k, self.sign = device, reach_k, -1.0 if device.cools else 1.0
        self.own_k = np.zeros(0 if plain else len(device.on), dtype=np.float32)  # empty if all just follow
        self.follows = np.ones(len(self.own_k), dtype=bool)
        self.common_k = 0.0

    @property
    def shift_c(self) -> FloatArray:
        """What the device adds to its limits."""
        return self.device.shift_c

    @property
    def wake(self) -> IntArray:
        """Empty for a device that notices a new shift by itself."""
        return np.zeros(0, dtype=np.uint16)

    def move(self, common_k: float) -> None:
        """Set the common shift. It must be the last call before every step."""
        if common_k != self.common_k:
            self.common_k = common_k
            self.renew(slice(None), common_k)

    def move_each(self, common_k: FloatArray) -> None:
        """The same, for meters that do not agree on it."""
        self.common_k = math.nan  # so that whatever comes next sets all anew
        self.renew(slice(None), common_k)

    def renew(self, members: IntArray | slice, common_k: FloatArray | float) -> None:
        """Work out the shifts of some devices."""
        shift_k: FloatArray = np.asarray(common_k, dtype=np.float32)
        if len(self.own_k):
            shift_k = self.own_k[members] + self.follows[members] * shift_k
        self.shift_c[members] = self.sign * np.clip(shift_k, -self.reach_k, self.reach_k)


@kernel
def _guard(
    index: int,
    sign: float,
    common_k: float,
    reach_k: float,
    rows: Any,
    on: BoolArray,
    wake: IntArray,
    own_k: FloatArray,
    follows: BoolArray,
    guards: IntArray,
    flags: IntArray,
    found: IntArray,
) -> None:
    """Give new limits to the devices whose alarm rings, or whose guard the common shift has reached."""
    now, per_k, plain = np.uint16(index & 0xFFFF), _LEVELS / max(reach_k, 1e-9), len(own_k) == 0
    common_k = float(np.float32(common_k))
    risen, fallen = np.int16(math.ceil(common_k * per_k)), np.int16(math.ceil(-common_k * per_k))
    for i in range(len(on)):
        flags[i] = (wake[i] == now) | (guards[i] <= (fallen if on[i] else risen))
    for i in marked(flags, found, rows):
        row, heading = rows[i], -1.0 if on[i] else 1.0  # the way in which a shift would switch it
        following = plain or follows[i]
        shift_k = min(max((0.0 if plain else own_k[i]) + following * common_k, -reach_k), reach_k)
        wake[i], guards[i], allowed_k = now, _UNGUARDED, 0.0
        if following and row.free_at <= index:
            temperature_c, limit_c = temperature_of(row, index), row.high_c if heading * sign < 0 else row.low_c
            allowed_k = max(heading * (sign * (temperature_c - limit_c) - shift_k) / 2 - 1e-5, 0.0)
            if allowed_k > 0:
                guards[i] = math.floor(min((heading * common_k + allowed_k) * per_k, _UNGUARDED))
                wake[i] = alarm(index, allowed_k / (row.leak * abs(row.goal_c - temperature_c) + 1e-12))
            else:  # it is at its limit or nearly, so it is looked at in the next step too
                guards[i] = -_UNGUARDED
        row.drifted_k = sign * (shift_k + heading * allowed_k)


class SleepingLimits(Limits):
    """The same switchings, without waking the devices that are far from one.

    While the common shift moves, a device is given the limits that it would have if the shift had used up half its
    distance from switching. It sleeps until it may have reached those, or until the shift has gone that far, which is
    its guard. Once the shift has stood still for a while, all get their true limits and nothing is left to do.
    """

    device: Thermostatic
    rebuilt = ("_flags", "_found")

    def __init__(self, device: Thermostatic, reach_k: float, plain: bool) -> None:
        super().__init__(device, reach_k, plain)
        self._guards = np.full(len(device.on), _UNGUARDED, dtype=np.int16)
        self._flags, self._found = scratch(len(device.on))
        self._still = _SETTLING_STEPS

    @property
    def shift_c(self) -> FloatArray:
        """Without a drift, `drifted_k` is a shift that a device keeps whether it is locked or not."""
        return self.device.rows["drifted_k"]

    @property
    def wake(self) -> IntArray:
        return self.device._wake

    def move(self, common_k: float) -> None:
        if common_k != self.common_k:
            if self._still >= _SETTLING_STEPS:
                self._guards[:] = -_UNGUARDED
            self.common_k, self._still = common_k, 0
        if self._still < _SETTLING_STEPS:
            self._still += 1
            if self._still == _SETTLING_STEPS:
                self.renew(slice(None), common_k)
            else:
                device = self.device
                each = device.rows, device.on, self.wake, self.own_k, self.follows, self._guards
                _guard(device.index, self.sign, common_k, self.reach_k, *each, self._flags, self._found)

    def move_each(self, common_k: FloatArray) -> None:
        super().move_each(common_k)
        self._still = _SETTLING_STEPS

    def renew(self, members: IntArray | slice, common_k: FloatArray | float) -> None:
        super().renew(members, common_k)
        self.wake[members] = self.device.index & 0xFFFF
