"""A refrigerator with a start-up surge and a compressor lockout (Vrettos, 2016, section 5.2 and Table 5.7).

    dT/dt = alpha (T_a - T) - m beta P_n          P = m P_n (1 + u max(0, 1 - age / N_s))

with beta = alpha COP / G. The surge gives no extra cooling. An open door multiplies alpha and G.
"""

from typing import Any, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices import doors
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

LONGEST_LOCKOUT_S = 1200  # the ranges below keep every lockout under this
_DEVICE, _STARTED, _RATING_W, _HEIGHT, _LENGTH_S = range(5)  # rows of the list of surges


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
    door_openings_per_day: float = parameter(
        0.0, "Mean number; spread by 12.5 %. The source's fridges with doors have 40", low=0, high=500
    )
    door_open_s: float = parameter(20.0, "How long an opening lasts; spread by 15 %", unit="s", low=1, high=120)
    door_leak_factor: float = parameter(25.0, "Heat gain with the door open over that with it shut", low=1, high=100)
    comfort_margin_k: float = parameter(1.5, "How far outside the band counts as a breach", unit="K", low=0)

    @property
    def door_leak(self) -> float:
        """The share that doors add to the leak, over a whole day."""
        return doors.extra_leak(self.door_openings_per_day, self.door_open_s, self.door_leak_factor)

    @model_validator(mode="after")
    def _cycles(self) -> Self:
        if self.ambient_c[0] <= self.setpoint_c[1] + self.band_k[1] / 2:
            raise ValueError("ambient_c must be above the top of the band, or a fridge would never run")
        weakest_k = self.cop[0] * self.rating_w[0] / self.conductance_w_k[1]
        needed_k = self.ambient_c[1] - self.setpoint_c[0] + self.band_k[1] / 2
        if weakest_k <= needed_k:
            raise ValueError("the weakest fridge cannot reach the bottom of its band; raise rating_w or cop")
        if weakest_k <= needed_k * (1 + self.door_leak * doors.BUSIEST):
            raise ValueError(
                "at the busiest time of day the weakest device cannot make up for its door; lower "
                "door_openings_per_day, door_open_s or door_leak_factor, or raise rating_w"
            )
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
def _surging_w(surges: FloatArray, k: int, index: int, step_s: float) -> np.float32:
    left = surge_left((index - surges[_STARTED, k]) * step_s, step_s, surges[_LENGTH_S, k])
    return np.float32(surges[_RATING_W, k] * (1 + surges[_HEIGHT, k] * left))


@kernel
def _surge(
    index: int, step_s: float, switched: int, found: IntArray, rows: Any, on: BoolArray, surges: FloatArray, count: int
) -> tuple[int, int]:
    """Keep the short list of devices in their surge. Returns its length, and the mW that they add to their ratings."""
    for i in found[:switched]:
        if on[i]:
            surges[_DEVICE, count], surges[_STARTED, count], surges[_RATING_W, count] = i, index, rows[i].rating_w
            surges[_HEIGHT, count], surges[_LENGTH_S, count] = rows[i].surge, rows[i].surge_s
            count += 1
    for k in range(count - 1, -1, -1):
        if (index - surges[_STARTED, k]) * step_s >= surges[_LENGTH_S, k] or not on[np.uint32(surges[_DEVICE, k])]:
            count -= 1
            for row in range(5):
                surges[row, k] = surges[row, count]
    extra_mw = 0
    for k in range(count):  # no branch and no scattered access, so that it vectorises
        with_mw = np.rint(np.float64(_surging_w(surges, k, index, step_s)) * 1000.0)
        extra_mw += int(with_mw - np.rint(surges[_RATING_W, k] * 1000.0))
    return count, extra_mw


@kernel
def _show(index: int, step_s: float, surges: FloatArray, count: int, shown: bool, power_w: FloatArray) -> None:
    """Put the surges into each device's power, or take them out."""
    for k in range(count):
        power_w[np.uint32(surges[_DEVICE, k])] = _surging_w(surges, k, index, step_s) if shown else surges[_RATING_W, k]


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
        self._surges = np.zeros((5, 0))
        self._surging = self._surge_mw = 0
        self._hidden = False  # whether the latest step's surges have yet to be put into `power_w`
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
        self._doors = None
        if parameters.door_leak:
            opening = parameters.door_openings_per_day, parameters.door_open_s, parameters.door_leak_factor
            self._doors = doors.Doors(cohort, self.rows, *opening)
        self._start_in_steady_state()

    @property
    def power_w(self) -> FloatArray:
        """The surges are put in only when it is asked for, as a meter needs just their sum."""
        if self._hidden:
            self._hidden = False
            self._show_surges(True)
        return self._power_w

    @power_w.setter
    def power_w(self, values: FloatArray) -> None:
        self._power_w, self._hidden = values, False

    def _show_surges(self, shown: bool) -> None:
        _show(self.index - 1, self.cohort.step_ms / 1000, self._surges, self._surging, shown, self._power_w)

    def leak_per_s(self) -> FloatArray:
        """The inverse of each time constant. Drawn again when wanted, which is cheaper than keeping it."""
        return self.cohort.uniform("leak", self.parameters.leak_per_s)

    def drop_k(self) -> FloatArray:
        """How far below ambient endless running would cool each device, with its door shut."""
        return -(self.drive_k if self._doors is None else self._doors.shut_drive_k)

    def leak_factors(self) -> FloatArray:
        """What the doors multiply the compressors' work by, in each minute of the local day."""
        one = self.parameters
        if not one.door_leak:
            return np.ones(len(doors.BY_MINUTE))
        cooling_k_s = np.mean(one.leak_per_s) * np.mean(one.cop) * np.mean(one.rating_w) / np.mean(one.conductance_w_k)
        return 1 + one.door_leak * doors.felt_by_minute(float(np.mean(one.band_k) / cooling_k_s))

    def cycles_s(self, leak_factor: float = 1.0) -> tuple[FloatArray, FloatArray]:
        """Each device's undisturbed times on and off: with its door shut, or with so many times the leak."""
        leak_per_s, drop_k = self.leak_per_s() * leak_factor, self.drop_k() / leak_factor
        return cycle_s(leak_per_s, self.rest_c.astype(float), drop_k, self.low_c, self.high_c)

    def _cop(self) -> FloatArray:
        return self.cohort.uniform("cop", self.parameters.cop)

    def _conductance_w_k(self) -> FloatArray:
        return self.cohort.uniform("conductance", self.parameters.conductance_w_k)

    def _start_in_steady_state(self) -> None:
        """Put each device at a uniform phase of its own cycle; any other start rings for hours."""
        clock = self.cohort.clock
        factor = float(self.leak_factors()[doors.minute_of_day(clock.moment(clock.start_ms, 1).local_ms)])
        on_s, off_s = self.cycles_s(factor)
        phase_s = self.cohort.uniform("phase") * (on_s + off_s)
        self.on[:] = phase_s < on_s
        age_s = np.where(self.on, phase_s, phase_s - on_s)
        began_c, goal_c = np.where(self.on, self.high_c, self.low_c), self.rest_c + self.on * self.drive_k / factor
        self.start(goal_c + (began_c - goal_c) * np.exp(-self.leak_per_s() * factor * age_s))
        rows, started = self.rows, -np.minimum(np.ceil(age_s * 1000 / self.cohort.step_ms), 2**30)
        self.free_at[:] = started + np.where(self.on, rows["lockout_on"], rows["lockout_off"])
        surging = np.flatnonzero(self.on & (age_s < rows["surge_s"]))
        properties = [rows[name][surging] for name in ("rating_w", "surge", "surge_s")]
        self._surges, self._surging = np.array([surging, started[surging], *properties], dtype=float), len(surging)

    def step(self, now: Moment, mains: Mains) -> None:
        index, count, step_s = self.index, self._surging, now.step_ms / 1000
        if not self._hidden:
            self._show_surges(False)
        self._hidden = False
        if self._doors is not None:
            alarms = self._wake, self._flags, self._found
            self._doors.move(index, step_s, now.local_ms, self.cohort.ids, self.rows, self.on, *alarms)
        switched = self.advance()
        if count + switched > self._surges.shape[1]:
            self._surges = np.pad(self._surges[:, :count], ((0, 0), (0, count + switched)))
        self._surging, surge_mw = _surge(index, step_s, switched, self._found, self.rows, self.on, self._surges, count)
        self._milliwatts += surge_mw - self._surge_mw
        self._surge_mw, self._hidden = surge_mw, True

    def _mean_w(self, leak_factor: float) -> float:
        on_s, off_s = self.cycles_s(leak_factor)
        surge_s = self.rows["surge"] * self.rows["surge_s"] / 2
        return float(np.sum(self.rating_w * (on_s + surge_s) / (on_s + off_s)))

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        by_minute = self.leak_factors()
        factors = np.unique(np.linspace(by_minute.min(), by_minute.max(), 3))  # the power is all but linear in it
        minutes = doors.minute_of_day(self.cohort.clock.local_ms(minutes_ms))
        return np.interp(by_minute[minutes], factors, [self._mean_w(factor) for factor in factors.tolist()])

    def holding_w(self, now: Moment) -> FloatArray:
        """With the openings of the door that are expected at this time."""
        factor = 1 + self.parameters.door_leak * float(doors.BY_MINUTE[doors.minute_of_day(now.local_ms)])
        return self.rating_w * np.clip(factor * (self.rest_c - self.temperature_c) / self.drop_k(), 0, 1)

    def heat_balance(self, now: Moment) -> HeatBalance:
        conductance, door_factor = self._conductance_w_k(), -self.drop_k() / self.drive_k
        cooling_w = self._cop() * np.minimum(self.power_w, self.rating_w)
        stored_j = conductance / self.leak_per_s() * self.temperature_c
        return HeatBalance(stored_j, conductance * door_factor * (self.rest_c - self.temperature_c) - cooling_w)
