"""Secondary control by office buildings, in three levels (Vrettos, 2016, chapter 9).

Once a day the VPP schedules the pool's reserve from each building's prospect, bids it, and tells each its share. Every
hour or more often, each building plans its own heating around that share, and its baseline is declared. In every tick
the VPP filters and broadcasts the signal, and the heat pumps follow it.
"""

import math
from collections.abc import Iterable

import numpy as np

from gridflock.agents.devices.office import Office, OfficeParameters
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater
from gridflock.agents.strategies.buildings.activations import (
    Admitted,
    assumed_history,
    energy_limits,
    sample_counts,
    tilt_of,
)
from gridflock.agents.strategies.buildings.hierarchy_terms import HierarchyParameters, hours_of
from gridflock.agents.strategies.buildings.office_control import Baseline, OfficeControl, Shares
from gridflock.agents.strategies.buildings.prospects import Horizon, Prospect
from gridflock.agents.strategies.buildings.reserve_programme import Sale, Symmetry
from gridflock.agents.strategies.buildings.reserve_scheduling import Pooled, Task, schedule_pool, sold_kw, totals_kw
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, Strategy
from gridflock.agents.surroundings import HISTORY_STEP_MS
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment, to_datetime
from gridflock.engine.filters import LowPass, low_pass
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.gates import Gates
from gridflock.markets.products import AFRR, Demand
from gridflock.markets.rules import MarketRules

_USUAL_LIMIT = 0.3  # the source's, for windows of two hours
_FIRM_RATIO = 10.0  # what a reserve that the scenario fixes is worth, over the highest price of energy
_LEARNING_MS = 5 * MINUTE_MS


class _Central(CentralControl):
    parameters: HierarchyParameters

    def __init__(self, parameters: HierarchyParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._each = HOUR_MS // calendar.period_ms  # periods in an hour
        self._admitted: Admitted | None = None
        self._ids = np.zeros(size, dtype=np.int64)
        self._rating_kw: FloatArray = np.zeros(size)
        hours = hours_of(calendar, calendar.days - 1).stop
        self._reserves = np.zeros((2, size, hours))  # as they were bid, and after the auction as they are held
        self._totals_kw, self._bid_kw = np.zeros((2, hours)), np.zeros(hours)
        self._offers: dict[int, Capacity] = {}  # by day
        self._undecided: list[int] = []  # days whose auction is still to come
        step_s, shortest = calendar.clock.step_ms / 1000, parameters.shortest_period
        self._smooth = LowPass(shortest.total_seconds(), step_s) if shortest else None
        self._bias = LowPass(parameters.window.total_seconds(), step_s) if parameters.remove_bias else None
        self._repeater = Repeater()

    @property
    def _office(self) -> OfficeParameters:
        assert isinstance(self.fleet.device_parameters, OfficeParameters)
        return self.fleet.device_parameters

    @property
    def _symmetry(self) -> Symmetry:
        return self.parameters.symmetry if self.desk.terms and self.desk.terms.symmetric else "up-only"

    def _history(self, lowest: float) -> FloatArray | None:
        """The signal before the run as the buildings would have got it, in whole hours of short means."""
        past, each, window = self.desk.outlook.past_regulation(), HOUR_MS // HISTORY_STEP_MS, self.parameters.window
        if past is None or self.parameters.method == "robust":
            return None
        if len(past) * HISTORY_STEP_MS < 2 * to_ms(window):
            self.desk.warn("cannot learn from inputs.regulation_history, which is shorter than two windows")
            return None
        means = np.maximum(past[len(past) % each :], lowest).reshape(-1, _LEARNING_MS // HISTORY_STEP_MS).mean(axis=1)
        if self.parameters.remove_bias:
            means = np.clip(means - low_pass(means, window.total_seconds(), _LEARNING_MS / 1000), lowest, 1)
        return means

    def _learn(self) -> Admitted:
        parameters, lowest = self.parameters, 0.0 if self._symmetry == "up-only" else -1.0
        history = self._history(lowest)
        if parameters.method == "robust":
            return Admitted(lowest)
        if parameters.method == "robust-energy":
            window_ms = to_ms(parameters.window)
            limits = (-_USUAL_LIMIT, _USUAL_LIMIT)
            least, most = limits if history is None else energy_limits(history, window_ms // _LEARNING_MS)
            least = least if parameters.down_limit is None else -parameters.down_limit
            most = most if parameters.up_limit is None else parameters.up_limit
            self.desk.record("up_limit", most)
            self.desk.record("down_limit", abs(least))
            return Admitted(lowest, window_ms // HOUR_MS, least, most)
        if history is None:
            hourly = assumed_history(self.desk.stream.of("history"), parameters.method == "scenario-energy")
        else:
            hourly = history.reshape(-1, HOUR_MS // _LEARNING_MS).mean(axis=1)
            if len(hourly) < (needed := int(sample_counts(np.array(47), parameters.risk))):
                self.desk.warn(
                    f"has {len(hourly):,} hours of inputs.regulation_history for {needed:,} paths, so its risk of a "
                    f"breach may be above {parameters.risk:g}"
                )
        return Admitted(lowest, hourly=hourly.astype(np.float32), risk=parameters.risk)

    def _task(self, day: int, offices: Prospect, admitted: Admitted) -> Task:
        parameters, calendar, outlook = self.parameters, self.calendar, self.desk.outlook
        horizon = Horizon.through(calendar, self._office, outlook.now_ms, day)
        price = horizon.hourly(outlook.retail(*horizon.periods(calendar)).buy_eur_mwh)
        now, hours = horizon.hours.start, hours_of(calendar, day)
        bid = slice(max(hours.start - now, 0), hours.stop - now)
        opened = slice(bid.start, min(bid.stop + 24, len(price)))
        starts_ms = calendar.origin_ms + HOUR_MS * np.array(horizon.hours[opened])
        block, shift = (
            calendar.clock.local_ms(starts_ms) // to_ms(one) for one in (parameters.block, parameters.shift)
        )
        block_of, shift_of = (np.append(0, np.cumsum(np.diff(one) != 0)) for one in (block, block + shift))
        if self.fleet.reserve_kw is not None:
            worth = _FIRM_RATIO * max(float(abs(price).max()), 1.0)
        elif parameters.capacity_eur_mw_h is not None:
            worth = parameters.capacity_eur_mw_h
        else:
            worth = parameters.price_ratio * abs(float(price[bid].mean()))
        held = np.zeros((2, self.size, len(price)))
        held[:, :, : bid.start] = self._reserves[:, :, now : now + bid.start]
        sale, rules = Sale(opened, block_of, shift_of, worth, self._symmetry), parameters.rules(self._office)
        return Task(offices, horizon, admitted, price, held, rules, sale, bid)

    def schedule(self, day: int, description: Columns | None) -> None:
        if description is None or day in self._offers:
            return
        if self._admitted is None:
            self._admitted = self._learn()
            self.desk.instruct(self._admitted)
        order = np.argsort(description[0])
        self._ids, offices = description[0][order], Prospect(*(column[order] for column in description[1:]))
        self._rating_kw, task = offices.rating_kw, self._task(day, offices, self._admitted)
        most_kw = math.inf if self.fleet.reserve_kw is None else self.fleet.reserve_kw
        pooled = schedule_pool(task, self.parameters.group_size, most_kw)
        hours, periods = hours_of(self.calendar, day), self.calendar.periods_of(day)
        # Hours that were over before the run are given the first one's values.
        places = np.maximum(np.array(hours) - task.horizon.hours.start, 0)
        self._reserves[:, :, hours] = pooled.reserves[:, :, places]
        self._share_out(hours)
        offer_kw = np.round(sold_kw(self._totals_kw[:, hours], task.sale), 6)
        self._bid_kw[hours] = offer_kw = np.where(np.isclose(offer_kw, most_kw), most_kw, offer_kw)
        hour_of = np.maximum(np.array(periods) // self._each - hours.start, 0)
        self.desk.declare(periods.start, (pooled.load * self._rating_kw[:, None]).sum(axis=0)[places][hour_of])
        up_kw, down_kw = self._totals_kw[:, hours][:, hour_of]
        tilt = tilt_of(up_kw, down_kw) if self._symmetry == "none" else None
        self._offers[day] = Capacity(offer_kw[hour_of], offer_kw[hour_of], np.array([pooled.cost_eur_mw_h]), tilt)
        self._undecided.append(day)
        self._report(day, pooled, task)

    def _report(self, day: int, pooled: Pooled, task: Task) -> None:
        desk = self.desk
        up_kw, down_kw = totals_kw(pooled.reserves, self._rating_kw)[:, task.day].mean(axis=1)
        desk.record("offer_up_kw", up_kw)
        desk.record("offer_down_kw", down_kw)
        if pooled.failures:
            desk.record("failed_solve_count", pooled.failures)
        if unmet := int(np.count_nonzero(pooled.unmet_k > self._office.comfort_margin_k)):
            noon_ms = self.calendar.start_ms(self.calendar.day_starts[day]) + 12 * HOUR_MS
            date = to_datetime(self.calendar.clock.moment(noon_ms, 1).local_ms)
            desk.record("infeasible_schedule_count", unmet)
            desk.warn(
                f"expects {unmet:,} of its {self.size:,} offices to leave their comfort band by up to "
                f"{pooled.unmet_k.max():.1f} K whatever their plants do, and bids only what adds nothing to that: "
                f"{(up_kw + down_kw) / 2:,.0f} kW for {date:%Y-%m-%d}"
            )

    def _share_out(self, hours: range) -> None:
        reserves = self._reserves[:, :, hours]
        self._totals_kw[:, hours] = totals_kw(reserves, self._rating_kw)
        self.desk.instruct(Shares(hours.start, Columns((self._ids, reserves.transpose(1, 0, 2)))))

    def capacity(self, baseline_kw: FloatArray, description: Columns | None) -> Capacity:
        day = self.calendar.day_of(self.planning[0])
        self.schedule(day, description)  # the auction for reserve may close before the one for energy
        return self._offers[day]

    def _take_awards(self, now: Moment) -> None:
        """Until its auction is over the buildings keep a bid deliverable, and from then on what it has won."""
        gates = Gates(self.calendar, self.desk.outlook.rules or MarketRules())
        while self._undecided and gates.tick_ms(AFRR.value, self._undecided[0]) < now.time_ms:
            hours, held_kw = hours_of(self.calendar, self._undecided.pop(0)), self.desk.commitment.reserve
            won_kw = np.array([held_kw[hour * self._each :][: self._each].max() for hour in hours])
            if not np.allclose(won_kw, self._bid_kw[hours]):
                self._reserves[:, :, hours] *= np.minimum(won_kw / np.maximum(self._bid_kw[hours], 1e-9), 1)
                self._share_out(hours)

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> float | None:
        if self.parameters.plans_at(now, self.calendar):
            self._take_awards(now)
            self.desk.ask_offers(self.calendar.running(now.time_ms))
        asked_kw, hour = demand.activated + demand.ordered, (now.time_ms - self.calendar.origin_ms) // HOUR_MS
        held_kw = float(self._totals_kw[int(asked_kw < 0), hour])
        signal = asked_kw / held_kw if held_kw else 0.0
        if self._bias is not None:
            signal -= self._bias.step(signal)
        if self._smooth is not None:
            signal = self._smooth.step(signal)
        return self._repeater.due(now, round(min(max(signal, -1.0), 1.0), 6))

    def bids(self, period: int, offer: Baseline) -> None:
        """The offers are the buildings' baselines."""
        desk, first = self.desk, period - period % self._each
        each = min(self._each, self.calendar.periods - first)
        desk.enter(first, offer.by_minute_kw)  # the ramp needs a baseline by the minute
        later_kw = np.repeat(offer.by_hour_kw, self._each)[: max(desk.outlook.planned_until - first - each, 0)]
        desk.declare(first, np.append(np.full(each, np.nan), later_kw))


@register
class ReserveHierarchy(Strategy):
    """Offices sell the reserve that a daily schedule finds safe, plan their heat around it, and follow the signal."""

    name = "reserve-hierarchy"
    suits = (Office,)
    products = (AFRR,)
    ramps = True
    Parameters = HierarchyParameters
    Local = OfficeControl
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        options, office = fleet.strategy_parameters, fleet.device_parameters
        if isinstance(options, HierarchyParameters) and isinstance(office, OfficeParameters):
            low_c, high_c = office.comfort_c
            if 2 * options.margin_k >= high_c - low_c:
                yield f"reserve-hierarchy.margin_k leaves nothing of a comfort band of {high_c - low_c:g} K; lower it"
