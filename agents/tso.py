"""The transmission system operator of area 1: it runs the frequency model, and buys and activates reserves.

Generation is scheduled to meet the fleets' declared baselines. Whatever they really draw beyond that, scaled to the
population that they stand for, is a load on area 1. Generators carry the part of each reserve that no fleet holds;
FCR-D comes on top of theirs. The markets are parts of this agent, in operators/.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.operators.balancing import BalancingMarket
from gridflock.agents.operators.books import Books, GivenPrices
from gridflock.agents.operators.capacity import CapacityAuctions
from gridflock.agents.operators.clearing_house import ClearingHouse
from gridflock.agents.operators.exchange import Exchange
from gridflock.agents.strategy import Fleet
from gridflock.engine.agent import ALWAYS, Agent
from gridflock.engine.clock import HOUR_MS, Moment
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
from gridflock.markets.delivery import Judge, Verdict
from gridflock.markets.gates import OPENING_TICKS, RESULTS, Agenda
from gridflock.markets.pooling import JudgedPool, PoolTerms
from gridflock.markets.products import AFRR, FCR, FCR_N, Commitment, Product, Products, Ramp
from gridflock.markets.rules import MarketRules
from gridflock.markets.sharing import SharingTerms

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
_PRIMARY_MW, _SECONDARY_MW = float(PRIMARY_MW[0]), float(SECONDARY_MW[0])


class Tso(Agent):
    """`fleets` are in the order of a `Draw`. `test_orders_kw`, by fleet, replace the balancing market's orders."""

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        settings: FrequencySettings,
        events: Sequence[Event],
        rules: MarketRules | None,
        products: Products,
        pools: tuple[PoolTerms, ...],
        sharing: SharingTerms | None,
        calendar: Calendar,
        fleets: tuple[Fleet, ...],
        represents: float,
        prices: GivenPrices,
        foresight: bool,
        recorded_deviation_hz: Series | None,
        recorded_regulation: Series | None,
        test_orders_kw: Mapping[str, Series] | None,
    ) -> None:
        super().__init__(model, address)
        self.wake_ms = ALWAYS
        self.events, self.calendar, self._foresight = events, calendar, foresight
        self.recorded_deviation_hz, self.recorded_regulation = recorded_deviation_hz, recorded_regulation
        self._mw_per_kw, self._test_orders_kw = represents / 1000, test_orders_kw
        self._books = books = Books(self, rules, calendar, prices, tuple(fleet for fleet in fleets if fleet.size))
        self._products = [fleet.product for fleet in fleets]
        self._fleets = {
            f.name: Commitment(calendar, f.product and products.terms(f.product), f.strategy.ramps) for f in fleets
        }
        self._judges = [Judge(books.rules.delivery.tolerance) for _ in fleets]
        self._scales = {fleet.name: fleet.represents / 1000 for fleet in fleets}
        pooled = {name: self._fleets[name] for name in books.fleets}
        self._pools = [JudgedPool(p, pooled, calendar.clock.step_ms, books.rules.delivery.tolerance) for p in pools]
        self._window_ms = to_ms(books.rules.delivery.window)
        backers = [name for pool in pools for name in pool.backers]
        self._exchange, self._auctions = Exchange(books), CapacityAuctions(books, products, backers)
        self._balancing = BalancingMarket(books, self._fleets)
        self._house = ClearingHouse(books, self._exchange, self._auctions, self._balancing, sharing)
        self._results = Agenda(books.gates, [RESULTS])
        self._closings = Agenda(books.gates, sorted({f.product.value for f in books.fleets.values() if f.product}))
        self._system = (
            None if settings.model == "none" else TwoAreaSystem(settings, calendar.clock.step_ms, model.stream)
        )
        self._state = SystemState._make([0.0] * len(SystemState._fields))
        self._signal = 0.0

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        if now.elapsed_ms == -OPENING_TICKS * now.step_ms:
            self._open()
        if now.time_ms >= self._results.next_ms or now.time_ms > self._closings.next_ms:
            self._clear(now)
        if now.elapsed_ms < 0:
            return
        if self.recorded_deviation_hz is not None:
            recorded_hz = self.recorded_deviation_hz.mean(now.time_ms, now.step_ms)
            self._state = self._state._replace(deviation_1_hz=recorded_hz, deviation_2_hz=recorded_hz)
        if self.recorded_regulation is not None:
            self._signal = self.recorded_regulation.mean(now.time_ms, now.step_ms)
        else:
            self._signal = self._state.secondary_mw / _SECONDARY_MW
        self.send("mains", say.Mains(self._state.deviation_1_hz))
        books = self._books
        books.publish(say.Regulation(self._signal))
        if self._test_orders_kw is not None:
            self._order_for_test(now, self._test_orders_kw)
        elif books.trading:
            for activation in self._balancing.activate(now):
                books.tell(books.fleets[activation.fleet].aggregator, activation)

    def _order_for_test(self, now: Moment, orders_kw: Mapping[str, Series]) -> None:
        for fleet, series in orders_kw.items():
            if (mw := series.at(now.time_ms) * self._scales[fleet]) != self._fleets[fleet].order.last:
                self._fleets[fleet].order = ramp = Ramp(now.time_ms, 1, mw, mw)
                self._books.tell(self._books.fleets[fleet].aggregator, say.Activation(fleet, *ramp))

    def _open(self) -> None:
        self._exchange.open(self._foresight)
        if self._foresight and self._balancing.recorded:
            premiums = [self._balancing.given_premium(period) for period in range(self.calendar.periods)]
            self._books.publish(say.RegulatingPrices(0, np.array(premiums)))

    def _clear(self, now: Moment) -> None:
        """Hold the auctions whose results are due. Those for reserve follow their gate with the next tick."""
        for _, day in self._results.due(now.time_ms):
            self._exchange.clear_day(day)
        for product, day in self._closings.due(now.time_ms - 1):
            for award in self._auctions.clear(Product(product), day):
                self._fleets[award.fleet].hold(day, award.mw, award.tilt)
                self._books.tell(self._books.fleets[award.fleet].aggregator, award)

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        draws = [message for message in mail if isinstance(message, say.Draw)]
        orders, used, lost_milliwatts = [], [], 0
        for message in mail if len(draws) < len(mail) else ():
            if isinstance(message, say.Declaration):
                self._fleets[message.fleet].declare(message.period, message.baseline_mw)
            elif isinstance(message, say.Orders):
                orders.append(message)
            elif isinstance(message, say.ReserveBid):
                self._auctions.take(now.time_ms, message)
            elif isinstance(message, say.BalancingBid):
                self._balancing.take(now.time_ms, message)
            elif isinstance(message, say.Consumption):
                used.append(message)
            elif isinstance(message, say.LostInfeed):
                lost_milliwatts += message.milliwatts
        if draws:
            self._advance(now, say.Draw.total(draws), lost_milliwatts / 1e6)
        if orders:
            self._exchange.take(now.time_ms, orders)
        if used:
            reserves = self._judge(used[0].period)
            if self._books.trading:
                self._house.settle(used, reserves)

    def _judge(self, period: int) -> dict[str, tuple[float, Verdict]]:
        """The reserve that each selling fleet held in a period, and how it delivered."""
        reserves = {}
        pooled = {name: share for pool in self._pools for name, share in pool.close_period(period).items()}
        for (name, commitment), product, judge in zip(self._fleets.items(), self._products, self._judges, strict=True):
            if product is not None and name in self._books.fleets:
                alone = float(commitment.reserve[period]), judge.close_period()
                reserves[name] = held_mw, verdict = pooled.get(name, alone)
                self.record("delivery", self.calendar.start_ms(period), name, product.value, held_mw, *verdict[:2])
        return reserves

    def _advance(self, now: Moment, draw: say.Draw, lost_infeed_kw: float) -> None:
        before = self._state
        fleet_columns: list[float] = []
        unscheduled_mw = primary_mw = secondary_mw = ordered_mw = left_mw = 0.0
        window_ends = (now.time_ms + now.step_ms - self.calendar.origin_ms) % self._window_ms < now.step_ms
        for pool in self._pools:
            pool.split(self.calendar.period_at(now.time_ms), self._signal)
            scaled = zip(self._scales.items(), draw.milliwatts, strict=True)
            pool.observe(now, {name: milliwatts / 1e6 * scale for (name, scale), milliwatts in scaled}, window_ends)
            secondary_mw, left_mw = secondary_mw - pool.backing_mw, left_mw + pool.left_mw
        columns = self._fleets.values(), self._products, self._judges, self._scales.values(), draw.milliwatts
        for commitment, product, judge, mw_per_kw, milliwatts in zip(*columns, strict=True):
            demand = commitment.demand(now.time_ms, now.step_ms, before.deviation_1_hz, self._signal)
            baseline, reserve, _, ordered = demand
            power_kw = milliwatts / 1e6
            unscheduled_mw += power_kw * mw_per_kw - baseline
            ordered_mw += ordered
            if reserve:
                primary_mw += reserve * (product is FCR or product is FCR_N)
                secondary_mw += reserve * (product is AFRR)
                judge.observe(demand, power_kw * mw_per_kw, now.step_ms / HOUR_MS)
                if window_ends:
                    judge.close_window()
            fleet_columns += (
                power_kw,
                baseline / mw_per_kw,
                demand.target / mw_per_kw,
                reserve / mw_per_kw,
                ordered / mw_per_kw,
            )

        deficits_mw = [lost_infeed_kw * self._mw_per_kw, 0.0]
        for event in self.events:
            deficits_mw[event.area - 1] += event.deficit_mw(now.elapsed_ms / 1000)
        generators_mw = self._balancing.generators.at(now.time_ms + now.step_ms / 2)
        if self._system is None:
            held_hz = before.deviation_1_hz
            self._state = before._replace(lowest_1_hz=held_hz, lowest_2_hz=held_hz, highest_1_hz=held_hz)
        else:
            self._state = self._system.advance(
                deficits_mw[0] + unscheduled_mw,
                deficits_mw[1],
                primary_share=min(primary_mw / _PRIMARY_MW, 1.0),
                # Fleets that follow a recorded signal do not serve the model's own controller.
                secondary_share=min(secondary_mw / _SECONDARY_MW, 1.0) if self.recorded_regulation is None else 0.0,
                ordered_mw=generators_mw + left_mw * (self.recorded_regulation is None),
                recorded_hz=math.nan if self.recorded_deviation_hz is None else before.deviation_1_hz,
            )
        balancing_mw = generators_mw + ordered_mw
        after = self._state
        # Only at the step's end does the system show this step's balancing power.
        self._balancing.observe(after.secondary_mw + balancing_mw - after.control_error_mw, ordered_mw)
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
