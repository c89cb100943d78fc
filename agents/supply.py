"""Devices without power: what stops them, and the load that is lost meanwhile."""

import math

import numpy as np

from gridflock.agents.device import Device
from gridflock.agents.devices.on_off import OFF, OnOff
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment

_OUT_OF_REACH_K = 1000.0
_KWH_W_MS = 3.6e9


def stopping_orders(device: Device) -> dict[str, float]:
    """The columns by which a strategy steers this device, each with the value that stops it."""
    orders = {"order_w": 0.0, "engine_order": OFF, "resistor_order_w": 0.0}
    if isinstance(device, OnOff):  # left to a thermostat that never calls for power
        orders |= {"order_w": math.nan, "shift_c": _OUT_OF_REACH_K if device.cools else -_OUT_OF_REACH_K}
    return {name: value for name, value in orders.items() if hasattr(type(device), name) or name in vars(device)}


class Outage:
    """Which of a fleet's devices in a block are off, through their own relay, their feeder's, or both.

    A device that is stopped loses the power that it drew just before. One that no order stops, such as the base load or
    PV, runs on unmetered, and loses what it would draw.
    """

    def __init__(self, device: Device, lost_load_eur_kwh: float) -> None:
        self._device, self._eur_kwh = device, lost_load_eur_kwh
        self.dead = np.zeros(0, dtype=np.int64)  # the devices on open feeders
        self.live: BoolArray | None = None  # the others; None while that is all
        self._cuts = np.zeros(0, dtype=np.int8)  # until the first
        self._lost_w = np.zeros(0, dtype=np.float32)
        self._milliwatts = [0, 0]  # of lost load and lost generation
        self._kwh, self._count, self._since_ms = [0.0, 0.0], 0, 0

    def _settle(self, elapsed_ms: int) -> None:
        for side, milliwatts in enumerate(self._milliwatts):
            self._kwh[side] += milliwatts / 1000 * (elapsed_ms - self._since_ms) / _KWH_W_MS
        self._since_ms = elapsed_ms

    def _lose(self, now: Moment, members: IntArray, power_w: FloatArray | float) -> None:
        self._settle(now.elapsed_ms)
        before = np.rint(1000 * self._lost_w[members].astype(float))
        self._lost_w[members] = power_w
        after = np.rint(1000 * self._lost_w[members].astype(float))
        for side, sign in enumerate((1, -1)):
            self._milliwatts[side] += int(np.maximum(sign * after, 0).sum() - np.maximum(sign * before, 0).sum())

    def begin(self, now: Moment, members: IntArray) -> None:
        """Count these devices as off from this step on."""
        if not len(self._cuts):
            size = len(self._device.cohort)
            self._cuts, self._lost_w = np.zeros(size, dtype=np.int8), np.zeros(size, dtype=np.float32)
        fresh = members[self._cuts[members] == 0]
        self._cuts[members] += 1
        self._count += len(fresh)
        self._lose(now, fresh, self._device.power_w[fresh])

    def end(self, now: Moment, members: IntArray) -> None:
        """Undo one `begin` of these devices."""
        self._cuts[members] -= 1
        self._lose(now, members[self._cuts[members] == 0], 0.0)

    def cut_off(self, now: Moment, dead: BoolArray) -> None:
        """From now on, just these devices are on open feeders."""
        was = np.zeros(len(dead), dtype=bool) if self.live is None else ~self.live
        if (dead != was).any():
            self.begin(now, np.flatnonzero(dead & ~was))
            self.end(now, np.flatnonzero(was & ~dead))
            self.dead, self.live = np.flatnonzero(dead), ~dead if dead.any() else None

    def step(self, now: Moment, mains: Mains) -> None:
        """Step the devices, with the dead ones stopped whatever their strategy has ordered."""
        device, dead, ordered = self._device, self.dead, {}
        for name, value in stopping_orders(device).items():
            column = getattr(device, name)
            ordered[name], column[dead] = column[dead], value
        device.step(now, mains)
        for name, values in ordered.items():
            getattr(device, name)[dead] = values
        if not ordered:
            self._lose(now, dead, device.power_w[dead])

    def tally(self, elapsed_ms: int) -> dict[str, float]:
        """The figures since the last call; none until something has been cut off."""
        if not len(self._cuts):
            return {}
        self._settle(elapsed_ms)
        (load_kwh, generation_kwh), count, self._kwh, self._count = self._kwh, self._count, [0.0, 0.0], 0
        return {
            "lost_load_kwh": load_kwh,
            "lost_load_eur": load_kwh * self._eur_kwh,
            "lost_generation_kwh": generation_kwh,
            "cut_off_count": count,
        }
