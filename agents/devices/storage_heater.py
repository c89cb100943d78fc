"""Electric storage heating (Alahäivälä, 2017, equations 3.9-3.12): ds/dt = p - h, with 0 <= s <= capacity.

The store holds one cold day's need h. The source gives no values, so every default is an assumption. Power is the mean
over the elements' switching, so it takes any value up to the rating.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.heat_store import HeatNeedParameters, HeatStore
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Period, parameter

_START_CHARGING, _STOP_CHARGING = 0.35, 0.95  # the thermostat's band, as shares of the store
_NEARLY_EMPTY = 0.02  # below this it charges, whatever it is told


class StorageHeaterParameters(HeatNeedParameters):
    cold_day_c: float = parameter(
        -10.0, "The store holds a day's need at this temperature", unit="°C", low=-50, high=20
    )
    charge_time: Period = parameter("8h", "Time to fill the empty store")
    variation: float = parameter(0.15, "Store and rating each vary by up to this share either way", low=0, high=0.9)

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if self.cold_day_c >= self.heating_limit_c:
            raise ValueError("cold_day_c must be below heating_limit_c")
        if self.charge_time.total_seconds() < 3600:
            raise ValueError("charge_time must be an hour or more")
        return self


@kernel
def _charge(
    step_s: float,
    degrees_k: float,
    loss_w_k: FloatArray,
    capacity_j: FloatArray,
    rating_w: FloatArray,
    order_w: FloatArray,
    charging: BoolArray,
    stored_j: FloatArray,
    power_w: FloatArray,
) -> int:
    switchings = 0
    for i in range(len(stored_j)):
        need_w, stored, capacity = loss_w_k[i] * degrees_k, stored_j[i], capacity_j[i]
        charging[i] = (stored < _START_CHARGING * capacity) | (charging[i] & (stored < _STOP_CHARGING * capacity))
        wanted = rating_w[i] * charging[i] if math.isnan(order_w[i]) else order_w[i]
        wanted = max(wanted, need_w if stored < _NEARLY_EMPTY * capacity else 0.0)
        power = np.float32(max(min(wanted, rating_w[i], need_w + (capacity - stored) / step_s), 0.0))
        switchings += (power > 0) != (power_w[i] > 0)
        power_w[i] = power
        stored_j[i] = max(stored + (power - need_w) * step_s, 0.0)
    return switchings


@register
class StorageHeater(HeatStore):
    """A heat store that supplies a house. A strategy steers it through `order_w`; NaN leaves it to its thermostat."""

    name = "storage-heater"
    Parameters = StorageHeaterParameters

    def __init__(self, parameters: StorageHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        day_j = self.loss_w_k * (parameters.heating_limit_c - parameters.cold_day_c) * 86_400
        factors = 1 - parameters.variation, 1 + parameters.variation
        self.capacity_j = day_j * cohort.uniform("store", factors)
        self.rating_w = day_j / parameters.charge_time.total_seconds() * cohort.uniform("rating", factors)
        self.order_w = np.full(len(cohort), math.nan)
        # In steady state the level is uniform over the band, and the share that charges covers the need.
        self.stored_j = self.capacity_j * cohort.uniform("phase", (_START_CHARGING, _STOP_CHARGING))
        need_w = self.loss_w_k * self.coming_minutes_k(cohort.clock.start_ms, cohort.clock.start_ms)[0]
        self._charging = cohort.uniform("charging") < need_w / self.rating_w
        self.power_w[:] = self._charging * self.rating_w

    def step(self, now: Moment, mains: Mains) -> None:
        self.switchings += _charge(
            now.step_s,
            self.degrees_now_k(now),
            self.loss_w_k,
            self.capacity_j,
            self.rating_w,
            self.order_w,
            self._charging,
            self.stored_j,
            self.power_w,
        )

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Run a copy on its thermostats, by the minute."""
        unordered = np.full(len(self.order_w), math.nan)
        state = self._charging.copy(), self.stored_j.copy(), self.power_w.copy()
        total_w = []
        for degrees_k in self.coming_minutes_k(now_ms, int(minutes_ms[-1])):
            _charge(60.0, degrees_k, self.loss_w_k, self.capacity_j, self.rating_w, unordered, *state)
            total_w.append(state[2].sum(dtype=float))
        return np.array(total_w[-len(minutes_ms) :])

    def survey(self) -> Survey:
        return Survey(int(np.count_nonzero(self.stored_j <= 0)), float(np.sum(self.stored_j / self.capacity_j)))

    def heat_balance(self, now: Moment) -> HeatBalance:
        need_w = self.loss_w_k * self.degrees_now_k(now)
        delivered_w = np.where(self.stored_j > 0, need_w, np.minimum(need_w, self.power_w))
        return HeatBalance(self.stored_j.copy(), self.power_w - delivered_w)
