"""A household freezer: the fridge's model with other values. No source gives them, so all are assumed.

They describe a cabinet of about 200 l that uses 260 kWh a year, and runs for a quarter of an hour in each hour.
"""

from gridflock.agents.devices.fridge import Fridge, FridgeParameters
from gridflock.agents.registry import register
from gridflock.engine.parameters import Spread, parameter, spread


class FreezerParameters(FridgeParameters):
    setpoint_c: Spread = spread((-20, -18), "Middle of the thermostat's band", unit="°C", low=-40, high=20)
    band_k: Spread = spread((2, 3), "Width of the band", unit="K", low=0.1, high=10)
    rating_w: Spread = spread((95, 125), "Power while running", unit="W", low=1, high=10_000)
    leak_per_s: Spread = spread((2e-5, 3e-5), "Inverse of the thermal time constant", unit="1/s", low=1e-6, high=1e-3)
    cop: Spread = spread((0.95, 1.15), "Coefficient of performance", low=0.1, high=10)
    conductance_w_k: Spread = spread((0.65, 0.85), "Heat gain from the room", unit="W/K", low=0.1, high=200)
    comfort_margin_k: float = parameter(2.0, "How far outside the band counts as a breach", unit="K", low=0)


@register
class Freezer(Fridge):
    """A freezer with a start-up surge and a compressor lockout. Its values are assumed."""

    name = "freezer"
    Parameters = FreezerParameters
