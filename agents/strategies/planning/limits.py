"""Moving the limits of a block's thermostats. Shifts count towards more consumption: up for heat, down for cold."""

import math
from typing import Any

import numpy as np

from gridflock.agents.devices.cycling import temperature_of
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.sparse import marked, scratch

_LEVELS, _UNGUARDED = 16_000, 32_767  # a shift of the whole reach in whole numbers, and one that never comes
_SETTLING_STEPS = 120  # settling visits every device, and so does the next move


class Limits:
    """Each device's limits are moved by a shift of its own and, unless it is held, by the common one."""

    def __init__(self, device: OnOff, reach_k: float) -> None:
        self.device, self.reach_k = device, reach_k
        self._own_k = np.zeros(len(device.on), dtype=np.float32)
        self._follows = np.ones(len(device.on), dtype=bool)
        self._common_k, self._plain = 0.0, True

    def hold(self, members: IntArray, on: BoolArray) -> None:
        """Switch some devices, and keep them so as far as comfort allows."""
        self._own_k[members], self._follows[members] = np.where(on, self.reach_k, -self.reach_k), False
        self.device.request[members], self._plain = np.where(on, ON, OFF), False
        self._set(members, self._common_k)

    def release(self, members: IntArray, own_k: FloatArray | float = 0.0) -> None:
        """Let some devices follow the common shift again."""
        self._own_k[members], self._follows[members], self._plain = own_k, True, False
        self._set(members, self._common_k)

    def move(self, common_k: float) -> None:
        """Set the common shift for the next step. It must be called before every step, after `hold` and `release`."""
        if common_k != self._common_k:
            self._common_k = common_k
            self._set(slice(None), common_k)

    def move_each(self, common_k: FloatArray) -> None:
        """The same, for meters that do not agree on it."""
        self._common_k = math.nan  # so that whatever comes next sets all anew
        self._set(slice(None), common_k)

    def _shift_c(self, members: Any, common_k: Any) -> FloatArray:
        shift_k = np.asarray(common_k, dtype=np.float32)
        if not self._plain:
            shift_k = self._own_k[members] + self._follows[members] * shift_k
        return np.clip(-shift_k if self.device.cools else shift_k, -self.reach_k, self.reach_k)

    def _set(self, members: Any, common_k: Any) -> None:
        self.device.shift_c[members] = self._shift_c(members, common_k)


@kernel
def _guard(
    index: int,
    cools: bool,
    common_k: float,
    reach_k: float,
    plain: bool,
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
    now, sign, per_k = np.uint16(index & 0xFFFF), -1.0 if cools else 1.0, _LEVELS / reach_k
    risen, fallen = np.int16(math.ceil(common_k * per_k)), np.int16(math.ceil(-common_k * per_k))
    for i in range(len(on)):
        flags[i] = (wake[i] == now) | (guards[i] <= (fallen if on[i] else risen))
    for i in marked(flags, found, rows):
        row, heading = rows[i], -1.0 if on[i] else 1.0  # the way in which a shift would switch it
        following = plain or follows[i]
        shift_k = min(max((0.0 if plain else own_k[i]) + following * common_k, -reach_k), reach_k)
        wake[i], guards[i], allowed_k = now, _UNGUARDED, 0.0
        if following and row.free_at <= index:
            limit_c = row.low_c if on[i] == cools else row.high_c
            allowed_k = max(heading * (sign * (temperature_of(row, index) - limit_c) - shift_k) / 2 - 1e-5, 0.0)
            guards[i] = math.floor(min((heading * common_k + allowed_k) * per_k, _UNGUARDED))
            if allowed_k == 0:  # it is at its limit or nearly, so it is looked at in the next step too
                guards[i] = -_UNGUARDED
        row.drifted_k = sign * (shift_k + heading * allowed_k)


class SleepingLimits(Limits):
    """The same switchings, without waking the devices that are far from one.

    While the common shift moves, a device is given the limits that it would have if the shift had used up half its
    distance from switching. It sleeps until its own alarm rings for those, or until the shift has gone that far, which
    is its guard. Once the shift has stood still for a while, all get their true limits and nothing is left to do.
    """

    device: Thermostatic
    rebuilt = ("_flags", "_found")

    def __init__(self, device: Thermostatic, reach_k: float) -> None:
        super().__init__(device, reach_k)
        self._guards = np.full(len(device.on), _UNGUARDED, dtype=np.int16)
        self._flags, self._found = scratch(len(device.on))
        self._still = _SETTLING_STEPS

    def move(self, common_k: float) -> None:
        device = self.device
        if common_k != self._common_k:
            if self._still >= _SETTLING_STEPS:
                self._guards[:] = -_UNGUARDED
            self._common_k, self._still = common_k, 0
        if self._still < _SETTLING_STEPS:
            self._still += 1
            if self._still == _SETTLING_STEPS:
                self._set(slice(None), common_k)
            else:
                shared = device.index, device.cools, float(np.float32(common_k)), max(self.reach_k, 1e-9), self._plain
                each = device.rows, device.on, device._wake, self._own_k, self._follows, self._guards
                _guard(*shared, *each, self._flags, self._found)

    def move_each(self, common_k: FloatArray) -> None:
        super().move_each(common_k)
        self._still = _SETTLING_STEPS

    def _set(self, members: Any, common_k: Any) -> None:
        """Without a drift, `drifted_k` is a shift that a device keeps whether it is locked or not."""
        device = self.device
        device.rows["drifted_k"][members] = self._shift_c(members, common_k)
        device._wake[members] = device.index & 0xFFFF
