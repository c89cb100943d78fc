"""Each kind of device as a home's planner sees it: a linear model with costs and limits, and a way to follow a plan.

Power is in kW, energy in kWh, temperature in °C and cost in EUR. The models are those of Vrettos (2016, chapter 2).
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gridflock.agents.device import Device
from gridflock.agents.devices.battery import Battery
from gridflock.agents.devices.ev import Ev
from gridflock.agents.devices.floor_heating import COOLING, GAINS, HEAT, OUTSIDE, ROOM
from gridflock.agents.devices.heat_pump import HeatPump
from gridflock.agents.devices.hot_water import HEAT_J_K, WALL_W_K, WATER_J_KG_K
from gridflock.agents.devices.on_off import OFF, ON
from gridflock.agents.devices.scheduled_water_heater import ScheduledWaterHeater
from gridflock.agents.devices.water_heater import WaterHeater
from gridflock.agents.strategies.homes.staged_qp import Stages
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.parameters import Parameters, Period, parameter, to_ms

_KWH_J = 3.6e6
# Penalties that no price and no discomfort outweighs, so that these limits are as good as hard.
_POWER_EUR_KW, _ENERGY_EUR_KWH = 1e8, 1e3
_SOONER_EUR_KWH_H = 1e-5  # among equal prices, a car charges early


class HomeMpcParameters(Parameters):
    horizon: Period = parameter("16h", "How far ahead a home plans, in every period; of its fleets', the longest holds")
    values_exports: bool = parameter(True, "Whether plans count on the export price; if one fleet's do not, none do")
    smoothing_eur_kw2_h: float = parameter(
        0.2, "Cost of the square of the heat pump's power (w1)", unit="EUR/kW²/h", low=0, high=100
    )
    deviation_eur_k2_h: float = parameter(
        0.2, "Cost of the square of the room's distance from its set-point (w2)", unit="EUR/K²/h", low=0, high=100
    )
    discomfort_eur_k_h: float = parameter(
        1000.0, "Cost of a room or a tank outside its limits", unit="EUR/K/h", low=0.01, high=1000
    )
    cycling_eur_mwh: float = parameter(
        0.1, "A battery's wear per MWh that it gives", unit="EUR/MWh", low=0, high=10_000
    )
    pulse: Period = parameter("3min", "How often a water heater that is either on or off may be switched")
    most_iterations: int = parameter(
        80, "A solve that needs more has failed; of a home's fleets', the most holds", low=1, high=1000
    )


class Span(NamedTuple):
    """The periods that are planned for, from the running one, and when that is done."""

    now_ms: int
    start_ms: int
    length_ms: int
    periods: int

    @property
    def hours(self) -> float:
        """The length of a period."""
        return self.length_ms / HOUR_MS


Model = Callable[[IntArray], Stages]  # of some devices, given by their positions


class Appliance:
    """`signs` says how each input adds to the meter. Two inputs are opposed: at most one of them may be above zero."""

    signs: ClassVar[tuple[int, ...]] = (1,)

    def __init__(self, parameters: HomeMpcParameters, device: Any) -> None:
        self.parameters, self.device = parameters, device

    def foresee(self, span: Span) -> Model:
        """Measure the state and take the forecasts."""
        raise NotImplementedError

    def follow(self, span: Span, inputs_w: FloatArray) -> None:
        """Order the first period's inputs, which have a row per device. NaN leaves a device to its own rules."""
        self.device.order_w[:] = np.sum(inputs_w * self.signs, axis=1)

    def control(self, now: Moment) -> None:
        """Act before each of the devices' steps."""


def _limit(stages: Stages, variable: int, low: Any, high: Any, penalty: float) -> None:
    stages.low[..., variable], stages.high[..., variable], stages.penalty[..., variable] = low, high, penalty


def _rated(span: Span, states: int, *ratings_kw: FloatArray) -> Stages:
    """A model with nothing but the limits of its inputs."""
    stages = Stages.empty(len(ratings_kw[0]), span.periods, len(ratings_kw), states)
    for variable, rating_kw in enumerate(ratings_kw):
        _limit(stages, variable, 0.0, rating_kw.reshape(len(rating_kw), -1), _POWER_EUR_KW)
    return stages


def _from(stages: Stages, *state: FloatArray) -> Stages:
    """The model, begun in a state."""
    stages.drift[:, 0] += np.einsum("nij,jn->ni", stages.moves[:, 0, :, -len(state) :], np.array(state))
    return stages


class House(Appliance):
    """The inputs are the heat pump and the slab cooling. The COP is frozen at the expected supply temperature."""

    signs = (1, 1)

    def foresee(self, span: Span) -> Model:
        device, parameters = self.device, self.parameters
        (a, b, _), (outside_c, gains_w, cop) = device.linear_model(span.length_ms), device.outlook(*span)

        def model(rows: IntArray) -> Stages:
            stages = _rated(span, 4, device.rating_w[rows] / 1000, device.cooling_rating_w[rows] / 1000)
            inputs, room = b[rows, None], 2 + ROOM
            stages.moves[..., 0] = 1000 * inputs[..., HEAT] * cop[rows, :, None]
            stages.moves[..., 1] = 1000 * inputs[..., COOLING] * device.parameters.cooling_cop
            stages.moves[..., 2:] = a[rows, None]
            stages.drift[:] = inputs[..., GAINS] * gains_w[:, None] + inputs[..., OUTSIDE] * outside_c[:, None]
            stages.weight[..., 0] = 2 * parameters.smoothing_eur_kw2_h * span.hours
            stages.weight[..., room] = weight = 2 * parameters.deviation_eur_k2_h * span.hours
            stages.slope[..., room] = -weight * device.setpoint_c[rows, None]
            limits_c = device.low_c[rows, None], device.high_c[rows, None]
            _limit(stages, room, *limits_c, parameters.discomfort_eur_k_h * span.hours)
            return _from(stages, *device.state_c[:, rows])

        return model

    def follow(self, span: Span, inputs_w: FloatArray) -> None:
        self.device.order_w[:], self.device.cooling_order_w[:] = inputs_w.T


class Store(Appliance):
    """The inputs are a battery's charging and discharging, and the state its available and its whole energy."""

    signs = (1, -1)

    def foresee(self, span: Span) -> Model:
        device, own = self.device, self.device.parameters
        wells, into_cells = (
            device.wells(span.length_ms),
            np.array([own.charge_efficiency, -1 / own.discharge_efficiency]),
        )

        def model(rows: IntArray) -> Stages:
            rating_kw, full_kwh = device.rating_w[rows] / 1000, device.capacity_j[rows, None] / _KWH_J
            stages = _rated(span, 2, rating_kw, rating_kw)
            stages.moves[..., :2] = np.outer([wells.drawn_s, wells.step_s], into_cells) / 3600
            stages.moves[..., 2:] = [[wells.kept, wells.freed], [0, 1]]
            stages.slope[..., 1] = self.parameters.cycling_eur_mwh / 1000 * span.hours
            _limit(stages, 2, 0.0, wells.share * full_kwh, _ENERGY_EUR_KWH)
            _limit(stages, 3, own.lowest_charge * full_kwh, full_kwh, _ENERGY_EUR_KWH)
            return _from(stages, device.available_j[rows] / _KWH_J, device.stored_j[rows] / _KWH_J)

        return model


class Tank(Appliance):
    """A mixed tank: C dT/dt = eta P + inflow - leak T."""

    def balance(self, span: Span) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """C in J/K, and by device and period the inflow in W and the leak in W/K; then each device's two limits."""
        device, own = self.device, self.device.parameters
        wall_w_k = own.leak_per_s * device.heat_j_k[:, None]
        inflow_w = wall_w_k * own.ambient_c - device.draws_w(*span[1:])
        return device.heat_j_k, inflow_w, wall_w_k, np.tile(own.steered_c, (len(wall_w_k), 1))

    def foresee(self, span: Span) -> Model:
        device, temperature_c = self.device, self.device.temperature_c
        heat_j_k, inflow_w, leak_w_k, limits_c = self.balance(span)

        def model(rows: IntArray) -> Stages:
            stages = _rated(span, 1, device.rating_w[rows] / 1000)
            gone = -np.expm1(-span.length_ms / 1000 * leak_w_k[rows] / heat_j_k[rows, None])
            stages.moves[..., 0, 0] = 1000 * device.parameters.efficiency * gone / leak_w_k[rows]
            stages.moves[..., 0, 1], stages.drift[..., 0] = 1 - gone, inflow_w[rows] * gone / leak_w_k[rows]
            _limit(stages, 1, limits_c[rows, :1], limits_c[rows, 1:], self.parameters.discomfort_eur_k_h * span.hours)
            return _from(stages, temperature_c[rows])

        return model


class SwitchedTank(Tank):
    """It expects the mean draws, and turns its order into pulses. Its thermostat takes over at the owner's limits."""

    def __init__(self, parameters: HomeMpcParameters, device: WaterHeater) -> None:
        super().__init__(parameters, device)
        self._pulse_ms = math.ceil(to_ms(parameters.pulse) / device.cohort.step_ms) * device.cohort.step_ms
        self._threshold_w = device.cohort.uniform("pulse") * device.rating_w  # so that tanks do not pulse together
        self._order_w = np.full(len(device.cohort), math.nan)
        self._owed_w, self._steps = np.zeros(len(device.cohort)), 0  # the first is a sum over steps

    def balance(self, span: Span) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        device, own, tanks = self.device, self.device.parameters, self.device.tanks
        hours = device.cohort.clock.hours(span.start_ms + span.length_ms * np.arange(span.periods)).astype(int)
        wall_w_k, draw_w_k = tanks.rows[:, WALL_W_K, None], WATER_J_KG_K * tanks.litres_per_s[hours]
        inflow_w = wall_w_k * own.ambient_c + draw_w_k * own.inlet_c
        return tanks.rows[:, HEAT_J_K], inflow_w, wall_w_k + draw_w_k, np.column_stack([device.low_c, device.high_c])

    def follow(self, span: Span, inputs_w: FloatArray) -> None:
        self._order_w[:], self._owed_w[:], self._steps = inputs_w[:, 0], 0.0, 0

    def control(self, now: Moment) -> None:
        if self._steps:
            self._owed_w -= self.device.power_w
        if self._steps % (each := self._pulse_ms // now.step_ms) == 0:
            self._owed_w += each * self._order_w
            self.device.request = np.where(self._owed_w > each * self._threshold_w, ON, OFF) * ~np.isnan(self._order_w)
        self._steps += 1


class Car(Appliance):
    """The state is the energy that it has drawn, which stays in its corridor."""

    def foresee(self, span: Span) -> Model:
        # A corridor begins now, so one of finer intervals is laid onto the periods.
        gone_ms = (span.now_ms - span.start_ms) // MINUTE_MS * MINUTE_MS
        fine_ms = math.gcd(gone_ms, span.length_ms)
        ends = (span.length_ms * np.arange(1, span.periods + 1) - gone_ms) // fine_ms
        corridor = self.device.corridor(span.now_ms, fine_ms, int(ends[-1]))
        most_kw = np.add.reduceat(corridor.most_w, np.append(0, ends[:-1]), axis=1) * (fine_ms / span.length_ms / 1000)
        least_kwh, most_kwh = corridor.least_j[:, ends - 1] / _KWH_J, corridor.most_j[:, ends - 1] / _KWH_J

        def model(rows: IntArray) -> Stages:
            stages = _rated(span, 1, most_kw[rows])
            stages.moves[:], stages.slope[..., 1] = (span.hours, 1), -_SOONER_EUR_KWH_H * span.hours
            _limit(stages, 1, least_kwh[rows], most_kwh[rows], _ENERGY_EUR_KWH)
            return stages

        return model

    def follow(self, span: Span, inputs_w: FloatArray) -> None:
        """A car that comes or goes within the period draws its energy while it is there."""
        left_ms = span.start_ms + span.length_ms - span.now_ms
        there = self.device.corridor(span.now_ms, left_ms, 1).most_w[:, 0] / self.device.rating_w
        self.device.order_w[:] = inputs_w[:, 0] * span.length_ms / np.maximum(there * left_ms, 1)


APPLIANCES: dict[type[Device], type[Appliance]] = {
    HeatPump: House,
    Battery: Store,
    ScheduledWaterHeater: Tank,
    WaterHeater: SwitchedTank,
    Ev: Car,
}
