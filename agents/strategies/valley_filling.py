"""Cars fill the valley of the other load (Liu, 2016, chapter 5).

Chargers report their charging-requirement index, which goes up as a histogram. The VPP sends back a rate for each bin,
chosen by model-predictive control so that the cars and all its other fleets together draw a constant level. Deadlines
rest on each car's own guard, so no message that is lost or late can make one miss.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.devices.ev import Ev
from gridflock.agents.registry import register
from gridflock.agents.strategies.planning.requirement_bins import (
    Controller,
    bins_of,
    filled_path,
    lowest_level,
    plan_rates,
)
from gridflock.agents.strategies.planning.shifting import on_periods
from gridflock.agents.strategy import CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Period, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

_SLOT_MS, _SLOTS = 15 * MINUTE_MS, 96  # in which the energy balance looks ahead
_TAIL_MS = 12 * HOUR_MS  # a day's baseline looks this far beyond it


class ValleyFillingParameters(Parameters):
    level_kw: float | None = parameter(
        None, "For all the VPP's fleets together; left out, the lowest that meets the cars' deadlines", unit="kW"
    )
    controller: Literal["balanced", "ordered", "myopic"] = parameter(
        "balanced", "Keeps cars out of the extreme bins; or only tracks; or tracks one step, with rates in any order"
    )
    every: Period = parameter("6min", "The control step; it is rounded up to whole steps")
    horizon_steps: int = parameter(5, "How many of those it plans for, unless it is myopic", low=1, high=12)
    bins: int = parameter(10, "Of the charging-requirement index", low=3, high=20)
    idle_first_bin: bool = parameter(False, "Whether the least urgent bin never charges, as in the source")
    steady_start: bool = parameter(True, "Whether the search for rates begins at each bin's own pace, or at one half")


class Census(NamedTuple):
    """Sums over cars, in whole watts. The first two have an entry for each bin, and the others for each slot ahead."""

    rating_w: IntArray
    pace_w: IntArray  # ratings times the control step over the time left
    latest_w: IntArray  # their power if each charged as late as it can
    present_w: IntArray  # the ratings of those that are still there


class Outline(NamedTuple):
    """What comes with a day's plan: the cars now, and their joint corridor from a period on, in W and W periods."""

    census: Census
    due_w: IntArray
    wanted_w: IntArray
    most_w: IntArray


def _every_ms(parameters: ValleyFillingParameters, calendar: Calendar) -> int:
    return -(-to_ms(parameters.every) // calendar.clock.step_ms) * calendar.clock.step_ms


def _whole(values: FloatArray | IntArray) -> IntArray:
    return np.rint(values).astype(np.int64)


class _Local(LocalControl):
    device: Ev
    report_bytes = 12

    def __init__(self, parameters: ValleyFillingParameters, device: Ev, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._every_ms, self._asked = _every_ms(parameters, calendar), (0, 0)
        device.order_w[:] = device.requirement(calendar.clock.start_ms) * device.rating_w  # evenly, until it hears

    def _census(self, now_ms: int, heard: BoolArray) -> Census:
        device, count = self.device, self.parameters.bins + 1
        bins, rating_w = bins_of(device.requirement(now_ms), count - 1), device.rating_w * heard
        pace = self._every_ms / np.maximum(device.departure_ms - now_ms, self._every_ms)
        sums = np.bincount(bins, rating_w, count), np.bincount(bins, rating_w * pace, count)
        return Census._make(map(_whole, (*sums, *device.deadlines_w(heard, _SLOT_MS, _SLOTS))))

    def plan(self, now: Moment, day: int) -> None:
        self._asked = max(now.time_ms, self.calendar.clock.start_ms), day

    def describe(self) -> Outline:
        (now_ms, day), calendar = self._asked, self.calendar
        count = calendar.periods_of(day).stop + _TAIL_MS // calendar.period_ms - calendar.period_at(now_ms)
        _, most_w, least_j, most_j = on_periods(self.device, calendar, now_ms, count)
        sums = (1000 * least_j / calendar.period_ms, 1000 * most_j / calendar.period_ms, most_w)
        census = self._census(now_ms, np.ones(len(most_w), dtype=bool))
        return Outline(census, *(_whole(each.sum(axis=0)) for each in sums))

    def reports_at(self, now: Moment) -> bool:
        return (now.elapsed_ms + now.step_ms) % self._every_ms == 0

    def report(self, now: Moment, heard: BoolArray) -> Census:
        return self._census(now.time_ms + now.step_ms, heard)

    def receive(self, now: Moment, content: FloatArray, heard: BoolArray) -> None:
        """A car keeps its rate until it hears the next; one that is away gets 0, and so waits when it arrives."""
        rates = np.append(0, content)[bins_of(self.device.requirement(now.time_ms), len(content))]
        self.device.order_w[heard] = (rates * self.device.rating_w)[heard]


class _Central(CentralControl):
    def __init__(self, parameters: ValleyFillingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._every_ms, name = _every_ms(parameters, calendar), parameters.controller
        self._controller = Controller(
            name == "balanced", name != "myopic", parameters.idle_first_bin, parameters.steady_start
        )
        self._steps = 1 if name == "myopic" else parameters.horizon_steps
        self._latest: Feedback | None = None  # at first from the plan, so that the first step is steered too
        self._next_ms = calendar.clock.start_ms
        self.deadlines_kw = np.zeros((2, _SLOTS))  # the latest census's last two

    def _base_kw(self, times_ms: FloatArray) -> FloatArray:
        """What the VPP's other fleets are expected to draw. Beyond its plans, a day is like the one before.

        Where that lies before the run, the lowest load that is known stands in.
        """
        outlook, calendar = self.desk.outlook, self.calendar
        places = (times_ms - calendar.origin_ms) / calendar.period_ms - 0.5
        periods, day = np.arange(int(places[0]), int(places[-1]) + 2), DAY_MS // calendar.period_ms
        known = periods + day * np.minimum((outlook.planned_until - 1 - periods) // day, 0)
        first, ours = max(int(known.min()), calendar.simulated_periods[0]), [peer.desk for peer in self.peers]
        count = max(int(known.max()) - first, 0) + 1
        others = (desk.expected_kw(first, count) for desk in outlook.desks.values() if desk not in ours)
        base_kw = sum(others, np.zeros(count))
        return np.interp(places, periods, np.where(known < first, base_kw.min(), base_kw[np.maximum(known - first, 0)]))

    def schedule(self, day: int, description: Outline) -> None:
        """Declare, and so buy, what the cars would draw if they were one. Several fleets share the valley by size."""
        calendar, periods, level_kw = self.calendar, self.calendar.periods_of(day), self.parameters.level_kw
        first = periods.stop + _TAIL_MS // calendar.period_ms - len(description.most_w)
        if day == 0:
            self._latest = Feedback(description.census, 1.0, calendar.clock.start_ms)
            self.deadlines_kw = np.array(description.census[2:]) / 1000
        share = self.size / sum(peer.size for peer in self.peers)
        base_kw = self._base_kw(calendar.starts_ms(first, len(description.most_w)) + calendar.period_ms / 2)
        due_kw, wanted_kw, most_kw = np.array(description[1:]) / 1000
        level_kw = None if level_kw is None else share * level_kw
        path_kw = filled_path(share * base_kw, due_kw, wanted_kw, most_kw, level_kw, DAY_MS // calendar.period_ms)
        if day == 0:
            path_kw[0] *= calendar.period_ms / (calendar.start_ms(first + 1) - calendar.clock.start_ms)
        self.desk.declare(periods.start, path_kw[np.maximum(np.array(periods) - first, 0)])

    def _target_kw(self, now_ms: int) -> FloatArray:
        """Its part of the room below the level in each coming step. Several fleets share that by their needs."""
        latest_kw, present_kw = sum((peer.deadlines_kw for peer in self.peers), np.zeros((2, _SLOTS)))
        if (level_kw := self.parameters.level_kw) is None:
            base_kw = self._base_kw(now_ms + _SLOT_MS * (np.arange(_SLOTS) + 0.5))
            level_kw = lowest_level(base_kw, np.cumsum(latest_kw), present_kw)
        if latest_kw.any():
            self.desk.record("level_kw", level_kw)
        share = self.deadlines_kw[0].sum() / latest_kw.sum() if latest_kw.any() else 1 / len(self.peers)
        return share * np.maximum(level_kw - self._base_kw(now_ms + self._every_ms * (np.arange(self._steps) + 0.5)), 0)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Any:
        """When a census comes; and if the last one is overdue, on the one before."""
        due = feedback is not None or now.time_ms >= self._next_ms
        if (feedback := feedback or self._latest) is None or not due:
            return None
        self._latest, self._next_ms = feedback, now.time_ms + self._every_ms
        census: Census = feedback.content
        self.deadlines_kw = np.array(census[2:]) / (1000 * feedback.coverage)
        shares, kappa = census.rating_w / census.rating_w.sum(), (census.pace_w / np.maximum(census.rating_w, 1))[1:]
        target_kw, rating_kw = self._target_kw(now.time_ms), census.rating_w.sum() / (1000 * feedback.coverage)
        rates, sound = plan_rates(shares, kappa, target_kw / rating_kw, self._controller)
        if not sound:
            self.desk.record("failed_solve_count", 1)
        self.desk.record("full_power_share", shares[-1])
        return rates[0]


@register
class ValleyFilling(Strategy):
    """Cars charge by their urgency, so that together with the VPP's other fleets they draw a constant level."""

    name = "valley-filling"
    suits = (Ev,)
    Parameters = ValleyFillingParameters
    Local = _Local
    Central = _Central
