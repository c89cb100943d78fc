"""The device seam: the physics of one kind of appliance, held as columns for a block of households."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import mesa
import numpy as np

from gridflock.agents.metering import IMPOSSIBLE, total_milliwatts
from gridflock.agents.protocol import Mains
from gridflock.agents.sockets import Sockets
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Clock, Moment
from gridflock.engine.errors import RunError
from gridflock.engine.host import release
from gridflock.engine.parameters import Parameters as BaseParameters
from gridflock.engine.streams import Stream


@dataclass(frozen=True, eq=False)
class Cohort:
    """The members of one fleet in one block of households."""

    ids: IntArray  # of their households, rising
    stream: Stream  # the fleet's own
    clock: Clock
    step_ms: int  # the length of each of the device's steps
    surroundings: Surroundings
    model: mesa.Model
    sockets: Sockets = field(default_factory=Sockets)

    rebuilt = ("ids",)

    def __len__(self) -> int:
        return len(self.ids)

    def uniform(self, purpose: str, bounds: tuple[float, float] = (0.0, 1.0)) -> FloatArray:
        """A lasting property of each member, uniform between two bounds."""
        return bounds[0] + (bounds[1] - bounds[0]) * self.stream.of(purpose).uniform(self.ids)

    def normal(self, purpose: str, mean: float, deviation: float) -> FloatArray:
        """A lasting property of each member: normal, cut off at four standard deviations and at zero."""
        return np.maximum(mean + deviation * np.clip(self.stream.of(purpose).normal(self.ids), -4, 4), 0.0)


class Survey(NamedTuple):
    """The state of comfort, as an observer counts it. No controller sees this."""

    breaches: int  # devices outside what their owners accept
    charge: float = math.nan  # sum of states of charge, each 0 when empty and 1 when full
    temperature_c: float = math.nan  # sum of temperatures
    capacity_kwh: float = math.nan  # the devices as one battery: the electric energy between empty and full
    stored_kwh: float = math.nan
    up_kw: float = math.nan  # what could stop now
    down_kw: float = math.nan  # what could start now


class HeatBalance(NamedTuple):
    """Both sides of each device's energy balance, from its physical parameters and metered power."""

    stored_j: FloatArray
    gain_w: FloatArray


class Device:
    """Subclass, set `name`, draw the devices' properties in `__init__`, and set `power_w` in `step`."""

    name: ClassVar[str]
    Parameters: ClassVar[type[BaseParameters]] = BaseParameters
    longest_step_s: ClassVar[float] = math.inf  # longer ticks are divided
    by_the_minute: ClassVar[bool] = False  # True if stepping more often than once a minute adds nothing
    kvar_per_kw: ClassVar[float] = 0.0
    forecast_is_final: ClassVar[bool] = False  # True if forecasting again later would give the same
    turn: ClassVar[int] = 0  # a home's devices step in this order, so that a later one can answer the earlier ones

    reactive_var: FloatArray | None = None  # each one's in the latest step, if it is more than `kvar_per_kw` gives
    tick_w: FloatArray | None = None  # the meter keeps the mean over a divided tick here, if a later device may ask

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        self.parameters = parameters
        self.cohort = cohort
        self.power_w = np.zeros(len(cohort), dtype=np.float32)  # mean over the latest step; consumption is positive
        self.switchings = 0  # since the last survey

    @classmethod
    def step_for(cls, tick_ms: int) -> int:
        """The length of this device's steps in a run with ticks of this length."""
        if cls.by_the_minute and tick_ms < MINUTE_MS:
            return MINUTE_MS
        parts = max(math.ceil(tick_ms / 1000 / cls.longest_step_s), 1)
        while tick_ms % parts:
            parts += 1
        return tick_ms // parts

    def step(self, now: Moment, mains: Mains) -> None:
        """Advance every device by one step, and set `power_w`."""
        raise NotImplementedError

    def milliwatts(self) -> int:
        """What a meter makes of `power_w`. A device that keeps this up to date saves the meter a pass."""
        if getattr(self.power_w, "shape", None) != self.cohort.ids.shape:
            raise RunError(f"the power_w of a {self.name} must hold one value per device")
        if (total := total_milliwatts(self.power_w)) == IMPOSSIBLE:
            raise RunError(f"a {self.name} set a power_w that is not a plausible number")
        return total

    def temperatures_of(self, members: list[int]) -> FloatArray:
        """The temperatures of a few devices, for the record: those in `temperature_c`, if there is one."""
        return self.temperature_c[members] if hasattr(self, "temperature_c") else np.full(len(members), math.nan)

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        """Total power to expect, uncontrolled, in adjoining minutes from now on. By default, what it is now."""
        power_w, cohort = self.power_w, self.cohort
        if now_ms == cohort.clock.start_ms:  # nothing has moved yet, so let a copy make the first step
            twin = type(self)(self.parameters, replace(cohort, model=mesa.Model()))
            twin.step(cohort.clock.moment(now_ms, cohort.step_ms), Mains(0.0))
            power_w = twin.power_w
            release(twin.cohort.model)
        return np.full(len(minutes_ms), np.sum(power_w, dtype=np.float64))

    def forecast_each_w(self, now_ms: int, start_ms: int, length_ms: int, count: int) -> FloatArray | None:
        """Each device's mean power in adjoining intervals, for the planners of its home; None if it cannot tell."""
        return None

    def tally(self) -> dict[str, float]:
        """Sums since the last call, for the results. Their names end in `_kwh`, `_eur` or `_count`."""
        return {}

    def outcomes(self) -> dict[str, FloatArray]:
        """Figures of the whole run, with a value per device, for the table `homes`. It is asked once, at the end."""
        return {}

    def survey(self) -> Survey | None:
        """The state of comfort, or None for a device that has no bearing on it."""
        return None

    def heat_balance(self, now: Moment) -> HeatBalance | None:
        """The energy balance after the step `now`, or None for a device that stores nothing."""
        return None
