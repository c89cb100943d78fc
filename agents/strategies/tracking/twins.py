"""Models of devices, run by a controller that cannot see them (Vrettos, 2016, sections 6.4.3, 6.4.4 and 8.3).

A meter's packet holds its device's state and model. A layered tank is modelled layer by layer, with the mean draw of
each hour. Any other device has one state of charge s, with u = 1 while it runs:

    ds/dt = idle + boost u - leak s

That is exact for a device with one temperature and no draws. For the rest it is the tangent at the packet's moment.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices import layers
from gridflock.agents.devices.hot_water import WATER_J_KG_K
from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.stratified_water_heater import StratifiedWaterHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.devices.water_heater import WaterHeater
from gridflock.agents.strategies.tracking.limits import Band
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns

LEAK, IDLE, BOOST, BAND_K = range(4)  # rows of a `Lumped` model; the first three are per second
_LOW_C, _HIGH_C, _BY_OUTLET = range(4, 7)  # rows of a `Layered` model, after those of `layers.advance`

# A tank's temperatures when its sensor crosses a limit, over that limit in °C (equation 6.28): below the sensor, at it,
# and from there to the top.
_AT_HIGH = 0.32, (1, 0.995, 0.992, 0.991, 0.99, 0.989, 0.989, 0.988, 0.988)
_AT_LOW = 0.37, (1, 1.14, 1.16, 1.16, 1.16, 1.16, 1.16, 1.16, 1.16)


class Description(NamedTuple):
    """What meters send with their plans. Only those before the start hold the last two."""

    installed_w: float
    packet: Columns | None = None
    common: Columns | None = None  # a row per block: a key for random draws, and what layered tanks share


def lumped_model(device: OnOff, now: Moment) -> FloatArray:
    """The rows LEAK, IDLE, BOOST and BAND_K, as they are in the step that begins now."""
    band_k = device.high_c - device.low_c
    if isinstance(device, Thermostatic) and not isinstance(device, WaterHeater):
        leak = device.rows["leak"] * np.float32(1000 / device.cohort.step_ms)
        rest_k = device.high_c - device.rest_c if device.cools else device.rest_c - device.low_c
        return np.array([leak, leak * rest_k / band_k, leak * np.abs(device.drive_k) / band_k, band_k])
    store_j = device.store_j()
    return np.array([0 * band_k, -device.holding_w(now) / store_j, device.rating_w / store_j, band_k], dtype=np.float32)


def packet_of(device: OnOff, now: Moment, heard: BoolArray | None = None) -> Columns:
    """The state and the model of the devices that are heard, at the start of the step `now`."""
    step_s = np.float32(device.cohort.step_ms / 1000)
    lockouts_s = device.lockout_steps.astype(np.float32) * step_s
    if isinstance(device, Thermostatic):
        wait_s = np.maximum(device.free_at - device.index, 0).astype(np.float32) * step_s
    else:  # it tells only whether it is locked
        wait_s = ~device.free(now) * np.where(device.on, lockouts_s[:, 1], lockouts_s[:, 0]) / np.float32(2)
    if isinstance(device, StratifiedWaterHeater):
        state, model = (
            device.state_c,
            np.vstack([device.properties, device.low_c, device.high_c, device.starts_by_outlet]),
        )
    else:
        state, model = device.charge()[None].astype(np.float32), lumped_model(device, now)
    columns = device.cohort.ids, device.on, wait_s, device.rating_w.astype(np.float32), lockouts_s, state.T, model.T
    return Columns(columns if heard is None or heard.all() else [column[heard] for column in columns])


def packet_bytes(device: OnOff) -> int:
    """What one meter's packet would hold: its mode, and four bytes a number."""
    return 1 + 4 * (4 + (len(device.state_c) + 7 if isinstance(device, StratifiedWaterHeater) else 5))


def describe(device: OnOff, in_full: bool) -> Description:
    """The installed power; `in_full`, which holds only before the first step, also all that `twins_of` needs."""
    installed_w, cohort = float(device.rating_w.sum(dtype=float)), device.cohort
    if not in_full:
        return Description(installed_w)
    shared = [*device.design, *device.tanks.litres_per_s] if isinstance(device, StratifiedWaterHeater) else []
    common = Columns((cohort.ids[:1], np.array([cohort.stream.of("substation").key]), np.array([shared], dtype=float)))
    return Description(
        installed_w, packet_of(device, cohort.clock.moment(cohort.clock.start_ms, cohort.step_ms)), common
    )


@kernel
def _decide(
    low: float,
    high: float,
    seconds: float,
    level: FloatArray,
    charge: FloatArray,
    lockouts_s: FloatArray,
    on: BoolArray,
    wait_s: FloatArray,
) -> None:
    for i in range(len(on)):
        runs, wait, own, off_s, on_s = on[i], wait_s[i], np.float32(charge[i]), lockouts_s[0, i], lockouts_s[1, i]
        starts = (level[i] <= 0) | ((level[i] < np.float32(1)) & (own <= np.float32(low)))
        stops = (level[i] >= np.float32(1)) | (own >= np.float32(high))
        switches = (wait <= 0) & ((starts | (runs & (not stops))) != runs)
        on[i], wait_s[i] = runs != switches, ((off_s if runs else on_s) if switches else wait) - np.float32(seconds)


@kernel
def _run_lumped(seconds: np.float32, model: FloatArray, on: BoolArray, charge: FloatArray) -> None:
    for i in range(len(on)):
        rate = model[IDLE, i] + model[BOOST, i] * np.float32(on[i]) - model[LEAK, i] * charge[i]
        charge[i] += rate * seconds / (np.float32(1) + model[LEAK, i] * seconds * np.float32(0.5))


class Twins:
    """Each array has a column per device, in the order of `ids`. A device is free once its `wait_s` is used up."""

    def __init__(self, packet: Columns, shared: FloatArray) -> None:
        order = slice(None) if np.all(packet[0][:-1] < packet[0][1:]) else np.argsort(packet[0])
        columns = [np.array(column[order].T, order="C") for column in packet]
        self.ids, self.on, self.wait_s, self.rating_w, self.lockouts_s, self.state, self.model = columns
        self.shared = shared

    def readings(self) -> tuple[FloatArray, FloatArray]:
        """Each device's level and charge."""
        raise NotImplementedError

    def run(self, now: Moment) -> None:
        """Go through a step with the modes as they are."""
        raise NotImplementedError

    def cross(self, members: IntArray, upper: bool) -> None:
        """Set the state of devices whose thermostat has just crossed one of its limits."""
        raise NotImplementedError

    def decide(self, band: Band, seconds: float) -> None:
        """Set the modes for a step, as thermostats, lockouts and a broadcast band would."""
        _decide(band.low, band.high, seconds, *self.readings(), self.lockouts_s, self.on, self.wait_s)

    def places_of(self, ids: IntArray) -> Any:
        """An index to the columns of these households."""
        return slice(None) if np.array_equal(ids, self.ids) else np.searchsorted(self.ids, ids)

    def take(self, newer: "Twins") -> None:
        """Replace some of the devices."""
        places = self.places_of(newer.ids)
        for name in ("on", "wait_s", "rating_w", "state", "model"):
            getattr(self, name)[..., places] = getattr(newer, name)


class Lumped(Twins):
    """Devices with one state of charge."""

    def readings(self) -> tuple[FloatArray, FloatArray]:
        return self.state[0], self.state[0]

    def run(self, now: Moment) -> None:
        _run_lumped(np.float32(now.step_s), self.model, self.on, self.state[0])

    def cross(self, members: IntArray, upper: bool) -> None:
        self.state[0, members] = upper


class Layered(Twins):
    """Tanks with layers. `shared` holds their `layers.Design`, and the litres per second of each hour."""

    @property
    def _design(self) -> layers.Design:
        return layers.Design(int(self.shared[0]), *self.shared[1:-24].tolist())

    def readings(self) -> tuple[FloatArray, FloatArray]:
        low_c, high_c = self.model[_LOW_C], self.model[_HIGH_C]
        level = layers.level(self.state[int(self.shared[0])], self.state[-1], self.model[_BY_OUTLET] > 0, low_c, high_c)
        return level, layers.stored_share(self.state, low_c, high_c)

    def run(self, now: Moment) -> None:
        self.model[layers.FLOW_W_K] = self.shared[-24 + int(now.hour)] * WATER_J_KG_K
        layers.advance(self.state, self.model[:_LOW_C], self.rating_w * self.on, now.step_s, self._design)

    def cross(self, members: IntArray, upper: bool) -> None:
        if len(members):
            heated, (below, upwards) = self._design.heated, _AT_HIGH if upper else _AT_LOW
            above = np.interp(np.linspace(0, 1, len(self.state) - heated), np.linspace(0, 1, len(upwards)), upwards)
            shares = np.append(np.full(heated, below), above)
            self.state[:, members] = np.outer(shares, self.model[_HIGH_C if upper else _LOW_C, members])


def twins_of(description: Description) -> Twins:
    """The models of the devices in a full description."""
    assert description.packet is not None
    assert description.common is not None
    shared = description.common[2][0].copy()
    return (Layered if len(shared) else Lumped)(description.packet, shared)
