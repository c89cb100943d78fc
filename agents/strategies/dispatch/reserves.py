"""Sharing a reserve among power nodes (Koch, 2012, sections 6.4.4 and 7.2): its band once, its call in each step."""

from collections.abc import Sequence
from typing import NamedTuple

from gridflock.agents.devices.power_node import Node

_LEAST_CURVATURE = 1e-4  # in EUR/h per MW of band: nodes whose costs are equal share a call by their bands
_LASTS_H = 1.0  # for how long a thermal load is taken to stay as far from its set-point as a step leaves it


def with_bands(nodes: Sequence[Node], reserve_mw: float, store_share: float | None) -> tuple[Node, ...]:
    """Plants and stores each share their part of a reserve by their room. Raises a ValueError if that is too small."""
    rooms_mw = [sum(node.room_mw for node in nodes if node.is_plant == plants) for plants in (False, True)]
    share = rooms_mw[0] / (sum(rooms_mw) or 1.0) if store_share is None else store_share
    parts_mw = reserve_mw * share, reserve_mw * (1 - share)
    for name, part_mw, room_mw in zip(("stores", "plants"), parts_mw, rooms_mw, strict=True):
        if part_mw > room_mw * (1 + 1e-9):
            who = f"the {name} have room for {room_mw:,g} MW each way, and are to hold {part_mw:,g} MW"
            raise ValueError(f"the units have room for {sum(rooms_mw):,g} MW each way" if store_share is None else who)
    used = [min(part_mw / (room_mw or 1.0), 1.0) for part_mw, room_mw in zip(parts_mw, rooms_mw, strict=True)]
    return tuple(node._replace(band_mw=node.room_mw * used[node.is_plant]) for node in nodes)


class Share(NamedTuple):
    """A node's cost per hour of feeding in d more than scheduled: curvature d² / 2 + slope d + wear |d|."""

    curvature: float
    slope: float
    wear: float
    lowest_mw: float
    highest_mw: float

    def at(self, price: float) -> float:
        """The d at which it gains most, if each MW earns a price."""
        gain = price - self.slope
        gain = gain - self.wear if gain > self.wear else gain + self.wear if gain < -self.wear else 0.0
        return min(max(gain / self.curvature, self.lowest_mw), self.highest_mw)


def share_of(
    node: Node,
    planned_mw: float,
    scheduled_mw: float,
    called_mw: float,
    stored_mwh: float,
    external_mw: float,
    hours: float,
) -> Share:
    """What a node can add in the next step, after it added `called_mw` in the last. As in Koch, fuel is left out.

    Its band lies around `planned_mw`, and what it adds is counted from `scheduled_mw`, which is within that band.
    """
    curvature, used_mw = _LEAST_CURVATURE / node.band_mw, planned_mw - scheduled_mw
    lowest_mw, highest_mw = -node.band_mw - used_mw, node.band_mw - used_mw
    if node.is_plant:
        ramping, reach_mw = 2 * node.ramp_eur_h_mw2 / hours**2, node.ramp_mw_h * hours
        limits_mw = (min(max(called_mw + mw, lowest_mw), highest_mw) for mw in (-reach_mw, reach_mw))
        return Share(curvature + ramping, -ramping * called_mw, 0.0, *limits_mw)
    emptying_mw, filling_mw = node.flows_within_limits(stored_mwh, hours)
    highest_mw = min(max(scheduled_mw - node.from_grid(emptying_mw - external_mw), lowest_mw), highest_mw)
    if external_mw <= 0:  # an inflow can be spilled
        lowest_mw = min(max(scheduled_mw - node.from_grid(filling_mw - external_mw), lowest_mw), highest_mw)
    slope = -2 * node.comfort_eur_h * (stored_mwh - node.final_mwh) / node.capacity_mwh**2 * _LASTS_H
    return Share(curvature, slope, node.cost_eur_mwh / 2, lowest_mw, highest_mw)


def split(shares: Sequence[Share], wanted_mw: float) -> list[float]:
    """The cheapest parts that add up to a call, or come as near to it as can be.

    Each part is piecewise linear in the price, so the sum is met exactly between two corners.
    """
    corners = sorted(
        share.slope + share.curvature * mw + sign * share.wear
        for share in shares
        for mw in (share.lowest_mw, 0.0, share.highest_mw)
        for sign in (-1, 1)
    )
    low, high = 0, len(corners) - 1
    below, above = [share.lowest_mw for share in shares], [share.highest_mw for share in shares]
    while high - low > 1:
        middle = (low + high) // 2
        parts = [share.at(corners[middle]) for share in shares]
        if sum(parts) < wanted_mw:
            low, below = middle, parts
        else:
            high, above = middle, parts
    way = min(max((wanted_mw - sum(below)) / (sum(above) - sum(below) or 1.0), 0.0), 1.0)
    return [first + way * (last - first) for first, last in zip(below, above, strict=True)]
