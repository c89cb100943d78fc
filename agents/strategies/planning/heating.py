"""The planner of space heaters: it turns each house into the linear programme of banded_lp."""

import numpy as np

from gridflock.agents.devices.house import AIR_AIR, AIR_MASS, MASS_AIR, MASS_MASS, dynamics, move_all, moved, warming
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.panel import Panel
from gridflock.agents.strategies.planning.banded_lp import Workspace, cheapest_heating, workspace
from gridflock.agents.strategies.planning.planner import Planner, PlanningParameters, Plans
from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.tariffs import Retail

_NEGLIGIBLE = 1e-3  # of the rating, or in kelvin: an interior-point method never quite reaches a bound


@kernel
def _plans(
    price: FloatArray,
    block_of: IntArray,
    outside_c: FloatArray,
    sun_w_m2: FloatArray,
    swing_k: float,
    rows: FloatArray,
    rating_w: FloatArray,
    setpoint_c: FloatArray,
    state: FloatArray,
    space: Workspace,
    courses: FloatArray,
    power_w: FloatArray,
    violation: FloatArray,
) -> None:
    free, heating = courses[0], courses[1]
    for i in range(len(rows)):
        row, air_c, mass_c, by_the_sun_k = rows[i], state[0, i], state[1, i], 0.0
        for k in range(len(price)):
            air_c, mass_c = moved(row, air_c, mass_c, 0.0, outside_c[k], sun_w_m2[k])
            free[k] = air_c - setpoint_c[i]
            by_the_sun_k += max(free[k] - swing_k, 0.0)  # with the heater off, and so none of the plan's doing
        (air_k_w, mass_k_w), air_stays, mass_stays = warming(row), 1 + row[AIR_AIR], 1 + row[MASS_MASS]
        house = (
            air_stays + mass_stays,
            air_stays * mass_stays - row[AIR_MASS] * row[MASS_AIR],
            rating_w[i] * air_k_w,
            rating_w[i] * (row[AIR_MASS] * mass_k_w - mass_stays * air_k_w),
        )
        discomfort_k = cheapest_heating(house, block_of, price, free, swing_k, state[2, i], space, heating)
        violation[i] = max(discomfort_k - by_the_sun_k - _NEGLIGIBLE, 0.0) if discomfort_k >= 0 else -1.0
        for k in range(len(price)):
            share = 0.0 if heating[k] < _NEGLIGIBLE else 1.0 if heating[k] > 1 - _NEGLIGIBLE else heating[k]
            power_w[i, k] = rating_w[i] * share


class HeatingPlanner(Planner):
    """The state's rows are the air, the mass, and the running block's sum of the air's distance from the set-point.

    Blocks are fixed to the clock. If they moved with the horizon, a house could put off making up for a cool spell for
    ever.
    """

    device: SpaceHeater

    def __init__(self, parameters: PlanningParameters, device: SpaceHeater, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.rows = dynamics(device.houses, calendar.period_ms / 1000)
        self.block = max(to_ms(parameters.balance) // calendar.period_ms, 1)

    def measure(self, expected: FloatArray | None) -> FloatArray:
        return np.vstack([self.device.state_c, np.zeros(len(self.rows)) if expected is None else expected[2]])

    def weather(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> tuple[FloatArray, FloatArray]:
        """The forecast of temperature and irradiance."""
        surroundings, span = self.device.cohort.surroundings, (now_ms, start_ms, length_ms, count)
        return surroundings.expected_c(*span), surroundings.expected_w_m2(*span)

    def solve(self, now_ms: int, first: int, state: FloatArray, prices: Retail, panel: Panel) -> Plans:
        device, calendar, price = self.device, self.calendar, prices.buy_eur_mwh
        block_of = np.arange(first, first + len(price)) // self.block - first // self.block
        weather = self.weather(now_ms, calendar.start_ms(first), calendar.period_ms, len(price))
        houses = self.rows, device.rating_w, device.setpoint_c, state
        scaled = price / max(np.abs(price).max(), 1e-9)
        scratch = workspace(len(price), int(block_of[-1]) + 1), np.empty((2, len(price)))
        power_w, violation = np.empty((len(self.rows), len(price)), dtype=np.float32), np.empty(len(self.rows))
        _plans(scaled, block_of, *weather, self.parameters.swing_k, *houses, *scratch, power_w, violation)
        if failed := int(np.count_nonzero(violation < 0)):  # their last iterate is still a feasible plan
            panel.add("failed_solve_count", failed)
        return Plans(power_w, np.maximum(violation, 0))

    def advance(self, now_ms: int, state: FloatArray, power_w: FloatArray, period: int, from_ms: int) -> FloatArray:
        state, length_ms = state.copy(), self.calendar.start_ms(period + 1) - from_ms
        rows = self.rows if length_ms == self.calendar.period_ms else dynamics(self.device.houses, length_ms / 1000)
        outside_c, sun_w_m2 = self.weather(now_ms, from_ms, length_ms, 1)
        move_all(rows, state, power_w.astype(float), outside_c[0], sun_w_m2[0])
        state[2] = (state[2] + state[0] - self.device.setpoint_c) * ((period + 1) % self.block != 0)
        return state
