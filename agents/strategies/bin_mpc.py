"""Predictive control of a population through its bin model (Koch, 2012, chapter 4; Liu, 2016, chapters 3 and 4).

The sources know the coming signal. Here the present target is taken to last for the whole horizon.
"""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import model_validator

from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.registry import register
from gridflock.agents.strategies.tracking.bin_control import BinCentral, BinLocal, BinParameters, bin_problems
from gridflock.agents.strategies.tracking.bin_plans import Aim, Cost, Planner
from gridflock.agents.strategies.tracking.bins import Bins
from gridflock.agents.strategies.tracking.ranking import PRODUCTS
from gridflock.agents.strategy import Fleet, Strategy
from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import parameter

MOST_MOVES = 1000  # the variables of a plan


class BinMpcParameters(BinParameters):
    cost: Cost = parameter(
        "preference",
        "Beside tracking: all switchings alike; those far from switching anyway dearer; the distance from the "
        "uncontrolled distribution; or switchings, and devices at the ends of their bands",
    )
    horizon: int = parameter(2, "Control steps that are planned", low=1, high=60)
    mass_bins: int = parameter(1, "Bins of the building mass's temperature, for a space-heater", low=1, high=30)
    solution: Literal["centralised", "iterative"] = parameter(
        "centralised", "One programme, or rounds in which each bin finds its own best moves"
    )
    rounds: int = parameter(5, "Most rounds of the iterative solution", low=1, high=100)

    @model_validator(mode="after")
    def _small(self) -> Self:
        if (moves := 2 * self.bins * self.mass_bins * self.horizon) > MOST_MOVES:
            raise ValueError(
                f"2 x bins x mass_bins x horizon is {moves:,}, and may be {MOST_MOVES:,}; lower one of them"
            )
        return self

    def layout(self) -> Bins:
        return Bins(self.bins, self.mass_bins, self.lock_steps)

    def aim(self) -> Aim:
        return Aim(self.cost, self.horizon, self.state_weight)

    def solve(self, planner: Planner, shares: FloatArray, change: float) -> FloatArray | None:
        if self.solution == "iterative":
            return planner.iterative(shares, change, self.rounds)
        return planner.centralised(shares, change)


@register
class BinMpc(Strategy):
    """A fleet follows the TSO's signal by a plan for the shares of its devices in each bin of temperature."""

    name = "bin-mpc"
    suits = (Thermostatic, SpaceHeater)
    products = PRODUCTS
    Parameters = BinMpcParameters
    Local = BinLocal
    Central = BinCentral

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterable[str]:
        yield from bin_problems(fleet)
        parameters: Any = fleet.strategy_parameters
        if parameters.mass_bins > 1 and not issubclass(fleet.device, SpaceHeater):
            yield f"{fleet.device.name} has one temperature; set mass_bins = 1, or use a {SpaceHeater.name}"
