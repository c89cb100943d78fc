"""An air conditioner in a building with one temperature (Koch, 2012, equations 4.1-4.3 and Table 4.2)."""

from gridflock.agents.devices.room import Room
from gridflock.agents.registry import register


@register
class AirConditioner(Room):
    """An on/off air conditioner with a compressor lockout, in a building with one temperature."""

    name = "air-conditioner"
    cools = True
    kvar_per_kw = 0.48  # a power factor of 0.9; assumed
