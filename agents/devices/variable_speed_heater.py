"""A heater with a variable-speed drive, in a building with one temperature (Liu, 2016, chapter 2).

The source gives mean values; the spread of 10 % is assumed. Its time constant R C is read as minutes.
"""

from typing import Literal

import numpy as np

from gridflock.agents.device import Cohort
from gridflock.agents.devices.room import WEATHER, Room, RoomParameters, outdoor
from gridflock.agents.metering import total_milliwatts
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import Spread, parameter, spread


class VariableSpeedHeaterParameters(RoomParameters):
    outdoor_c: float | Literal["weather"] = outdoor(WEATHER)
    setpoint_c: Spread = spread((21, 21), "Middle of the thermostat's band", unit="°C", low=5, high=35)
    band_k: Spread = spread((4, 4), "Width of the band", unit="K", low=0.05, high=10)
    rating_w: Spread = spread((5400, 6600), "Electric power at full speed", unit="W", low=10, high=1e6)
    resistance_k_kw: Spread = spread((4.23, 5.17), "Thermal resistance to the outside", unit="K/kW", low=0.1, high=100)
    capacity_kwh_k: Spread = spread((0.054, 0.066), "Heat capacity", unit="kWh/K", low=0.01, high=100)
    comfort_margin_k: float = parameter(1.5, "How far outside the band counts as a breach", unit="K", low=0)
    lowest_share: float = parameter(0.117, "Lowest power over the rating; 1 is a plain on/off unit", low=0.01, high=1)


@register
class VariableSpeedHeater(Room):
    """A heater whose power a strategy can set between a lowest and a full speed; left alone, it cycles at full speed.

    At the bottom of its band it goes to full speed, whatever was set.
    """

    name = "variable-speed-heater"
    Parameters = VariableSpeedHeaterParameters
    cools = False

    def __init__(self, parameters: VariableSpeedHeaterParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.lowest_w = parameters.lowest_share * self.full_w
        self._slowed = False

    def set_speed(self, watts: FloatArray) -> None:
        self.rating_w[:] = np.where(np.isnan(watts), self.rating_w, np.clip(watts, self.lowest_w, self.full_w))
        self.drive_k[:] = self.kelvin_per_w() * self.rating_w
        self._redirect()
        self.power_w[:] = self.on * self.rating_w
        self._milliwatts = total_milliwatts(self.power_w)
        self._slowed = bool(np.any(self.rating_w < self.full_w))

    def step(self, now: Moment, mains: Mains) -> None:
        if self._slowed and (cold := (self.temperature_c <= self.low_c) & (self.rating_w < self.full_w)).any():
            self.set_speed(np.where(cold, self.full_w, np.nan))
        super().step(now, mains)
