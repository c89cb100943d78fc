"""The TSO's commercial side: the reserve auctions, the balancing market and the settlement of each period."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock.agents.protocol import Activation, BalancingBid, Consumption, Position
from gridflock.engine.agent import Agent
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.parameters import to_ms
from gridflock.engine.series import Series
from gridflock.markets.balancing import BalancingBook, next_order_mw
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids, clear_uniform, ladder, outcome
from gridflock.markets.products import Commitment, Product, Ramp
from gridflock.markets.rules import MarketRules
from gridflock.markets.settlement import Payment, PeriodPrices, purchase

AGGREGATOR, CONVENTIONAL, EXCHANGE, TSO = "aggregator", "conventional", "exchange", "tso"
_PLANTS = ""  # the owner of conventional bids; no fleet has this name


@dataclass(frozen=True, eq=False)
class Prices:
    """Day-ahead prices, and recorded ones that take the place of the conventional offers' own."""

    day_ahead: Series
    balancing: Series | None = None
    reserve: Series | None = None


class _Trade(NamedTuple):
    market: str
    direction: str
    bidder: str
    fleet: str
    price_eur: float
    mw: float
    accepted_mw: float
    energy_mwh: float
    cleared_eur: float
    outcome: str


class MarketOperator:
    """A part of the TSO agent. All power is in MW at the size that the markets see."""

    def __init__(
        self, tso: Agent, rules: MarketRules, calendar: Calendar, prices: Prices, fleets: Mapping[str, Commitment]
    ) -> None:
        self.tso, self.rules, self.calendar, self.prices, self.fleets = tso, rules, calendar, prices, fleets
        self.generators = Ramp()  # balancing power ordered from conventional plant
        self._decide_ms = max(to_ms(rules.balancing.every), calendar.clock.step_ms)
        self._ordered_mw = 0.0
        self._imbalance_sum_mw, self._imbalance_ticks = 0.0, 0
        self._books: dict[int, BalancingBook] = {}
        self._capacity_payments: dict[int, list[Payment]] = {}
        self._regulated_mwh = [0.0, 0.0]  # energy of paid reserve products in the running period, up and down

    def _price(self, series: Series, period: int) -> float:
        return series.mean(self.calendar.start_ms(period), self.calendar.period_ms)

    def _log(self, period: int, kind: str, text: str) -> None:
        self.tso.record("log", self.calendar.simulated(period)[0], self.tso.address, kind, text)

    def _publish(self, period: int, trade: _Trade) -> None:
        self.tso.record("trades", self.calendar.start_ms(period), *trade)

    def auction(
        self, product: Product, need_mw: float, period: int, offers: Mapping[str, tuple[float, float]]
    ) -> FloatArray:
        """Clear one period of a product against conventional offers; `offers` has each fleet's price and size."""
        rules, hours = self.rules.capacity(product.value), self.calendar.simulated_h(period)
        span = (rules.cheapest_eur_mw_h, rules.dearest_eur_mw_h)
        if self.prices.reserve is not None:
            span = (self._price(self.prices.reserve, period),) * 2
        ours = Bids(*np.array(list(offers.values()), dtype=float).reshape(-1, 2).T)
        plants = ladder(*span, rules.conventional_share * need_mw)
        clearing = clear_uniform(Bids(ours.price_eur, ours.mw * (ours.mw >= rules.minimum_mw)) + plants, need_mw)
        if hours:
            bids = ours + plants
            earned: dict[str, float] = defaultdict(float)
            for k, fleet in enumerate([*offers, *[_PLANTS] * len(plants.mw)]):
                bidder = AGGREGATOR if fleet else CONVENTIONAL
                mw, accepted_mw = float(bids.mw[k]), float(clearing.accepted_mw[k])
                if mw:
                    status = outcome(mw, accepted_mw, rules.minimum_mw if fleet else 0.0)
                    sizes = (bids.price_eur[k], mw, accepted_mw, math.nan, clearing.price_eur)
                    self._publish(period, _Trade(product.value, "both", bidder, fleet, *sizes, status))
                if accepted_mw:
                    earned[bidder] += accepted_mw * clearing.price_eur * hours
            payments = self._capacity_payments.setdefault(period, [])
            payments += [purchase(TSO, bidder, f"{product.value} capacity", eur) for bidder, eur in earned.items()]
            if clearing.short_mw:
                self._log(period, "warning", f"the {product.value} auction is {clearing.short_mw:,.1f} MW short")
        return clearing.accepted_mw[: len(offers)]

    def _book(self, period: int) -> BalancingBook:
        if period not in self._books:
            rules = self.rules.balancing
            book = self._books[period] = BalancingBook(rules.minimum_mw)
            for direction in (1, -1):
                span = (rules.spread_eur_mwh / 10, rules.spread_eur_mwh)
                if self.prices.balancing is not None:
                    premium = self._price(self.prices.balancing, period) - self._price(self.prices.day_ahead, period)
                    span = (max(direction * premium, 0.0),) * 2
                book.add(_PLANTS, direction, ladder(*span, rules.conventional_mw), any_size=True)
        return self._books[period]

    def take_bid(self, bid: BalancingBid) -> None:
        """Enter a fleet's balancing bids."""
        self._book(bid.period).add(bid.fleet, bid.direction, Bids(bid.premium_eur_mwh, bid.mw))

    def observe(self, now: Moment, imbalance_mw: float, regulated_mw: float) -> None:
        """Note one tick of area 1's imbalance, and of the paid reserve energy asked of the fleets."""
        self._imbalance_sum_mw += imbalance_mw
        self._imbalance_ticks += 1
        self._regulated_mwh[regulated_mw < 0] += regulated_mw * now.step_ms / HOUR_MS

    def activate(self, now: Moment) -> list[Activation]:
        """At each decision, ramp from the standing order to one that covers the last interval's mean imbalance."""
        calendar = self.calendar
        if (now.time_ms - calendar.origin_ms) % self._decide_ms or not self._imbalance_ticks:
            return []
        imbalance_mw = self._imbalance_sum_mw / self._imbalance_ticks
        self._imbalance_sum_mw, self._imbalance_ticks = 0.0, 0
        first_mw = self._ordered_mw
        self._ordered_mw = last_mw = next_order_mw(first_mw, imbalance_mw, self.rules.balancing.threshold_mw)
        ramps: dict[str, tuple[float, float]] = {}
        if first_mw or last_mw:
            left_ms = min(self._decide_ms, calendar.clock.end_ms - now.time_ms)
            book = self._book(calendar.period_at(now.time_ms))
            ramps = book.dispatch(first_mw, last_mw, self._decide_ms / HOUR_MS, left_ms / HOUR_MS)
            if (short_mw := abs(last_mw - sum(last for _, last in ramps.values()))) > 1e-6:
                self.tso.record("log", now.time_ms, TSO, "warning", f"the balancing market is {short_mw:,.0f} MW short")
        if bool(first_mw) != bool(last_mw):
            text = f"orders {last_mw:+,.0f} MW of balancing power" if last_mw else "releases the balancing power"
            self.tso.record("log", now.time_ms, TSO, "balancing", text)
        self.generators = Ramp(now.time_ms, self._decide_ms, *ramps.get(_PLANTS, (0.0, 0.0)))
        activations = []
        for fleet, commitment in self.fleets.items():
            ramp = Ramp(now.time_ms, self._decide_ms, *ramps.get(fleet, (0.0, 0.0)))
            if ramp.first or ramp.last or commitment.order.last:
                activations.append(Activation(fleet, *ramp))
            commitment.order = ramp
        return activations

    def _period_prices(self, period: int, book: BalancingBook) -> PeriodPrices:
        prices = book.prices(self._price(self.prices.day_ahead, period))
        if self.prices.balancing is None:
            return prices
        recorded = self._price(self.prices.balancing, period)
        up, down = max(recorded, prices.up_eur_mwh), min(recorded, prices.down_eur_mwh)
        return PeriodPrices(prices.spot_eur_mwh, up, down, int(np.sign(recorded - prices.spot_eur_mwh)))

    def settle(self, consumption: Consumption) -> None:
        """Close a period. The imbalance is what was used beyond what was bought and not sold back."""
        period, calendar = consumption.period, self.calendar
        book = self._book(period)
        del self._books[period]
        prices = self._period_prices(period, book)
        spot, hours = prices.spot_eur_mwh, calendar.simulated_h(period)
        bought_mw = math.fsum(fleet.mean_baseline(*calendar.simulated(period)) for fleet in self.fleets.values())
        bought_mwh = bought_mw * hours
        sizes = (math.nan, abs(bought_mw), abs(bought_mw), abs(bought_mwh), spot)
        self._publish(
            period, _Trade("day-ahead", "buy" if bought_mw >= 0 else "sell", AGGREGATOR, "", *sizes, "accepted")
        )
        payments = [purchase(AGGREGATOR, EXCHANGE, "day-ahead energy", bought_mwh * spot, bought_mwh)]
        payments += self._capacity_payments.pop(period, [])

        delivered: dict[tuple[str, int], float] = defaultdict(float)
        for bid in book.results(spot):
            bidder = AGGREGATOR if bid.owner else CONVENTIONAL
            delivered[bidder, bid.direction] += bid.direction * bid.energy_mwh
            sizes = (bid.price_eur_mwh, bid.mw, bid.accepted_mw, bid.energy_mwh, prices.regulating(bid.direction))
            side = "up" if bid.direction > 0 else "down"
            self._publish(period, _Trade("balancing", side, bidder, bid.owner, *sizes, bid.outcome))
        sold = [(bidder, "balancing energy", mwh) for (bidder, _), mwh in delivered.items()]
        sold += [(AGGREGATOR, "afrr energy", mwh) for mwh in self._regulated_mwh]
        self._regulated_mwh = [0.0, 0.0]
        payments += [purchase(TSO, seller, item, mwh * prices.regulating(mwh), mwh) for seller, item, mwh in sold]

        sold_mwh = math.fsum(mwh for seller, _, mwh in sold if seller == AGGREGATOR)
        short_mwh = consumption.mwh - bought_mwh + sold_mwh
        payments.append(purchase(AGGREGATOR, TSO, "imbalance", short_mwh * prices.two_price(short_mwh), short_mwh))
        start_ms = calendar.start_ms(period)
        for payment in payments:
            if payment.eur or payment.mwh:
                self.tso.record("ledger", start_ms, *payment)
        self.tso.record("settlement", start_ms, *prices, bought_mwh, sold_mwh, consumption.mwh, short_mwh)


def offers_of(positions: list[Position], k: int) -> dict[str, tuple[float, float]]:
    """The price and size that each fleet offers in a day's `k`th period."""
    return {position.fleet: (position.price_eur_mw_h, float(position.reserve_mw[k])) for position in positions}
