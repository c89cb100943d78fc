"""The feeders of an area, and what is left of its circuit when some of them are open."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.grid.areas import Area
from gridflock.grid.circuit import Circuit


@dataclass(frozen=True, slots=True, eq=False)
class Feeders:
    """The feeder of each node and load bus, from 0; `count` for those that belong to none."""

    count: int
    of_node: IntArray
    of_load_bus: IntArray


def _parts(nodes: int, ends: IntArray) -> IntArray:
    graph = sparse.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def find_feeders(area: Area) -> Feeders:
    """A feeder is a part with load that only lines join to the substation. A ring is one feeder.

    The substation is whatever the slacks reach without a line. While it has a single feeder, which begins at one node
    without load, that node belongs to it too: the line to it is the substation's supply.
    """
    circuit, ends = area.circuit, area.circuit.branches.nodes
    nodes, loaded = len(circuit.power), circuit.nodes_of(area.load_buses)
    element = circuit.branches.element
    stations = _parts(nodes, ends[(element < 0) | (element >= len(circuit.lines))])
    inside = np.isin(stations, stations[circuit.slack])
    while True:
        parts = np.where(inside, -1, _parts(nodes, ends[~inside[ends].any(axis=1)]))
        labels = np.unique(parts[loaded][~inside[loaded]])
        heads = ends[inside[ends].any(axis=1)].ravel()
        heads = np.unique(heads[np.isin(parts[heads], labels)])
        if len(heads) != 1 or heads[0] in loaded:
            break
        inside |= stations == stations[heads[0]]
    of_node = np.where(np.isin(parts, labels), np.searchsorted(labels, parts), len(labels))
    return Feeders(len(labels), of_node, of_node[loaded])


def breakers(circuit: Circuit, dead: BoolArray) -> IntArray:
    """The lines that are open while these nodes are dead, by pandapower's indices."""
    return circuit.lines[np.unique(circuit.branches.element[dead[circuit.branches.nodes].sum(axis=1) == 1])]


def without(circuit: Circuit, dead: BoolArray) -> Circuit:
    """The circuit with some nodes cut off. They keep their numbers, as slacks that nothing is connected to."""
    branches, nodes = circuit.branches, len(dead)
    gone, live = dead[branches.nodes[:, 0]] | dead[branches.nodes[:, 1]], sparse.diags_array(1.0 * ~dead)
    own = np.zeros(nodes, dtype=complex)
    np.add.at(own, branches.nodes[gone].ravel(), branches.admittance[gone][:, [0, 1], [0, 1]].ravel())
    return replace(
        circuit,
        admittance=sparse.csr_array(live @ (circuit.admittance - sparse.diags_array(own)) @ live),
        slack=np.union1d(circuit.slack, np.flatnonzero(dead)),
        pv=circuit.pv[~dead[circuit.pv]],
        branches=replace(
            branches,
            admittance=branches.admittance * ~gone[:, None, None],
            susceptance=branches.susceptance * ~gone,
        ),
    )
