"""A fleet of thermostatic loads as one power node (Koch, 2012, equation 5.51), from sums that its meters send."""

from typing import NamedTuple

import numpy as np

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.power_node import Node
from gridflock.agents.strategies.dispatch.schedule import FLEET
from gridflock.agents.strategies.tracking.twins import LEAK, lumped_model
from gridflock.engine.clock import Moment


class Battery(NamedTuple):
    """Whole numbers, so that their sums do not depend on the order."""

    capacity_j: int
    stored_j: int
    installed_w: int
    loss_w: int  # how much more it takes to keep them full than to keep them empty


def battery_of(device: OnOff, now: Moment) -> Battery:
    """Some devices' sums, at the start of the step `now`."""
    store_j = device.store_j().astype(float)
    columns = store_j, store_j * device.charge(), device.rating_w, store_j * lumped_model(device, now)[LEAK]
    return Battery(*(int(np.rint(column).sum(dtype=float)) for column in columns))


def fleet_node(name: str, battery: Battery, mw_per_kw: float, charges: tuple[float, float]) -> Node:
    """Its demand is its forecast, which is what keeps it half full; so that is also where it comes to rest."""
    size_mwh = max(battery.capacity_j, 1) / 3.6e6 * mw_per_kw
    return Node(
        name,
        FLEET,
        draw_mw=max(battery.installed_w, 1) / 1000 * mw_per_kw,
        capacity_mwh=size_mwh,
        lowest_mwh=charges[0] * size_mwh,
        highest_mwh=charges[1] * size_mwh,
        final_mwh=sum(charges) / 2 * size_mwh,
        rest_mwh=size_mwh / 2,
        loss_mw=battery.loss_w / 1000 * mw_per_kw,
    )
