"""One-step control on the lockout-aware bin model, which needs no forecast (Liu, 2016, equation 4.59).

    min W (y - target)^2 + u'u + state_weight x'Hx + capacity_weight (the share that is locked after the step)

Every device that is switched becomes locked, so the last term is a price on switching. It keeps devices free, and so
the range of power wide that the next step can reach. Without it this is the source's benchmark (equation 4.53).
"""

from collections.abc import Iterable

from gridflock.agents.devices.fridge import Fridge
from gridflock.agents.devices.room import Room
from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking.bin_control import BinCentral, BinLocal, BinParameters, bin_problems
from gridflock.agents.strategies.tracking.bin_plans import Aim
from gridflock.agents.strategies.tracking.ranking import PRODUCTS
from gridflock.agents.strategy import Fleet, Strategy
from gridflock.engine.parameters import Period, parameter


class CapacityKeepingParameters(BinParameters):
    every: Period = parameter("4s", "Time between commands")
    bins: int = parameter(5, "Bins across the band; the source counts twice as many, off and on", low=2, high=100)
    capacity_weight: float = parameter(1000.0, "Price of the share that becomes locked", low=0, high=1e5)

    def aim(self) -> Aim:
        return Aim("edges", 1, self.state_weight, self.capacity_weight)


@register
class CapacityKeeping(Strategy):
    """A fleet follows the TSO's signal a step at a time, and locks as few of its devices as it can."""

    name = "capacity-keeping"
    suits = (Room, Fridge, SpaceHeater)
    products = PRODUCTS
    Parameters = CapacityKeepingParameters
    Local = BinLocal
    Central = BinCentral

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        return bin_problems(fleet)
