"""Households: in blocks of columns, or written one at a time as plain Mesa agents."""

import random
from dataclasses import dataclass
from typing import Any, ClassVar

import mesa
import numpy as np

from gridflock.agents.device import Cohort, Device, Survey
from gridflock.agents.protocol import Mains
from gridflock.agents.sockets import Sockets
from gridflock.agents.strategy import Fleet
from gridflock.agents.surroundings import Surroundings
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.host import Host
from gridflock.engine.parameters import Parameters as BaseParameters
from gridflock.engine.streams import step_key


@dataclass(frozen=True, eq=False)
class Block:
    """A run of households that are stepped together. It depends on the scenario, never on the workers."""

    first: int
    end: int
    population: int  # households in the whole run
    first_bus: int  # position among the area's load buses
    bus_starts: IntArray  # the first household on each of the block's buses, and `end`
    substation: int = 0  # the number of its grid agent


class HouseholdBlock(mesa.Agent):
    """The devices of a block, a column of each property per fleet. The block's meters step them."""

    def __init__(self, model: Host, block: Block, fleets: tuple[Fleet, ...], surroundings: Surroundings) -> None:
        super().__init__(model)
        everyone = np.arange(block.first, block.end, dtype=np.uint32)
        self.devices: dict[str, Device] = {}
        self.sockets = Sockets(block.substation, block.first_bus, block.bus_starts)
        for fleet in fleets:
            stream = model.stream.of("fleet").of(fleet.name)
            draw = model.stream.of("fleet").of(fleet.homes_of or fleet.name).of("ownership")
            owners = draw.choose(everyone, fleet.size, block.population)
            if owners.any():
                ids = everyone if owners.all() else everyone[owners]
                step_ms = fleet.device.step_for(model.clock.step_ms)
                cohort = Cohort(ids, stream, model.clock, step_ms, surroundings, model, self.sockets)
                self.devices[fleet.name] = fleet.device(fleet.device_parameters, cohort)


class Household(mesa.Agent):
    """One household's load as a plain Mesa agent. Subclass, set `name`, and set `power_w` in `step`.

    In `step`, `now` is the step's `Moment` and `mains.deviation_hz` the frequency at the socket. `random` and `rng`
    are the household's own and start afresh each step, so results do not depend on where it runs.
    """

    name: ClassVar[str]
    Parameters: ClassVar[type[BaseParameters]] = BaseParameters
    longest_step_s: ClassVar[float] = Device.longest_step_s
    by_the_minute: ClassVar[bool] = False

    def __init__(self, parameters: Any, cohort: Cohort, number: int) -> None:
        super().__init__(cohort.model)
        self.unique_id = number  # Mesa's own ids restart in each process
        self.parameters = parameters
        self.surroundings = cohort.surroundings
        self.power_w = 0.0
        self.comfortable = True
        self.mains = Mains(0.0)
        self.now = cohort.clock.moment(cohort.clock.start_ms, cohort.step_ms)
        self._key = cohort.stream.of(str(number)).key
        self._counter = -1
        self._generators: dict[str, Any] = {}
        self.setup()
        self._generators = {}

    def setup(self) -> None:
        """Draw the household's lasting properties and its state at the start."""

    def expected_w(self, when: Moment) -> float:
        """The power to expect in a later minute, for the baseline. By default, what it is now."""
        return self.power_w

    @property
    def random(self) -> random.Random:
        """This household's generator for this step."""
        return self._generator("random", random.Random)

    @property
    def rng(self) -> np.random.Generator:
        """This household's NumPy generator for this step."""
        return self._generator("rng", np.random.default_rng)

    def _generator(self, kind: str, make: Any) -> Any:
        if kind not in self._generators:
            self._generators[kind] = make(int(step_key(self._key, self._counter)))
        return self._generators[kind]

    def _advance(self, now: Moment, mains: Mains) -> float:
        self.now, self.mains, self._counter = now, mains, now.index
        self.step()
        self._generators.clear()
        return self.power_w


class _Households(Device):
    """Lets a fleet of plain agents stand where a device's columns would."""

    household: ClassVar[type[Household]]

    def __init__(self, parameters: Any, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        self.members = [self.household(parameters, cohort, int(number)) for number in cohort.ids]

    def step(self, now: Moment, mains: Mains) -> None:
        self.power_w[:] = [member._advance(now, mains) for member in self.members]

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        if self.household.expected_w is Household.expected_w:
            return super().forecast_w(now_ms, minutes_ms)
        minutes = [self.cohort.clock.moment(int(time_ms), MINUTE_MS) for time_ms in minutes_ms]
        return np.array([sum(member.expected_w(when) for member in self.members) for when in minutes], dtype=float)

    def survey(self) -> Survey:
        return Survey(sum(not member.comfortable for member in self.members))


def as_device(household: type[Household]) -> type[Device]:
    """The device that steps a fleet of these agents."""
    shared = ("name", "Parameters", "longest_step_s", "by_the_minute", "__module__", "__doc__")
    namespace = {"household": household} | {key: getattr(household, key) for key in shared}
    device = type("Households", (_Households,), namespace | {"__qualname__": f"{household.__qualname__}._device"})
    household._device = device  # where pickle looks for it
    return device
