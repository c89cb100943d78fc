"""No control: the reference that every other strategy is compared with."""

from gridflock.agents.registry import register
from gridflock.agents.strategy import Strategy


@register
class Thermostat(Strategy):
    """Leaves each device to itself."""

    name = "thermostat"
