"""The day-ahead auction (Alahäivälä, 2017, section 2): the aggregators' orders against the rest of the market.

The rest of the market is a stepwise residual supply curve. It passes through a period's reference price where the
aggregators buy nothing, and is steeper where that price is higher.
"""

import math
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.markets.clearing import Bids, clear_uniform
from gridflock.markets.rules import DayAheadRules

_FLATTEST_EUR_MWH = 10.0  # near a price of zero the curve is as steep as at this one


class SupplyCurve(NamedTuple):
    """`price_eur_mwh[k]` holds for purchases above `edges_mw[k]`, up to `edges_mw[k + 1]`."""

    edges_mw: FloatArray
    price_eur_mwh: FloatArray

    def at(self, mw: float) -> float:
        """The price of a purchase, or of the nearest that the curve holds."""
        return float(self.price_eur_mwh[np.searchsorted(self.edges_mw[1:-1], mw)])


class Cross(NamedTuple):
    """The outcome of one period."""

    price_eur_mwh: float
    bought_mw: FloatArray  # one entry per order; negative where it sold
    exhausted: bool  # the curve ended, so that orders were cut pro rata


def supply_curve(reference_eur_mwh: float, rules: DayAheadRules) -> SupplyCurve:
    """What the rest of the market asks for each net purchase."""
    if rules.clearing == "recorded":
        return SupplyCurve(np.array([-math.inf, math.inf]), np.array([reference_eur_mwh]))
    steps = math.ceil(rules.depth_mw / rules.step_mw - 0.5)
    middles_mw = np.arange(-steps, steps + 1) * rules.step_mw
    slope = max(abs(reference_eur_mwh), _FLATTEST_EUR_MWH) * rules.impact_percent_gw / 100 / 1000
    price = np.clip(np.round(reference_eur_mwh + slope * middles_mw, 2), rules.floor_eur_mwh, rules.cap_eur_mwh)
    return SupplyCurve(np.array([-rules.depth_mw, *(middles_mw[:-1] + rules.step_mw / 2), rules.depth_mw]), price)


def clear_day_ahead(orders: Bids, curve: SupplyCurve) -> Cross:
    """An order buys `mw` at up to its price, or sells at its price or more if `mw` is negative."""
    buying, size_mw = orders.mw > 0, np.abs(orders.mw)
    if math.isinf(curve.edges_mw[0]):
        price = float(curve.price_eur_mwh[0])
        return Cross(price, orders.mw * np.where(buying, orders.price_eur >= price, orders.price_eur <= price), False)
    # A purchase is a demand at any price, together with an offer to do without it from its limit up.
    offers = Bids(orders.price_eur, size_mw) + Bids(curve.price_eur_mwh, np.diff(curve.edges_mw))
    clearing = clear_uniform(offers, math.fsum(size_mw[buying]) - float(curve.edges_mw[0]))
    bought_mw = size_mw * buying - clearing.accepted_mw[: len(size_mw)]
    price = curve.at(0.0) if math.isnan(clearing.price_eur) else clearing.price_eur
    return Cross(price, bought_mw, not curve.price_eur_mwh[0] <= price <= curve.price_eur_mwh[-1])
