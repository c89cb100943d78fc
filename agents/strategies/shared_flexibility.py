"""Space heaters that minimise their own cost, and lend a band round that plan (Alahäivälä, 2017, section 3.2.5).

The VPP decides the day-ahead purchase by a stochastic programme, and solves it again at each balancing gate for that
period's adjustment and bids. It broadcasts one share of full power, which each house clips to what its band allows.
A house plans as if it had never been moved, so that its plan and the band stay where the VPP expects them.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.devices.house import Houses, dynamics, move_all, warming
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.planning.planner import PlanningParameters
from gridflock.agents.strategies.planning.rolling import RollingControl, planning_problems
from gridflock.agents.strategies.planning.two_stage import Decision, Situation, decide
from gridflock.agents.strategy import CentralControl, Feedback, Fleet, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, parameter, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import Demand

_SHARES = np.linspace(0, 1, 21)  # of full power, at which the meters say what they would draw
_NEGLIGIBLE = 0.002  # of the fleet's rating


class SharedFlexibilityParameters(PlanningParameters):
    band_k: float = parameter(0.75, "How far the VPP may move the air from the house's plan", unit="K", low=0, high=5)
    scenarios: int = parameter(10, "Of regulating prices and of the other demand", low=2, high=1000)
    look_ahead: Period = parameter("8h", "How far the VPP looks ahead at each balancing gate")
    purchase: Literal["optimal", "forecast"] = parameter("optimal", "What is bought a day ahead")
    hindsight: bool = parameter(False, "Whether each scenario's adjustments know its whole day, as in the source")


class Share(NamedTuple):
    """The share of full power that is wanted in a period; None for each house's own plan."""

    period: int
    u: float | None


class Room(NamedTuple):
    """Sums over the houses for one period."""

    planned_w: float
    drawn_w: FloatArray  # at each of the shares
    moved_k: FloatArray  # how far the air and the mass will be from the plan at its start


def _deviations(houses: Houses, step_s: float) -> FloatArray:
    """The dynamics of a distance between two courses of a house, on which nothing but the heating acts."""
    return dynamics(houses._replace(other_w=0 * houses.other_w), step_s)


class _Local(RollingControl):
    device: SpaceHeater
    offer_bytes = 20

    def __init__(self, parameters: SharedFlexibilityParameters, device: SpaceHeater, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._step_rows = _deviations(device.houses, device.cohort.step_ms / 1000)
        self._rows = _deviations(device.houses, calendar.period_ms / 1000)
        self._moved_k = np.zeros((2, len(device.on)))
        self._extra_w = np.zeros(len(device.on))  # what is ordered beyond the plan
        self._extra_j = np.zeros(len(device.on))  # in the running period
        self._promised: dict[int, FloatArray] = {}  # by period: each house's plan, and its least and most power

    def describe(self) -> tuple[float, Houses]:
        return float(self.device.rating_w.sum()), Houses._make(np.sum(self.device.houses, axis=1, keepdims=True))

    def committed_w(self, period: int) -> FloatArray | None:
        return self._promised[period][0] if period in self._promised else None

    def measure(self, expected: FloatArray) -> FloatArray:
        state = super().measure(expected)
        state[:2] -= self._moved_k
        return state

    def began(self) -> None:
        self._extra_w[:] = 0.0

    def control(self, now: Moment, mains: Mains | None = None) -> None:
        super().control(now)
        if mains is not None:
            move_all(self._step_rows, self._moved_k, self._extra_w, 0.0, 0.0)
            self._extra_j += self._extra_w * now.step_s

    def offer(self, now: Moment, period: int) -> Room | None:
        if period in self._promised:
            return None
        state, device, calendar = self.state_at(now, period), self.device, self.calendar
        now_ms, moved_k, idle_w = max(now.time_ms, calendar.clock.start_ms), self._moved_k.copy(), 0 * self._extra_w
        planned_w = self.solve(now_ms, period, state, self.horizon).power_w[:, 0]
        if period > self.period:
            left_s = (calendar.start_ms(self.period + 1) - now_ms) / 1000
            move_all(_deviations(device.houses, left_s), moved_k, self._extra_w, 0.0, 0.0)
        for _ in range(self.period + 1, period):
            move_all(self._rows, moved_k, idle_w, 0.0, 0.0)
        at_start_k, per_w_k = moved_k.sum(axis=1), np.zeros_like(moved_k)
        move_all(self._rows, moved_k, idle_w, 0.0, 0.0)
        move_all(self._rows, per_w_k, idle_w + 1, 0.0, 0.0)
        reach_w = (np.array([[-1], [1]]) * self.parameters.band_k - moved_k[0]) / per_w_k[0]
        least_w, most_w = np.clip(planned_w + reach_w, 0, device.rating_w)
        self._promised[period] = np.array([planned_w, np.minimum(least_w, planned_w), np.maximum(most_w, planned_w)])
        drawn_w = [np.clip(share * device.rating_w, *self._promised[period][1:]).sum() for share in _SHARES]
        return Room(float(planned_w.sum(dtype=float)), np.array(drawn_w), at_start_k)

    def state_at(self, now: Moment, period: int) -> FloatArray:
        self.ordered_w = self.planned_w  # the plan goes on as if the house had not been moved
        return super().state_at(now, period)

    def receive(self, now: Moment, content: Share, heard: BoolArray) -> None:
        self.control(now)
        if content.period == self.period and self.period in self._promised:
            planned_w, least_w, most_w = self._promised[self.period]
            wanted_w = planned_w if content.u is None else np.clip(content.u * self.device.rating_w, least_w, most_w)
            np.copyto(self._extra_w, wanted_w - planned_w, where=heard)
            self.planner.follow(planned_w + self._extra_w)

    def close(self, now: Moment, period: int) -> None:
        self._promised.pop(period, None)
        if self._extra_j.any():
            price = max(float(self.panel.prices(period, 1).buy_eur_mwh[0]), 0.0)
            self.panel.reward("compensation", price * np.maximum(self._extra_j, 0) / 3.6e9)
            self._extra_j[:] = 0.0


class _Central(CentralControl):
    """It models the fleet as one large house, whose parameters are the sums of the houses'."""

    def __init__(self, parameters: SharedFlexibilityParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._rating_kw = 0.0
        self._row: FloatArray = np.zeros((1, 0))
        self._rooms: dict[int, Room] = {}
        self._repeater, self._called = Repeater(), -1

    def _course_k(self, state_k: FloatArray, count: int) -> FloatArray:
        """The air's distance from the plan at the ends of some periods, if the heating follows the plan."""
        state_k, course_k = np.array(state_k, dtype=float).reshape(2, 1), np.empty(count)
        for k in range(count):
            move_all(self._row, state_k, np.zeros(1), 0.0, 0.0)
            course_k[k] = state_k[0, 0]
        return course_k

    def _situation(self, purpose: str, first: int, planned_kw: FloatArray, moved_k: FloatArray) -> Situation:
        desk, outlook, count, scenarios = self.desk, self.desk.outlook, len(planned_kw), self.parameters.scenarios
        stream, cells = desk.stream.of(purpose), np.arange(scenarios * count)
        # In each period the scenarios share out the directions by their chances, in an order of its own.
        ranks = np.argsort(stream.of("order").uniform(cells, first).reshape(scenarios, count), axis=0)
        (up, down), sizes = outlook.regulating(first, count)
        place, spread = (ranks + 0.5) / scenarios, -np.log(stream.of("size").uniform(cells, first)).reshape(ranks.shape)
        spread[:, ~np.isnan(outlook.premium_eur_mwh[first : first + count])] = 1.0
        premium = spread * (sizes[0] * (place < up) - sizes[1] * (place > 1 - down))
        errors = stream.of("demand").normal(np.arange(scenarios), first)[:, None]
        other_kw = outlook.expected_kw(first, count) / desk.weight - desk.expected_kw(first, count)
        per_kw_k = 1000 * np.array(warming(self._row[0]))
        return Situation(
            outlook.spot_eur_mwh(first, count),
            outlook.retail(first, count).buy_eur_mwh,
            planned_kw,
            self._rating_kw,
            np.append(per_kw_k[0], self._course_k(per_kw_k, count - 1)),
            self._course_k(moved_k, count),
            self.parameters.band_k,
            other_kw * (1 + outlook.demand_error(first, count) * (errors - errors.mean())),
            premium,
            outlook.rules is not None and outlook.rules.imbalance == "one-price",
            self.parameters.hindsight,
        )

    def _decide(self, situation: Situation, purchase_kw: FloatArray | None, due: bool = False) -> Decision | None:
        if (decision := decide(situation, purchase_kw, due)) is None:
            self.desk.record("failed_solve_count", 1)
        return decision

    def schedule(self, day: int, description: Any) -> None:
        desk, calendar, (rating_w, houses) = self.desk, self.calendar, description
        self._rating_kw, self._row = rating_w / 1000, _deviations(houses, calendar.period_ms / 1000)
        periods, simulated = calendar.periods_of(day), calendar.simulated_periods
        first, end = max(periods.start, simulated.start), periods.stop
        if desk.outlook.rules is None:
            return
        situation = self._situation("day", first, desk.forecast_kw(first, end - first), np.zeros(2))
        forecast_kw = desk.outlook.expected_kw(first, end - first) / desk.weight
        plain = self._decide(situation, forecast_kw)
        chosen = self._decide(situation, None) if self.parameters.purchase == "optimal" else plain
        if plain is not None and chosen is not None:
            desk.beyond_kw[first:end] = beyond_kw = chosen.purchase_kw - forecast_kw
            desk.record("departure_kwh", np.abs(beyond_kw).sum() * calendar.period_h)
            desk.record("expected_profit_eur", chosen.expected_profit * calendar.period_h / 1000)
            desk.record(
                "expected_gain_eur", (chosen.expected_profit - plain.expected_profit) * calendar.period_h / 1000
            )

    def bids(self, period: int, offer: Any) -> tuple[Bids, Bids]:
        desk, outlook, room = self.desk, self.desk.outlook, Room(*offer)
        count = min(
            max(to_ms(self.parameters.look_ahead) // self.calendar.period_ms, 1), outlook.planned_until - period
        )
        planned_kw = np.append(room.planned_w / 1000, desk.forecast_kw(period, count)[1:])
        situation = self._situation("period", period, planned_kw, room.moved_k / self.size)
        decision = self._decide(situation, outlook.bought_kw[period : period + count] / desk.weight, True)
        _, adjustment_kw, up_kw, down_kw, _ = decision or Decision(planned_kw, 0.0, 0.0, 0.0, 0.0)
        least_kw, most_kw = room.drawn_w[[0, -1]] / 1000
        adjustment_kw *= abs(adjustment_kw) > _NEGLIGIBLE * self._rating_kw
        baseline_kw = float(np.clip(planned_kw[0] + adjustment_kw, least_kw, most_kw))
        desk.declare(period, baseline_kw)
        desk.beyond_kw[period] -= baseline_kw - planned_kw[0]  # so that later trade does not undo the adjustment
        desk.record("adjusted_kwh", abs(baseline_kw - planned_kw[0]) * self.calendar.simulated_h(period))
        self._rooms[period] = room
        up_kw, down_kw = min(up_kw, baseline_kw - least_kw), min(down_kw, most_kw - baseline_kw)
        return Bids(np.zeros(1), np.array([up_kw])), Bids(np.zeros(1), np.array([down_kw]))

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Share | None:
        period = self.calendar.period_at(now.time_ms)
        self._rooms.pop(period - 1, None)
        if (room := self._rooms.get(period)) is None:
            return None
        if abs(demand.target - room.planned_w / 1000) > _NEGLIGIBLE * self._rating_kw:
            self._called = period
            return self._repeater.due(now, Share(period, float(np.interp(1000 * demand.target, room.drawn_w, _SHARES))))
        return self._repeater.due(now, Share(period, None)) if period == self._called else None


@register
class SharedFlexibility(Strategy):
    """Space heaters minimise their own cost, and the VPP trades with a band of temperature round their plans."""

    name = "shared-flexibility"
    suits = (SpaceHeater,)
    Parameters = SharedFlexibilityParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        return planning_problems(fleet, period_ms)
