"""An on/off heat pump in a building with one temperature and process noise (Vrettos, 2016, equation 8.1, Table 8.5)."""

import math
from typing import Literal

import numpy as np

from gridflock.agents.device import Cohort, HeatBalance
from gridflock.agents.devices.room import Room, RoomParameters, outdoor
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Spread, parameter, spread

_NOISE_MS = 10_000


class RoomHeaterParameters(RoomParameters):
    """The outdoor temperature is assumed."""

    outdoor_c: float | Literal["weather"] = outdoor(5.0)
    setpoint_c: Spread = spread((19, 23), "Middle of the thermostat's band", unit="°C", low=5, high=35)
    band_k: Spread = spread((0.25, 1), "Width of the band", unit="K", low=0.05, high=10)
    rating_w: Spread = spread((5000, 9000), "Electric power while running", unit="W", low=10, high=1e6)
    cop: Spread = spread((2, 3), "Heat delivered over electric energy", low=0.1, high=10)
    resistance_k_kw: Spread = spread((1.5, 2.5), "Thermal resistance to the outside", unit="K/kW", low=0.1, high=100)
    capacity_kwh_k: Spread = spread((5, 9), "Heat capacity", unit="kWh/K", low=0.01, high=100)
    noise_k: float = parameter(
        0.005, "Standard deviation of the temperature's random change in 10 s", unit="K", low=0, high=1
    )


@register
class RoomHeater(Room):
    """An on/off heat pump in a building with one temperature, which also changes at random."""

    name = "room-heater"
    Parameters = RoomHeaterParameters
    cools = False

    def __init__(self, parameters: RoomHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self._stream = cohort.stream.of("process noise")
        self._deviation_k = parameters.noise_k * math.sqrt(max(cohort.step_ms / _NOISE_MS, 1))

    def _noise_k(self, now: Moment) -> np.ndarray | None:
        if self._deviation_k and now.begins(_NOISE_MS):
            return self._deviation_k * self._stream.normal(self.cohort.ids, now.index)
        return None

    def step(self, now: Moment, mains: Mains) -> None:
        super().step(now, mains)
        if (noise_k := self._noise_k(now)) is not None:
            self.temperature_c = self.temperature_c + noise_k

    def heat_balance(self, now: Moment) -> HeatBalance:
        stored_j, gain_w = super().heat_balance(now)
        if (noise_k := self._noise_k(now)) is not None:
            gain_w = gain_w + self._capacity_j_k() * noise_k / now.step_s
        return HeatBalance(stored_j, gain_w)
