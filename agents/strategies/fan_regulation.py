"""Regulation with supply fans, on three levels (Vrettos, 2016, chapter 10).

Each building schedules the next day's reserve, and the sum is the fleet's bid. Every quarter-hour its MPC, fed by a
Kalman filter, sets the flow that keeps its part deliverable, and the sum is declared as the baseline. Every 4 s it sets
the fan's speed for the broadcast signal. Plans are made from the estimate rounded to `resolution_k`, so buildings that
are alike to that degree share one solve.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.devices.air_handler import QUARTER_MS, AirHandler
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.buildings import fan_plans
from gridflock.agents.strategies.buildings.activations import tilt_of
from gridflock.agents.strategies.buildings.fan_control import CONTROL_MS, RoomFilter, SwitchedController
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Period, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import AFRR, Demand

_QUARTER_MINUTES = QUARTER_MS // MINUTE_MS
_NOTICEABLE_K = 0.05
_SMALLEST_W = 1.0  # a reserve below this is what the solver left over


class FanRegulationParameters(Parameters):
    price_ratio: float = parameter(
        2.2, "Expected price of capacity, over that of energy; the source pays 1.1 for each way", low=0, high=1000
    )
    symmetry: Literal["building", "none"] = parameter(
        "building", "Where the reserves up and down are equal; with none the flow's margins are, and their mean is sold"
    )
    energy_limit: float = parameter(0.25, "The largest mean of the signal in a quarter-hour (w_lim)", low=0, high=1)
    block: Period = parameter("1h", "For how long the reserve stays the same; whole quarter-hours")
    horizon: Period = parameter("12h", "How far the MPC looks ahead, and the schedule beyond its day")
    margin_k: float = parameter(1.0, "Plans stay this far below the highest temperature", unit="K", low=0, high=10)
    resolution_k: float = parameter(0.25, "To what the estimate is rounded for a plan", unit="K", low=0.001, high=2)


class Bid(NamedTuple):
    """Sums over the buildings, for the day that was last planned."""

    milliwatts: IntArray  # up and down, in each period
    strained: int  # how many cannot keep comfort


class _Local(LocalControl):
    parameters: FanRegulationParameters
    device: AirHandler
    report_bytes = 4

    def __init__(self, parameters: FanRegulationParameters, device: AirHandler, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        count, clock = len(device.cohort), calendar.clock
        self._filter = RoomFilter(device.cell, device.sensor_c(clock.moment(clock.start_ms, clock.step_ms)))
        self._controller = SwitchedController(device.cell, count)
        self._ahead = to_ms(parameters.horizon) // QUARTER_MS
        self._days: dict[int, tuple[FloatArray, Bid]] = {}  # the block's planned power, and its bid
        self._offers: dict[int, tuple[FloatArray, IntArray]] = {}  # by day: each schedule's W, and whose it is
        self._described = 0
        self._held = np.ones(calendar.periods)  # the share of its offers that the fleet has to hold
        self._signal = np.zeros(count)
        self._baseline_w, self._next_w = np.zeros((2, count))
        self._reserve_w: FloatArray = np.zeros((count, 2))
        self._flow_sum: FloatArray = np.zeros(count)
        self._steps = 0

    def _quarter(self, time_ms: int) -> int:
        return (time_ms - self.calendar.origin_ms) // QUARTER_MS

    def _task(self, now_ms: int, first: int, count: int) -> fan_plans.Task:
        """Some quarter-hours as they are foreseen; the state is yet to be filled in."""
        cell, cohort, start_ms = self.device.cell, self.device.cohort, self.calendar.origin_ms + first * QUARTER_MS
        span, weather = (now_ms, start_ms, QUARTER_MS, count), cohort.surroundings
        hours = cohort.clock.hours(start_ms + QUARTER_MS * np.arange(count + 1))
        push_k = cell.push_k(hours[:-1], weather.expected_c(*span), weather.expected_w_m2(*span))
        lowest_c, highest_c = cell.accepted_c(hours[1:])
        bounds_c = lowest_c, highest_c - self.parameters.margin_k
        return fan_plans.Task(np.zeros(2), push_k, *bounds_c, self.parameters.energy_limit)

    def _offered_w(self, first: int, count: int, members: IntArray) -> FloatArray:
        """For each of some buildings, up and down in each quarter-hour."""
        offered_w = np.zeros((len(members), 2, count))
        for day, (schedules_w, whose) in self._offers.items():
            begin = self._quarter(self.calendar.start_ms(self.calendar.day_starts[day])) - first
            inside = range(max(begin, 0), min(begin + schedules_w.shape[2], count))
            if inside:
                offered_w[..., inside] = schedules_w[whose[members], :, inside.start - begin : inside.stop - begin]
        return offered_w

    def _holding(self, first: int, count: int) -> FloatArray:
        """The largest share of its offers that is held in each quarter-hour."""
        minutes = np.arange(first * _QUARTER_MINUTES, (first + count) * _QUARTER_MINUTES)
        periods = np.minimum(minutes // self.calendar.period_minutes, self.calendar.periods - 1)
        return self._held[periods].reshape(count, -1).max(axis=1)

    def _alike(self, state_c: FloatArray, *labels: IntArray) -> Iterator[tuple[FloatArray, IntArray]]:
        """Each rounded state, with the buildings that are in it and have the same labels."""
        resolution_k = self.parameters.resolution_k
        keys, which = np.unique(np.vstack([np.rint(state_c / resolution_k), *labels]), axis=1, return_inverse=True)
        for number, key in enumerate(keys.T):
            yield key[:2] * resolution_k, np.flatnonzero(which.ravel() == number)

    def _strained(self, task: fan_plans.Task, plan: fan_plans.FanPlan, count: int, steps: int) -> int:
        """Count what went wrong in a plan for some buildings; returns how many leave comfort in its first steps."""
        beyond_k = np.maximum(
            plan.warmest_c - task.highest_c - self.parameters.margin_k, task.lowest_c - plan.coldest_c
        )
        strained = count * bool(beyond_k[:steps].max() > _NOTICEABLE_K)
        for name, value in (("failed_solve_count", count * (not plan.solved)), ("infeasible_plan_count", strained)):
            if value:
                self.panel.add(name, value)
        return strained

    def _steered(self, now_ms: int, first: int, count: int) -> Iterator[tuple[fan_plans.Task, Any, IntArray]]:
        """The MPC's plans from a quarter-hour on, each with its buildings."""
        task, held = self._task(now_ms, first, count), self._holding(first, count)
        for state_c, members in self._alike(self._filter.state_c, *(whose for _, whose in self._offers.values())):
            own, reserve_w = task._replace(state_c=state_c), held * self._offered_w(first, count, members[:1])[0]
            yield own, fan_plans.steer(self.device.cell, own, reserve_w), members

    def _schedule(self, now_ms: int, day: int) -> tuple[FloatArray, Bid]:
        calendar, cell, periods = self.calendar, self.device.cell, self.calendar.periods_of(day)
        begin, end = (self._quarter(calendar.start_ms(period)) for period in (periods.start, periods.stop))
        running, state_c = self._quarter(now_ms), self._filter.state_c.copy()
        if (wait := begin - running) > 0:  # the day starts where the MPC will have left the room
            for task, plan, members in self._steered(now_ms, running, wait + self._ahead):
                state_c[:, members] = fan_plans.path_c(cell, task.state_c, task.push_k, plan.speed)[wait, :, None]
        past = max(-wait, 0)
        task, count = self._task(now_ms, begin + past, end - begin - past + self._ahead), end - begin - past
        blocks = np.arange(past, end - begin) // (to_ms(self.parameters.block) // QUARTER_MS)
        blocks = np.append(blocks - blocks[0], np.full(self._ahead, -1))
        schedules_w: list[FloatArray] = []
        terms = self.parameters.price_ratio, self.parameters.symmetry == "building"
        whose, total_w, strained = np.zeros(len(self._signal), dtype=np.int64), np.zeros((3, end - begin)), 0
        for start_c, members in self._alike(state_c):
            plan = fan_plans.schedule(cell, task._replace(state_c=start_c), blocks, *terms)
            reserve_w = np.array([plan.up_w, plan.down_w]) * (plan.up_w >= _SMALLEST_W) * plan.solved
            day_w = np.pad(np.vstack([cell.power_w(plan.speed), reserve_w])[:, :count], ((0, 0), (past, 0)), "edge")
            whose[members], total_w = len(schedules_w), total_w + len(members) * day_w
            schedules_w.append(day_w[1:])
            strained += self._strained(task, plan, len(members), count)
        self._offers = {d: one for d, one in self._offers.items() if d >= day - 2} | {
            day: (np.array(schedules_w), whose)
        }
        by_minute_w = np.repeat(total_w, _QUARTER_MINUTES, axis=1).reshape(3, len(periods), -1)
        return by_minute_w[0].mean(axis=1), Bid((1000 * by_minute_w[1:].min(axis=2)).astype(np.int64), strained)

    def plan(self, now: Moment, day: int) -> FloatArray:
        if day not in self._days:  # prices play no part in it, so it stands when they are published
            self._days[day] = self._schedule(max(now.time_ms, self.calendar.clock.start_ms), day)
        self._described = day
        return self._days[day][0]

    def describe(self) -> Bid:
        return self._days[self._described][1]

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        if isinstance(content, tuple):
            first, shares = content
            self._held[first : first + len(shares)] = shares
        else:
            self._signal[heard] = content

    def _replan(self, now_ms: int, quarter: int) -> None:
        for task, plan, members in self._steered(now_ms, quarter, self._ahead):
            self._next_w[members] = self.device.cell.power_w(plan.speed[0])
            self._strained(task, plan, len(members), 1)

    def _reserve_in(self, period: int, quarter: int) -> FloatArray:
        """Each one's part of what the fleet holds, which is the least that it offered for the period."""
        calendar, everyone = self.calendar, np.arange(len(self._signal))
        first, last = self._quarter(calendar.start_ms(period)), self._quarter(calendar.start_ms(period + 1) - 1)
        offered_w = self._offered_w(first, last + 1 - first, everyone)
        total_w = offered_w.sum(axis=0)
        used = total_w.min(axis=1) / np.maximum(total_w[:, quarter - first], 1e-9)
        return self._held[period] * offered_w[..., quarter - first] * used

    def control(self, now: Moment, mains: Mains) -> None:
        device, quarter, first = self.device, self._quarter(now.time_ms), now.elapsed_ms == 0
        if first:
            self._replan(now.time_ms, quarter)
            device.order_percent[:] = device.speed_percent
        else:
            self._flow_sum += device.flow
            self._steps += 1
        if first or now.time_ms % QUARTER_MS == 0:
            self._baseline_w = self._next_w.copy()
        if first or now.time_ms % MINUTE_MS == 0:
            self._reserve_w = self._reserve_in(self.calendar.period_at(now.time_ms), quarter)
        if now.begins(CONTROL_MS):
            wanted_w = self._baseline_w - self._signal * np.where(self._signal > 0, *self._reserve_w.T)
            device.order_percent[:] = self._controller.speed_for(wanted_w, device.power_w, device.order_percent)
        if (end_ms := now.time_ms + now.step_ms) % QUARTER_MS == 0:  # a step early, so that the TSO knows in time
            if self._steps:
                push_k, share = self._task(end_ms, quarter, 1).push_k[0], self._steps * now.step_ms / QUARTER_MS
                self._filter.update(self._flow_sum / self._steps, push_k, device.sensor_c(now), share)
                self._flow_sum, self._steps = np.zeros(len(self._signal)), 0
            if end_ms < self.calendar.clock.end_ms:
                self._replan(end_ms, quarter + 1)

    def reports_at(self, now: Moment) -> bool:
        """Once a minute, for the sake of lost reports."""
        return now.elapsed_ms == 0 or (now.time_ms + now.step_ms) % MINUTE_MS == 0

    def report(self, now: Moment, heard: BoolArray) -> int:
        return int(np.rint(1000 * self._next_w[heard]).sum())


class _Central(CentralControl):
    parameters: FanRegulationParameters

    def __init__(self, parameters: FanRegulationParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._repeater = Repeater()
        self._offered_kw, self._tilt = np.zeros((2, calendar.periods))
        self._by_minute_kw = np.zeros(calendar.periods * calendar.period_minutes)  # the baseline
        self._held = np.ones(calendar.periods)  # as the meters know it
        self._planned: set[int] = set()

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        (first, count), (milliwatts, strained) = self.planning, description
        (up_kw, down_kw), terms = milliwatts / 1e6, self.desk.terms
        unequal = self.parameters.symmetry == "none" and terms is not None and terms.symmetric
        self._offered_kw[first : first + count] = offered_kw = (up_kw + down_kw) / 2 if unequal else up_kw
        self._tilt[first : first + count] = tilt = tilt_of(up_kw, down_kw) * unequal
        self._by_minute_kw[first * self.calendar.period_minutes :][: baseline_kw.size] = baseline_kw.ravel()
        if strained and first not in self._planned:
            self.desk.warn(
                f"cannot keep {strained:,} room(s) comfortable in the weather that is forecast; they come as near as "
                f"they can, and the day's bid is cut to a mean of {offered_kw.mean():,.1f} kW"
            )
        self._planned.add(first)
        return Capacity(offered_kw, offered_kw, None, tilt if unequal else None)

    def _tell_awards(self, now: Moment) -> None:
        """A later day counts as held in full until it shows an award, or begins."""
        calendar, held_kw = self.calendar, self.desk.commitment.reserve
        today = calendar.day_of(calendar.period_at(now.time_ms))
        for day in range(today, min(today + 2, calendar.days)):
            periods = calendar.periods_of(day)
            shares = np.minimum(held_kw[periods] / np.maximum(self._offered_kw[periods], 1e-12), 1.0)
            if (day == today or shares.any()) and not np.allclose(shares, self._held[periods], rtol=0, atol=1e-9):
                self._held[periods] = shares
                self.desk.instruct((periods.start, shares))

    def _declare(self, feedback: Feedback) -> None:
        calendar, minutes = self.calendar, self.calendar.period_minutes
        begin = (feedback.measured_ms - calendar.origin_ms) // QUARTER_MS * _QUARTER_MINUTES
        self._by_minute_kw[begin : begin + _QUARTER_MINUTES] = feedback.content / 1e6 / feedback.coverage
        first, end = begin // minutes, min(-(-(begin + _QUARTER_MINUTES) // minutes), calendar.periods)
        self.desk.enter(first, self._by_minute_kw[first * minutes : end * minutes])
        self.desk.fix_baseline(first, end - first)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> float | None:
        if now.elapsed_ms == 0 or now.time_ms % MINUTE_MS == 0:
            self._tell_awards(now)
        if feedback is not None:
            self._declare(feedback)
        tilt = float(self._tilt[self.calendar.period_at(now.time_ms)])
        held_kw = demand.reserve * (1 + tilt if demand.activated > 0 else 1 - tilt)
        return self._repeater.due(now, demand.activated / held_kw if held_kw else 0.0)


@register
class FanRegulation(Strategy):
    """Supply fans sell the reserve that their rooms' comfort allows, and follow the TSO's signal by their speed."""

    name = "fan-regulation"
    suits = (AirHandler,)
    products = (AFRR,)
    Parameters = FanRegulationParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        options: Any = fleet.strategy_parameters
        device: Any = fleet.device_parameters
        if step_ms > MINUTE_MS:
            yield "fan-regulation sets the fans every few seconds; take a time.step of 1min or less"
        for key in ("block", "horizon"):
            if (ms := to_ms(getattr(options, key))) % QUARTER_MS or ms > DAY_MS:
                yield f"fan-regulation.{key} must be whole quarter-hours, and at most 24h"
        bands = [getattr(device, key) for key in ("comfort_c", "setback_c") if hasattr(device, key)]
        if any(highest - lowest < options.margin_k for lowest, highest in bands):
            yield "fan-regulation.margin_k is wider than the room's band of comfort; lower it"
