"""Devices without power: what stops them, and the load that is lost meanwhile."""

import math

import numpy as np

from gridflock.agents.device import Device
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment

_OUT_OF_REACH_K = 1000.0
_RETRY_MS = 500  # the end of a lockout is noticed this late at most
_KWH_W_MS = 3.6e9


def stopping_orders(device: Device) -> dict[str, float]:
    """The columns by which a strategy steers this device, each with the value that stops it."""
    orders = {"order_w": 0.0, "engine_order": OFF, "resistor_order_w": 0.0, "stopped": True}
    if isinstance(device, OnOff):  # left to a thermostat that never calls for power
        orders |= {"order_w": math.nan, "shift_c": _OUT_OF_REACH_K if device.cools else -_OUT_OF_REACH_K}
    return {name: value for name, value in orders.items() if hasattr(type(device), name) or name in vars(device)}


@kernel
def _book(
    members: IntArray, change: int, power_w: FloatArray, cuts: IntArray, lost_w: FloatArray, milliwatts: IntArray
) -> int:
    """Add a cut, end one, or with no change renew what is lost. Returns how many were on until now."""
    fresh = 0
    for i in members:
        was_on = cuts[i] == 0
        cuts[i] += change
        fresh += was_on
        if was_on or cuts[i] == 0 or change == 0:
            milliwatts[int(lost_w[i] < 0)] -= round(1000.0 * abs(np.float64(lost_w[i])))
            lost_w[i] = power_w[i] if cuts[i] else 0.0
            milliwatts[int(lost_w[i] < 0)] += round(1000.0 * abs(np.float64(lost_w[i])))
    return fresh


class Switch:
    """Stops and restarts devices that nothing else steers. A compressor first sees out its lockout."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._wanted, self._stopped = (np.zeros(len(device.cohort), dtype=bool) for _ in range(2))
        self._locked = np.zeros(0, dtype=np.int64)
        self.due = math.inf  # the step in which `retry` is to be called

    def set(self, members: IntArray, stop: bool) -> None:
        """Stop or restart some devices with the next step."""
        device = self._device
        if isinstance(device, Thermostatic):
            self._wanted[members] = stop
            self._nudge(device, members)
        else:
            for name, value in stopping_orders(device).items():
                getattr(device, name)[members] = value if stop else math.nan if name == "order_w" else 0

    def retry(self) -> None:
        """See to the devices whose lockout has ended."""
        assert isinstance(self._device, Thermostatic)
        members, self._locked, self.due = self._locked, self._locked[:0], math.inf
        self._nudge(self._device, members)

    def _nudge(self, device: Thermostatic, members: IntArray) -> None:
        """Move their limits out of reach, or back. Unlike `shift_c`, that costs nothing in later steps."""
        free_at = device.free_at[members]
        if (locked := free_at > device.index).any():
            self._locked = np.concatenate([self._locked, members[locked]])
            soonest = max(int(free_at[locked].min()), device.index + _RETRY_MS // device.cohort.step_ms)
            self.due, members = min(self.due, soonest), members[~locked]
        wanted = self._wanted[members]
        away_k = _OUT_OF_REACH_K if device.cools else -_OUT_OF_REACH_K
        device.nudge(members, away_k * (wanted.view(np.int8) - self._stopped[members]))
        self._stopped[members] = wanted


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
        self._milliwatts = np.zeros(2, dtype=np.int64)  # of lost load and lost generation
        self._kwh, self._count, self._since_ms = [0.0, 0.0], 0, 0

    def _settle(self, elapsed_ms: int) -> None:
        for side, milliwatts in enumerate(self._milliwatts.tolist()):
            self._kwh[side] += milliwatts / 1000 * (elapsed_ms - self._since_ms) / _KWH_W_MS
        self._since_ms = elapsed_ms

    def begin(self, now: Moment, members: IntArray) -> None:
        """Count these devices as off from this step on."""
        if not len(self._cuts):
            size = len(self._device.cohort)
            self._cuts, self._lost_w = np.zeros(size, dtype=np.int8), np.zeros(size, dtype=np.float32)
        self._book(now, members, 1)

    def end(self, now: Moment, members: IntArray) -> None:
        """Undo one `begin` of these devices. A thermostat that was calling for power still does."""
        if isinstance(self._device, OnOff):
            self._device.request[members[(self._cuts[members] == 1) & (self._lost_w[members] > 0)]] = ON
        self._book(now, members, -1)

    def _book(self, now: Moment, members: IntArray, change: int) -> None:
        self._settle(now.elapsed_ms)
        self._count += _book(members, change, self._device.power_w, self._cuts, self._lost_w, self._milliwatts)

    def cut_off(self, now: Moment, dead: BoolArray) -> None:
        """From now on, just these devices are on open feeders."""
        was = np.zeros(len(dead), dtype=bool) if self.live is None else ~self.live
        if (dead != was).any():
            self.begin(now, fresh := np.flatnonzero(dead & ~was))
            if isinstance(self._device, Thermostatic):  # no shortest run outlasts the supply
                self._device.unlock(fresh[self._device.on[fresh]])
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
            self._book(now, dead, 0)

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
