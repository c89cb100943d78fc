"""The local half that plans over a rolling horizon (Alahäivälä, 2017, sections 3.2.2 and 3.2.3).

At the start of each period every meter plans anew from what it measures, and follows the plan's first period.
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.device import Device
from gridflock.agents.devices.micro_chp import MicroChp
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.steerable import Shiftable
from gridflock.agents.devices.storage_heater import StorageHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.strategies.planning.charging import StoragePlanner
from gridflock.agents.strategies.planning.cogeneration import CogenerationPlanner
from gridflock.agents.strategies.planning.heating import HeatingPlanner
from gridflock.agents.strategies.planning.planner import Planner, PlanningParameters, Plans
from gridflock.agents.strategies.planning.shifting import CorridorPlanner
from gridflock.agents.strategy import Fleet, LocalControl
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.parameters import format_duration, to_ms
from gridflock.markets.calendar import Calendar

PLANNERS: dict[type[Device], type[Planner]] = {
    StorageHeater: StoragePlanner,
    SpaceHeater: HeatingPlanner,
    MicroChp: CogenerationPlanner,
    Shiftable: CorridorPlanner,
}
REACH_EUR_MWH = 256  # flexibility that costs more than this is not offered
_TAIL_MS = 12 * HOUR_MS  # a day's plan looks this far beyond it, as the rolling plans will
_KEPT_MS = 2 * HOUR_MS  # of each device's plan; for a gate further ahead it plans again


class Flexibility(NamedTuple):
    """What each device can do in one period and direction."""

    change_w: FloatArray  # the size of the change in its mean power
    premium_eur_mwh: FloatArray  # what each MWh of that adds to the household's cost
    rebound_w: FloatArray  # the change in each later period of the horizon


def planning_problems(fleet: Fleet, period_ms: int) -> Iterator[str]:
    """What is wrong with a fleet's `PlanningParameters`, given its device and the market's period."""
    parameters = fleet.strategy_parameters
    assert isinstance(parameters, PlanningParameters)
    period = timedelta(milliseconds=period_ms)
    if not 2 * period <= parameters.horizon <= timedelta(hours=48):
        yield f"its horizon must be from two periods to 48h; found {format_duration(parameters.horizon)}"
    if issubclass(fleet.device, SpaceHeater) and (parameters.balance % period or parameters.balance < 2 * period):
        yield f"its balance must be two or more whole periods of {format_duration(period)}"


class RollingControl(LocalControl):
    """`planned_w` is each device's power in the running period, and `ordered_w` what it has been told since."""

    def __init__(self, parameters: Any, device: Device, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.planner = next(cls for kind, cls in PLANNERS.items() if isinstance(device, kind))(
            parameters, device, calendar
        )
        self.horizon = to_ms(parameters.horizon) // calendar.period_ms
        self.period = -1
        self.planned_w: FloatArray = np.zeros(len(device.cohort), dtype=np.float32)
        self.ordered_w = self.planned_w.copy()
        self._began = self.planner.measure(None)  # the state at the start of `period`
        self._coming_w = np.zeros((len(device.cohort), _KEPT_MS // calendar.period_ms), dtype=np.float32)
        self._total_w = np.zeros(0)
        self._next_ms = calendar.clock.start_ms

    def committed_w(self, period: int) -> FloatArray | None:
        """Each device's power in a period for which it is no longer free to plan, or None."""
        return None

    def measure(self, expected: FloatArray) -> FloatArray:
        """The state to plan from."""
        return self.planner.measure(expected)

    def began(self) -> None:
        """A period has begun, and its orders are given."""

    def solve(self, now_ms: int, first: int, state: FloatArray, count: int, surcharge_eur_mwh: float = 0.0) -> Plans:
        """The cheapest plans, if the first period's price were higher by a surcharge."""
        prices = self.panel.prices(first, count)
        prices.buy_eur_mwh[0] += surcharge_eur_mwh
        return self.planner.solve(now_ms, first, state, prices, self.panel)

    def _from_running(self, now_ms: int, count: int) -> Plans:
        if (fixed_w := self.committed_w(self.period)) is None:
            return self.solve(now_ms, self.period, self._began, count)
        state = self.planner.advance(now_ms, self._began, fixed_w, self.period, self.calendar.start_ms(self.period))
        plans = self.solve(now_ms, self.period + 1, state, count - 1)
        return plans._replace(power_w=np.column_stack([fixed_w.astype(np.float32), plans.power_w]))

    def replan(self, now_ms: int) -> Plans:
        """Plan from the start of the running period, and give its orders."""
        plans = self._from_running(now_ms, self.horizon)
        self._coming_w = plans.power_w[:, 1 : 1 + _KEPT_MS // self.calendar.period_ms].copy()
        self._total_w, self.planned_w = plans.power_w.sum(axis=0, dtype=float), plans.power_w[:, 0].copy()
        self.ordered_w = self.planned_w.copy()
        self.planner.follow(self.ordered_w, plans)
        self.began()
        return plans

    def control(self, now: Moment, mains: Mains | None = None) -> None:
        if now.time_ms < self._next_ms:
            return
        calendar, period = self.calendar, self.calendar.period_at(now.time_ms)
        if period > self.period:
            expected = self.planner.advance(
                now.time_ms, self._began, self.planned_w, self.period, calendar.start_ms(self.period)
            )
            self._began = self.measure(expected)
        self.period, self._next_ms = period, calendar.start_ms(period + 1)
        if infeasible := int(np.count_nonzero(self.replan(now.time_ms).violation > 1e-6)):
            self.panel.add("infeasible_plan_count", infeasible)

    def _now_ms(self, now: Moment) -> int:
        self.control(now)
        return max(now.time_ms, self.calendar.clock.start_ms)

    def plan(self, now: Moment, day: int) -> FloatArray:
        now_ms, periods = self._now_ms(now), self.calendar.periods_of(day)
        if now.elapsed_ms < 0 and day == 0:
            self.period, self._began = self.calendar.period_at(now_ms), self.planner.start(self.panel)
            self._total_w = np.zeros(0)
        count = periods.stop + _TAIL_MS // self.calendar.period_ms - self.period
        total_w = self._from_running(now_ms, count).power_w.sum(axis=0, dtype=float)
        return total_w[np.maximum(np.array(periods) - self.period, 0)]

    def update(self, now: Moment, period: int) -> FloatArray:
        now_ms = self._now_ms(now)
        if not len(self._total_w):
            self.replan(now_ms)
        return self._total_w

    def state_at(self, now: Moment, period: int) -> FloatArray:
        """The state to expect at the start of a period, if the present orders hold until the running one ends."""
        self.update(now, period)
        now_ms, calendar = self._now_ms(now), self.calendar
        if period == self.period:
            return self._began
        state = self.planner.advance(now_ms, self.measure(self._began), self.ordered_w, self.period, now_ms)
        for k, between in enumerate(range(self.period + 1, period)):
            power_w = self.committed_w(between)
            if power_w is None:
                kept = k < self._coming_w.shape[1]
                power_w = (
                    self._coming_w[:, k] if kept else self.solve(now_ms, between, state, self.horizon).power_w[:, 0]
                )
            state = self.planner.advance(now_ms, state, power_w, between, calendar.start_ms(between))
        return state

    def flexibility(self, now: Moment, period: int) -> tuple[FloatArray, list[Flexibility]]:
        """Each device's free plan for a period, and what it can do up and down.

        It plans twice more, with that period's price so high, and so low, that it draws the least and the most it can.
        """
        state, now_ms = self.state_at(now, period), self._now_ms(now)
        free, price = (
            self.solve(now_ms, period, state, self.horizon),
            self.panel.prices(period, self.horizon).buy_eur_mwh,
        )
        options = []
        for sign in (1, -1):
            pinned = self.solve(now_ms, period, state, self.horizon, sign * REACH_EUR_MWH)
            moved_w = pinned.power_w - free.power_w
            change_w = np.floor(-sign * moved_w[:, 0].astype(float))
            change_w *= (change_w > 0.01 * self.device.rating_w) & (pinned.violation <= free.violation + 1e-3)
            cost = np.einsum("ik,k->i", moved_w, price)
            premium = np.clip(cost / np.maximum(change_w, 1), 0, REACH_EUR_MWH - 1e-6)
            options.append(Flexibility(change_w, premium, moved_w[:, 1:]))
        return free.power_w[:, 0].copy(), options
