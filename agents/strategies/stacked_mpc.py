"""Centralised predictive control with every unit's model and lockouts (Liu, 2016, chapter 2).

Each meter sends its unit's temperature and model, and gets back a power. The source knows the coming signal; here the
present target is taken to last for the whole horizon.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridflock.agents.devices.room import Room
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking.ranking import PRODUCTS, Pacer, reserve_of
from gridflock.agents.strategies.tracking.unit_control import UnitLocal, UnitParameters, unit_problems
from gridflock.agents.strategies.tracking.unit_plans import Units, options_of, reach_w, stacked_plan
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Demand

LARGEST_FLEET = 2000


class _Local(UnitLocal):
    report_bytes = 32  # seven numbers, the status and three counts of steps

    def report(self, now: Moment, heard: BoolArray) -> Columns:
        return Columns(column[heard] for column in (self.device.cohort.ids, *self.units()))

    def receive(self, now: Moment, content: Columns, heard: BoolArray) -> None:
        _, ours, theirs = np.intersect1d(self.device.cohort.ids, content[0], assume_unique=True, return_indices=True)
        watts = np.full(len(heard), np.nan)
        watts[ours] = content[1][theirs]
        self.draw(np.where(heard, watts, np.nan))


class _Central(CentralControl):
    def __init__(self, parameters: UnitParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._pacer = Pacer()

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        return reserve_of(baseline_kw, description, self.parameters.reserve_share)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Columns | None:
        if feedback is None or not self._pacer.admits(now, feedback):
            return None
        (ids, *columns), weight = feedback.content, self.parameters.comfort_weight
        units, target_w = Units(*columns), 1000 * demand.target * feedback.coverage
        options = options_of(units, self.parameters.horizon, weight)
        least_w, most_w = reach_w(options)
        self.desk.record("saturated_percent", 0 if least_w.sum() <= target_w <= most_w.sum() else 100)
        plan_w, solved = stacked_plan(units, options, target_w, weight)
        if not solved:
            self.desk.record("failed_solve_count", 1)
        return Columns((ids, plan_w[:, 0].astype(np.float32)))


@register
class StackedMpc(Strategy):
    """A fleet of up to 2,000 units follows the TSO's signal by one plan that holds every unit's model."""

    name = "stacked-mpc"
    suits = (Room,)
    products = PRODUCTS
    Parameters = UnitParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        yield from unit_problems(fleet, step_ms)
        if fleet.size > LARGEST_FLEET:
            yield (
                f"{cls.name} plans for at most {LARGEST_FLEET:,} units, and the fleet has {fleet.size:,}; simulate "
                "fewer and raise households.represents, or use distributed-mpc or bin-mpc"
            )
