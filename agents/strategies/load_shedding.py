"""Under-frequency load shedding by the appliances themselves (Koch, 2012, chapter 8).

Each fleet is a class of appliances. The meters report what their equipped appliances draw, and the VPP gives each class
an interval of frequency as wide as its share of that, with the cheapest class on top. An appliance has its own place in
the interval, and trips by itself. It comes back at a random time after the VPP's release.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Device
from gridflock.agents.devices.appliance import Appliance
from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.storage_heater import StorageHeater
from gridflock.agents.metering import total_milliwatts
from gridflock.agents.protocol import Mains, Sheddable
from gridflock.agents.registry import register
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.agents.supply import Switch
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, format_duration, parameter, to_ms
from gridflock.grid.frequency import NOMINAL_HZ
from gridflock.grid.relays import Relays, Release, Timing, stack
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import LOAD_SHEDDING, Demand, DroopTerms


class SheddingParameters(Timing):
    equipped_share: float = parameter(1.0, "Share of the appliances that have a relay", low=0, high=1)
    top_hz: float = parameter(
        49.8, "Where shedding begins; fleets with the same top and bottom are stacked", unit="Hz", low=45, high=49.99
    )
    bottom_hz: float = parameter(49.1, "Where all of them are off", unit="Hz", low=45, high=49.99)
    every: Period = parameter("15min", "How often the meters report, and the thresholds follow")
    reserve_share: float = parameter(
        0.8, "Reserve on offer over the least that it expects to shed at the product's frequency", low=0, high=1
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.bottom_hz <= self.top_hz <= self.release_hz:
            raise ValueError("bottom_hz must not be above top_hz, nor top_hz above release_hz")
        return self


class Interval(NamedTuple):
    """The thresholds of a class."""

    top_hz: float
    bottom_hz: float


class Reconnect(NamedTuple):
    """The release."""


class _Equipped:
    """The appliances that have a relay, in the order in which they trip."""

    def __init__(self, parameters: SheddingParameters, device: Device, households: int) -> None:
        cohort, count = device.cohort, round(parameters.equipped_share * households)
        members = np.flatnonzero(cohort.stream.of("equipped").choose(cohort.ids, count, households))
        places = cohort.stream.of("threshold").uniform(cohort.ids[members])
        order = np.argsort(places, kind="stable")
        self.members, self.places = members[order], places[order].astype(np.float32)
        self.has_relay = np.zeros(len(cohort), dtype=bool)
        self.has_relay[members] = True
        self.relays = Relays(len(members), parameters, cohort.step_ms)
        self.switch = Switch(device)


class _Local(LocalControl):
    def __init__(self, parameters: SheddingParameters, device: Device, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._every_ms = to_ms(parameters.every)

    def describe(self) -> Sheddable:
        if not hasattr(self, "_equipped"):  # the first call comes before the first step, and after the panel is set
            self._equipped = _Equipped(self.parameters, self.device, self.panel.households)
        return self._sheddable(self._equipped.has_relay)

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def report(self, now: Moment, heard: BoolArray) -> Sheddable:
        return self._sheddable(self._equipped.has_relay & heard)

    def _sheddable(self, counted: BoolArray) -> Sheddable:
        members, relays = self._equipped.members, self._equipped.relays
        off = int(np.count_nonzero(counted[members[relays.open]])) if relays.open_count else 0
        return Sheddable(total_milliwatts(self.device.power_w * counted), off)

    def receive(self, now: Moment, content: Interval | Reconnect, heard: BoolArray) -> None:
        equipped, cohort = self._equipped, self.device.cohort
        if isinstance(content, Interval):
            equipped.relays.set(content.top_hz - (content.top_hz - content.bottom_hz) * equipped.places.astype(float))
        elif equipped.relays.open_count:
            draws = cohort.stream.of("reconnection").uniform(cohort.ids[equipped.members], now.index)
            equipped.relays.release(now.elapsed_ms // cohort.step_ms, draws)

    def control(self, now: Moment, mains: Mains) -> None:
        relays, switch, panel = self._equipped.relays, self._equipped.switch, self.panel
        if now.elapsed_ms >= switch.due * now.step_ms:
            switch.retry()
        if relays.idle(mains.deviation_hz - panel.largest_error_hz):
            return
        members = self._equipped.members
        opening, closing = relays.step(
            now.index, mains.deviation_hz, panel.largest_error_hz, lambda k: panel.measured_hz(now, mains, members[k])
        )
        if len(closing):
            panel.outage.end(now, back := members[closing])
            switch.set(back, stop=False)
        if len(opening):
            panel.outage.begin(now, off := members[opening])
            switch.set(off, stop=True)


class _Central(CentralControl):
    def __init__(self, parameters: SheddingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self.sheddable_kw, self.off = math.nan, False
        self.restack = False  # a class of its stack has reported
        self._reported = False
        self._interval: Interval | None = None
        self._release = Release(parameters)
        self._warned = False

    def _classes(self) -> list["_Central"]:
        """Its stack, in the order of shedding."""
        span = self.parameters.top_hz, self.parameters.bottom_hz
        same = [one for one in self.peers if (one.parameters.top_hz, one.parameters.bottom_hz) == span]
        return sorted(same, key=lambda one: (one.fleet.lost_load_eur_kwh, one.fleet.name))

    def _place(self, sheddable_kw: Any) -> Interval:
        edges_hz = stack(sheddable_kw, self.parameters.top_hz, self.parameters.bottom_hz)
        own = self._classes().index(self)
        return Interval(float(edges_hz[own]), float(edges_hz[own + 1]))

    def capacity(self, baseline_kw: FloatArray, description: Sheddable) -> Capacity:
        """What it sheds by the time that the frequency has fallen to the product's, as the stack is expected to be."""
        if math.isnan(self.sheddable_kw):
            self.sheddable_kw = description.milliwatts / 1e6
        terms, span = self.desk.terms, self.planning
        assert isinstance(terms, DroopTerms)
        expected_kw = [one.parameters.equipped_share * one.desk.expected_kw(*span) for one in self._classes()]
        top_hz, bottom_hz = np.array([self._place(period_kw) for period_kw in np.transpose(expected_kw)]).T
        called_hz = NOMINAL_HZ - terms.full_hz
        reached = np.maximum(top_hz - called_hz, 0) / np.maximum(top_hz - bottom_hz, 1e-9)
        limit_kw = np.where(bottom_hz >= called_hz, 1.0, reached) * self.parameters.equipped_share * baseline_kw.min(1)
        return Capacity(self.parameters.reserve_share * limit_kw, limit_kw)

    def _restack(self) -> None:
        """While a class is off, the next would move up into its place and follow it, so the thresholds then stand."""
        classes = self._classes()
        if self._interval is None or not any(one.off for one in classes):
            interval = self._place([one.sheddable_kw for one in classes])
            if interval != self._interval:
                self._interval = interval
                self.desk.instruct(interval)
            for name, hz in interval._asdict().items():
                self.desk.record(name, hz)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> None:
        if self.restack or self._interval is None:
            self.restack = False
            self._restack()
        if self._reported:  # a tick ago, so that by now every class has its own report
            self._reported = False
            for one in self._classes():
                one.restack = True
        if feedback is not None:
            self.sheddable_kw = feedback.content.milliwatts / 1e6 / feedback.coverage
            self.off, self._reported = feedback.content.off > 0, True
            self._release.wanted |= self.off
        assert self._interval is not None
        if NOMINAL_HZ + self.deviation_hz <= self._interval.top_hz:
            self._release.wanted = True
            self._warn_of_steps(now)
        if self._release.due(now.elapsed_ms, now.step_ms, self.deviation_hz):
            self.desk.instruct(Reconnect())

    def _warn_of_steps(self, now: Moment) -> None:
        if not self._warned and self.parameters.too_coarse(now.step_ms):
            delay = format_duration(self.parameters.detect + self.parameters.trip)
            self.desk.warn(f"sheds within {delay}, which steps this long do not resolve; a nadir needs about 10ms")
        self._warned = True


@register
class LoadShedding(Strategy):
    """Appliances trip at thresholds of frequency, the fleets with the lowest value of lost load first."""

    name = "load-shedding"
    suits = (OnOff, StorageHeater, Appliance)
    products = (LOAD_SHEDDING,)
    Parameters = SheddingParameters
    Local = _Local
    Central = _Central
