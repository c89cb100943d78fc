"""An ideal energy store that is charged on and off, and drained steadily (Biegel et al., 2013, equations 1-4).

    dx/dt = u - v        u = p or 0        0 <= x <= x_max

It is read as a tank of water round 50 °C, with a thermostat whose band holds x_max. It is a thermostatic load that
rests so far away that its temperature moves along straight lines, to a part in a million.
"""

import math

import numpy as np

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices.cycling import set_power
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, Moment
from gridflock.engine.parameters import Parameters, Period, Spread, parameter, spread, to_ms

_HEAT_KWH_K = 0.3  # the source's largest store, 6 kWh, spans 20 K
_HEAT_J_K = 3.6e6 * _HEAT_KWH_K
_MIDDLE_C, _NARROWEST_K = 50.0, 1e-3
_LEAK_PER_S = 1e-11


class IdealStoreParameters(Parameters):
    capacity_kwh: Spread = spread((0, 6), "What it holds between its limits (x_max)", unit="kWh", low=0, high=24)
    rating_kw: Spread = spread((2, 5), "Power while it charges (p)", unit="kW", low=0.01, high=1000)
    drain_share: Spread = spread((0, 1), "Its steady drain over that (v / p)", low=0, high=1)
    failures_per_day: float = parameter(0.0, "How often each fails at random, and draws nothing", low=0, high=100)
    repair: Period = parameter("4h", "How long a failure lasts")
    lockout_s: float = parameter(0.0, "Shortest time between switchings", unit="s", low=0, high=1200)
    comfort_margin_k: float = parameter(
        1.0, "How far outside the band counts as a breach; a kelvin holds 0.3 kWh", unit="K", low=0
    )

    @property
    def setpoint_c(self) -> tuple[float, float]:
        return _MIDDLE_C, _MIDDLE_C

    @property
    def band_k(self) -> tuple[float, float]:
        least_kwh, most_kwh = self.capacity_kwh
        return max(least_kwh / _HEAT_KWH_K, _NARROWEST_K), max(most_kwh / _HEAT_KWH_K, _NARROWEST_K)


@register
class IdealStore(Thermostatic):
    """An ideal energy store with a steady drain, which may fail."""

    name = "ideal-store"
    Parameters = IdealStoreParameters
    cools = False
    longest_step_s = 10
    forecast_is_final = True

    def __init__(self, parameters: IdealStoreParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.rating_w[:] = 1000 * cohort.uniform("rating", parameters.rating_kw)
        self.drive_k[:] = self.rating_w / (_HEAT_J_K * _LEAK_PER_S)
        self.rest_c[:] = _MIDDLE_C - self.drive_k * self._drain_share()
        self.rows["leak"] = _LEAK_PER_S * cohort.step_ms / 1000
        self.set_lockouts(parameters.lockout_s, parameters.lockout_s)
        # At a uniform phase of its cycle, a store's level is uniform whether it is charging or not.
        self.on[:] = cohort.uniform("charging") < self._drain_share()
        self.start(self.low_c + (self.high_c - self.low_c) * cohort.uniform("phase"))
        self._fails_at = np.full(1, np.inf)
        if parameters.failures_per_day:
            self._fails_at = self._lifetimes(np.arange(len(cohort)), 0)
        self._next_failure, self._failures = float(self._fails_at.min()), 0

    def _drain_share(self) -> FloatArray:
        return self.cohort.uniform("drain", self.parameters.drain_share)

    def _lifetimes(self, members: IntArray, counter: int) -> FloatArray:
        """How many steps each works for."""
        cohort = self.cohort
        draws = cohort.stream.of("failure").uniform(cohort.ids[members], counter)
        return -np.log(draws) * DAY_MS / (self.parameters.failures_per_day * cohort.step_ms)

    def fail(self, members: IntArray) -> None:
        """Break some devices: they stop, and are locked until they are repaired."""
        rows, repair_steps = self.rows, math.ceil(to_ms(self.parameters.repair) / self.cohort.step_ms)
        rows["base_c"][members], rows["base_at"][members] = self.temperatures_of(members.tolist()), self.index
        rows["goal_c"][members], self.free_at[members] = self.rest_c[members], min(self.index + repair_steps, 2**31 - 1)
        self._wake[members] = self.index & 0xFFFF
        for i in members[self.on[members]]:
            self.on[i] = False
            self._milliwatts += set_power(self.power_w, i, 0.0)
            self.switchings += 1
        self._failures += len(members)

    def step(self, now: Moment, mains: Mains) -> None:
        if self._next_failure <= self.index:
            self.fail(failing := np.flatnonzero(self._fails_at <= self.index))
            self._fails_at[failing] = self.free_at[failing] + self._lifetimes(failing, self.index + 1)
            self._next_failure = float(self._fails_at.min())
        self.advance()

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        return np.full(len(minutes_ms), np.sum(self.rating_w * self._drain_share()))

    def tally(self) -> dict[str, float]:
        failures, self._failures = self._failures, 0
        return {"failure_count": failures} if failures else {}

    def heat_balance(self, now: Moment) -> HeatBalance:
        return HeatBalance(_HEAT_J_K * self.temperature_c, self.power_w - self.rating_w * self._drain_share())
