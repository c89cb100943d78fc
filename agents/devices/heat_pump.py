"""A heat pump with floor heating and slab cooling (Vrettos, 2016, chapter 2 and Table B.1).

The pipes, the floor and the ratings are the source's for 100 m², in proportion to the area. The room is assumed.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.compressor import (
    FORECAST_MS,
    FREE,
    MUST_RUN,
    MUST_STOP,
    Compressor,
    CompressorParameters,
)
from gridflock.agents.devices.floor_heating import (
    COOLING,
    GAINS,
    HEAT,
    OUTSIDE,
    ROOM,
    SUPPLY,
    Buildings,
    LinearModel,
    linear_model,
    loaded_cop,
)
from gridflock.agents.devices.steerable import Corridor
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, Moment
from gridflock.engine.parameters import Spread, parameter, spread

_WARM_UP_MS = 2 * DAY_MS
_MEAN_SUPPLY, _WEIGHTS = 4, 5  # after the state's four rows in a house's table
_LOW_C, _HIGH_C, _RATING_W, _COOLING_W, _COP = range(5)  # the rows of `_columns`
_HEATS, _COOLS = 1, 2


class HeatPumpParameters(CompressorParameters):
    floor_m2: Spread = spread((80, 180), "Heated floor area", unit="m²", low=1, high=10_000)
    loss_w_m2_k: Spread = spread((0.5, 1.1), "Room to outside (k_za)", unit="W/m²/K", low=0.01, high=20)
    setpoint_c: Spread = spread((22, 22), "Middle of the room's limits", unit="°C", low=5, high=30)
    band_k: float = parameter(2.0, "Heating starts at its bottom, cooling at its top", unit="K", low=0.1, high=20)
    hysteresis_k: float = parameter(0.5, "How far inside the band each stops", unit="K", low=0.01, high=10)
    rating_w_m2: float = parameter(20.0, "Electric rating of the heat pump", unit="W/m²", low=0.1, high=1000)
    cooling_w_m2: float = parameter(12.0, "That of the slab cooling; 0 for none", unit="W/m²", low=0, high=1000)
    cooling_cop: float = parameter(3.5, "Heat taken from the slab, over electric energy", low=0.1, high=50)
    supply_kj_m2_k: float = parameter(2.006, "Heat capacity of the supply water", unit="kJ/m²/K", low=0.01, high=1e4)
    return_kj_m2_k: float = parameter(51.56, "That of the return water", unit="kJ/m²/K", low=0.01, high=1e4)
    floor_kj_m2_k: float = parameter(455.0, "That of the floor", unit="kJ/m²/K", low=1, high=1e4)
    room_kj_m2_k: float = parameter(200.0, "That of the room and its walls", unit="kJ/m²/K", low=1, high=1e4)
    flow_w_m2_k: float = parameter(11.1321, "The water's flow times c", unit="W/m²/K", low=0.1, high=1000)
    water_floor_w_m2_k: float = parameter(11.6, "Water to floor (k_wf)", unit="W/m²/K", low=0.1, high=1000)
    floor_room_w_m2_k: float = parameter(11.0, "Floor to room (k_fz)", unit="W/m²/K", low=0.1, high=1000)
    heating_limit_c: float = parameter(
        15.0, "Rules store no heat in the floor while it is warmer outside", unit="°C", low=-20, high=50
    )
    start_c: float | None = parameter(
        None, "The room at the start, in a steady state; left out, anywhere in its cycle", unit="°C", low=-20, high=50
    )

    @model_validator(mode="after")
    def _loops_apart(self) -> Self:
        if 2 * self.hysteresis_k > self.band_k:
            raise ValueError("hysteresis_k must be at most half of band_k, or heating and cooling would fight")
        return self


class Outlook(NamedTuple):
    """What a planner needs beside the linear model, in adjoining intervals."""

    outside_c: FloatArray
    gains_w: FloatArray
    cop: FloatArray  # a row per house


@kernel
def _run(
    outside_c: float,
    gains_w: float,
    constants: FloatArray,
    tables: FloatArray,
    columns: FloatArray,
    order_w: FloatArray,
    cooling_order_w: FloatArray,
    stopped: BoolArray,
    mode: IntArray,
    guard: IntArray,
    state_c: FloatArray,
    cooling_w: FloatArray,
    power_w: FloatArray,
) -> int:
    base, per_supply_k = constants[0] + constants[1] * outside_c, constants[2]
    cooling_cop, hysteresis_k, slack_k, limit_c = constants[3], constants[4], constants[5], constants[6]
    switchings = 0
    for i in range(len(mode)):
        x0, x1, x2, room_c = state_c[0, i], state_c[1, i], state_c[2, i], state_c[3, i]
        low_c, high_c, most_w, most_cooling_w = columns[0, i], columns[1, i], columns[2, i], columns[3, i]
        heats = room_c <= low_c or (mode[i] == _HEATS and room_c < low_c + hysteresis_k)
        cools = room_c >= high_c or (mode[i] == _COOLS and room_c > high_c - hysteresis_k)
        heating, cooling = most_w * heats, most_cooling_w * cools
        if not math.isnan(order_w[i]) and low_c - slack_k <= room_c <= high_c + slack_k:
            heating = min(max(order_w[i], 0.0), most_w)
            if not math.isnan(cooling_order_w[i]):
                cooling = min(max(cooling_order_w[i], 0.0), most_cooling_w)
            if heating > 0 and cooling > 0:  # there is one slab
                ordered = not math.isnan(cooling_order_w[i])
                heating, cooling = (heating, 0.0) if ordered and heating >= cooling else (0.0, cooling)
        if stopped[i]:
            heating = cooling = 0.0
        state = _HEATS if heating > 0 else _COOLS if cooling > 0 else 0
        switchings += state != mode[i]
        mode[i], cooling_w[i], power_w[i] = state, cooling, heating + cooling
        heat_w = held_c = 0.0
        for k in range(_MEAN_SUPPLY, -1, -1):
            free_c = tables[i, k, 0] * x0 + tables[i, k, 1] * x1 + tables[i, k, 2] * x2 + tables[i, k, 3] * room_c
            free_c += tables[i, k, 4 + COOLING] * cooling * cooling_cop + tables[i, k, 4 + GAINS] * gains_w
            free_c += tables[i, k, 4 + OUTSIDE] * outside_c
            if k == _MEAN_SUPPLY:
                columns[_COP, i] = loaded_cop(base, per_supply_k, free_c, tables[i, k, 4 + HEAT] * heating)
                heat_w = columns[_COP, i] * heating
            else:
                state_c[k, i] = free_c + tables[i, k, 4 + HEAT] * heat_w
                held_c += tables[i, _WEIGHTS, k] * state_c[k, i]
        full = held_c >= high_c - hysteresis_k or outside_c > limit_c
        guard[i] = MUST_RUN if state_c[ROOM, i] <= low_c else MUST_STOP if full else FREE
    return switchings


@kernel
def _survey(
    margin_k: float,
    tables: FloatArray,
    columns: FloatArray,
    total_j_k: FloatArray,
    mode: IntArray,
    state_c: FloatArray,
    power_w: FloatArray,
) -> tuple[int, float, float, float, float, float, float]:
    breaches, charge, sum_c, capacity_j, stored_j, up_w, down_w = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(mode)):
        room_c, low_c, high_c, held_c = state_c[ROOM, i], columns[_LOW_C, i], columns[_HIGH_C, i], 0.0
        answerable = mode[i] == _HEATS or columns[_COOLING_W, i] > 0
        breaches += room_c < low_c - margin_k or (room_c > high_c + margin_k and answerable)
        for k in range(4):
            held_c += tables[i, _WEIGHTS, k] * state_c[k, i]
        full = min(max((held_c - low_c) / (high_c - low_c), 0.0), 1.0)
        size_j = total_j_k[i] * (high_c - low_c) / columns[_COP, i]
        charge, sum_c = charge + full, sum_c + room_c
        capacity_j, stored_j = capacity_j + size_j, stored_j + full * size_j
        up_w += power_w[i] * (low_c < room_c < high_c)
        down_w += (columns[_RATING_W, i] - power_w[i]) * (mode[i] != _COOLS and room_c < high_c)
    return breaches, charge, sum_c, capacity_j / 3.6e6, stored_j / 3.6e6, up_w / 1000, down_w / 1000


@register
class HeatPump(Compressor):
    """A heat pump with floor heating, and slab cooling, each under a hysteresis on the room's temperature.

    `order_w` is the heat pump's power. Beside one, `cooling_order_w` is the slab cooling's; NaN leaves that to its
    hysteresis. Of two orders to run, the larger holds. Halfway to a breach of comfort, orders are overruled.
    """

    name = "heat-pump"
    Parameters = HeatPumpParameters
    rebuilt = ("_tables", "_forecast_tables", "_models")

    low_c = property(lambda self: self._columns[_LOW_C])
    high_c = property(lambda self: self._columns[_HIGH_C])
    rating_w = property(lambda self: self._columns[_RATING_W])
    cooling_rating_w = property(lambda self: self._columns[_COOLING_W])
    cop = property(lambda self: self._columns[_COP])  # in the latest step
    temperature_c = property(lambda self: self.state_c[ROOM])

    def __init__(self, parameters: HeatPumpParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        p, size, area_m2 = parameters, len(cohort), cohort.uniform("floor", parameters.floor_m2)
        inner_w_k = np.outer(area_m2, [p.flow_w_m2_k, p.water_floor_w_m2_k, p.floor_room_w_m2_k])
        self.buildings = Buildings(
            np.outer(1000 * area_m2, [p.supply_kj_m2_k, p.return_kj_m2_k, p.floor_kj_m2_k, p.room_kj_m2_k]),
            np.column_stack([inner_w_k, area_m2 * cohort.uniform("loss", p.loss_w_m2_k)]),
        )
        self.setpoint_c = cohort.uniform("setpoint", p.setpoint_c)
        limits_c = self.setpoint_c - p.band_k / 2, self.setpoint_c + p.band_k / 2
        self._columns = np.array([*limits_c, area_m2 * p.rating_w_m2, area_m2 * p.cooling_w_m2, np.ones(size)])
        rules = p.cooling_cop, p.hysteresis_k, p.comfort_margin_k / 2, p.heating_limit_c
        self._constants, self._total_j_k = np.array([*self.cop_curve, *rules]), self.buildings.heat_j_k.sum(axis=1)
        self._models: dict[int, LinearModel] = {}
        self._tables, self._forecast_tables = self._tabulate(cohort.step_ms), self._tabulate(FORECAST_MS)
        self.cooling_order_w, self.cooling_w = np.full(size, math.nan), np.zeros(size)  # the second is part of power_w
        self._mode = np.zeros(size, dtype=np.int8)
        self._begin()

    def linear_model(self, step_ms: int) -> LinearModel:
        """That of its houses, for a planner's steps."""
        if step_ms not in self._models:
            self._models[step_ms] = linear_model(self.buildings, step_ms / 1000)
        return self._models[step_ms]

    def _tabulate(self, step_ms: int) -> FloatArray:
        model, weights = (
            linear_model(self.buildings, step_ms / 1000),
            self.buildings.heat_j_k / self._total_j_k[:, None],
        )
        rows = np.stack([model.mean_supply, np.pad(weights, ((0, 0), (0, 4)))], axis=1)
        return np.concatenate([np.concatenate([model.a, model.b], axis=2), rows], axis=1)

    def _begin(self) -> None:
        """A cycle of the floor lasts a day or more and has no closed form, so the houses run up to the start."""
        start_c, (outside_c, gains_w) = self.parameters.start_c, self.first_days_weather()
        room_c = self.low_c + self.parameters.band_k * self.cohort.uniform("phase") if start_c is None else start_c
        state_c = self.buildings.steady_c(room_c, self._need_w(room_c, outside_c, gains_w))
        self.state_c = np.ascontiguousarray(state_c.T)
        self.cop[:] = self.cop_curve.at(outside_c, self.state_c[SUPPLY])
        if start_c is None:
            steps = np.ones(_WARM_UP_MS // FORECAST_MS)
            self._run_alone(outside_c * steps, gains_w * steps, self._columns, self._mode, self.guard, self.state_c)
            self.cooling_w[:] = (self._mode == _COOLS) * self.cooling_rating_w
            self.power_w[:] = (self._mode == _HEATS) * self.rating_w + self.cooling_w

    def _need_w(self, room_c: FloatArray | float, outside_c: float, gains_w: float) -> FloatArray:
        return np.maximum(self.buildings.onward_w_k[:, ROOM] * (room_c - outside_c) - gains_w, 0.0)

    def _run_alone(
        self, outside_c: FloatArray, gains_w: FloatArray, columns: FloatArray, *state: np.ndarray
    ) -> FloatArray:
        """Take a mode, a guard and temperatures through steps of FORECAST_MS without orders. Returns each's power."""
        size, total_w = len(self.cohort), np.empty(len(outside_c))
        unordered, power_w = np.full(size, math.nan), np.empty_like(self.power_w)
        fixed = self._constants, self._forecast_tables, columns, unordered, unordered, np.zeros_like(self.stopped)
        (mode, guard, state_c), cooling_w = state, np.empty(size)
        for k, (air_c, free_w) in enumerate(zip(outside_c.tolist(), gains_w.tolist(), strict=True)):
            _run(air_c, free_w, *fixed, mode, guard, state_c, cooling_w, power_w)
            total_w[k] = power_w.sum(dtype=float)
        return total_w

    def _unsteered_w(self, now_ms: int, count: int) -> FloatArray:
        copies = self._mode.copy(), self.guard.copy(), self.state_c.copy()
        outside_c, gains_w = self.expected_weather(now_ms, now_ms, FORECAST_MS, count)
        return self._run_alone(outside_c, gains_w, self._columns.copy(), *copies)

    def step(self, now: Moment, mains: Mains) -> None:
        self.switchings += _run(
            *self.weather(now),
            self._constants,
            self._tables,
            self._columns,
            self.order_w,
            self.cooling_order_w,
            self.stopped,
            self._mode,
            self.guard,
            self.state_c,
            self.cooling_w,
            self.power_w,
        )

    def outlook(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> Outlook:
        """The COP is frozen at the supply temperature that meets the mean need for heat, as the source does."""
        outside_c, gains_w = self.expected_weather(now_ms, start_ms, length_ms, count)
        need_w = self._need_w(self.setpoint_c, float(outside_c.mean()), float(gains_w.mean()))
        supply_c = self.buildings.steady_c(self.setpoint_c, need_w)[:, SUPPLY]
        return Outlook(outside_c, gains_w, self.cop_curve.at(outside_c, supply_c[:, None]))

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """For heating alone, at the frozen COP.

        The bounds on energy are two paths. One keeps the heat that the house holds in a steady state with the room
        where heating stops; the other that with the room where cooling stops.
        """
        outside_c, gains_w, cop = self.outlook(now_ms, now_ms, length_ms, count)
        (a, b, _), heat_j_k = self.linear_model(length_ms), self.buildings.heat_j_k
        inside_k, per_w_j = self.parameters.hysteresis_k, np.sum(heat_j_k * b[:, :, HEAT], axis=1)
        paths_w = np.empty((2, len(cop), count))
        for path_w, room_c in zip(paths_w, (self.low_c + inside_k, self.high_c - inside_k), strict=True):
            need_w, state_c = self._need_w(room_c, float(outside_c.mean()), float(gains_w.mean())), self.state_c.T
            goal_c = self.buildings.steady_c(room_c, need_w)
            for k in range(count):
                state_c = np.einsum("nij,nj->ni", a, state_c) + b[:, :, GAINS] * gains_w[k]
                state_c += b[:, :, OUTSIDE] * outside_c[k]
                lacking_w = np.sum(heat_j_k * (goal_c - state_c), axis=1) / per_w_j
                path_w[:, k] = np.clip(lacking_w / cop[:, k], 0, self.rating_w)
                state_c += b[:, :, HEAT] * (path_w[:, k] * cop[:, k])[:, None]
        least_j, most_j = np.cumsum(paths_w, axis=2) * (length_ms / 1000)
        most_w = np.repeat(self.rating_w[:, None], count, axis=1)
        return Corridor(np.zeros_like(most_w), most_w, least_j, np.maximum(most_j, least_j))

    def survey(self) -> Survey:
        """The charge is that of the whole house's heat. One without cooling that the sun overheats is no breach."""
        state = self._total_j_k, self._mode, self.state_c, self.power_w
        return Survey(*_survey(self.parameters.comfort_margin_k, self._tables, self._columns, *state))

    def heat_balance(self, now: Moment) -> HeatBalance:
        outside_c, gains_w = self.weather(now)
        pumped_w = self.cop * (self.power_w - self.cooling_w) - self.parameters.cooling_cop * self.cooling_w
        lost_w = self.buildings.onward_w_k[:, ROOM] * (self.temperature_c - outside_c)
        return HeatBalance(np.sum(self.buildings.heat_j_k * self.state_c.T, axis=1), pumped_w + gains_w - lost_w)
