"""The TSO's balancing market: it takes bids, activates them, and finds each period's regulating prices."""

from collections.abc import Iterator, Mapping

import numpy as np

from gridflock.agents.operators.books import Books, Trade
from gridflock.agents.protocol import Activation, BalancingBid
from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.parameters import to_ms
from gridflock.markets.balancing import BalancingBook, next_order_mw
from gridflock.markets.clearing import Bids, ladder
from gridflock.markets.gates import BALANCING
from gridflock.markets.products import Commitment, Ramp
from gridflock.markets.settlement import CONVENTIONAL, TSO, Payment, PeriodPrices, purchase

_PLANTS = ""  # the owner of conventional bids; no fleet has this name
_ROUNDING_EUR_MWH = 0.05  # two publishers' figures for one price differ by less
_Ramps = dict[str, tuple[float, float]]


class BalancingMarket:
    """In an auction, area 1's imbalance calls on the cheapest bids.

    With given prices, each period calls on the fleets' bids that its price pays for, and plant outside the market
    covers the imbalance.
    """

    def __init__(self, books: Books, fleets: Mapping[str, Commitment]) -> None:
        self.books, self.fleets, self.rules = books, fleets, books.rules.balancing
        self.recorded = self.rules.clearing == "recorded"
        self.generators = Ramp()  # balancing power ordered from conventional plant
        self._decide_ms = max(to_ms(self.rules.every), books.calendar.clock.step_ms)
        self._ordered_mw = 0.0
        self._imbalance_sum_mw, self._imbalance_ticks = 0.0, 0
        self._books: dict[int, BalancingBook] = {}
        self._called = -1  # the last period whose given price has called on its bids

    def given_premium(self, period: int) -> float:
        """How far a period's given regulating price lies above its day-ahead price, or until then its reference."""
        books, given, spot = self.books, self.books.given, self.books.spot_eur_mwh[period]
        if given.balancing is None:
            assert given.regulating_premium is not None
            return books.mean(given.regulating_premium, period)
        spot = books.mean(given.day_ahead, period) if np.isnan(spot) else spot
        premium = round(books.mean(given.balancing, period) - spot, 6)
        return premium if abs(premium) >= _ROUNDING_EUR_MWH else 0.0

    def _book(self, period: int) -> BalancingBook:
        if period not in self._books:
            rules, gate_ms = self.rules, self.books.gates.tick_ms(BALANCING, period)
            book = self._books[period] = BalancingBook(rules.minimum_mw, gate_ms)
            for direction in () if self.recorded else (1, -1):
                plants = ladder(rules.spread_eur_mwh / 10, rules.spread_eur_mwh, rules.conventional_mw)
                book.add(_PLANTS, direction, plants, gate_ms, any_size=True)
        return self._books[period]

    def take(self, now_ms: int, bid: BalancingBid) -> None:
        """Enter a fleet's bids."""
        self._book(bid.period).add(bid.fleet, bid.direction, Bids(bid.premium_eur_mwh, bid.mw), now_ms)

    def observe(self, imbalance_mw: float, from_fleets_mw: float) -> None:
        """Note one tick of area 1's imbalance, and the part of it that the fleets were ordered to cover."""
        self._imbalance_sum_mw += imbalance_mw - from_fleets_mw * self.recorded
        self._imbalance_ticks += 1

    def activate(self, now: Moment) -> Iterator[Activation]:
        """At each decision, ramp from the standing order to one that covers the last interval's mean imbalance."""
        calendar = self.books.calendar
        if (now.time_ms - calendar.origin_ms) % self._decide_ms or not (self._imbalance_ticks or self.recorded):
            return
        imbalance_mw = self._imbalance_sum_mw / max(self._imbalance_ticks, 1)
        self._imbalance_sum_mw, self._imbalance_ticks = 0.0, 0
        first_mw = self._ordered_mw
        self._ordered_mw = last_mw = next_order_mw(first_mw, imbalance_mw, self.rules.threshold_mw)
        ramps = self._by_price(now, first_mw, last_mw) if self.recorded else self._dispatch(now, first_mw, last_mw)
        covered_mw = ramps[_PLANTS][1] if self.recorded else sum(last for _, last in ramps.values())
        if (short_mw := abs(last_mw - covered_mw)) > 1e-6:
            self.books.tso.record(
                "log", now.time_ms, TSO, "warning", f"the balancing market is {short_mw:,.0f} MW short"
            )
        if bool(first_mw) != bool(last_mw):
            text = f"orders {last_mw:+,.0f} MW of balancing power" if last_mw else "releases the balancing power"
            self.books.tso.record("log", now.time_ms, TSO, "balancing", text)
        self.generators = Ramp(now.time_ms, self._decide_ms, *ramps.get(_PLANTS, (0.0, 0.0)))
        for fleet, commitment in self.fleets.items():
            ramp = Ramp(now.time_ms, self._decide_ms, *ramps.get(fleet, (0.0, 0.0)))
            if ramp.first or ramp.last or commitment.order.last:
                yield Activation(fleet, *ramp)
            commitment.order = ramp

    def _dispatch(self, now: Moment, first_mw: float, last_mw: float) -> _Ramps:
        if not first_mw and not last_mw:
            return {}
        calendar = self.books.calendar
        left_ms = min(self._decide_ms, calendar.clock.end_ms - now.time_ms)
        book = self._book(calendar.period_at(now.time_ms))
        return book.dispatch(first_mw, last_mw, self._decide_ms / HOUR_MS, left_ms / HOUR_MS)

    def _by_price(self, now: Moment, first_mw: float, last_mw: float) -> _Ramps:
        period = self.books.calendar.period_at(now.time_ms)
        paid_mw = self._book(period).within(self.given_premium(period))
        ramps_up = period != self._called and self._decide_ms > now.step_ms
        self._called, most_mw = period, self.rules.conventional_mw
        plants = min(max(first_mw, -most_mw), most_mw), min(max(last_mw, -most_mw), most_mw)
        return self._dispatch(now, 0.0 if ramps_up else paid_mw, paid_mw) | {_PLANTS: plants}

    def close(self, period: int) -> tuple[PeriodPrices, list[Payment]]:
        """Record a period's bids, and return its prices and the payments for what was ordered."""
        books, book, spot = self.books, self._book(period), self.books.spot_eur_mwh[period]
        del self._books[period]
        prices = book.prices(spot)
        if self.recorded:
            premium = self.given_premium(period)
            prices = PeriodPrices(spot, spot + max(premium, 0.0), spot + min(premium, 0.0), int(np.sign(premium)))
        sold: dict[tuple[str, int], tuple[float, float]] = {}
        for bid in book.results(spot):
            bidder = books.fleets[bid.owner].aggregator if bid.owner else CONVENTIONAL
            paid = bid.price_eur_mwh if self.rules.pricing == "pay-as-bid" else prices.regulating(bid.direction)
            (eur, mwh), more_mwh = sold.get((bidder, bid.direction), (0.0, 0.0)), bid.direction * bid.energy_mwh
            sold[bidder, bid.direction] = eur + more_mwh * paid, mwh + more_mwh
            result = bid.price_eur_mwh, bid.mw, bid.accepted_mw, bid.energy_mwh, paid, bid.outcome
            side = "up" if bid.direction > 0 else "down"
            books.note(period, Trade(bid.placed_ms, BALANCING, side, bidder, bid.owner, *result))
        return prices, [purchase(TSO, bidder, "balancing energy", *sums) for (bidder, _), sums in sold.items()]
