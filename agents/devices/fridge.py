"""A refrigerator with a start-up surge and a compressor lockout (Vrettos, 2016, section 5.2 and Table 5.7).

    dT/dt = alpha (T_a - T) - m beta P_n          P = m P_n (1 + u max(0, 1 - age / N_s))

with beta = alpha COP / G. The surge gives no extra cooling.
"""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices.cycling import set_power
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread
from gridflock.engine.sparse import prefetch

LONGEST_LOCKOUT_S = 1200  # the ranges below keep every lockout under this


class FridgeParameters(Parameters):
    ambient_c: Spread = spread((20, 24), "Room temperature", unit="°C", low=-10, high=50)
    setpoint_c: Spread = spread((4.5, 5.5), "Middle of the thermostat's band", unit="°C", low=-40, high=20)
    band_k: Spread = spread((1.7, 2.3), "Width of the band", unit="K", low=0.1, high=10)
    rating_w: Spread = spread((70, 90), "Power while running", unit="W", low=1, high=10_000)
    leak_per_s: Spread = spread((4e-5, 6e-5), "Inverse of the thermal time constant", unit="1/s", low=1e-6, high=1e-3)
    cop: Spread = spread((1.5, 1.7), "Coefficient of performance", low=0.1, high=10)
    conductance_w_k: Spread = spread((1.6, 2), "Heat gain from the room", unit="W/K", low=0.1, high=200)
    surge: float = parameter(0.25, "Extra power at start-up over the rating; spread by 10 %", low=0, high=10)
    surge_s: float = parameter(30.0, "How long the surge takes to fade; spread by 10 %", unit="s", low=0.01, high=120)
    lockout_on_s: float = parameter(60.0, "Shortest run; spread by 8.3 %", unit="s", low=0, high=600)
    lockout_off_s: float = parameter(189.0, "Shortest pause; spread by 16.7 %", unit="s", low=0, high=600)
    comfort_margin_k: float = parameter(1.5, "How far outside the band counts as a breach", unit="K", low=0)

    @model_validator(mode="after")
    def _cycles(self) -> Self:
        if self.ambient_c[0] <= self.setpoint_c[1] + self.band_k[1] / 2:
            raise ValueError("ambient_c must be above the top of the band, or a fridge would never run")
        weakest_k = self.cop[0] * self.rating_w[0] / self.conductance_w_k[1]
        if self.ambient_c[1] - weakest_k >= self.setpoint_c[0] - self.band_k[1] / 2:
            raise ValueError("the weakest fridge cannot reach the bottom of its band; raise rating_w or cop")
        return self


def cycle_s(
    leak_per_s: FloatArray, ambient_c: FloatArray, drop_k: FloatArray, low_c: FloatArray, high_c: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The times on and off of an undisturbed cycle; `drop_k` is how far below ambient endless running would cool."""
    on_s = np.log((high_c - ambient_c + drop_k) / (low_c - ambient_c + drop_k)) / leak_per_s
    return on_s, np.log((ambient_c - low_c) / (ambient_c - high_c)) / leak_per_s


@kernel
def surge_left(age_s: float, step_s: float, surge_s: float) -> float:
    """The share of its first height that the surge has, on average, in a step that begins at this age."""
    begin_s, end_s = max(surge_s - age_s, 0.0), max(surge_s - age_s - step_s, 0.0)
    return (begin_s * begin_s - end_s * end_s) / (2 * step_s * surge_s)


@kernel
def _surge(
    index: int,
    step_s: float,
    switched: int,
    found: IntArray,
    rows: Any,
    on: BoolArray,
    power_w: FloatArray,
    surging: FloatArray,
    count: int,
) -> tuple[int, int]:
    """Keep the short list of devices in their surge, and set their power. Returns its length and the change in mW.

    A row of the list holds the device, the step it started in, its rating, and its surge's height and length.
    """
    for k in range(count):
        prefetch(power_w, int(surging[k, 0]))
    for i in found[:switched]:
        if on[i]:
            surging[count, 0], surging[count, 1], surging[count, 2] = i, index, rows[i].rating_w
            surging[count, 3], surging[count, 4] = rows[i].surge, rows[i].surge_s
            count += 1
    k = change_mw = 0
    while k < count:
        i, left = int(surging[k, 0]), surge_left((index - surging[k, 1]) * step_s, step_s, surging[k, 4])
        if on[i]:
            change_mw += set_power(power_w, i, surging[k, 2] * (1 + surging[k, 3] * left))
        if on[i] and left > 0:
            k += 1
        else:
            count -= 1
            for column in range(5):
                surging[k, column] = surging[count, column]
    return count, change_mw


@register
class Fridge(Thermostatic):
    """A refrigerator with a start-up surge and a compressor lockout."""

    name = "fridge"
    Parameters = FridgeParameters
    cools = True
    longest_step_s = 10
    forecast_is_final = True
    kvar_per_kw = 0.48  # a power factor of 0.9

    def __init__(self, parameters: FridgeParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.rating_w[:] = cohort.uniform("rating", parameters.rating_w)
        self.rest_c[:] = cohort.uniform("ambient", parameters.ambient_c)
        self.drive_k[:] = -self._cop() * self.rating_w / self._conductance_w_k()
        self.rows["leak"] = self.leak_per_s() * cohort.step_ms / 1000
        self.set_lockouts(
            cohort.normal("lockout off", parameters.lockout_off_s, parameters.lockout_off_s / 6),
            cohort.normal("lockout on", parameters.lockout_on_s, parameters.lockout_on_s / 12),
        )
        self.rows["surge"] = cohort.normal("surge", parameters.surge, parameters.surge / 10)
        self.rows["surge_s"] = cohort.normal("surge time", parameters.surge_s, parameters.surge_s / 10)
        self._start_in_steady_state()

    def leak_per_s(self) -> FloatArray:
        """The inverse of each time constant. Drawn again when wanted, which is cheaper than keeping it."""
        return self.cohort.uniform("leak", self.parameters.leak_per_s)

    def cycles_s(self) -> tuple[FloatArray, FloatArray]:
        """Each device's undisturbed times on and off."""
        return cycle_s(self.leak_per_s(), self.rest_c.astype(float), -self.drive_k, self.low_c, self.high_c)

    def _cop(self) -> FloatArray:
        return self.cohort.uniform("cop", self.parameters.cop)

    def _conductance_w_k(self) -> FloatArray:
        return self.cohort.uniform("conductance", self.parameters.conductance_w_k)

    def _start_in_steady_state(self) -> None:
        """Put each device at a uniform phase of its own cycle; any other start rings for hours."""
        on_s, off_s = self.cycles_s()
        phase_s = self.cohort.uniform("phase") * (on_s + off_s)
        self.on[:] = phase_s < on_s
        age_s = np.where(self.on, phase_s, phase_s - on_s)
        began_c, goal_c = np.where(self.on, self.high_c, self.low_c), self.rest_c + self.on * self.drive_k
        self.start(goal_c + (began_c - goal_c) * np.exp(-self.leak_per_s() * age_s))
        rows, started = self.rows, -np.minimum(np.ceil(age_s * 1000 / self.cohort.step_ms), 2**30)
        self.free_at[:] = started + np.where(self.on, rows["lockout_on"], rows["lockout_off"])
        surging = np.flatnonzero(self.on & (age_s < rows["surge_s"]))
        properties = [rows[name][surging] for name in ("rating_w", "surge", "surge_s")]
        self._surging, self._surging_count = np.column_stack([surging, started[surging], *properties]), len(surging)

    def step(self, now: Moment, mains: Mains) -> None:
        index, count, switched = self.index, self._surging_count, self.advance()
        if count + switched > len(self._surging):
            self._surging = np.resize(self._surging, (min(2 * count, len(self.on)) + switched, 5))
        self._surging_count, change_mw = _surge(
            index, now.step_ms / 1000, switched, self._found, self.rows, self.on, self.power_w, self._surging, count
        )
        self._milliwatts += change_mw

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        on_s, off_s = self.cycles_s()
        surge_s = self.rows["surge"] * self.rows["surge_s"] / 2
        return np.full(len(minutes_ms), np.sum(self.rating_w * (on_s + surge_s) / (on_s + off_s)))

    def heat_balance(self, now: Moment) -> HeatBalance:
        conductance = self._conductance_w_k()
        cooling_w = self._cop() * np.minimum(self.power_w, self.rating_w)
        stored_j = conductance / self.leak_per_s() * self.temperature_c
        return HeatBalance(stored_j, conductance * (self.rest_c - self.temperature_c) - cooling_w)
