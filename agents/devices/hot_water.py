"""What water heaters share: the population of tanks, and their random draws (Vrettos, 2016, Tables 6.4 and 6.5).

Draws arrive as a Poisson process whose rate follows the hour.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread
from gridflock.engine.sparse import alarm, marked, scratch
from gridflock.engine.streams import normal_of, uniform_of

WATER_J_KG_K = 4185.5
_CLASS_SHARES = np.array([0.10, 0.25, 0.25, 0.40])
_CLASS_KG = np.array([50.0, 100.0, 200.0, 300.0])
_CLASS_RATINGS_W = 1000 * np.array([[2, 2.5, 3], [3, 3.5, 4], [4, 4.5, 5], [4, 5, 6]])
_REFERENCE_KG, _REFERENCE_HEIGHT_M = 190.0, 1.19  # every tank has this one's shape

# The share of a day's draws in each hour (assumed: the source has only a figure). Half of all draws are long ones,
# and more of them in busy hours.
_DRAWS_BY_HOUR = np.array([1, 1, 1, 1, 1, 2, 5, 7, 8, 7, 6, 5, 4, 4, 3, 3, 4, 6, 8, 7, 6, 5, 3, 2]) / 100
_SHORT_S, _LONG_S = 60.0, 600.0
_MEAN_DRAW_S = (_SHORT_S + _LONG_S) / 2
_FLOW_SPREAD = 0.3 / 0.7
_WARM_UP_MS = 8 * HOUR_MS

WARM_UP_STEPS = _WARM_UP_MS // MINUTE_MS

# Columns of a tank's row, which is read only when a draw begins or ends. A draw is its flow times c.
HEAT_J_K, WALL_W_K, DRAW_W_K, _MEAN_DRAW_W_K, _MEAN_GAP_S, _NEXT_S, _UNTIL_S, _COUNTER = range(8)


class WaterHeaterParameters(Parameters):
    setpoint_c: Spread = spread((55, 65), "Middle of the thermostat's band", unit="°C", low=30, high=95)
    band_k: Spread = spread((5, 15), "Width of the band", unit="K", low=0.5, high=30)
    wall_w_m2_k: Spread = spread((0.2, 1), "Heat loss through the wall", unit="W/m²/K", low=0.01, high=5)
    draws_per_day: Spread = spread((50, 80), "Number of draws", low=1, high=500)
    daily_l: float = parameter(200.0, "Mean hot water use of each household", unit="l", low=0, high=5000)
    daily_profile: bool = parameter(True, "Whether draws follow the hour of the day; if not, all hours are alike")
    efficiency: float = parameter(0.95, "Share of the power that reaches the water", low=0.5, high=1)
    ambient_c: float = parameter(19.7, "Room temperature", unit="°C", low=-10, high=40)
    inlet_c: float = parameter(14.4, "Cold water temperature", unit="°C", low=0, high=30)
    lockout_s: float = parameter(0.0, "Shortest time between switchings", unit="s", low=0, high=1200)
    comfort_margin_k: float = parameter(5.0, "How far outside the band counts as a breach", unit="K", low=0)

    @model_validator(mode="after")
    def _heats(self) -> Self:
        if max(self.ambient_c, self.inlet_c) >= self.setpoint_c[0] - self.band_k[1] / 2:
            raise ValueError("ambient_c and inlet_c must be below the bottom of the band")
        return self


@kernel
def _draw(
    index: int,
    step_s: float,
    of_busiest: float,
    long_share: float,
    key: int,
    ids: IntArray,
    draw_wake: IntArray,
    tanks: FloatArray,
    flags: IntArray,
    found: IntArray,
) -> int:
    """End and begin the draws that are due. Returns how many tanks that concerns, whom `found` then lists."""
    time_s, due_s, now = index * step_s, (index + 0.5) * step_s, np.uint16(index & 0xFFFF)
    for i in range(len(ids)):
        flags[i] = draw_wake[i] == now
    due = marked(flags, found, tanks)
    for i in due:
        tank = tanks[i]
        if tank[_UNTIL_S] < due_s:
            tank[DRAW_W_K], tank[_UNTIL_S] = 0.0, math.inf
        while tank[_NEXT_S] < due_s:
            counter = 8 * int(tank[_COUNTER])
            tank[_COUNTER] += 1
            tank[_NEXT_S] -= tank[_MEAN_GAP_S] * math.log(uniform_of(key, ids[i], counter))
            if uniform_of(key, ids[i], counter + 1) >= of_busiest:
                continue  # candidates come at the busiest hour's rate, and are thinned to this hour's
            mean_s = _LONG_S if uniform_of(key, ids[i], counter + 2) < long_share else _SHORT_S
            length_s = mean_s * (1 + 0.1 * normal_of(key, ids[i], counter + 3))
            spread = min(max(_FLOW_SPREAD * normal_of(key, ids[i], counter + 5), -1.0), 1.0)
            flow = tank[_MEAN_DRAW_W_K] * (1 + spread)
            # Draws that overlap join into one, in whole steps, that takes the same volume.
            volume = flow * length_s + (tank[DRAW_W_K] * (tank[_UNTIL_S] - time_s) if tank[DRAW_W_K] else 0.0)
            if volume > 0:
                length_s = max(round(volume / (flow + tank[DRAW_W_K]) / step_s), 1) * step_s
                tank[DRAW_W_K], tank[_UNTIL_S] = volume / length_s, time_s + length_s
        draw_wake[i] = alarm(index, (min(tank[_NEXT_S], tank[_UNTIL_S]) - time_s) / step_s + 0.499)
    return len(due)


def _spread_over(lengths_min: FloatArray, weights: FloatArray) -> FloatArray:
    """The kernel, by the minute, that spreads each weight evenly over its length."""
    whole = np.maximum(np.rint(lengths_min), 1).astype(int)
    kernel_ = np.cumsum(np.bincount(whole - 1, weights / whole)[::-1])[::-1]
    return kernel_ / kernel_.sum()


def _sizes(cohort: Cohort) -> IntArray:
    return np.searchsorted(np.cumsum(_CLASS_SHARES)[:-1], cohort.uniform("size"))


def ratings_w(cohort: Cohort) -> FloatArray:
    """Each heater's rating, which goes with the size of its tank."""
    return _CLASS_RATINGS_W[_sizes(cohort), cohort.uniform("rating", (0, 3)).astype(int)]


def shape_of(mass_kg: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The height of tanks in m, and the areas of their base and of their side in m²."""
    height_m = _REFERENCE_HEIGHT_M * np.cbrt(mass_kg / _REFERENCE_KG)
    base_m2 = mass_kg / 1000 / height_m
    return height_m, base_m2, 2 * np.sqrt(np.pi * base_m2) * height_m


class Tanks:
    """A cohort's tanks and draws. `rows` has a row per tank, with the columns HEAT_J_K, WALL_W_K and DRAW_W_K."""

    rebuilt = ("_flags", "_found")

    def __init__(self, parameters: WaterHeaterParameters, cohort: Cohort) -> None:
        self.parameters, self.cohort = parameters, cohort
        mass_kg = _CLASS_KG[_sizes(cohort)]
        _, base_m2, side_m2 = shape_of(mass_kg)
        by_hour = _DRAWS_BY_HOUR if parameters.daily_profile else np.full(24, 1 / 24)
        long_by_hour = 0.5 * by_hour / np.sum(by_hour**2)
        self._hours = list(zip((by_hour / by_hour.max()).tolist(), long_by_hour.tolist(), strict=True))
        mean_s = _SHORT_S + (_LONG_S - _SHORT_S) * long_by_hour
        self.litres_per_s = parameters.daily_l * by_hour * mean_s / _MEAN_DRAW_S / 3600  # expected, in each hour
        draws = cohort.uniform("draws", parameters.draws_per_day)
        self.rows = rows = np.zeros((len(cohort), 8))
        rows[:, HEAT_J_K] = mass_kg * WATER_J_KG_K
        rows[:, WALL_W_K] = (2 * base_m2 + side_m2) * cohort.uniform("wall", parameters.wall_w_m2_k)
        rows[:, _MEAN_DRAW_W_K] = parameters.daily_l / (draws * _MEAN_DRAW_S) * WATER_J_KG_K
        rows[:, _MEAN_GAP_S] = 3600 / (draws * by_hour.max())
        rows[:, _NEXT_S] = -_WARM_UP_MS / 1000 - rows[:, _MEAN_GAP_S] * np.log(cohort.uniform("first draw"))
        rows[:, _UNTIL_S] = math.inf
        self._wake = np.full(len(cohort), -WARM_UP_STEPS & 0xFFFF, dtype=np.uint16)
        self._flags, self._found = scratch(len(cohort))
        self._key = cohort.stream.of("draw").key

    def heating_at_first(self, low_c: FloatArray, rating_w: FloatArray) -> BoolArray:
        """Which heaters run when the warm-up begins."""
        wall_w = self.rows[:, WALL_W_K] * (low_c - self.parameters.ambient_c)
        draws_w = self.parameters.daily_l / 86_400 * WATER_J_KG_K * (low_c - self.parameters.inlet_c)
        return self.cohort.uniform("heating") < (wall_w + draws_w) / rating_w

    def warm_up(self) -> Iterator[Moment]:
        """Random draws have no closed form, so tanks run up to the start, through these steps."""
        clock = self.cohort.clock
        for index in range(-WARM_UP_STEPS, 0):
            yield clock.moment(clock.start_ms + index * MINUTE_MS, MINUTE_MS)
        self._wake[:] = 0  # from here on, steps have another length

    def draw(self, index: int, now: Moment) -> IntArray:
        """Set DRAW_W_K for a step, and return the tanks for which it may have changed."""
        of_busiest, long_share = self._hours[now.local_ms % DAY_MS // HOUR_MS]
        state = self.cohort.ids, self._wake, self.rows, self._flags, self._found
        return self._found[: _draw(index, now.step_ms / 1000, of_busiest, long_share, self._key, *state)]

    def holding_w(self, now: Moment, wall_w: FloatArray, outlet_c: FloatArray, rating_w: FloatArray) -> FloatArray:
        """The power that makes up for the wall's loss, and for the draws that are expected in this hour."""
        draws_w = self.litres_per_s[int(now.hour)] * WATER_J_KG_K * (outlet_c - self.parameters.inlet_c)
        return np.clip((wall_w + draws_w) / self.parameters.efficiency, 0, rating_w)

    def forecast_w(
        self, minutes_ms: IntArray, wall_w: FloatArray, outlet_c: FloatArray, reheat_j: FloatArray, rating_w: FloatArray
    ) -> FloatArray:
        """Heat leaves at the expected rate and is put back, on average, evenly over each tank's time to reheat."""
        parameters = self.parameters
        litre_j = WATER_J_KG_K * (outlet_c - parameters.inlet_c)
        spare_w = parameters.efficiency * rating_w - wall_w - parameters.daily_l * litre_j / 86_400
        reheat_min = reheat_j / np.maximum(spare_w, 1.0) / 60
        lengths_min = np.array([_SHORT_S, _LONG_S]) / 60
        lag = np.convolve(_spread_over(np.minimum(reheat_min, 720), litre_j), _spread_over(lengths_min, lengths_min))
        earlier_ms = minutes_ms[0] + MINUTE_MS * np.arange(1 - len(lag), len(minutes_ms))
        hour = self.cohort.clock.hours(earlier_ms).astype(int)
        heat_w = wall_w.sum() + litre_j.sum() * np.convolve(self.litres_per_s[hour], lag, mode="valid")
        return np.minimum(heat_w / parameters.efficiency, rating_w.sum(dtype=float))
