"""The cheapest way to keep a store between its bounds (Alahäivälä, 2017, equations 3.9-3.12).

    minimise sum(price p)  subject to  s[k+1] = s[k] - h[k] + p[k],   0 <= p <= most,   low <= s <= high

This is a min-cost flow along a line. Meeting each period's shortfall from the cheapest earlier period that still has
room is its successive-shortest-path solution, and so exact.
"""

import numpy as np

from gridflock.agents.devices.storage_heater import StorageHeater
from gridflock.agents.panel import Panel
from gridflock.agents.strategies.planning.planner import Planner, Plans
from gridflock.engine.arrays import FloatArray, kernel
from gridflock.engine.clock import DAY_MS, MINUTE_MS
from gridflock.markets.tariffs import Retail

_NEGLIGIBLE = 1e-12  # of the store's upper bound
_FULLEST = 0.98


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
    price: FloatArray, need: FloatArray, most: FloatArray, start: float, low: float, high: float, bought: FloatArray,
    level: FloatArray,
) -> float:  # fmt: skip
    """Fill in `bought` and `level` at each period's end. Returns the worst shortfall below the bounds."""
    for k in range(len(price)):
        bought[k], level[k] = 0.0, (level[k - 1] if k else start) - need[k]
    last = len(price) - 1
    shortfall = 0.0
    for k in range(len(price)):
        while low - level[k] > _NEGLIGIBLE * high:
            if _buy(price, most, high, bought, level, k, low - level[k], np.inf) == 0:
                shortfall = max(shortfall, low - level[k])
                break
    while last >= 0 and _buy(price, most, high, bought, level, last, np.inf, 0.0) > 0:  # negative prices pay for more
        pass
    return shortfall


@kernel
def _plans(
    price: FloatArray,
    degrees_k: FloatArray,
    period_s: float,
    lowest: float,
    loss_w_k: FloatArray,
    rating_w: FloatArray,
    capacity_j: FloatArray,
    start_j: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    power_w, violation = np.empty((len(start_j), len(price)), dtype=np.float32), np.empty(len(start_j))
    need, most, bought, level = np.empty((4, len(price)))
    for i in range(len(start_j)):
        full = capacity_j[i] / period_s  # energy is in watts for a period
        for k in range(len(price)):
            need[k], most[k] = loss_w_k[i] * degrees_k[k], rating_w[i]
        shortfall = plan_charging(
            price, need, most, start_j[i] / period_s, lowest * full, _FULLEST * full, bought, level
        )
        violation[i] = shortfall / full
        for k in range(len(price)):
            power_w[i, k] = bought[k]
    return power_w, violation


class StoragePlanner(Planner):
    """The state is the heat in the store, and a violation a share of the store."""

    device: StorageHeater
    bursts = True

    def start(self, panel: Panel) -> FloatArray:
        """Put the stores where this strategy would have left them, had it run through the day before."""
        calendar, device = self.calendar, self.device
        now_ms, day = calendar.clock.start_ms, DAY_MS // calendar.period_ms
        first, state = calendar.period_at(now_ms), self.parameters.lowest_level * device.capacity_j[None, :]
        plans = self.solve(now_ms, first - day, state, panel.prices(first - day, 2 * day), panel)
        for k in range(-day, 0):
            state = self.advance(now_ms, state, plans.power_w[:, day + k], first + k, calendar.start_ms(first + k))
        end = self.advance(now_ms, state, plans.power_w[:, day], first, calendar.start_ms(first))
        device.stored_j[:] = (state + (end - state) * (now_ms - calendar.start_ms(first)) / calendar.period_ms)[0]
        device.power_w[:] = plans.power_w[:, day]
        return state

    def solve(self, now_ms: int, first: int, state: FloatArray, prices: Retail, panel: Panel) -> Plans:
        device, calendar, price = self.device, self.calendar, prices.buy_eur_mwh
        degrees_k = device.degrees_k(now_ms, calendar.start_ms(first), calendar.period_ms, len(price))
        stores = device.loss_w_k, device.rating_w, device.capacity_j, state[0]
        return Plans(*_plans(price, degrees_k, calendar.period_ms / 1000, self.parameters.lowest_level, *stores))

    def advance(self, now_ms: int, state: FloatArray, power_w: FloatArray, period: int, from_ms: int) -> FloatArray:
        device, length_ms = self.device, self.calendar.start_ms(period + 1) - from_ms
        degrees_k = device.degrees_k(now_ms, from_ms, max(length_ms // MINUTE_MS, 1) * MINUTE_MS, 1)[0]
        return np.clip(state + (power_w - device.loss_w_k * degrees_k) * (length_ms / 1000), 0, device.capacity_j)
