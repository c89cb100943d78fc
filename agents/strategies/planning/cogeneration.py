"""The cheapest running of a micro-CHP unit (Alahäivälä, 2017, equation 3.13), by dynamic programming over its tank.

    minimise  sum(gas cost + import cost - export income) - the heat left in the tank, at the boiler's cost

The engine is on or off for a whole period. The value of heat is interpolated between a few levels of the tank, so plans
are near the optimum of the mixed-integer programme, and not at it.
"""

from typing import NamedTuple

import numpy as np

from gridflock.agents.devices.micro_chp import MicroChp
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.panel import Panel
from gridflock.agents.strategies.planning.planner import Planner, Plans
from gridflock.engine.arrays import BoolArray, FloatArray, kernel
from gridflock.markets.tariffs import Retail

_LEVELS = 33


class Unit(NamedTuple):
    """Energy is in watts for a period, and costs are in EUR/MWh times that."""

    electric: float
    engine_heat: float
    engine_cost: float
    resistor: float
    tank: float
    boiler_eur_mwh: float


@kernel
def _best(
    unit: Unit, level: float, need: float, home: float, buy: float, sell: float, later: FloatArray
) -> tuple[float, int, float, float]:
    """From one level in one period: the least cost to the end, the engine, the resistor, and the level that follows."""
    best = np.inf, 0, 0.0, 0.0
    for engine in range(2):
        unheated, drawn = level + engine * unit.engine_heat - need, home - engine * unit.electric
        most = min(unit.resistor, unit.tank - unheated)
        if most < -1e-9 * unit.tank:
            continue
        # The cost bends where the export ends and where the boiler is no longer needed.
        for wish in (0.0, -drawn, -unheated, most / 2, most):
            resistor = max(min(wish, most), 0.0)
            net, after = drawn + resistor, max(unheated + resistor, 0.0)
            place = after / unit.tank * (_LEVELS - 1)
            below = min(int(place), _LEVELS - 2)
            cost = engine * unit.engine_cost + net * (buy if net > 0 else sell)
            cost += (after - unheated - resistor) * unit.boiler_eur_mwh
            cost += later[below] + (place - below) * (later[below + 1] - later[below])
            if cost < best[0]:
                best = cost, engine, resistor, after
    return best


@kernel
def plan_units(
    unit: Unit, buy: FloatArray, sell: FloatArray, need: FloatArray, home: FloatArray, start: FloatArray
) -> tuple[BoolArray, FloatArray]:
    """Each unit's engine and resistor in each period. `need` for heat and the `home`'s load have a row per unit."""
    count, levels = len(buy), np.linspace(0.0, unit.tank, _LEVELS)
    engine_on, resistor, value = np.empty(need.shape, np.bool_), np.empty(need.shape), np.empty((count + 1, _LEVELS))
    value[count] = -unit.boiler_eur_mwh * levels
    for i in range(len(need)):
        for k in range(count - 1, 0, -1):
            for j in range(_LEVELS):
                value[k, j] = _best(unit, levels[j], need[i, k], home[i, k], buy[k], sell[k], value[k + 1])[0]
        level = start[i]
        for k in range(count):
            _, on, resistor[i, k], level = _best(unit, level, need[i, k], home[i, k], buy[k], sell[k], value[k + 1])
            engine_on[i, k] = on
    return engine_on, resistor


class CogenerationPlanner(Planner):
    """The state is the heat in the tank. The boiler keeps every plan feasible, as far as its rating goes."""

    device: MicroChp
    offers = False

    def solve(self, now_ms: int, first: int, state: FloatArray, prices: Retail, panel: Panel) -> Plans:
        device, calendar, count = self.device, self.calendar, len(prices.buy_eur_mwh)
        given, period_s = device.parameters, calendar.period_ms / 1000
        unit = Unit(
            device.electric_w,
            device.engine_heat_w,
            given.gas_eur_mwh * device.electric_w / given.electric_efficiency,
            1000.0 * given.resistor_kw,
            float(device.capacity_j[0]) / period_s,
            given.gas_eur_mwh / given.boiler_efficiency,
        )
        degrees_k = device.degrees_k(now_ms, calendar.start_ms(first), calendar.period_ms, count)
        need_w, home_w = (
            np.outer(device.loss_w_k, degrees_k) + device.hot_water_w,
            panel.rest_of_home_w(now_ms, first, count),
        )
        engine_on, resistor_w = plan_units(unit, *prices, need_w, home_w, np.minimum(state[0] / period_s, unit.tank))
        return Plans(resistor_w - device.electric_w * engine_on, np.zeros(len(need_w)), engine_on[:, 0])

    def follow(self, power_w: FloatArray, plans: Plans | None = None) -> None:
        assert plans is not None
        assert plans.engine_on is not None
        self.device.engine_order[:] = np.where(plans.engine_on, ON, OFF)
        self.device.resistor_order_w[:] = np.maximum(power_w + self.device.electric_w * plans.engine_on, 0)
