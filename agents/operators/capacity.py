"""The TSO's auctions for reserve capacity."""

import math

import numpy as np

from gridflock.agents.operators.books import Books, Trade
from gridflock.agents.protocol import Award, ReserveBid
from gridflock.engine.arrays import FloatArray
from gridflock.markets.clearing import Bids, clear_uniform, ladder, outcome, refusal
from gridflock.markets.products import Product, Products
from gridflock.markets.settlement import CONVENTIONAL


class CapacityAuctions:
    """Without markets there are no conventional offers and no minimum, so what is offered is held up to the need.

    `backers` serve the reserve that other fleets of their pool sell, so they hold what they offer and sell none of it.
    """

    def __init__(self, books: Books, products: Products, backers: list[str]) -> None:
        self.books, self.products, self.backers = books, products, backers
        self._bids: dict[tuple[Product | None, int], list[tuple[int, ReserveBid]]] = {}
        self.income_eur: dict[int, dict[tuple[Product, str], float]] = {}  # by period; conventional plant is fleet ""
        self.sold_mw: dict[int, dict[str, float]] = {}

    def take(self, now_ms: int, bid: ReserveBid) -> None:
        """Enter a fleet's bid."""
        self._bids.setdefault((self.books.fleets[bid.fleet].product, bid.day), []).append((now_ms, bid))

    def clear(self, product: Product, day: int) -> list[Award]:
        """Hold a day's auction of a product."""
        bids, periods = self._bids.pop((product, day), []), self.books.calendar.periods_of(day)
        unsold = [Award(bid.fleet, day, bid.mw, bid.tilt) for _, bid in bids if bid.fleet in self.backers]
        bids = [(placed_ms, bid) for placed_ms, bid in bids if bid.fleet not in self.backers]
        won_mw = np.array([self._clear_period(product, day, period, bids) for period in periods]).T
        for (_, bid), mw in zip(bids, won_mw, strict=True):
            for period in periods if self.books.trading else ():
                if period in self.books.calendar.simulated_periods:
                    self.sold_mw.setdefault(period, {})[bid.fleet] = float(mw[period - periods.start])
        sold = [Award(b.fleet, day, b.mw if b.firm else mw, b.tilt) for (_, b), mw in zip(bids, won_mw, strict=True)]
        return sold + unsold

    def _clear_period(self, product: Product, day: int, period: int, bids: list[tuple[int, ReserveBid]]) -> FloatArray:
        books, need_mw = self.books, self.products.terms(product).need_mw
        rules, gate_ms = books.rules.capacity(product), books.gates.tick_ms(product.value, day)
        buys = books.trading and product.value in books.rules.products
        series = books.given.reserve.get(product) if buys else None
        recorded = None if series is None else books.mean(series, period)
        span = (rules.cheapest_eur_mw_h, rules.dearest_eur_mw_h) if recorded is None else (recorded, recorded)
        offers, sellers = Bids(np.zeros(0), np.zeros(0)), []  # a seller is a fleet, when it bid, and why it is refused
        for placed_ms, bid in bids:
            mw, slices = float(bid.mw[period - books.calendar.day_starts[day]]), len(bid.price_eur_mw_h)
            offers += Bids(bid.price_eur_mw_h, np.full(slices, mw / slices))
            sellers += [
                (bid.fleet, placed_ms, refusal(mw, rules.minimum_mw * books.trading, placed_ms, gate_ms))
            ] * slices
        offers += (plants := ladder(*span, rules.conventional_share * need_mw * buys))
        sellers += [("", gate_ms, "")] * len(plants.mw)
        admitted = np.array([not refused for *_, refused in sellers]) & (buys or not books.trading)
        if recorded is not None:
            admitted &= offers.price_eur <= recorded
        clearing = clear_uniform(Bids(offers.price_eur, offers.mw * admitted), need_mw)
        hours = books.calendar.simulated_h(period) * buys
        for k, (fleet, placed_ms, refused) in enumerate(sellers):
            asked, mw, won_mw = float(offers.price_eur[k]), float(offers.mw[k]), float(clearing.accepted_mw[k])
            paid = asked if rules.pricing == "pay-as-bid" else clearing.price_eur if recorded is None else recorded
            if mw and hours:
                bidder = books.fleets[fleet].aggregator if fleet else CONVENTIONAL
                side = "both" if self.products.terms(product).symmetric else "up"
                result = asked, mw, won_mw, math.nan, paid, refused or outcome(mw, won_mw)
                books.note(period, Trade(placed_ms, product.value, side, bidder, fleet, *result))
            if won_mw and hours:
                incomes = self.income_eur.setdefault(period, {})
                incomes[product, fleet] = incomes.get((product, fleet), 0.0) + won_mw * paid * hours
        if clearing.short_mw and buys:
            books.warn(period, f"the {product.value} auction is {clearing.short_mw:,.1f} MW short")
        owners = np.array([fleet for fleet, *_ in sellers])
        return np.array([math.fsum(clearing.accepted_mw[owners == bid.fleet]) for _, bid in bids])
