"""Continuous, pay-as-bid trade in one delivery period (Alahäivälä, 2017, section 2)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from gridflock.markets.clearing import refusal

_NOTHING_MW = 1e-9


@dataclass
class Order:
    """Buys `mw` at up to its limit, or sells at its limit or more if `mw` is negative."""

    owner: str
    mw: float
    limit_eur_mwh: float
    placed_ms: int
    traded_mw: float = 0.0  # its size, not signed
    traded_eur_h: float = 0.0
    refused: str = ""
    withdrawn: bool = False

    @property
    def open_mw(self) -> float:
        """What is still waiting."""
        return 0.0 if self.refused or self.withdrawn else abs(self.mw) - self.traded_mw


class Deal(NamedTuple):
    """One trade."""

    buyer: str
    seller: str
    mw: float
    price_eur_mwh: float


class OrderBook:
    """The best price goes first, and then the oldest. Orders that are equal in both share pro rata."""

    def __init__(self, minimum_mw: float, gate_ms: int) -> None:
        self.minimum_mw, self.gate_ms = minimum_mw, gate_ms
        self.orders: list[Order] = []
        self.deals: list[Deal] = []

    def submit(self, orders: Iterable[Order], *, any_size: bool = False) -> None:
        """Take orders that arrive together. They replace what their owners had waiting."""
        arrived = sorted(orders, key=lambda order: (order.owner, order.limit_eur_mwh, order.mw))
        for order in arrived:
            order.refused = refusal(order.mw, 0.0 if any_size else self.minimum_mw, order.placed_ms, self.gate_ms)
        self.withdraw({order.owner for order in arrived if order.placed_ms <= self.gate_ms})
        self.orders += [order for order in arrived if abs(order.mw) > _NOTHING_MW]
        while (bids := self._best(1)) and (asks := self._best(-1)) and bids[0].limit_eur_mwh >= asks[0].limit_eur_mwh:
            self._trade(bids, asks)

    def withdraw(self, owners: set[str]) -> None:
        """Take back what these owners have waiting."""
        for order in self.orders:
            order.withdrawn |= order.owner in owners

    def _best(self, side: int) -> list[Order]:
        waiting = [order for order in self.orders if side * order.mw > 0 and order.open_mw > _NOTHING_MW]
        ranks = [(-side * order.limit_eur_mwh, order.placed_ms) for order in waiting]
        first = min(ranks, default=None)
        return [order for order, rank in zip(waiting, ranks, strict=True) if rank == first]

    def _trade(self, bids: list[Order], asks: list[Order]) -> None:
        """The order that was waiting sets the price. Two that came together meet half-way."""
        older = min(bids[0].placed_ms, asks[0].placed_ms)
        limits = [order.limit_eur_mwh for order in (bids[0], asks[0]) if order.placed_ms == older]
        price = sum(limits) / len(limits)
        wanted_mw, offered_mw = [bid.open_mw for bid in bids], [ask.open_mw for ask in asks]
        larger_mw = max(math.fsum(wanted_mw), math.fsum(offered_mw))
        for bid, bid_mw in zip(bids, wanted_mw, strict=True):
            for ask, ask_mw in zip(asks, offered_mw, strict=True):
                self.deals.append(Deal(bid.owner, ask.owner, mw := bid_mw * ask_mw / larger_mw, price))
                for order in (bid, ask):
                    order.traded_mw += mw
                    order.traded_eur_h += mw * price

    def bought_mw(self, owner: str) -> float:
        """What one owner has bought, less what it has sold."""
        return math.fsum(deal.mw * ((deal.buyer == owner) - (deal.seller == owner)) for deal in self.deals)
