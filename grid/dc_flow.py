"""The DC approximation of an area's flows: linear in the loads, without losses, reactive power or phase shifts."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock.engine.arrays import FloatArray
from gridflock.grid.areas import Area


class DcFlows(NamedTuple):
    """A row for each branch that has a rating. Flows run from its first end to its second."""

    names: list[str]
    rating_mw: FloatArray
    per_load: FloatArray  # what a MW drawn at each of the load buses adds
    own_mw: FloatArray  # from the network's own generators, at each of some instants


def dc_flows(area: Area, times_ms: list[int]) -> DcFlows:
    """The external grids make up for whatever is drawn."""
    circuit, branches = area.circuit, area.circuit.branches
    count, size = len(branches.nodes), len(circuit.power)
    ends = sparse.csr_array(
        (np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), branches.nodes.ravel())), (count, size)
    )
    by_angle, free = sparse.diags_array(branches.susceptance) @ ends, np.setdiff1d(np.arange(size), circuit.slack)
    injections = np.zeros((size, len(area.load_buses) + len(times_ms)))
    injections[circuit.nodes_of(area.load_buses), np.arange(len(area.load_buses))] = -1.0
    own = injections[:, len(area.load_buses) :]
    own += circuit.power.real[:, None] * circuit.base_mva
    for k, time_ms in enumerate(times_ms) if (profiles := area.profiles) else ():
        assert profiles is not None
        change = (profiles.factors_at(time_ms) - 1) * profiles.injection_pu
        own[:, k] += np.bincount(profiles.nodes, change, size) * circuit.base_mva
    angles = np.zeros_like(injections)
    if len(free):
        angles[free] = splu(sparse.csc_array((ends.T @ by_angle)[free][:, free])).solve(injections[free])
    tables = {"line": area.lines, "trafo": area.trafos, "trafo3w": area.trafos3w}
    names = [f"{table} {index}" for table, indices in tables.items() for index in indices]
    percent_per_pu = branches.loading_per_pu.max(axis=1)
    rated = np.flatnonzero((percent_per_pu > 0) & (branches.element >= 0) & (branches.element < len(names)))
    flows = np.round((by_angle @ angles)[rated], 9)
    return DcFlows(
        [names[k] for k in branches.element[rated]],
        100 * circuit.base_mva / percent_per_pu[rated],
        *np.hsplit(flows, [len(area.load_buses)]),
    )
