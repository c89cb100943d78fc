"""The strategy of a scenario's units: meters report states and forecasts, and the VPP sends a setpoint to each.

Koch (2012), chapter 6. A setpoint is the schedule less the unit's part of the reserve that is called on.
"""

import math
from typing import Any

import numpy as np

from gridflock.agents.devices.power_node import advance
from gridflock.agents.devices.units import Units
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.dispatch.planner import Planner, horizon_of
from gridflock.agents.strategies.dispatch.reserves import share_of, split
from gridflock.agents.strategies.dispatch.settings import Contract
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import AFRR, FCR, Demand

PRODUCTS = {"primary-reserve": FCR, "secondary-reserve": AFRR}
_ALL = 1 - 1e-5  # a unit that is planned at this share of its forecast takes whatever comes


class _Local(LocalControl):
    device: Units
    parameters: Contract

    def __init__(self, parameters: Contract, device: Units, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._horizon, self._every = horizon_of(parameters, calendar.period_ms)
        self._watched = any(node.band_mw for node in parameters.nodes) and any(
            node.is_variable or (node.band_mw and node.capacity_mwh) for node in parameters.nodes
        )
        self._asked = 0, 0, 0  # when the latest plan was asked for, its first period, and the one after its last

    def _state(self, now_ms: int, first: int, count: int) -> Columns:
        """Each unit's number, its stored energy, its forecast for some periods, and its present supply or demand."""
        device, calendar = self.device, self.calendar
        if count := min(count, calendar.periods - first):
            expected_mw = device.expected_mw(now_ms, calendar.start_ms(first), calendar.period_ms, count)
        else:
            expected_mw = np.zeros((len(device.nodes), 0))
        return Columns((device.cohort.ids, np.array(device.stored_mwh), expected_mw, np.array(device.external_mw)))

    def plan(self, now: Moment, day: int) -> None:
        periods = self.calendar.periods_of(day)
        first = max(periods.start, self.calendar.simulated_periods.start)
        self._asked = max(now.time_ms, self.calendar.clock.start_ms), first, max(self._horizon, periods.stop - first)

    def describe(self) -> Columns:
        return self._state(*self._asked)

    def _ahead(self, now: Moment) -> int:
        """How many periods of forecast are due at the end of a tick."""
        period, within_ms = divmod(now.time_ms + now.step_ms - self.calendar.origin_ms, self.calendar.period_ms)
        return 0 if within_ms or (period - self.calendar.simulated_periods.start) % self._every else self._horizon

    def reports_at(self, now: Moment) -> bool:
        self.report_bytes = 16 + 8 * (ahead := self._ahead(now))
        return self._watched or ahead > 0

    def report(self, now: Moment, heard: BoolArray) -> Columns:
        end_ms = now.time_ms + now.step_ms
        state = self._state(end_ms, self.calendar.period_at(end_ms), self._ahead(now))
        return state if heard.all() else Columns([column[heard] for column in state])

    def offer(self, now: Moment, period: int) -> float | None:
        if self.parameters.settings.objective != "tertiary-reserve":
            return None
        return sum(node.band_mw for node in self.device.nodes)

    def receive(self, now: Moment, content: Columns, heard: BoolArray) -> None:
        device = self.device
        np.copyto(device.order_w, content[1][device.cohort.ids], where=heard)
        np.copyto(device.scheduled_w, content[2][device.cohort.ids], where=heard)


class _Central(CentralControl):
    parameters: Contract

    rebuilt = ("_holders", "_variable")

    def __init__(self, parameters: Contract, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._horizon, self._every = horizon_of(parameters, calendar.period_ms)
        self._holders = [(i, node) for i, node in enumerate(parameters.nodes) if node.band_mw]
        self._variable = [(i, node) for i, node in enumerate(parameters.nodes) if node.is_variable]
        self.planner = Planner(parameters, calendar)
        self._period, self._repeater = -1, Repeater()
        self._scheduled_mw, self._external_mw = [math.nan] * size, [0.0] * size  # in the running period
        self._stored_mwh = np.array([node.initial_mwh for node in parameters.nodes])
        self._present_mw, self._reported_ms = np.zeros(size), np.full(size, calendar.clock.start_ms)
        self._called_mw, self._called_mwh = [0.0] * len(self._holders), [0.0, 0.0]

    def _foresee(self, first: int, state: Columns) -> None:
        if count := state[2].shape[1]:
            self.planner.external_mw[state[0], first : first + count] = state[2]

    def schedule(self, day: int, description: Columns) -> None:
        periods, start = self.calendar.periods_of(day), self.calendar.simulated_periods.start
        first, self.planner.desk = max(periods.start, start), self.desk
        self._foresee(first, description)
        if first == start:
            self.planner.hear_fleets(first)
        self.planner.plan(first, max(self._horizon, periods.stop - first), ordering=periods.stop - first)

    def capacity(self, baseline_kw: FloatArray, description: Any) -> Capacity:
        band_kw = np.full(len(baseline_kw), self.fleet.reserve_kw)
        return Capacity(band_kw, band_kw)

    def bids(self, period: int, offer: float) -> tuple[Bids, Bids]:
        """A store asks for its wear, and a plant for what it loses by leaving its schedule."""
        spot = float(self.desk.outlook.spot_eur_mwh(period, 1)[0])
        kw, curves = np.array([node.band_mw for _, node in self._holders]) / self.desk.mw_per_kw, []
        for sign in (1, -1):
            costs = [sign * (n.cost_eur_mwh - spot) if n.is_plant else n.cost_eur_mwh / 2 for _, n in self._holders]
            order = np.argsort(costs, kind="stable")
            curves.append(Bids(np.maximum(costs, 0.0)[order], kw[order]))
        return curves[0], curves[1]

    def _begin(self, now: Moment, period: int) -> None:
        """Plan if it is time to, and take the period's schedule. A unit that was not heard is where it was planned."""
        planner, calendar, rules, units = self.planner, self.calendar, self.desk.outlook.rules, self.size
        heard = self._reported_ms > now.time_ms - calendar.period_ms // 2
        planner.stored_mwh[:units, period][heard] = self._stored_mwh[heard]
        planner.hear_fleets(period)
        planner.record_update(period)
        if (period - calendar.simulated_periods.start) % self._every == 0:
            closed = 0
            if rules is not None:  # a gate in this very tick comes after the plan, and trades what that declares
                closed = calendar.period_at(now.time_ms + to_ms(rules.intraday.gate) - 1) + 1 - period
            planner.plan(period, self._horizon, closed)
        self._period, self._external_mw = period, planner.external_mw[:units, period].tolist()
        self._scheduled_mw = planner.power_mw[:units, period].tolist()
        for i, node in self._variable:
            unbounded = abs(self._scheduled_mw[i]) >= _ALL * abs(self._external_mw[i]) - 1e-6 * abs(node.peak_mw)
            self._scheduled_mw[i] = math.nan if unbounded else self._scheduled_mw[i]

    def _firmed_mw(self) -> list[float]:
        """The schedule, with the holders of a band making up for what keeps all units from their baseline.

        The TSO judges the units together, so it would take an error of the wind's forecast for one of the reserve.
        """
        firmed_mw, start_ms = self._scheduled_mw.copy(), self.calendar.start_ms(self._period)
        if not self._variable:
            return firmed_mw
        power_mw = self._scheduled_mw.copy()
        for i, node in self._variable:
            measured = self._reported_ms[i] > max(start_ms, self.calendar.clock.start_ms)
            external_mw = float(self._present_mw[i]) if measured else self._external_mw[i]
            power_mw[i] = advance(node, 0.0, math.nan, firmed_mw[i], external_mw, 1.0).power_mw
        excess_mw = sum(power_mw) - float(self.desk.expected_kw(self._period, 1)[0]) * self.desk.mw_per_kw
        used = min(max(excess_mw / sum(node.band_mw for _, node in self._holders), -1.0), 1.0)
        for i, node in self._holders:
            firmed_mw[i] -= used * node.band_mw
        return firmed_mw

    def _count(self, now: Moment, demand: Demand) -> None:
        """At a period's end, record the energy that was called for, and what the plants' band cost (equation 7.7)."""
        desk, calendar, end_ms = self.desk, self.calendar, now.time_ms + now.step_ms
        self._called_mwh[demand.activated < 0] += abs(demand.activated) * desk.mw_per_kw * now.step_ms / HOUR_MS
        if end_ms == calendar.clock.end_ms or calendar.period_at(end_ms) != self._period:
            spot, hours = float(desk.outlook.spot_eur_mwh(self._period, 1)[0]), calendar.simulated_h(self._period)
            forgone = sum(node.band_mw * abs(spot - node.cost_eur_mwh) for _, node in self._holders if node.is_plant)
            desk.record("reserve_opportunity_eur", forgone * hours)
            desk.record("called_up_kwh", 1000 * self._called_mwh[0])
            desk.record("called_down_kwh", 1000 * self._called_mwh[1])
            self._called_mwh = [0.0, 0.0]

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Columns | None:
        if feedback is not None:
            ids, stored_mwh, forecast_mw, present_mw = feedback.content
            self._present_mw[ids], measured = present_mw, self.calendar.period_at(feedback.measured_ms)
            if forecast_mw.size and measured <= self._period:
                self.planner.correct(measured, ids, stored_mwh, self._period + self._every)
            self._stored_mwh[ids], self._reported_ms[ids] = stored_mwh, feedback.measured_ms
            self._foresee(measured, feedback.content)
        if (period := self.calendar.period_at(now.time_ms)) != self._period:
            self._begin(now, period)
        orders_mw = scheduled_mw = self._scheduled_mw
        if self._holders:
            self._count(now, demand)
        if self._holders and not math.isnan(orders_mw[self._holders[0][0]]):
            hours, stored, scheduled_mw = now.step_ms / HOUR_MS, self._stored_mwh.tolist(), self._firmed_mw()
            orders_mw = scheduled_mw.copy()
            shares = [
                share_of(node, self._scheduled_mw[i], orders_mw[i], before_mw, stored[i], self._external_mw[i], hours)
                for (i, node), before_mw in zip(self._holders, self._called_mw, strict=True)
            ]
            self._called_mw = split(shares, (demand.activated + demand.ordered) * self.desk.mw_per_kw)
            for (i, _), called_mw in zip(self._holders, self._called_mw, strict=True):
                orders_mw[i] -= called_mw
        watts = 1e6 * np.array([orders_mw, scheduled_mw])
        return Columns((np.arange(self.size), *watts)) if self._repeater.due(now, watts.tobytes().hex()) else None


class Dispatch(Strategy):
    """One optimiser in the VPP dispatches all units, and the fleets that [dispatch] names."""

    name = "dispatch"
    suits = (Units,)
    products = tuple(PRODUCTS.values())
    Parameters = Contract
    Local = _Local
    Central = _Central
