"""One moment of a run as a pandapower network, which `runpp` solves to the same voltages."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.grid.areas import Area
from gridflock.grid.checks import LOAD_TABLES
from gridflock.grid.quiet import quiet

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Tables whose rows point at an element, and the column that names that element's table.
_REFERRING = {"measurement": "element_type", "group": "element_type", "poly_cost": "et", "pwl_cost": "et"}


@dataclass(frozen=True, slots=True, eq=False)
class AreaState:
    """What went into one power flow of an area, and what came out."""

    area: Area
    time_ms: int
    p_kw: FloatArray  # per area.load_buses
    q_kvar: FloatArray
    vm_pu: FloatArray  # per area.buses
    va_degree: FloatArray
    loading_percent: FloatArray  # area.lines, then area.trafos, then area.trafos3w
    open_lines: Sequence[int] = ()  # at the heads of feeders that relays have opened


@quiet()
def snapshot_network(net: pandapowerNet, states: Sequence[AreaState]) -> pandapowerNet:
    """A copy of the network with the households as its only loads, and with the states' results.

    Results that a state does not hold are NaN, as are those of areas without a state. The first line of an open feeder
    is out of service.
    """
    from pandapower import create_loads
    from pandapower.results import init_results, reset_results

    if len({state.area.name for state in states}) < len(states):
        raise ValueError("a snapshot holds one state per area; pass the states of one copy of the network")
    net = copy.copy(net)
    net.pop("profiles", None)  # their values of this moment are written into the elements
    net = copy.deepcopy(net)
    for table in (*LOAD_TABLES, "controller"):
        net[table] = net[table].iloc[:0].copy()
    for table, column in _REFERRING.items():
        if column in net.get(table, ()):
            net[table] = net[table][~net[table][column].isin(LOAD_TABLES)].copy()
    for state in states:
        if len(buses := state.area.load_buses):
            p_mw, q_mvar = (np.asarray(values, dtype=np.float64) / 1000 for values in (state.p_kw, state.q_kvar))
            create_loads(net, buses, p_mw, q_mvar, name=[f"households at bus {bus}" for bus in buses])
        net.line.loc[list(state.open_lines), "in_service"] = False
        if profiles := state.area.profiles:
            factors = profiles.factors_at(state.time_ms)
            for table in set(profiles.tables):
                own = np.array(profiles.tables) == table
                net[table].loc[profiles.indices[own], "p_mw"] *= factors[own]

    reset_results(net)
    init_results(net)
    net.res_load[["p_mw", "q_mvar"]] = net.load[["p_mw", "q_mvar"]]
    for state in states:
        area = state.area
        net.res_bus.loc[area.buses, "vm_pu"] = state.vm_pu
        net.res_bus.loc[area.buses, "va_degree"] = state.va_degree
        rated = {"res_line": area.lines, "res_trafo": area.trafos, "res_trafo3w": area.trafos3w}
        loadings = np.split(state.loading_percent, np.cumsum([len(area.lines), len(area.trafos)]))
        for (table, indices), loading in zip(rated.items(), loadings, strict=True):
            net[table].loc[indices, "loading_percent"] = loading
    net.converged = bool(states) and all(np.isfinite(state.vm_pu).any() for state in states)
    return net
