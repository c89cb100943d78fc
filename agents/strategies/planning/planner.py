"""What the planner of any kind of device does, for all devices of a block at once."""

from typing import Any, ClassVar, NamedTuple

from gridflock.agents.panel import Panel
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.parameters import Parameters, Period, parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.tariffs import Retail


class PlanningParameters(Parameters):
    horizon: Period = parameter("24h", "How far ahead each meter plans, anew in every period; at most 48h")
    lowest_level: float = parameter(0.05, "Share of a heat store that plans never go below", low=0.03, high=0.9)
    swing_k: float = parameter(
        1.5, "How far a space heater's plan may take the air from the set-point", unit="K", low=0.01, high=10
    )
    balance: Period = parameter("24h", "In each block of this length the air's mean is at least the set-point")


class Plans(NamedTuple):
    """A row per device."""

    power_w: FloatArray  # a column per period
    violation: FloatArray  # how far the plan leaves its limits, in the planner's own unit; 0 if it is feasible
    engine_on: BoolArray | None = None  # in the first period


class Planner:
    """A state has a column per device, and holds at the start of a period."""

    offers: ClassVar[bool] = True  # whether its plans can price balancing power
    bursts: ClassVar[bool] = False  # whether a period's energy may come all at once, at full power

    def __init__(self, parameters: PlanningParameters, device: Any, calendar: Calendar) -> None:
        self.parameters, self.device, self.calendar = parameters, device, calendar

    def start(self, panel: Panel) -> FloatArray:
        """The state in the run's first period."""
        return self.measure(None)

    def measure(self, expected: FloatArray | None) -> FloatArray:
        """The state now. What cannot be measured is taken from the state that was expected."""
        return self.device.stored_j[None, :].copy()

    def solve(self, now_ms: int, first: int, state: FloatArray, prices: Retail, panel: Panel) -> Plans:
        """The cheapest plans from a period on, for as many as there are prices."""
        raise NotImplementedError

    def advance(self, now_ms: int, state: FloatArray, power_w: FloatArray, period: int, from_ms: int) -> FloatArray:
        """The state to expect at the end of a period, if this power holds from an instant within it."""
        return state

    def follow(self, power_w: FloatArray, plans: Plans | None = None) -> None:
        """Order the devices' power; at the start of a period, with the plans that it comes from."""
        self.device.order_w[:] = power_w
