"""The cheapest path through a corridor, for any load that has one.

    minimise sum(price e)  subject to  least <= e <= most,   least total <= cumsum(e) <= most total

The cheapest way to each total so far is convex in that total, with the prices of the room left in earlier intervals as
its slopes. So a lower bound takes up the cheapest room, an upper bound strikes out the dearest, and that is exact.
"""

import numpy as np

from gridflock.agents.devices.steerable import Corridor, Shiftable, Steerable
from gridflock.agents.panel import Panel
from gridflock.agents.strategies.planning.planner import Planner, Plans
from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.markets.calendar import Calendar
from gridflock.markets.tariffs import Retail


@kernel
def _cheapest(
    price: FloatArray,
    sooner: bool,
    length_s: float,
    least_w: FloatArray,
    most_w: FloatArray,
    least_j: FloatArray,
    most_j: FloatArray,
    power_w: FloatArray,
    short_j: FloatArray,
    room_w: FloatArray,
    queue: IntArray,
) -> None:
    """`queue[head:tail]` holds the intervals that still have room, cheapest first."""
    for i in range(len(power_w)):
        head, tail, taken_w, open_w = 0, 0, 0.0, 0.0
        for k in range(len(price)):
            power_w[i, k], room_w[k] = least_w[i, k], most_w[i, k] - least_w[i, k]
            taken_w += least_w[i, k]
            if room_w[k] > 0:
                place = tail
                while place > head and (
                    price[queue[place - 1]] > price[k] or (not sooner and price[queue[place - 1]] == price[k])
                ):
                    queue[place] = queue[place - 1]
                    place -= 1
                queue[place], tail, open_w = k, tail + 1, open_w + room_w[k]
            wanted_w = least_j[i, k] / length_s - taken_w
            while wanted_w > 0 and head < tail:
                best = queue[head]
                amount_w = min(wanted_w, room_w[best])
                power_w[i, best] += amount_w
                room_w[best] -= amount_w
                wanted_w, taken_w, open_w = wanted_w - amount_w, taken_w + amount_w, open_w - amount_w
                head += room_w[best] <= 0
            short_j[i] = max(short_j[i], wanted_w * length_s)
            excess_w = taken_w + open_w - most_j[i, k] / length_s
            while excess_w > 0 and head < tail:
                worst = queue[tail - 1]
                amount_w = min(excess_w, room_w[worst])
                room_w[worst] -= amount_w
                excess_w, open_w = excess_w - amount_w, open_w - amount_w
                tail -= room_w[worst] <= 0
        for place in range(head, tail):
            if price[queue[place]] < 0:
                power_w[i, queue[place]] += room_w[queue[place]]


def cheapest_paths(price: FloatArray, corridor: Corridor, length_s: float, sooner: bool = False) -> Plans:
    """Of equal prices the later is taken first, or the `sooner`. A violation is the most kWh that a path is behind."""
    bounds = Corridor._make(np.require(bound, float, ("C", "W")) for bound in corridor)
    power_w, short_j = np.empty(bounds[0].shape, dtype=np.float32), np.zeros(len(bounds[0]))
    scratch = np.empty(len(price)), np.empty(len(price), dtype=np.int64)
    _cheapest(price, sooner, float(length_s), *bounds, power_w, short_j, *scratch)
    return Plans(power_w, short_j / 3.6e6)


def on_periods(device: Steerable, calendar: Calendar, now_ms: int, count: int) -> Corridor:
    """A corridor resampled to the periods from the running one on. That one's powers are means over all of it."""
    corridor = device.corridor(now_ms, calendar.period_ms, count)
    if late := (now_ms - calendar.origin_ms) % calendar.period_ms / calendar.period_ms:
        return Corridor._make(bound - late * np.diff(bound, axis=1, prepend=0) for bound in corridor)
    return corridor


class CorridorPlanner(Planner):
    """It keeps no state, as a corridor begins at the device's own. So it plans only from now, and offers nothing."""

    device: Shiftable
    offers = False
    _left_ms = 0  # of the running period, at the latest plan

    def measure(self, expected: FloatArray | None) -> FloatArray:
        return np.zeros((0, len(self.device.cohort)))

    def solve(self, now_ms: int, first: int, state: FloatArray, prices: Retail, panel: Panel) -> Plans:
        period_ms, price = self.calendar.period_ms, prices.buy_eur_mwh
        self._left_ms = self.calendar.start_ms(first + 1) - now_ms
        corridor = on_periods(self.device, self.calendar, now_ms, len(price))
        plans = cheapest_paths(price, corridor, period_ms / 1000, self.device.sooner_is_better)
        plans.power_w[:, 0] *= period_ms / self._left_ms
        return plans

    def follow(self, power_w: FloatArray, plans: Plans | None = None) -> None:
        self.device.order_mean(power_w, self._left_ms)
