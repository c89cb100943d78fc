"""Between which limits a strategy may move a device, and how its meter keeps to them (Vrettos, 2016, 6.20, 6.21, 6.31).

A device has two readings. Its *level* is 0 and 1 at the limits that hold for it. Its *charge* is what it stores, which
for a layered tank counts every layer. With one temperature and the thermostat's limits, the two are the same.
"""

import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.cycling import charge_of, temperature_of
from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.agents.devices.stratified_water_heater import StratifiedWaterHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.strategies.tracking.ranking import TrackingParameters
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import Moment
from gridflock.engine.parameters import parameter, to_ms
from gridflock.engine.sparse import marked, scratch


class Band(NamedTuple):
    """A device with a charge up to `low` starts, and one with a charge from `high` on stops."""

    low: float = -math.inf
    high: float = math.inf


class LimitParameters(TrackingParameters):
    limits: Literal["thermostat", "outlet", "charge"] = parameter(
        "thermostat",
        "When a device is too cold or too hot to be switched: by its thermostat; with the lower limit at a layered "
        "tank's outlet; or by that and its state of charge",
    )
    lowest_charge: float = parameter(0.3, 'With `limits = "charge"`, where a device must start', low=0, high=1)
    highest_charge: float = parameter(0.9, "Likewise, where it must stop", low=0, high=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lowest_charge >= self.highest_charge:
            raise ValueError("lowest_charge must be below highest_charge")
        return self

    @property
    def band(self) -> Band:
        """The limits on the charge, which hold beside the thermostat's."""
        return Band(self.lowest_charge, self.highest_charge) if self.limits == "charge" else Band()


def readings(device: OnOff) -> tuple[FloatArray, FloatArray]:
    """Each device's level by its thermostat, and its charge."""
    level = device.charge()
    return level, device.stored_share() if isinstance(device, StratifiedWaterHeater) else level


def narrowed(level: FloatArray, charge: FloatArray, band: Band) -> FloatArray:
    """The level when a band of charge holds too. Where the two disagree, the thermostat wins."""
    if band == Band():
        return level
    return np.where((level > 0) & (level < 1), (charge - band.low) / (band.high - band.low), level)


@kernel
def _request(
    index: int,
    cools: bool,
    band: Band,
    rows: Any,
    on: BoolArray,
    heard: BoolArray,
    request: IntArray,
    flags: IntArray,
    found: IntArray,
) -> None:
    """A broadcast concerns either the idle devices or the running ones, so only their rows are read."""
    starts, stops = band.low > -math.inf, band.high < math.inf
    for i in range(len(on)):
        flags[i] = heard[i] & ((on[i] & stops) | ((not on[i]) & starts))
    for i in marked(flags, found, rows):
        row = rows[i]
        charge = charge_of(temperature_of(row, index), row.low_c, row.high_c, cools)
        if charge >= band.high if on[i] else charge <= band.low:
            request[i] = OFF if on[i] else ON


def request_band(device: OnOff, band: Band, heard: BoolArray) -> None:
    """Ask the devices that heard of a band, and are outside it, to turn back."""
    if isinstance(device, Thermostatic):
        _request(device.index, device.cools, band, device.rows, device.on, heard, device.request, *scratch(len(heard)))
    else:
        charge = readings(device)[1]
        device.request[heard & (charge >= band.high)] = OFF
        device.request[heard & (charge <= band.low)] = ON


class Keeper:
    """Holds a block's devices to their limits, whether or not any message arrives."""

    def __init__(self, parameters: LimitParameters, device: OnOff) -> None:
        self.device, self._band, self._every_ms = device, parameters.band, to_ms(parameters.every)
        self._narrows = parameters.limits == "charge"
        if isinstance(device, StratifiedWaterHeater):
            device.starts_by_outlet[:] = parameters.limits != "thermostat"

    def keep(self, now: Moment) -> None:
        """Act in the step after each report, as that report has counted on."""
        if self._narrows and (self.device.cohort.clock.step_ms - now.elapsed_ms) % self._every_ms < now.step_ms:
            request_band(self.device, self._band, np.ones(len(self.device.on), dtype=bool))
