"""The heat pump of an office, second by second (Vrettos, 2016, sections 9.3 and 9.4.6-9.4.7).

An order passes a dead time, a ramp limit and a lag to become electric power, and that passes a further dead time and
lag to become heat. The source gives the time constants; their arrangement is assumed. Power is a share of the rating.
"""

import math
from typing import Any

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, kernel

_HIGH_LOAD = 0.5  # from which the faster ramps hold; assumed


@kernel
def _earlier(ring: FloatArray, i: int, at: int, steps: float) -> float:
    """A row's value some steps before the one in place `at`."""
    whole, length = int(steps), ring.shape[1]
    part = steps - whole
    return (1 - part) * ring[i, (at - whole) % length] + part * ring[i, (at - whole - 1) % length]


@kernel
def _run(
    first: int,
    count: int,
    order: FloatArray,
    lowest: FloatArray,
    timing: FloatArray,
    ramps: FloatArray,
    up_steps: int,
    down_steps: int,
    on: BoolArray,
    locked: FloatArray,
    levels: FloatArray,
    orders: FloatArray,
    powers: FloatArray,
    means: FloatArray,
) -> int:
    switchings = 0
    for i in range(len(order)):
        ramped, power, heat, power_sum, heat_sum = levels[0, i], levels[1, i], levels[2, i], 0.0, 0.0
        wanted = order[i] > 0.5 * lowest[i]
        for step in range(first, first + count):
            if wanted != on[i] and locked[i] <= 0:
                on[i], locked[i] = wanted, up_steps if wanted else down_steps
                switchings += 1
            locked[i] -= 1
            orders[i, step % orders.shape[1]] = min(max(order[i], lowest[i]), 1.0) if on[i] else 0.0
            high = int(ramped >= _HIGH_LOAD)
            ramped += min(max(_earlier(orders, i, step, timing[0, i]) - ramped, -ramps[1, high]), ramps[0, high])
            power += timing[1, i] * (ramped - power)
            powers[i, step % powers.shape[1]] = power
            heat += timing[3, i] * (_earlier(powers, i, step, timing[2, i]) - heat)
            power_sum, heat_sum = power_sum + power, heat_sum + heat
        # Left to decay, these would become subnormal numbers, which are slow.
        levels[0, i], levels[1, i], levels[2, i] = ramped, power * (power > 1e-12), heat * (heat > 1e-12)
        means[0, i], means[1, i] = power_sum / count, heat_sum / count
    return switchings


class Plants:
    """The heat pumps of a block, at rest at `start`.

    `times_s` has rows for the electric dead time and lag, and then the thermal ones. `ramps` are per second: a row for
    up and one for down, each at low and high load. `locks_s` are the shortest run and the shortest rest.
    """

    def __init__(
        self,
        start: FloatArray,
        lowest: FloatArray,
        times_s: FloatArray,
        ramps: FloatArray,
        locks_s: tuple[float, float],
        step_s: float,
    ) -> None:
        self._count, self._index = math.ceil(step_s), 0
        self._part_s = part_s = step_s / self._count
        self.lowest, self.on = lowest, start > 0.5 * lowest
        self.delay_s = times_s.sum(axis=0)  # by which heat follows a slow order
        self._timing = times_s / part_s
        self._timing[1::2] = 1 / (1 + self._timing[1::2])  # lags that keep their mean delay at any step
        self._ramps = ramps * part_s
        self._lock_steps = tuple(math.ceil(lock_s / part_s - 1e-9) for lock_s in locks_s)
        self._locked = np.zeros(len(start))
        start = np.clip(start, lowest, 1) * self.on
        self._levels, self.means = np.tile(start, (3, 1)), np.tile(start, (2, 1))
        self._orders, self._powers = (np.tile(start[:, None], int(self._timing[row].max()) + 2) for row in (0, 2))

    @property
    def locked_s(self) -> FloatArray:
        """How long each must stay running, or at rest."""
        return np.maximum(self._locked, 0) * self._part_s

    def step(self, order: FloatArray) -> int:
        """Follow the orders for a step, and set `means`: a row of power and one of heat. Returns the switchings.

        An order below half of the minimum load stops the compressor.
        """
        up_steps, down_steps = self._lock_steps
        first, self._index = self._index, self._index + self._count
        fixed: tuple[Any, ...] = self.lowest, self._timing, self._ramps, up_steps, down_steps
        state: tuple[Any, ...] = self.on, self._locked, self._levels, self._orders, self._powers, self.means
        return _run(first, self._count, order, *fixed, *state)
