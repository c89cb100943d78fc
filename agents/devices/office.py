"""An office building with a heat pump (Vrettos, 2016, sections 9.3 and 9.7)."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, Device, HeatBalance, Survey
from gridflock.agents.devices.office_models import TYPES, Model, StateSpace, built_in
from gridflock.agents.devices.office_plant import Plants
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.errors import suggest
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

_THROTTLING_K = 2.0  # the error at which the thermostat adds the whole rating; assumed
_FORECAST_MS = 10 * MINUTE_MS
_THURSDAY = 3  # the first day of 1970, counted from Monday


class OfficeParameters(Parameters):
    types: list[str] = parameter(
        list(TYPES), "The households take these in turn. Each is an envelope, and the way in which it is heated"
    )
    models: list[StateSpace] = parameter([], "Your own thermal models, which take the place of `types`")
    floor_m2: Spread = spread((15_000, 15_000), "Floor area", unit="m²", low=1, high=1e6)
    rating_kw: Spread = spread((135, 135), "Electric power at full load", unit="kW", low=0.01, high=1e5)
    cop: Spread = spread((3, 3), "Heat over electric power", low=0.1, high=20)
    mode: Literal["heating", "cooling"] = parameter("heating", "What the heat pump does throughout the run")
    lowest_share: Spread = spread((0, 0), "Minimum load over the rating; the source has 0.15 to 0.3", low=0, high=0.9)
    lockout_on_s: float = parameter(0.0, "Shortest run of the compressor", unit="s", low=0, high=86_400)
    lockout_off_s: float = parameter(0.0, "Shortest pause", unit="s", low=0, high=86_400)
    power_delay_s: Spread = spread((0.5, 3), "Dead time from an order to electric power", unit="s", low=0, high=60)
    power_lag_s: Spread = spread((0.5, 3), "Time constant of the same", unit="s", low=0, high=60)
    heat_delay_s: Spread = spread((25, 75), "Dead time from electric power to heat", unit="s", low=0, high=300)
    heat_lag_s: Spread = spread((10, 20), "Time constant of the same", unit="s", low=0, high=300)
    ramp_up_percent_s: Spread = spread(
        (0.25, 0.5), "Fastest rise, below and above half load", unit="% of the rating/s", low=0.05, high=100
    )
    ramp_down_percent_s: Spread = spread(
        (0.2, 0.8), "Fastest fall, likewise", unit="% of the rating/s", low=0.05, high=100
    )
    working_hours: Spread = spread((8, 18), "When people come and go, on the local clock", unit="h", low=0, high=24)
    working_days: int = parameter(5, "Days of each week on which they do, from Monday on", low=0, high=7)
    comfort_c: Spread = spread((21, 24), "What they accept", unit="°C", low=-30, high=50)
    setback_c: Spread = spread((12, 35), "What is accepted outside working hours", unit="°C", low=-30, high=50)
    setpoint_c: float = parameter(
        22.0, "The room at the start, and under its own thermostat", unit="°C", low=-30, high=50
    )
    comfort_margin_k: float = parameter(0.1, "How far outside a band counts as a breach", unit="K", low=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.types:
            raise ValueError(f"types must name at least one of {', '.join(TYPES)}")
        if unknown := [name for name in self.types if name not in TYPES]:
            raise ValueError(f"types has the unknown type {unknown[0]!r}; {suggest(unknown[0], TYPES)}")
        if self.comfort_c[0] == self.comfort_c[1]:
            raise ValueError("comfort_c must be a band, such as [21, 24]")
        if self.comfort_c[0] < self.setback_c[0] or self.comfort_c[1] > self.setback_c[1]:
            raise ValueError("setback_c must enclose comfort_c")
        return self

    def working(self, local_ms: IntArray | int) -> BoolArray:
        """Whether people are in at some times of the local clock."""
        day, hour = local_ms // DAY_MS, local_ms % DAY_MS / HOUR_MS
        first, last = self.working_hours
        return np.asarray(((day + _THURSDAY) % 7 < self.working_days) & (hour >= first) & (hour < last))


@register
class Office(Device):
    """An office with a linear thermal model, working hours, and a heat pump with delays, ramps and a minimum load.

    A strategy sets `order_w`. Where that is NaN, a heating curve with a proportional thermostat holds the set-point.
    """

    name = "office"
    Parameters = OfficeParameters
    longest_step_s = 300

    rebuilt = ("models", "_stay", "_push", "_room")

    def __init__(self, parameters: OfficeParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        models = [own.model() for own in parameters.models] or [built_in(name) for name in parameters.types]
        self.models: list[Model] = [model.padded(max(len(one.room) for one in models)) for model in models]
        self.kind = (cohort.ids % len(models)).astype(np.int64)
        self.floor_m2 = cohort.uniform("floor", parameters.floor_m2)
        self.rating_w = 1000 * cohort.uniform("rating", parameters.rating_kw)
        cop = cohort.uniform("cop", parameters.cop) * (1 if parameters.mode == "heating" else -1)
        self.full_w_m2 = cop * self.rating_w / self.floor_m2  # the heat at full load
        self.order_w = np.full(len(cohort), math.nan)
        self._stay, self._push = self._over(cohort.step_ms / 1000)
        self._room = np.array([model.room for model in self.models])[self.kind]
        at_rest = np.array([model.at_rest() for model in self.models])[self.kind]
        self._gains = np.einsum("is,isu->iu", self._room, at_rest)
        self._attendance = (
            parameters.working_days / 7 * (parameters.working_hours[1] - parameters.working_hours[0]) / 24
        )

        outside_c = cohort.surroundings.temperature_c.at(cohort.clock.start_ms)
        holding = self._holding(outside_c)
        inputs = self._inputs(holding, outside_c, 0.0, self._attendance)
        self.state_c = np.einsum("isu,iu->si", at_rest, inputs).copy()  # a row per state
        keys = "power_delay_s", "power_lag_s", "heat_delay_s", "heat_lag_s"
        self.plants = Plants(
            holding,
            cohort.uniform("minimum load", parameters.lowest_share),
            np.array([cohort.uniform(key, getattr(parameters, key)) for key in keys]),
            np.array([parameters.ramp_up_percent_s, parameters.ramp_down_percent_s]) / 100,
            (parameters.lockout_on_s, parameters.lockout_off_s),
            cohort.step_ms / 1000,
        )
        self.power_w[:] = self.plants.means[0] * self.rating_w
        self._latest = inputs
        self._working = bool(parameters.working(int(cohort.clock.local_ms(np.array([cohort.clock.start_ms]))[0])))

    def _over(self, seconds: float) -> tuple[FloatArray, FloatArray]:
        stay, push = zip(*(model.over(seconds) for model in self.models), strict=True)
        return np.array(stay)[self.kind], np.array(push)[self.kind]

    def _inputs(self, load: FloatArray, outside_c: float, sun_w_m2: float, people: float) -> FloatArray:
        inputs = np.empty((len(load), 5))
        inputs[:, 0], inputs[:, 1:] = load * self.full_w_m2, (outside_c, sun_w_m2, people, 1.0)
        return inputs

    def _holding(self, outside_c: float) -> FloatArray:
        """The heating curve: the load that holds the set-point without sun, and with the week's mean attendance."""
        gains = self._gains
        free_c = gains[:, 1] * outside_c + gains[:, 3] * self._attendance + gains[:, 4]
        return (self.parameters.setpoint_c - free_c) / (gains[:, 0] * self.full_w_m2)

    def _thermostat(self, state_c: FloatArray, outside_c: float) -> FloatArray:
        error_k = self.parameters.setpoint_c - np.einsum("is,si->i", self._room, state_c)
        return np.clip(self._holding(outside_c) + np.sign(self.full_w_m2) * error_k / _THROTTLING_K, 0, 1)

    @property
    def temperature_c(self) -> FloatArray:
        """Of the rooms."""
        return np.einsum("is,si->i", self._room, self.state_c)

    def step(self, now: Moment, mains: Mains) -> None:
        weather, span = self.cohort.surroundings, (now.time_ms, now.step_ms)
        outside_c, order = weather.temperature_c.mean(*span), self.order_w / self.rating_w
        if (unsteered := np.isnan(order)).any():
            order = np.where(unsteered, self._thermostat(self.state_c, outside_c), order)
        self.switchings += self.plants.step(order)
        power, heat = self.plants.means
        self.power_w[:] = power * self.rating_w
        self._working = bool(self.parameters.working(now.local_ms + now.step_ms // 2))
        self._latest = self._inputs(heat, outside_c, weather.irradiance_w_m2.mean(*span), self._working)
        self.state_c[:] = _moved(self._stay, self._push, self.state_c, self._latest)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Run a copy under the thermostats, with ideal heat pumps."""
        steps, weather = np.maximum(minutes_ms - now_ms, 0) // _FORECAST_MS, self.cohort.surroundings
        span = now_ms, now_ms, _FORECAST_MS, int(steps[-1]) + 1
        middles_ms = now_ms + _FORECAST_MS // 2 + _FORECAST_MS * np.arange(span[-1])
        people = self.parameters.working(self.cohort.clock.local_ms(middles_ms))
        (stay, push), state_c, total_w = self._over(_FORECAST_MS / 1000), self.state_c, []
        for drivers in zip(weather.expected_c(*span), weather.expected_w_m2(*span), people, strict=True):
            load = self._thermostat(state_c, drivers[0])
            state_c = _moved(stay, push, state_c, self._inputs(load, *drivers))
            total_w.append((load * self.rating_w).sum())
        return np.array(total_w)[steps]

    def survey(self) -> Survey:
        """As a battery, an office holds what would take it from one end of its comfort band to the other."""
        parameters, room_c, margin_k = self.parameters, self.temperature_c, self.parameters.comfort_margin_k
        low_c, high_c = parameters.comfort_c if self._working else parameters.setback_c
        breaches = np.count_nonzero((room_c < low_c - margin_k) | (room_c > high_c + margin_k))
        (low_c, high_c), power_kw = parameters.comfort_c, float(self.power_w.sum(dtype=float)) / 1000
        charge = np.clip((room_c - low_c if parameters.mode == "heating" else high_c - room_c) / (high_c - low_c), 0, 1)
        store_kwh = np.full(len(room_c), math.nan)
        if (capacities := self._capacities_j_k()) is not None:
            store_kwh = capacities.sum(axis=1) * (high_c - low_c) * self.rating_w / abs(self.full_w_m2) / 3.6e6
        sums = (float(each.sum()) for each in (charge, room_c, store_kwh, charge * store_kwh))
        return Survey(int(breaches), *sums)._replace(
            up_kw=power_kw, down_kw=float(self.rating_w.sum()) / 1000 - power_kw
        )

    def _capacities_j_k(self) -> FloatArray | None:
        return None if self.parameters.models else np.array([model.capacities_j_k for model in self.models])[self.kind]

    def heat_balance(self, now: Moment) -> HeatBalance | None:
        """None for a user's own models, whose states need not be temperatures."""
        if (capacities := self._capacities_j_k()) is None:
            return None
        from_outside = np.einsum("is,isu->iu", capacities, np.array([model.inputs for model in self.models])[self.kind])
        gain_w_m2 = (from_outside * self._latest).sum(axis=1) - from_outside[:, 1] * self.temperature_c
        return HeatBalance(self.floor_m2 * (capacities * self.state_c.T).sum(axis=1), self.floor_m2 * gain_w_m2)


def _moved(stay: FloatArray, push: FloatArray, state_c: FloatArray, inputs: FloatArray) -> FloatArray:
    return np.einsum("ist,ti->si", stay, state_c) + np.einsum("isu,iu->si", push, inputs)
