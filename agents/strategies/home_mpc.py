"""Price-based model predictive control of a whole home (Vrettos, 2016, chapter 2).

At the start of each period a meter plans all of its home's devices that are under this strategy, in one problem,
against its tariff and the forecast of the home's base load and PV. It follows the plan's first period. Nothing but
prices comes down, and nothing but readings and the planned power goes up.
"""

from collections.abc import Iterator
from datetime import timedelta
from functools import reduce
from typing import Any

import numpy as np

from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.homes.appliances import APPLIANCES, HomeMpcParameters, Span
from gridflock.agents.strategies.homes.whole_home import Part, cheapest
from gridflock.agents.strategy import Fleet, LocalControl, Strategy
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import format_duration, to_ms
from gridflock.markets.calendar import Calendar

_TAIL_MS = 12 * HOUR_MS  # a day's plan looks this far beyond it, as the rolling plans will
_STAGES_AT_ONCE = 8192  # homes times periods, which bounds the memory


class _Local(LocalControl):
    """Whichever of a block's fleets is asked first plans for them all."""

    rebuilt = ("_groups",)

    def __init__(self, parameters: HomeMpcParameters, device: Any, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.appliance = next(cls for kind, cls in APPLIANCES.items() if isinstance(device, kind))(parameters, device)
        self.next_ms = 0
        self.rolling_w = self.ahead_w = np.zeros(0)  # the fleet's power from the running period on, by two plans
        self.ahead_ms: int | None = None  # when the second was made
        self._groups: list[dict[int, IntArray]] = []

    def groups(self) -> list[dict[int, IntArray]]:
        """The homes that have the same fleets: for each of those peers, their positions among its devices."""
        if not self._groups:
            ids = [peer.device.cohort.ids for peer in self.peers]
            homes = reduce(np.union1d, ids)
            sets, which = np.unique([np.isin(homes, own) for own in ids], axis=1, return_inverse=True)
            for number, owned in enumerate(sets.T):
                alike = homes[which.ravel() == number]
                self._groups.append({int(k): np.searchsorted(ids[k], alike) for k in np.flatnonzero(owned)})
        return self._groups

    def _span(self, now: Moment, until: int = 0) -> Span:
        """The horizon, or as many periods as reach `until`."""
        calendar, horizon_ms = self.calendar, max(to_ms(peer.parameters.horizon) for peer in self.peers)
        first = calendar.running(now.time_ms)
        count = max(horizon_ms // calendar.period_ms, until - first)
        return Span(max(now.time_ms, calendar.clock.start_ms), calendar.start_ms(first), calendar.period_ms, count)

    def _solve(self, span: Span) -> list[tuple[FloatArray, FloatArray]]:
        """For each peer, its devices' inputs in the first period and its total power in every period, in W."""
        peers, first = self.peers, self.calendar.period_at(span.start_ms)
        buy, sell = (price * span.hours / 1000 for price in self.panel.prices(first, span.periods))
        sell *= all(peer.parameters.values_exports for peer in peers)
        most_steps = max(peer.parameters.most_iterations for peer in peers)
        models, signs = [peer.appliance.foresee(span) for peer in peers], [peer.appliance.signs for peer in peers]
        orders_w = [np.empty((len(peer.device.cohort), len(peer.appliance.signs))) for peer in peers]
        totals_w, rest_w = np.zeros((len(peers), span.periods)), dict[int, FloatArray]()
        batch = max(_STAGES_AT_ONCE // span.periods, 1)
        for group in self.groups():
            if (lead := min(group)) not in rest_w:
                rest_w[lead] = peers[lead].panel.rest_of_home_w(span.now_ms, first, span.periods)
            for begin in range(0, len(group[lead]), batch):
                rows = {k: members[begin : begin + batch] for k, members in group.items()}
                parts = [Part(models[k](rows[k]), signs[k]) for k in rows]
                plans = cheapest(parts, rest_w[lead][rows[lead]] / 1000, buy, sell, most_steps)
                for k, inputs_kw in zip(rows, plans.inputs_kw, strict=True):
                    orders_w[k][rows[k]] = 1000 * inputs_kw[:, 0]
                    totals_w[k] += 1000 * np.nansum(inputs_kw * signs[k], axis=(0, 2))
        for peer, order_w, total_w in zip(peers, orders_w, totals_w, strict=True):
            peer.panel.add("failed_solve_count", failed := np.count_nonzero(np.isnan(order_w[:, 0])))
            if failed:
                total_w += peer.unsteered_w(span) * failed / len(order_w)
        return list(zip(orders_w, totals_w, strict=True))

    def unsteered_w(self, span: Span) -> FloatArray:
        """What the fleet is expected to draw under its own rules."""
        minutes_ms = np.arange(span.start_ms, span.start_ms + span.periods * span.length_ms, MINUTE_MS)
        coming_w = self.device.forecast_w(span.now_ms, minutes_ms[minutes_ms > span.now_ms - MINUTE_MS])
        return np.pad(coming_w, (len(minutes_ms) - len(coming_w), 0), "edge").reshape(span.periods, -1).mean(axis=1)

    def _replan(self, now: Moment) -> None:
        if now.time_ms >= self.next_ms or not len(self.rolling_w):
            span = self._span(now)
            for peer, (order_w, total_w) in zip(self.peers, self._solve(span), strict=True):
                peer.appliance.follow(span, order_w)
                # Prices may still change before the run's first tick.
                peer.next_ms = span.now_ms if now.elapsed_ms < 0 else span.start_ms + span.length_ms
                peer.rolling_w = total_w

    def _ahead(self, now: Moment, until: int) -> FloatArray:
        """The fleet's power by a plan that reaches well beyond a period."""
        span = self._span(now, until + _TAIL_MS // self.calendar.period_ms)
        if self.ahead_ms != now.time_ms or len(self.ahead_w) != span.periods:
            for peer, (_, total_w) in zip(self.peers, self._solve(span), strict=True):
                peer.ahead_ms, peer.ahead_w = now.time_ms, total_w
        return self.ahead_w

    def control(self, now: Moment, mains: Mains) -> None:
        self._replan(now)
        self.appliance.control(now)

    def plan(self, now: Moment, day: int) -> FloatArray:
        periods = self.calendar.periods_of(day)
        return self._ahead(now, periods.stop)[np.maximum(np.array(periods) - self.calendar.running(now.time_ms), 0)]

    def update(self, now: Moment, period: int) -> FloatArray:
        self._replan(now)
        near = period - self.calendar.running(now.time_ms) < len(self.rolling_w)
        return self.rolling_w if near else self._ahead(now, period + 1)


@register
class HomeMpc(Strategy):
    """A home's heat pump, water heater, battery and car are planned together for the lowest bill, within comfort."""

    name = "home-mpc"
    suits = tuple(APPLIANCES)
    Parameters = HomeMpcParameters
    Local = _Local

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterator[str]:
        parameters, period = fleet.strategy_parameters, timedelta(milliseconds=period_ms)
        assert isinstance(parameters, HomeMpcParameters)
        if not 2 * period <= parameters.horizon <= timedelta(hours=48):
            yield f"its horizon must be from two periods to 48h; found {format_duration(parameters.horizon)}"
        if fleet.device.name == "water-heater" and parameters.pulse > period:
            yield f"its pulse must be at most a period, {format_duration(period)}"
