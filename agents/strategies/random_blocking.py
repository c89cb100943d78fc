"""Secondary control by blocking devices at random (Vrettos, 2016, section 6.4.1, strategy C1; Koch, 2012, chapter 3).

The VPP knows only the total power P, and broadcasts gamma = (P - target) / installed power. If that is positive, each
device blocks itself with this probability; if it is negative, each blocked one is released with the probability -gamma.
Blocking stops a device and moves its band away from running, so that its thermostat still has the last word.
"""

from typing import Literal

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.stratified_water_heater import StratifiedWaterHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking import ranking
from gridflock.agents.strategies.tracking.substation_power import PowerGauge
from gridflock.agents.strategy import Feedback, LocalControl, Strategy, SubstationControl
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, parameter, to_ms
from gridflock.engine.streams import bits_below, bits_of, step_key
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

_OF_MARGIN = 0.8
_LAPSE_STEPS = 30  # of control without a broadcast, after which all blocks end


class RandomBlockingParameters(ranking.TrackingParameters):
    override_k: float | None = parameter(
        None,
        "How far beyond its band a blocked device may go, a layered tank at its outlet, before it starts anyway; left "
        "out, 80 % of its comfort margin",
        unit="K",
        low=0,
        high=100,
    )
    relative_to: Literal["installed", "running"] = parameter(
        "installed", "The power by which an excess is divided to give the probability of blocking"
    )
    meter_every: Period = parameter(
        "1min", "How often meters report their power, from which a grid agent tells the fleet from its other load"
    )


@kernel
def _block(
    index: int,
    gamma: float,
    key: int,
    blocked_k: float,
    ids: IntArray,
    heard: BoolArray,
    on: BoolArray,
    blocked: BoolArray,
    resumes: BoolArray,
    wish: IntArray,
    shift_c: FloatArray,
) -> None:
    """Block or release. `resumes` is the thermostat's memory, and a `wish` lasts until it is met, through lockouts."""
    shared, bound, blocks = step_key(key, index), bits_below(abs(gamma)), gamma > 0
    for i in range(len(ids)):
        if (bits_of(shared, ids[i]) < bound) & heard[i] & (blocked[i] != blocks):
            blocked[i], shift_c[i] = blocks, blocked_k * blocks
            if blocks:
                resumes[i], wish[i] = on[i] or wish[i] == ON, OFF
            else:
                wish[i] = ON * resumes[i]
    for i in range(len(ids)):
        wish[i] *= wish[i] != (np.int8(ON) if on[i] else np.int8(OFF))


class _Local(LocalControl):
    report_bytes = 4

    def __init__(self, parameters: RandomBlockingParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        size, override_k = len(device.on), parameters.override_k
        override_k = _OF_MARGIN * device.parameters.comfort_margin_k if override_k is None else override_k
        self._blocked_k, self._key = override_k * (1 if device.cools else -1), device.cohort.stream.of("blocking").key
        self._blocked, self._resumes = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        self._wish = np.zeros(size, dtype=np.int8)
        self._meter_ms = to_ms(parameters.meter_every)
        self._patience_ms = _LAPSE_STEPS * max(to_ms(parameters.every), calendar.clock.step_ms)
        self._lapses_ms: int | None = None

    def describe(self) -> float:
        return float(self.device.rating_w.sum(dtype=float))

    def _obey(self, now: Moment, gamma: float, heard: BoolArray) -> None:
        device = self.device
        state = device.on, self._blocked, self._resumes, self._wish, device.shift_c
        _block(now.index, gamma, self._key, self._blocked_k, device.cohort.ids, heard, *state)
        device.request[:] = self._wish
        if isinstance(device, StratifiedWaterHeater):
            device.starts_by_outlet[:] = self._blocked

    def receive(self, now: Moment, content: float, heard: BoolArray) -> None:
        self._obey(now, content, heard)
        if heard.any():
            self._lapses_ms = now.time_ms + self._patience_ms

    def control(self, now: Moment, mains: Mains) -> None:
        if self._lapses_ms is not None and now.time_ms >= self._lapses_ms:
            self._lapses_ms = None
            self._obey(now, -1.0, np.ones(len(self._wish), dtype=bool))

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._meter_ms)

    def report(self, now: Moment, heard: BoolArray) -> float:
        power_w = self.device.milliwatts() / 1000 if heard.all() else self.device.power_w[heard].sum(dtype=float)
        return float(power_w) / 1000


class _Substation(SubstationControl):
    def __init__(self, parameters: RandomBlockingParameters, calendar: Calendar) -> None:
        super().__init__(parameters, calendar)
        self._every_ms, self._gauge = to_ms(parameters.every), PowerGauge(to_ms(parameters.meter_every))
        self._installed_kw = 0.0

    def learn(self, description: float) -> None:
        self._installed_kw = description / 1000

    def overhear(self, now: Moment, content: float) -> None:
        self._gauge.commanded(now)

    def report(self, now: Moment, load_kw: float, feedback: Feedback | None) -> tuple[float, float] | None:
        self._gauge.note(now, load_kw)
        if feedback is not None:
            self._gauge.calibrate(now, feedback.measured_ms, feedback.content / feedback.coverage)
        fleet_kw = self._gauge.fleet_kw(load_kw) if now.begins(self._every_ms) and self._gauge.settled(now) else None
        return None if fleet_kw is None else (fleet_kw, self._installed_kw)


class _Central(ranking.Follower):
    def __init__(self, parameters: RandomBlockingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._blocked = 0.0  # the share that the broadcasts so far should have left blocked

    def answer(self, now: Moment, demand: Demand, feedback: Feedback) -> tuple[float, bool]:
        fleet_kw, installed_kw = feedback.content
        excess_kw = fleet_kw - demand.target * feedback.coverage
        running = excess_kw > 0 and fleet_kw > 0 and self.parameters.relative_to == "running"
        gamma = min(max(excess_kw / (fleet_kw if running else installed_kw), -1.0), 1.0)
        left = 1 - self._blocked if gamma > 0 else self._blocked  # the share that this broadcast can reach
        self._blocked += gamma * left
        return gamma, abs(excess_kw) > left * installed_kw


@register
class RandomBlocking(Strategy):
    """A fleet follows the TSO's signal by one broadcast probability of blocking, with no device's state known."""

    name = "random-blocking"
    suits = (OnOff,)
    products = ranking.PRODUCTS
    Parameters = RandomBlockingParameters
    Local = _Local
    Central = _Central
    Substation = _Substation
