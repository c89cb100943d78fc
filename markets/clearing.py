"""Auctions: merit order at a uniform price."""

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
    accepted = np.zeros(len(bids.mw))
    price, left = math.nan, demand_mw
    for level in np.unique(bids.price_eur[bids.mw > 0]):
        if left <= 1e-9 * demand_mw:  # what is left of a met demand is rounding, and must not set the price
            left = 0.0
            break
        at_level = bids.price_eur == level
        offered = math.fsum(bids.mw[at_level])
        taken = min(offered, left)
        accepted[at_level] = bids.mw[at_level] * (taken / offered)
        price, left = float(level), left - taken
    return Clearing(price, accepted, left)


def ladder(first_eur: float, last_eur: float, total_mw: float) -> Bids:
    """Ten offers of equal size at evenly spaced prices: the stand-in for conventional plant."""
    return Bids(np.linspace(first_eur, last_eur, _LADDER_STEPS), np.full(_LADDER_STEPS, total_mw / _LADDER_STEPS))


def bundle(curve: Bids, minimum_mw: float) -> Bids:
    """Join neighbours on a rising curve into bids of at least the minimum size, each at its dearest part's price.

    A remainder joins the last bid. A curve that is too small altogether becomes one bid below the minimum.
    """
    prices: list[float] = []
    sizes: list[float] = []
    for price, mw in zip(curve.price_eur[curve.mw > 0], curve.mw[curve.mw > 0], strict=True):
        if sizes and sizes[-1] < minimum_mw:
            prices[-1], sizes[-1] = price, sizes[-1] + mw
        else:
            prices.append(price)
            sizes.append(mw)
    if len(sizes) > 1 and sizes[-1] < minimum_mw:
        prices[-2:], sizes[-2:] = [prices[-1]], [sizes[-2] + sizes[-1]]
    return Bids(np.array(prices, dtype=float), np.array(sizes, dtype=float))


def outcome(offered_mw: float, accepted_mw: float, minimum_mw: float = 0.0) -> str:
    """What became of a bid, in a word or two."""
    if offered_mw < minimum_mw:
        return "below minimum"
    if accepted_mw <= 0:
        return "rejected"
    return "accepted" if accepted_mw >= offered_mw * (1 - 1e-9) else "partly accepted"
