"""Splits a network into the areas of its primary substations, and finds where households may sit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.grid.checks import in_service
from gridflock.grid.circuit import Circuit, build_circuits
from gridflock.grid.profiles import Profiles, collect_profiles
from gridflock.grid.quiet import quiet

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_LOAD_COLUMNS = {"load": ["p_mw"], "asymmetric_load": ["p_a_mw", "p_b_mw", "p_c_mw"]}


@dataclass(frozen=True, slots=True, eq=False)
class Area:
    """What one grid agent knows of the network. Holds arrays only, so workers need no pandapower.

    Indices are pandapower's, in ascending order, and cover the elements that are energised.
    """

    name: str
    buses: IntArray
    lines: IntArray
    trafos: IntArray
    trafos3w: IntArray
    load_buses: IntArray  # empty if the network has its loads elsewhere
    load_weights: FloatArray  # the saved load in MW, or 1 everywhere if the whole network has none
    circuit: Circuit
    profiles: Profiles | None


@quiet()
def split_areas(net: pandapowerNet) -> list[Area]:
    """One area for each galvanically coupled part that has a slack, in the order of the external grids."""
    circuits = build_circuits(net)
    weights = _load_weights(net, circuits)
    areas = []
    for circuit in circuits:
        own = weights[weights.index.isin(circuit.buses)]
        areas.append(
            Area(
                name=circuit.name,
                buses=circuit.buses,
                lines=circuit.lines,
                trafos=circuit.trafos,
                trafos3w=circuit.trafos3w,
                load_buses=own.index.to_numpy(np.int64),
                load_weights=own.to_numpy(np.float64),
                circuit=circuit,
                profiles=collect_profiles(net, circuit),
            )
        )
    return areas


def _load_weights(net: pandapowerNet, circuits: list[Circuit]) -> Any:
    """A series from load bus to weight, for the whole network."""
    import pandas as pd

    parts = []
    for table, columns in _LOAD_COLUMNS.items():
        if len(rows := in_service(net, table)):
            # A negative load is generation in disguise, and says nothing about the households at its bus.
            p_mw = (rows[columns].sum(axis=1) * rows.scaling).astype(float).clip(lower=0)
            parts.append(p_mw.set_axis(rows.bus.astype(np.int64)))
    if not parts:
        return pd.Series(1.0, index=np.concatenate([_feeder_ends(net, circuit) for circuit in circuits]))
    weights = pd.concat(parts).groupby(level=0).sum()
    return weights if weights.sum() > 0 else pd.Series(1.0, index=weights.index)


def _feeder_ends(net: pandapowerNet, circuit: Circuit) -> IntArray:
    """Where households go when no load marks their place: the ends of the lowest voltage level, or all of it."""
    vn_kv = net.bus.vn_kv.loc[circuit.buses].to_numpy()
    pairs = np.unique(np.sort(circuit.branches.nodes, axis=1), axis=0)
    neighbours = np.bincount(pairs.ravel(), minlength=len(circuit.power))[circuit.bus_nodes]
    lowest = vn_kv == vn_kv.min()
    fed = lowest & ~np.isin(circuit.bus_nodes, circuit.slack)
    return next(circuit.buses[choice] for choice in (fed & (neighbours == 1), fed, lowest) if choice.any())
