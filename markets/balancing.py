"""The balancing market: one period's merit orders, and the rule by which the TSO draws on them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.markets.clearing import Bids, clear_uniform, outcome, refusal
from gridflock.markets.settlement import PeriodPrices


def next_order_mw(ordered_mw: float, imbalance_mw: float, threshold_mw: float) -> float:
    """The volume to ramp to. An activation follows the imbalance until that falls below half the threshold."""
    if not ordered_mw:
        return imbalance_mw if abs(imbalance_mw) > threshold_mw else 0.0
    return imbalance_mw if imbalance_mw * np.sign(ordered_mw) > threshold_mw / 2 else 0.0


class BidResult(NamedTuple):
    """A bid and what became of it."""

    owner: str
    direction: int  # +1 up, -1 down
    price_eur_mwh: float
    mw: float
    accepted_mw: float  # the most at any time
    energy_mwh: float
    outcome: str
    placed_ms: int


class BalancingBook:
    """The bids of one period, priced by their distance from the day-ahead price, and their use so far."""

    def __init__(self, minimum_mw: float, gate_ms: int) -> None:
        self.minimum_mw, self.gate_ms = minimum_mw, gate_ms
        self._owners: list[str] = []
        self._placed_ms: list[int] = []
        self._refusals: list[str] = []
        self._direction = np.zeros(0)
        self._premium = np.zeros(0)
        self._mw = np.zeros(0)
        self._admitted = np.zeros(0, dtype=bool)
        self._peak_mw = np.zeros(0)
        self._energy_mwh = np.zeros(0)

    def add(self, owner: str, direction: int, bids: Bids, placed_ms: int, *, any_size: bool = False) -> None:
        """Enter bids."""
        self._owners += [owner] * len(bids.mw)
        self._placed_ms += [placed_ms] * len(bids.mw)
        self._refusals += [refusal(mw, 0.0 if any_size else self.minimum_mw, placed_ms, self.gate_ms) for mw in bids.mw]
        self._direction = np.append(self._direction, np.full(len(bids.mw), direction))
        self._premium = np.append(self._premium, bids.price_eur)
        self._mw = np.append(self._mw, bids.mw)
        self._admitted = np.array([not text for text in self._refusals], dtype=bool)
        self._peak_mw = np.append(self._peak_mw, np.zeros(len(bids.mw)))
        self._energy_mwh = np.append(self._energy_mwh, np.zeros(len(bids.mw)))

    def within(self, premium_eur_mwh: float) -> float:
        """The volume of the bids that a given distance from the day-ahead price pays for; negative if that is."""
        direction = np.sign(premium_eur_mwh)
        paid = self._admitted & (self._direction == direction) & (self._premium <= abs(premium_eur_mwh))
        return float(direction * math.fsum(self._mw[paid]))

    def _accept(self, volume_mw: float) -> FloatArray:
        usable = self._admitted & (self._direction * volume_mw > 0)
        return clear_uniform(Bids(self._premium, self._mw * usable), abs(volume_mw)).accepted_mw

    def dispatch(self, first_mw: float, last_mw: float, ramp_h: float, for_h: float) -> dict[str, tuple[float, float]]:
        """Split a ramp among the cheapest bids, book its first `for_h` hours, and return each owner's ramp."""
        first, last = self._accept(first_mw), self._accept(last_mw)
        reached = first + (last - first) * for_h / ramp_h
        self._peak_mw = np.maximum.reduce([self._peak_mw, first, reached])
        self._energy_mwh = self._energy_mwh + (first + reached) / 2 * for_h
        owners = np.array(self._owners)
        return {
            owner: (
                float(first @ (self._direction * (owners == owner))),
                float(last @ (self._direction * (owners == owner))),
            )
            for owner in dict.fromkeys(self._owners)
        }

    def prices(self, spot_eur_mwh: float) -> PeriodPrices:
        """The marginal price of each direction, and the direction in which more energy was used."""
        used = self._premium * (self._peak_mw > 0)
        up, down = (float(used[self._direction == side].max(initial=0.0)) for side in (1, -1))
        direction = int(np.sign(self._energy_mwh @ self._direction))
        return PeriodPrices(spot_eur_mwh, spot_eur_mwh + up, spot_eur_mwh - down, direction)

    def results(self, spot_eur_mwh: float) -> Iterator[BidResult]:
        """Every bid, in the order entered."""
        for k, owner in enumerate(self._owners):
            direction, mw, peak_mw = int(self._direction[k]), float(self._mw[k]), float(self._peak_mw[k])
            status = self._refusals[k] or outcome(mw, peak_mw)
            price = spot_eur_mwh + direction * float(self._premium[k])
            yield BidResult(
                owner, direction, price, mw, peak_mw, float(self._energy_mwh[k]), status, self._placed_ms[k]
            )
