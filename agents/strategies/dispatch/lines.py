"""The limits that a network's lines and transformers set to a dispatch, by DC flows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.grid.areas import Area
from gridflock.grid.dc_flow import dc_flows


class Lines(NamedTuple):
    """A row for each branch whose flow the dispatch can change."""

    names: list[str]
    limit_mw: FloatArray
    per_unit: FloatArray  # what a MW drawn by each unit adds to the flow
    per_households: FloatArray  # and a MW drawn by all simulated households together
    own_mw: FloatArray  # the flow from the network's own generators in each period


def lines_of(
    areas: Sequence[Area], copies: int, buses: Sequence[int | None], percent: float, middles_ms: list[int], fleets: bool
) -> Lines:
    """Of the first copy of a network, where the units are. Without `fleets` to dispatch, only units change flows."""
    parts, weight = [], copies * sum(area.load_weights.sum() for area in areas)
    for area in areas:
        flows = dc_flows(area, middles_ms)
        per_unit = np.array([flows.per_load[:, area.load_buses == bus].sum(axis=1) for bus in buses]).T
        per_households = np.round((flows.per_load * area.load_weights).sum(axis=1) / weight, 12)
        moved = per_unit.any(axis=1) | (fleets & (per_households != 0))
        columns = (
            np.array(flows.names, dtype=str),
            flows.rating_mw * percent / 100,
            per_unit,
            per_households,
            flows.own_mw,
        )
        parts.append([column[moved] for column in columns])
    names, *rest = map(np.concatenate, zip(*parts, strict=True))
    return Lines(names.tolist(), *rest)


class Bundles:
    """Branches whose flows the nodes change alike, as along a feeder, share the tightest one's limit in each period.

    `fleet_weights` are the simulated MW behind each MW of the nodes after the units.
    """

    def __init__(self, lines: Lines, fleet_weights: Sequence[float], bands_mw: FloatArray) -> None:
        self.lines, self._shifts = lines, np.hstack([lines.per_unit, np.outer(lines.per_households, fleet_weights)])
        self.shifts, bundle = np.unique(self._shifts, axis=0, return_inverse=True)
        self._members: list[IntArray] = [np.flatnonzero(bundle.ravel() == k) for k in range(len(self.shifts))]
        self._room_mw = lines.limit_mw - (np.abs(self._shifts) * bands_mw).sum(axis=1)
        self._bounds_mw = np.zeros((len(lines.names), 2, 0))

    def bounds_mw(self, first: int, households_mw: FloatArray, fixed_mw: FloatArray) -> FloatArray:
        """The least and the most that the nodes may add to each bundle, beside the households and the plain loads."""
        given_mw = self.lines.own_mw[:, first : first + len(households_mw)] + np.einsum(
            "ln,nt->lt", self._shifts, fixed_mw
        )
        given_mw += np.outer(self.lines.per_households, households_mw)
        self._bounds_mw = both = np.stack(
            [-self._room_mw[:, None] - given_mw, self._room_mw[:, None] - given_mw], axis=1
        )
        return np.array([[both[rows, 0].max(axis=0), both[rows, 1].min(axis=0)] for rows in self._members])

    def tightest(self, bundle: int, position: int, above: bool) -> str:
        """The branch that set one of the latest bounds."""
        rows = self._members[bundle]
        bounds_mw = self._bounds_mw[rows, int(above), position]
        return self.lines.names[rows[np.argmin(bounds_mw if above else -bounds_mw)]]
