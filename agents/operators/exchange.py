"""The power exchange: the day-ahead auction and continuous intraday trade."""

import math
from collections.abc import Sequence

import numpy as np

from gridflock.agents.operators.books import Books, Trade
from gridflock.agents.protocol import DayAhead, Holdings, Orders, Prices
from gridflock.engine.clock import DAY_MS
from gridflock.markets.clearing import Bids, ladder, outcome, refusal
from gridflock.markets.day_ahead import clear_day_ahead, supply_curve
from gridflock.markets.gates import DAY_AHEAD, INTRADAY
from gridflock.markets.intraday import Order, OrderBook
from gridflock.markets.settlement import CONVENTIONAL, EXCHANGE, Payment, purchase


def _side(mw: float) -> str:
    return "buy" if mw >= 0 else "sell"


class Exchange:
    """It is the other side of every payment for energy, and stands for the rest of the market too."""

    def __init__(self, books: Books) -> None:
        self.books = books
        self._orders: dict[int, list[tuple[int, Orders]]] = {}  # by their first period, with when they came
        self._day_ahead_mw = {name: np.zeros(books.calendar.periods) for name in books.aggregators}
        self._intraday: dict[int, OrderBook] = {}

    def open(self, foresight: bool) -> None:
        """Publish the day before the first; and, to those who foresee them, all reference prices to come."""
        calendar = self.books.calendar
        day = DAY_MS // calendar.period_ms
        count = day + calendar.periods * foresight
        reference = self.books.given.day_ahead.means(calendar.start_ms(-day), calendar.period_ms, count)
        price = np.where(np.arange(count) < day, reference, np.nan)
        self.books.publish(Prices(-day, price, reference, np.zeros(count)))

    def take(self, now_ms: int, orders: Sequence[Orders]) -> None:
        """Take the orders of one tick."""
        arrived: dict[int, list[Order]] = {}
        for one in orders:
            if one.market == DAY_AHEAD:
                self._orders.setdefault(one.first, []).append((now_ms, one))
                continue
            for period, (mw, limit) in enumerate(
                zip(one.mw.tolist(), one.limit_eur_mwh.tolist(), strict=True), one.first
            ):
                if period in self.books.calendar.simulated_periods:
                    arrived.setdefault(period, []).append(Order(one.aggregator, mw, limit, now_ms))
        for period, batch in sorted(arrived.items()):
            self._trade(now_ms, period, batch)
        for name in self.books.aggregators if arrived else ():
            periods = range(min(arrived), max(arrived) + 1)
            self.books.tell(name, Holdings(periods.start, np.array([sum(self.bought_mw(name, p)) for p in periods])))

    def clear_day(self, day: int) -> None:
        """Hold a day's auction, and publish its results."""
        books, periods = self.books, self.books.calendar.periods_of(day)
        orders = self._orders.pop(periods.start, [])
        reference = np.array([books.mean(books.given.day_ahead, period) for period in periods])
        for k, period in enumerate(periods):
            price = self._clear_period(day, period, reference[k], orders) if books.trading else reference[k]
            books.spot_eur_mwh[period] = round(float(price), 9)
        bought_mw = {name: mw[periods.start : periods.stop] for name, mw in self._day_ahead_mw.items()}
        prices = np.array(books.spot_eur_mwh[periods.start : periods.stop])
        for name, own_mw in bought_mw.items():
            others_mw = np.sum([mw * (other != name) for other, mw in bought_mw.items()], axis=0)
            books.tell(name, Holdings(periods.start, own_mw))
            books.tell(name, DayAhead(day, Prices(periods.start, prices, reference, others_mw), published=True))

    def _clear_period(self, day: int, period: int, reference: float, orders: list[tuple[int, Orders]]) -> float:
        books, rules = self.books, self.books.rules.day_ahead
        mw = np.array([one.mw[period - one.first] for _, one in orders])
        limit = np.array([one.limit_eur_mwh[period - one.first] for _, one in orders])
        gate_ms = books.gates.tick_ms(DAY_AHEAD, day)
        refused = [
            refusal(size, rules.minimum_mw, placed, gate_ms) for size, (placed, _) in zip(mw, orders, strict=True)
        ]
        cross = clear_day_ahead(Bids(limit, mw * [not text for text in refused]), supply_curve(reference, rules))
        for k, (placed_ms, one) in enumerate(orders):
            self._day_ahead_mw[one.aggregator][period] = cross.bought_mw[k]
            size_mw, won_mw = abs(float(mw[k])), abs(float(cross.bought_mw[k]))
            if size_mw:
                sizes = limit[k], size_mw, won_mw, won_mw * books.calendar.simulated_h(period), cross.price_eur_mwh
                status = refused[k] or outcome(size_mw, won_mw)
                books.note(period, Trade(placed_ms, DAY_AHEAD, _side(mw[k]), one.aggregator, "", *sizes, status))
            if refused[k] and size_mw:
                books.warn(period, f"a day-ahead order of {one.aggregator} is refused as {refused[k]}")
        if net_mw := math.fsum(cross.bought_mw):
            mwh, side = abs(net_mw) * books.calendar.simulated_h(period), _side(-net_mw)
            rest = reference, abs(net_mw), abs(net_mw), mwh, cross.price_eur_mwh, "accepted"
            books.note(period, Trade(gate_ms, DAY_AHEAD, side, CONVENTIONAL, "", *rest))
        if cross.exhausted:
            books.warn(period, "the day-ahead supply curve ends before the orders are met, so they are cut")
        return cross.price_eur_mwh

    def _trade(self, now_ms: int, period: int, batch: list[Order]) -> None:
        """Other traders quote from the start. A recorded price is their only quote, and appears at the gate."""
        books, rules = self.books, self.books.rules.intraday
        fresh = period not in self._intraday
        book = self._intraday.setdefault(period, OrderBook(rules.minimum_mw, books.gates.tick_ms(INTRADAY, period)))
        middle, quotes = books.spot_eur_mwh[period], None
        if books.given.intraday is None and fresh:
            quotes = ladder(rules.near_eur_mwh, rules.far_eur_mwh, rules.depth_mw)
        elif books.given.intraday is not None and now_ms == book.gate_ms:
            middle, quotes = books.mean(books.given.intraday, period), Bids(np.array([1e-6]), np.array([1e9]))
            book.withdraw({order.owner for order in batch})
        if quotes is not None:
            pairs = zip(quotes.price_eur.tolist(), quotes.mw.tolist(), strict=True)
            both = [Order(CONVENTIONAL, s * mw, middle - s * away, now_ms - 1) for away, mw in pairs for s in (1, -1)]
            book.submit(both, any_size=True)
        book.submit(batch)

    def bought_mw(self, aggregator: str, period: int) -> tuple[float, float]:
        """What an aggregator has bought for a period a day ahead, and since."""
        book = self._intraday.get(period)
        return float(self._day_ahead_mw[aggregator][period]), book.bought_mw(aggregator) if book else 0.0

    def close(self, period: int) -> list[Payment]:
        """Record a period's intraday orders, and return the payments for its energy."""
        books, hours, spot = self.books, self.books.calendar.simulated_h(period), self.books.spot_eur_mwh[period]
        payments = []
        for name, mw in self._day_ahead_mw.items():
            mwh = float(mw[period]) * hours
            payments.append(purchase(name, EXCHANGE, "day-ahead energy", mwh * spot, mwh))
        book = self._intraday.pop(period, None)
        for order in book.orders if book else ():
            sign, mwh, ours = math.copysign(1.0, order.mw), order.traded_mw * hours, order.owner != CONVENTIONAL
            if ours or order.traded_mw:
                price = order.traded_eur_h / order.traded_mw if order.traded_mw else math.nan
                sizes = order.limit_eur_mwh, abs(order.mw), order.traded_mw, mwh, price
                status = order.refused or outcome(abs(order.mw), order.traded_mw)
                books.note(period, Trade(order.placed_ms, INTRADAY, _side(order.mw), order.owner, "", *sizes, status))
            if ours:
                eur = sign * order.traded_eur_h * hours
                payments.append(purchase(order.owner, EXCHANGE, "intraday energy", eur, sign * mwh))
        return payments
