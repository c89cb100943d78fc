"""Batteries and other steerable devices follow the TSO's signal, and keep their charge.

Each device's own course is the power that would take it to the middle of its corridor of energy within the horizon.
The meters report the sums of that and of the room on either side. The VPP declares the course as the next period's
baseline, which makes up for losses and for the signal's bias, and broadcasts the share of the room that meets its
target. Fuller devices thus give more than emptier ones. The rule is ours.
"""

from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.steerable import Steerable
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.tracking.ranking import PRODUCTS
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Period, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand


class SignalFollowingParameters(Parameters):
    every: Period = parameter("1min", "Time between reports")
    horizon: Period = parameter("1h", "Within which it would be back in the middle; a market period at the least")
    endurance: Period = parameter("15min", "For how long a device could keep up all of its room, from the middle")
    reserve_share: float = parameter(0.5, "Reserve on offer over that room", low=0, high=1)


class Sums(NamedTuple):
    """Whole watts."""

    course_w: int
    less_w: int
    more_w: int


class _Local(LocalControl):
    parameters: SignalFollowingParameters
    device: Steerable
    report_bytes = 12

    def __init__(self, parameters: SignalFollowingParameters, device: Steerable, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._every_ms = max(to_ms(parameters.every), calendar.clock.step_ms, device.cohort.step_ms)
        self._watts = np.zeros((len(Sums._fields), len(device.cohort)))
        self._share, self._changed = np.zeros(len(device.cohort)), False
        self._room_w = np.zeros(0, dtype=np.int64)

    def plan(self, now: Moment, day: int) -> None:
        """The day-ahead order is the devices' own forecast; this finds their room in each period."""
        calendar, periods = self.calendar, self.calendar.periods_of(day)
        now_ms = max(now.time_ms, calendar.clock.start_ms)
        running = calendar.period_at(now_ms)
        ahead = self.device.corridor(now_ms, calendar.period_ms, periods.stop - running)
        lasting_w = (ahead.most_j - ahead.least_j) / self.parameters.endurance.total_seconds()
        room_w = np.rint(np.minimum(ahead.most_w - ahead.least_w, lasting_w) / 2).sum(axis=0).astype(np.int64)
        self._room_w = room_w[np.maximum(np.array(periods) - running, 0)]

    def describe(self) -> IntArray:
        return self._room_w

    def receive(self, now: Moment, content: float, heard: BoolArray) -> None:
        self._share[heard], self._changed = content, True

    def _means_w(self, now: Moment, length_ms: int) -> tuple[FloatArray, FloatArray]:
        """The least and the most that each device can draw over an interval from now."""
        ahead = self.device.corridor(now.time_ms, length_ms, 1)
        return ahead.least_j[:, 0] / (length_ms / 1000), ahead.most_j[:, 0] / (length_ms / 1000)

    def control(self, now: Moment, mains: Mains) -> None:
        if now.begins(self._every_ms):
            least_w, most_w = self._means_w(now, self._every_ms)
            middle_w = np.mean(self._means_w(now, max(to_ms(self.parameters.horizon), self.calendar.period_ms)), axis=0)
            course_w = np.clip(middle_w, least_w, most_w)
            self._watts, self._changed = np.array([course_w, course_w - least_w, most_w - course_w]), True
        if self._changed:
            (course_w, less_w, more_w), share, self._changed = self._watts, self._share, False
            self.device.order_w[:] = course_w + share * np.where(share < 0, less_w, more_w)

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._every_ms)

    def report(self, now: Moment, heard: BoolArray) -> Sums:
        return Sums(*np.rint(self._watts[:, heard]).sum(axis=1).astype(np.int64).tolist())


class _Central(CentralControl):
    def __init__(self, parameters: SignalFollowingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._repeater = Repeater()
        self._known_kw: list[float] = []
        self._declared = -1

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return Capacity(self.parameters.reserve_share * description / 1000, description / 1000)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> float | None:
        calendar, target_kw = self.calendar, demand.target
        if feedback is not None:
            self._known_kw = [watts / 1000 / feedback.coverage for watts in feedback.content]
        if not self._known_kw:
            return None
        course_kw, less_kw, more_kw = self._known_kw
        coming = min(calendar.period_at(now.time_ms + now.step_ms), calendar.periods - 1)
        if self._declared < coming:
            first = max(self._declared + 1, running := calendar.period_at(now.time_ms))
            self.desk.declare(first, np.full(coming + 1 - first, course_kw))
            self._declared, target_kw = coming, target_kw + (course_kw - demand.baseline) * (first == running)
        room_kw = less_kw if target_kw < course_kw else more_kw
        return self._repeater.due(now, min(max((target_kw - course_kw) / room_kw, -1.0), 1.0) if room_kw else 0.0)


@register
class SignalFollowing(Strategy):
    """Batteries or other steerable devices share the TSO's signal by their room, and keep their charge."""

    name = "signal-following"
    suits = (Steerable,)
    products = PRODUCTS
    Parameters = SignalFollowingParameters
    Local = _Local
    Central = _Central
