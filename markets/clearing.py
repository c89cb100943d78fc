"""Auctions: the merit order, and who is admitted to it."""

import math
from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import FloatArray

_LADDER_STEPS = 10


@dataclass(frozen=True, slots=True)
class Bids:
    """Divisible offers to sell."""

    price_eur: FloatArray
    mw: FloatArray

    def __add__(self, other: "Bids") -> "Bids":
        return Bids(np.concatenate([self.price_eur, other.price_eur]), np.concatenate([self.mw, other.mw]))


@dataclass(frozen=True, slots=True)
class Clearing:
    """The outcome of one auction period."""

    price_eur: float  # of the dearest accepted bid; NaN when none is accepted
    accepted_mw: FloatArray  # one entry per bid, in the bids' order
    short_mw: float  # demand that the bids could not meet


def clear_uniform(bids: Bids, demand_mw: float) -> Clearing:
    """Accept the cheapest bids until demand is met; bids at the margin share it pro rata."""
    order = np.lexsort((bids.mw, bids.price_eur))  # so that not even the rounding depends on the bids' own order
    order = order[bids.mw[order] > 0]
    if demand_mw <= 0 or not len(order):
        return Clearing(math.nan, np.zeros(len(bids.mw)), max(demand_mw, 0.0))
    # What is left of a met demand is rounding, and must not set the price.
    last = int(np.searchsorted(np.cumsum(bids.mw[order]), demand_mw * (1 - 1e-9)))
    price = float(bids.price_eur[order[min(last, len(order) - 1)]])
    cheaper, marginal = bids.price_eur < price, bids.price_eur == price
    left_mw, offered_mw = demand_mw - math.fsum(bids.mw[cheaper]), math.fsum(bids.mw[marginal])
    accepted_mw = bids.mw * (cheaper + marginal * min(left_mw / offered_mw, 1.0))
    return Clearing(price, accepted_mw, left_mw - offered_mw if last == len(order) else 0.0)


def ladder(first_eur: float, last_eur: float, total_mw: float) -> Bids:
    """Ten offers of equal size at evenly spaced prices: the stand-in for conventional plant."""
    return Bids(np.linspace(first_eur, last_eur, _LADDER_STEPS), np.full(_LADDER_STEPS, total_mw / _LADDER_STEPS))


def bundle(curve: Bids, minimum_mw: float) -> Bids:
    """Join neighbours on a rising curve into bids of at least the minimum size, each at its dearest part's price.

    A remainder joins the last bid. A curve that is too small altogether becomes one bid below the minimum.
    """
    prices: list[float] = []
    sizes: list[float] = []
    for price, mw in zip(curve.price_eur[curve.mw > 0].tolist(), curve.mw[curve.mw > 0].tolist(), strict=True):
        if sizes and (sizes[-1] < minimum_mw or price == prices[-1]):
            prices[-1], sizes[-1] = price, sizes[-1] + mw
        else:
            prices.append(price)
            sizes.append(mw)
    if len(sizes) > 1 and sizes[-1] < minimum_mw:
        prices[-2:], sizes[-2:] = [prices[-1]], [sizes[-2] + sizes[-1]]
    return Bids(np.array(prices, dtype=float), np.array(sizes, dtype=float))


def refusal(mw: float, minimum_mw: float, placed_ms: int, gate_ms: int) -> str:
    """Why a bid takes no part in its market; empty if it does."""
    return "too late" if placed_ms > gate_ms else "below minimum" if abs(mw) < minimum_mw else ""


def outcome(offered_mw: float, accepted_mw: float) -> str:
    """What became of a bid that took part, in a word or two."""
    if accepted_mw <= 0:
        return "rejected"
    return "accepted" if accepted_mw >= offered_mw * (1 - 1e-9) else "partly accepted"
