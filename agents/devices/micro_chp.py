"""A micro combined heat and power unit (Alahäivälä, 2017, equation 3.13): an engine, a boiler, a resistor and a tank.

    ds/dt = engine's heat + resistor + boiler - need,      0 <= s <= capacity

The gas engine is on or off. The gas boiler gives what an empty tank cannot. No heat is dumped, so a full tank stops the
resistor and then the engine. The source gives no values, so every default is an assumption.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.heat_store import HeatNeedParameters, HeatStore
from gridflock.agents.devices.on_off import ON
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import parameter

_START, _STOP = 0.3, 0.9  # the band in which it follows the heat, as shares of the tank
_KWH_J = 3.6e6


class MicroChpParameters(HeatNeedParameters):
    electric_kw: float = parameter(1.0, "The engine's electric output", unit="kW", low=0.01, high=1000)
    electric_efficiency: float = parameter(0.25, "Its electricity over its gas", low=0.01, high=1)
    thermal_efficiency: float = parameter(0.65, "Its heat over its gas", low=0.01, high=1)
    boiler_kw: float = parameter(20.0, "The boiler's heat output", unit="kW", low=0, high=10_000)
    boiler_efficiency: float = parameter(0.9, "Its heat over its gas", low=0.1, high=1.11)
    resistor_kw: float = parameter(3.0, "The resistor's rating", unit="kW", low=0, high=1000)
    tank_kwh: float = parameter(15.0, "The heat that the tank holds", unit="kWh", low=0.1, high=10_000)
    hot_water_kw: float = parameter(0.3, "Heat for hot water, all year", unit="kW", low=0, high=100)
    gas_eur_mwh: float = parameter(50.0, "The price of gas", unit="EUR/MWh", low=0)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.electric_efficiency + self.thermal_efficiency > 1.11:  # of the lower heating value
            raise ValueError("electric_efficiency and thermal_efficiency must not add up to more than 1.11")
        return self


@kernel
def _supply(
    step_s: float,
    degrees_k: float,
    hot_water_w: float,
    electric_w: float,
    engine_heat_w: float,
    loss_w_k: FloatArray,
    capacity_j: FloatArray,
    boiler_w: FloatArray,
    engine_order: IntArray,
    resistor_order_w: FloatArray,
    running: BoolArray,
    stored_j: FloatArray,
    flows_w: FloatArray,
    power_w: FloatArray,
) -> int:
    """The rows of `flows_w` become the heat of the engine, the resistor and the boiler, and the need left unmet."""
    switchings = 0
    for i in range(len(stored_j)):
        need_w, stored, capacity = loss_w_k[i] * degrees_k + hot_water_w, stored_j[i], capacity_j[i]
        wanted = stored < _START * capacity or (running[i] and stored < _STOP * capacity)
        wanted = wanted if engine_order[i] == 0 else engine_order[i] == ON
        room_w = need_w + (capacity - stored) / step_s
        engine_w = min(engine_heat_w * wanted, room_w)
        resistor_w = min(resistor_order_w[i], room_w - engine_w)
        lacking_w = max(need_w - engine_w - resistor_w - stored / step_s, 0.0)
        flows_w[0, i], flows_w[1, i], flows_w[2, i] = engine_w, resistor_w, min(lacking_w, boiler_w[i])
        flows_w[3, i] = lacking_w - flows_w[2, i]
        stored_j[i] = min(max(stored + (engine_w + resistor_w - need_w) * step_s, 0.0), capacity)
        power_w[i] = resistor_w - electric_w * engine_w / engine_heat_w
        switchings += wanted != running[i]
        running[i] = wanted
    return switchings


@register
class MicroChp(HeatStore):
    """A gas engine with a boiler, a resistor and a tank. Left alone, the engine follows the need for heat.

    A strategy steers it through `engine_order` (ON, OFF, or 0 for none) and `resistor_order_w`.
    """

    name = "micro-chp"
    Parameters = MicroChpParameters

    def __init__(self, parameters: MicroChpParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        size = len(cohort)
        self.electric_w, self.hot_water_w = 1000 * parameters.electric_kw, 1000 * parameters.hot_water_kw
        self.engine_heat_w = self.electric_w * parameters.thermal_efficiency / parameters.electric_efficiency
        self.capacity_j = np.full(size, parameters.tank_kwh * _KWH_J)
        self.boiler_w = np.full(size, 1000 * parameters.boiler_kw)
        self.engine_order, self.resistor_order_w = np.zeros(size, dtype=np.int8), np.zeros(size)
        start_ms = cohort.clock.start_ms
        duty = (self.loss_w_k * self.coming_minutes_k(start_ms, start_ms)[0] + self.hot_water_w) / self.engine_heat_w
        self.stored_j = self.capacity_j * cohort.uniform("phase", (_START, _STOP)) * (duty < 1)
        self.running = cohort.uniform("running") < duty
        self.power_w[:] = -self.electric_w * self.running
        self._flows_w = np.zeros((4, size))
        self._heat_j = np.zeros(3)  # from each source, since the last tally

    def _supply(self, step_s: float, degrees_k: float, *orders_and_state: FloatArray | IntArray | BoolArray) -> int:
        plant = self.hot_water_w, self.electric_w, self.engine_heat_w, self.loss_w_k, self.capacity_j, self.boiler_w
        return _supply(step_s, degrees_k, *plant, *orders_and_state)  # type: ignore[arg-type]

    def step(self, now: Moment, mains: Mains) -> None:
        state = self.running, self.stored_j, self._flows_w, self.power_w
        self.switchings += self._supply(
            now.step_s, self.degrees_now_k(now), self.engine_order, self.resistor_order_w, *state
        )
        self._heat_j += self._flows_w[:3].sum(axis=1) * now.step_s

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Run a copy that follows the heat, by the minute."""
        unordered = np.zeros_like(self.engine_order), np.zeros_like(self.resistor_order_w)
        state = self.running.copy(), self.stored_j.copy(), self._flows_w.copy(), (power_w := self.power_w.copy())
        total_w = []
        for degrees_k in self.coming_minutes_k(now_ms, int(minutes_ms[-1])):
            self._supply(60.0, degrees_k, *unordered, *state)
            total_w.append(power_w.sum(dtype=float))
        return np.array(total_w[-len(minutes_ms) :])

    def survey(self) -> Survey:
        return Survey(int(np.count_nonzero(self._flows_w[3] > 0)), float(np.sum(self.stored_j / self.capacity_j)))

    def tally(self) -> dict[str, float]:
        parameters, (engine_kwh, resistor_kwh, boiler_kwh) = self.parameters, (self._heat_j / _KWH_J).tolist()
        gas_kwh = engine_kwh / parameters.thermal_efficiency + boiler_kwh / parameters.boiler_efficiency
        self._heat_j[:] = 0.0
        return {
            "generated_kwh": engine_kwh * self.electric_w / self.engine_heat_w,
            "resistor_kwh": resistor_kwh,
            "gas_kwh": gas_kwh,
            "gas_eur": gas_kwh * parameters.gas_eur_mwh / 1000,
        }

    def heat_balance(self, now: Moment) -> HeatBalance:
        need_w = self.loss_w_k * self.degrees_now_k(now) + self.hot_water_w
        return HeatBalance(self.stored_j.copy(), self._flows_w.sum(axis=0) - need_w)
