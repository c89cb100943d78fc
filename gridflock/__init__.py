"""Agent-based co-simulation of demand response, from appliances to grid frequency.

The names in `__all__` are public. Each is imported when first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridflock.agents.device import Device, HeatBalance, Survey
    from gridflock.agents.devices.on_off import OnOff
    from gridflock.agents.devices.steerable import Corridor, Steerable
    from gridflock.agents.devices.thermostatic import Thermostatic
    from gridflock.agents.household import Household
    from gridflock.agents.registry import register
    from gridflock.agents.strategy import Capacity, CentralControl, LocalControl, Strategy
    from gridflock.engine.clock import Moment
    from gridflock.engine.errors import InputError, RunError
    from gridflock.engine.messages import Columns
    from gridflock.engine.parameters import Parameters, parameter
    from gridflock.experiments.comparison import Comparison, compare
    from gridflock.experiments.results import Results, load
    from gridflock.experiments.scenario import Scenario
    from gridflock.experiments.simulation import Simulation, resume, run
    from gridflock.experiments.sweep import sweep
    from gridflock.experiments.sweep_folder import Sweep
    from gridflock.markets.products import Product

__version__ = "0.1.0"
__all__ = [
    "Capacity",
    "CentralControl",
    "Columns",
    "Comparison",
    "Corridor",
    "Device",
    "HeatBalance",
    "Household",
    "InputError",
    "LocalControl",
    "Moment",
    "OnOff",
    "Parameters",
    "Product",
    "Results",
    "RunError",
    "Scenario",
    "Simulation",
    "Steerable",
    "Strategy",
    "Survey",
    "Sweep",
    "Thermostatic",
    "compare",
    "load",
    "parameter",
    "register",
    "resume",
    "run",
    "sweep",
]

_HOMES = {
    "agents.device": ("Device", "HeatBalance", "Survey"),
    "agents.devices.on_off": ("OnOff",),
    "agents.devices.steerable": ("Corridor", "Steerable"),
    "agents.devices.thermostatic": ("Thermostatic",),
    "agents.household": ("Household",),
    "agents.registry": ("register",),
    "agents.strategy": ("Capacity", "CentralControl", "LocalControl", "Strategy"),
    "engine.clock": ("Moment",),
    "engine.errors": ("InputError", "RunError"),
    "engine.messages": ("Columns",),
    "engine.parameters": ("Parameters", "parameter"),
    "experiments.comparison": ("Comparison", "compare"),
    "experiments.results": ("Results", "load"),
    "experiments.scenario": ("Scenario",),
    "experiments.simulation": ("Simulation", "resume", "run"),
    "experiments.sweep": ("sweep",),
    "experiments.sweep_folder": ("Sweep",),
    "markets.products": ("Product",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gridflock.{module}"), name)
    raise AttributeError(f"module 'gridflock' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
