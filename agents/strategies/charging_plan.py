"""The cheapest way to keep a store between its bounds (Alahäivälä, 2017, equations 3.9-3.12).

    minimise sum(price p)  subject to  s[k+1] = s[k] - h[k] + p[k],   0 <= p <= most,   low <= s <= high,   s[K] >= end

This is a min-cost flow along a line. Meeting each period's shortfall from the cheapest earlier period that still has
room is its successive-shortest-path solution, and so exact.
"""

import numpy as np

from gridflock.engine.arrays import FloatArray, kernel

_NEGLIGIBLE = 1e-12  # of the store's upper bound


@kernel
def _buy(price: FloatArray, most: FloatArray, high: float, bought: FloatArray, level: FloatArray, until: int,
         wanted: float, below_price: float) -> float:  # fmt: skip
    """Buy up to `wanted` in the cheapest period up to `until` that has room; return the amount."""
    best, best_room, room = -1, 0.0, np.inf
    for k in range(until, -1, -1):
        room = min(room, high - level[k])
        if room <= _NEGLIGIBLE * high:
            break
        if most[k] - bought[k] > _NEGLIGIBLE * high and price[k] < below_price:
            best, best_room, below_price = k, min(room, most[k] - bought[k]), price[k]
    if best < 0:
        return 0.0
    amount = min(wanted, best_room)
    bought[best] += amount
    for k in range(best, len(level)):
        level[k] += amount
    return amount


@kernel
def plan_charging(
    price: FloatArray, need: FloatArray, most: FloatArray, start: float, low: float, high: float, end: float,
    bought: FloatArray,
) -> float:  # fmt: skip
    """Fill in `bought`, all in one unit of energy. Returns the worst shortfall below the bounds, 0 if feasible."""
    bought[:] = 0.0
    level = start - np.cumsum(need)  # at the end of each period
    last = len(price) - 1
    shortfall = 0.0
    for k in range(len(price)):
        floor = max(low, end) if k == last else low
        while floor - level[k] > _NEGLIGIBLE * high:
            if _buy(price, most, high, bought, level, k, floor - level[k], np.inf) == 0:
                shortfall = max(shortfall, floor - level[k])
                break
    while last >= 0 and _buy(price, most, high, bought, level, last, np.inf, 0.0) > 0:  # negative prices pay for more
        pass
    return shortfall
