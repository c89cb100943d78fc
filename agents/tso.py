"""The transmission system operator of area 1: it runs the frequency model, and buys and activates reserves.

Generation is scheduled to meet the fleets' declared baselines. Whatever they really draw beyond that, scaled to the
population that they stand for, is a load on area 1. Generators carry the part of each reserve that no fleet holds.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gridflock.agents.market_operator import MarketOperator, Prices, offers_of
from gridflock.agents.protocol import Award, BalancingBid, Consumption, DayAhead, Draw, Mains, Portfolio, Regulation
from gridflock.engine.agent import ALWAYS, Agent
from gridflock.engine.clock import Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.engine.parameters import to_ms
from gridflock.engine.series import Series
from gridflock.grid.frequency import (
    NOMINAL_HZ,
    PRIMARY_MW,
    SECONDARY_MW,
    Event,
    FrequencySettings,
    SystemState,
    TwoAreaSystem,
)
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids, clear_uniform
from gridflock.markets.products import AFRR, FCR, Commitment, Product
from gridflock.markets.rules import MarketRules

OPENING_TICKS = 2  # one to plan and trade the first day, one for the awards and the first balancing bids
SYSTEM_TRACE = (
    "frequency_1_hz",
    "frequency_2_hz",
    "frequency_1_min_hz",
    "frequency_2_min_hz",
    "frequency_1_max_hz",
    "tie_mw",
    "regulation",
    "secondary_mw",
    "balancing_mw",
    "disturbance_mw",
    "load_kw",
)
FLEET_TRACE = ("power_kw", "baseline_kw", "target_kw", "reserve_kw", "ordered_kw")
_NEED_MW = {FCR: float(PRIMARY_MW[0]), AFRR: float(SECONDARY_MW[0])}


class Tso(Agent):
    """`products` names every fleet, in the order of a `Draw`, with the reserve that it sells."""

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        settings: FrequencySettings,
        events: Sequence[Event],
        rules: MarketRules | None,
        calendar: Calendar,
        products: Mapping[str, Product | None],
        represents: float,
        prices: Prices,
        recorded_deviation_hz: Series | None,
        recorded_regulation: Series | None,
    ) -> None:
        super().__init__(model, address)
        self.wake_ms = ALWAYS
        self.events, self.calendar, self.prices = events, calendar, prices
        self.recorded_deviation_hz, self.recorded_regulation = recorded_deviation_hz, recorded_regulation
        self._mw_per_kw = represents / 1000
        self._gate_ms = to_ms((rules or MarketRules()).day_ahead_gate)
        self._fleets = {fleet: Commitment(calendar, product) for fleet, product in products.items()}
        self._market = None if rules is None else MarketOperator(self, rules, calendar, prices, self._fleets)
        self._system = (
            None if settings.model == "none" else TwoAreaSystem(settings, calendar.clock.step_ms, model.stream)
        )
        self._state = SystemState._make([0.0] * len(SystemState._fields))
        self._signal = 0.0
        self._next_day = 0
        self._publish_ms = ALWAYS

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        if now.time_ms >= self._publish_ms:
            self._publish_prices(now)
        if now.elapsed_ms < 0:
            return
        if self.recorded_deviation_hz is not None:
            recorded_hz = self.recorded_deviation_hz.mean(now.time_ms, now.step_ms)
            self._state = self._state._replace(deviation_1_hz=recorded_hz, deviation_2_hz=recorded_hz)
        if self.recorded_regulation is not None:
            self._signal = self.recorded_regulation.mean(now.time_ms, now.step_ms)
        else:
            self._signal = self._state.secondary_mw / _NEED_MW[AFRR]
        self.send("mains", Mains(self._state.deviation_1_hz))
        self.send("aggregator", Regulation(self._signal))
        if self._market is not None:
            for activation in self._market.activate(now):
                self.send("aggregator", activation)

    def _publish_prices(self, now: Moment) -> None:
        """Open each day whose gate has come. Gates before the run are held in the first tick of its opening."""
        calendar = self.calendar
        while self._next_day < calendar.days:
            periods = calendar.periods_of(self._next_day)
            start_ms = calendar.start_ms(periods.start)
            self._publish_ms = calendar.last_tick_before(start_ms - self._gate_ms)
            if self._publish_ms > now.time_ms and self._publish_ms >= calendar.clock.start_ms:
                return
            prices = self.prices.day_ahead.means(start_ms, calendar.period_ms, len(periods))
            self.send("aggregator", DayAhead(self._next_day, prices))
            self._next_day += 1
        self._publish_ms = -ALWAYS

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        draws = [message for message in mail if isinstance(message, Draw)]
        if draws:
            self._advance(now, Draw.total(draws))
        if len(draws) < len(mail):
            for message in mail:
                if isinstance(message, Portfolio):
                    self._procure(message)
                elif isinstance(message, BalancingBid) and self._market is not None:
                    self._market.take_bid(message)
                elif isinstance(message, Consumption) and self._market is not None:
                    self._market.settle(message)

    def _procure(self, portfolio: Portfolio) -> None:
        """Take a day's baselines, and buy its reserves. Without markets, what is offered is held up to the need."""
        periods = self.calendar.periods_of(portfolio.day)
        for position in portfolio.positions:
            self._fleets[position.fleet].declare(portfolio.day, position.baseline_mw)
        for product, need_mw in _NEED_MW.items():
            sellers = [p for p in portfolio.positions if self._fleets[p.fleet].product is product]
            accepted_mw = np.zeros((len(sellers), len(periods)))
            for k, period in enumerate(periods):
                offers = offers_of(sellers, k)
                if self._market is not None:
                    accepted_mw[:, k] = self._market.auction(product, need_mw, period, offers)
                elif offers:
                    accepted_mw[:, k] = clear_uniform(Bids(*np.array(list(offers.values())).T), need_mw).accepted_mw
            for position, won_mw in zip(sellers, accepted_mw, strict=True):
                held_mw = position.reserve_mw if position.firm else won_mw
                self._fleets[position.fleet].hold(portfolio.day, held_mw)
                self.send("aggregator", Award(position.fleet, portfolio.day, held_mw))

    def _advance(self, now: Moment, draw: Draw) -> None:
        before, mw_per_kw = self._state, self._mw_per_kw
        fleet_columns: list[float] = []
        unscheduled_mw = primary_mw = secondary_mw = regulated_mw = ordered_mw = 0.0
        for commitment, milliwatts in zip(self._fleets.values(), draw.milliwatts, strict=True):
            demand = commitment.demand(now.time_ms, now.step_ms, before.deviation_1_hz, self._signal)
            baseline, reserve, activated, ordered = demand
            power_kw = milliwatts / 1e6
            unscheduled_mw += power_kw * mw_per_kw - baseline
            ordered_mw += ordered
            if commitment.product is FCR:
                primary_mw += reserve
            elif commitment.product is AFRR:
                secondary_mw += reserve
                regulated_mw += activated
            fleet_columns += (
                power_kw,
                baseline / mw_per_kw,
                demand.target / mw_per_kw,
                reserve / mw_per_kw,
                ordered / mw_per_kw,
            )

        deficits_mw = [0.0, 0.0]
        for event in self.events:
            deficits_mw[event.area - 1] += event.deficit_mw(now.elapsed_ms / 1000)
        generators_mw = 0.0 if self._market is None else self._market.generators.at(now.time_ms + now.step_ms / 2)
        if self._system is None:
            held_hz = before.deviation_1_hz
            self._state = before._replace(lowest_1_hz=held_hz, lowest_2_hz=held_hz, highest_1_hz=held_hz)
        else:
            self._state = self._system.advance(
                deficits_mw[0] + unscheduled_mw,
                deficits_mw[1],
                primary_share=min(primary_mw / _NEED_MW[FCR], 1.0),
                # Fleets that follow a recorded signal do not serve the model's own controller.
                secondary_share=min(secondary_mw / _NEED_MW[AFRR], 1.0) if self.recorded_regulation is None else 0.0,
                ordered_mw=generators_mw,
                recorded_hz=math.nan if self.recorded_deviation_hz is None else before.deviation_1_hz,
            )
        balancing_mw = generators_mw + ordered_mw
        after = self._state
        if self._market is not None:  # only at the step's end does the system show this step's balancing power
            self._market.observe(now, after.secondary_mw + balancing_mw - after.control_error_mw, regulated_mw)
        self.trace(
            (
                NOMINAL_HZ + before.deviation_1_hz,
                NOMINAL_HZ + before.deviation_2_hz,
                NOMINAL_HZ + min(before.deviation_1_hz, after.lowest_1_hz),
                NOMINAL_HZ + min(before.deviation_2_hz, after.lowest_2_hz),
                NOMINAL_HZ + max(before.deviation_1_hz, after.highest_1_hz),
                before.tie_mw,
                self._signal,
                before.secondary_mw,
                balancing_mw,
                deficits_mw[0] + deficits_mw[1],
                sum(draw.milliwatts) / 1e6,
                *fleet_columns,
            )
        )
