"""Turns a pandapower network into plain matrices, one set for each galvanically coupled part.

pandapower builds the model, with the options that its `runpp` would use. It fuses buses that closed switches join,
and adds nodes for open line ends and star points, so a circuit's nodes are not the network's buses.
"""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.errors import InputError
from gridflock.grid.checks import LOAD_TABLES, check_network, describe, slacks
from gridflock.grid.quiet import quiet

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ComplexArray = NDArray[np.complex128]
RATED_TABLES = ("line", "trafo", "trafo3w")


@dataclass(frozen=True, slots=True, eq=False)
class Branches:
    """Two-ports. Arrays have a row for each; the next axis is the from end and the to end."""

    nodes: IntArray
    admittance: ComplexArray  # 2 x 2: end currents from end voltages
    loading_per_pu: FloatArray  # percent per unit of current; 0 at an end that has no rating
    rated_by_power: NDArray[np.bool_]  # per unit of apparent power instead
    element: IntArray  # place among the lines, trafos and trafos3w; one past them for others; -1 inside a ward
    susceptance: FloatArray  # with shift_rad, the DC approximation
    shift_rad: FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class Circuit:
    """One coupled part, in per unit. Powers are injections into each node: generation is positive."""

    name: str
    base_mva: float
    buses: IntArray  # pandapower indices, ascending, as are the three below
    lines: IntArray
    trafos: IntArray
    trafos3w: IntArray
    bus_nodes: IntArray  # the node of each bus
    admittance: sparse.csr_array
    slack: IntArray
    pv: IntArray
    flat_start: ComplexArray  # set-points at slack and PV nodes
    power: ComplexArray  # everything but the loads and the slacks
    saved_load: ComplexArray
    saved_dependence: ComplexArray | None  # rows: the parts of the saved power that go with |V| and with |V|^2
    branches: Branches

    def nodes_of(self, buses: IntArray) -> IntArray:
        """The nodes of some of this circuit's buses."""
        return self.bus_nodes[np.searchsorted(self.buses, buses)]


@quiet()
def build_circuits(net: pandapowerNet) -> list[Circuit]:
    """One circuit for each part that has a slack, in the order of the external grids. The network is not changed."""
    import networkx as nx

    check_network(net)
    try:
        model = _Model(net)
    except Exception as error:  # pandapower raises all kinds, UserWarning among them
        raise InputError(
            f"pandapower cannot build a model of this network ({type(error).__name__}: {str(error)[:300]}); "
            "mend it until pandapower.runpp accepts it"
        ) from error
    model.require_finite()
    graph = nx.empty_graph(len(model.power))
    graph.add_edges_from(model.branch_nodes.tolist())
    circuits: dict[str, Circuit] = {}
    taken: set[int] = set()
    for table, index, bus in slacks(net):
        node = int(model.node_of_bus[bus])
        if node not in taken:
            nodes = nx.node_connected_component(graph, node)
            taken |= nodes
            name = net[table].get("name", {}).get(index)
            name = name.strip() if isinstance(name, str) and name.strip() else f"{table} {index}"
            if name in circuits:
                name = f"{name} ({table} {index})"
            circuits[name] = model.circuit(name, np.array(sorted(nodes)))
    return list(circuits.values())


class _Model:
    """The whole network in pandapower's internal form. All use of pandapower's private names for it is here."""

    def __init__(self, original: pandapowerNet) -> None:
        from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
        from pandapower.pd2ppc import _pd2ppc
        from pandapower.pypower import idx_brch, idx_bus, idx_gen
        from pandapower.pypower.makeYbus import branch_vectors, makeYbus

        self.net = net = _prepared(original)
        ppc, ppci = _pd2ppc(net)
        bus, gen, branch = ppci["bus"], ppci["gen"], ppci["branch"].real
        self.base_mva = float(ppci["baseMVA"])
        self.node_of_bus = net._pd2ppc_lookups["bus"]
        self.admittance = sparse.csr_array(makeYbus(self.base_mva, bus, branch)[0])
        self.is_slack = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
        self.is_pv = bus[:, idx_bus.BUS_TYPE] == idx_bus.PV

        gen_nodes = gen[:, idx_gen.GEN_BUS].astype(np.int64)
        vm_pu = np.ones(len(bus))
        vm_pu[gen_nodes] = gen[:, idx_gen.VG]
        self.flat_start: ComplexArray = vm_pu.astype(np.complex128)
        self.flat_start *= np.exp(1j * np.deg2rad(np.where(self.is_slack, bus[:, idx_bus.VA], 0.0)))

        # pandapower applies the loads' voltage dependence to all that a node draws, static generators included.
        p, q = -bus[:, idx_bus.PD] / self.base_mva, -bus[:, idx_bus.QD] / self.base_mva
        shares = ((idx_bus.CID_P, idx_bus.CID_Q), (idx_bus.CZD_P, idx_bus.CZD_Q))
        self.dependence = np.array([p * bus[:, of_p] + 1j * q * bus[:, of_q] for of_p, of_q in shares])
        for table in LOAD_TABLES:
            net[table] = net[table].iloc[:0]
        ppc["bus"][:, [idx_bus.PD, idx_bus.QD]] = 0.0
        _calc_pq_elements_and_add_on_ppc(net, ppc)
        self.power = -(ppc["bus"][: len(bus), idx_bus.PD] + 1j * ppc["bus"][: len(bus), idx_bus.QD]) / self.base_mva
        self.saved_load = p + 1j * q - self.power
        scheduled = np.setdiff1d(np.arange(len(gen)), ppci["internal"]["ref_gens"])
        np.add.at(self.power, gen_nodes[scheduled], gen[scheduled, idx_gen.PG] / self.base_mva)

        self.branch_nodes = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
        y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
        self.two_ports = np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).reshape(-1, 2, 2)
        r, x, tap = branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X], branch[:, idx_brch.TAP]
        self.susceptance = 1 / (np.where(x == 0, r, x) * np.where(tap == 0, 1.0, tap))
        self.shift_rad = np.deg2rad(branch[:, idx_brch.SHIFT])
        self._identify_branches(ppci["internal"]["branch_is"], bus[self.branch_nodes, idx_bus.BASE_KV])

    def _identify_branches(self, live: NDArray[np.bool_], base_kv: FloatArray) -> None:
        """Note the table, index and rating of each branch."""
        tables = np.full(len(live), "", dtype=object)
        indices = np.zeros(len(live), dtype=np.int64)
        rated_mva = np.full((len(live), 2), np.nan)
        rated_kv = np.ones((len(live), 2))
        for table, (first, stop) in self.net._pd2ppc_lookups["branch"].items():
            tables[first:stop] = table
            if table != "switch":  # only the switches that have an impedance are branches
                indices[first:stop] = np.resize(self.net[table].index.to_numpy(), stop - first)
            if table in RATED_TABLES:
                rated_mva[first:stop], rated_kv[first:stop] = _ratings(table, self.net[table])
        self.tables, self.indices = tables[live], indices[live]
        self.by_power = (self.tables != "line") & (self.net._options["trafo_loading"] == "power")
        ratio = np.where(self.by_power[:, None], 1.0, rated_kv[live] / base_kv)
        self.loading_per_pu = np.where(rated_mva[live] > 0, 100 * self.base_mva * ratio / rated_mva[live], 0.0)

    def require_finite(self) -> None:
        """Catch missing numbers in the columns that the table checks do not know."""
        broken = ~np.isfinite(self.two_ports).all(axis=(1, 2))
        tables = sorted(set(self.tables[broken]))
        named = [describe(self.net, t, np.unique(self.indices[broken & (self.tables == t)])) for t in tables]
        if not named:
            finite = np.isfinite(self.power + self.saved_load + self.dependence.sum(0) + self.admittance.diagonal())
            buses = self.net.bus.index
            named = [describe(self.net, "bus", buses[np.isin(self.node_of_bus[buses], np.flatnonzero(~finite))])]
        if any(named):
            raise InputError(
                f"{', '.join(named)}: an impedance or a power here is not a number; "
                "fill in the missing parameters, also those of elements that are out of service"
            )

    def circuit(self, name: str, nodes: IntArray) -> Circuit:
        """The part that consists of the given nodes, which are in ascending order."""
        buses = np.sort(self.net.bus.index.to_numpy(np.int64))
        buses = buses[np.isin(self.node_of_bus[buses], nodes)]
        inside = np.flatnonzero(np.isin(self.branch_nodes[:, 0], nodes))
        tables, indices = self.tables[inside], self.indices[inside]
        members = [np.unique(indices[tables == table]) for table in RATED_TABLES]
        offsets = np.cumsum([0, *map(len, members)])
        # An extended ward's inner branch is part of that element's consumption, and no loss of the network.
        element = np.where(tables == "xward", -1, offsets[-1])
        for table, member, offset in zip(RATED_TABLES, members, offsets, strict=False):
            element[tables == table] = offset + np.searchsorted(member, indices[tables == table])
        dependence = self.dependence[:, nodes]
        return Circuit(
            name=name,
            base_mva=self.base_mva,
            buses=buses,
            lines=members[0],
            trafos=members[1],
            trafos3w=members[2],
            bus_nodes=np.searchsorted(nodes, self.node_of_bus[buses]),
            admittance=self.admittance[nodes][:, nodes],
            slack=np.flatnonzero(self.is_slack[nodes]),
            pv=np.flatnonzero(self.is_pv[nodes]),
            flat_start=self.flat_start[nodes],
            power=self.power[nodes],
            saved_load=self.saved_load[nodes],
            saved_dependence=dependence if dependence.any() else None,
            branches=Branches(
                nodes=np.searchsorted(nodes, self.branch_nodes[inside]),
                admittance=self.two_ports[inside],
                loading_per_pu=self.loading_per_pu[inside],
                rated_by_power=self.by_power[inside],
                element=element,
                susceptance=self.susceptance[inside],
                shift_rad=self.shift_rad[inside],
            ),
        )


def _prepared(original: pandapowerNet) -> pandapowerNet:
    """A copy in the state in which `runpp` converts it, with runpp's defaults and the network's own options."""
    from pandapower import auxiliary, runpp

    net = copy.copy(original)
    for table in ("profiles", "controller"):
        net.pop(table, None)
    net = copy.deepcopy(net)
    accepted = inspect.signature(auxiliary._init_runpp_options).parameters
    options = {
        name: parameter.default
        for name, parameter in inspect.signature(runpp).parameters.items()
        if name in accepted and parameter.default is not parameter.empty
    }
    # These belong to pandapower's solver and not to the model. Its numba code would take seconds to compile.
    fixed = {
        "algorithm": "nr",
        "init": "flat",
        "init_vm_pu": None,
        "init_va_degree": None,
        "recycle": None,
        "numba": False,
        "lightsim2grid": False,
        "check_connectivity": True,
    }
    auxiliary._init_runpp_options(net, passed_parameters=fixed, **(options | fixed))
    auxiliary._add_auxiliary_elements(net)
    empty = np.array([], dtype=np.int64)
    net._pd2ppc_lookups = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"), empty)
    return net


def _ratings(table: str, rows: Any) -> tuple[FloatArray, FloatArray]:
    """Rated power (MVA) and the voltage (kV) at which it holds, for both ends of each of a table's branches."""

    def column(*names: str) -> FloatArray:
        return np.concatenate([rows[name].to_numpy(float) for name in names])[:, None]

    if table == "line":
        return np.sqrt(3) * column("max_i_ka") * column("df") * column("parallel"), np.ones((len(rows), 1))
    if table == "trafo":
        kv = np.hstack([column("vn_hv_kv"), column("vn_lv_kv")])
        return column("sn_mva") * column("df") * column("parallel"), kv
    # Three branches meet in a star point, which is the to end of the first and the from end of the others.
    outer_end = np.repeat([[1, 0], [0, 1], [0, 1]], len(rows), axis=0)
    return column("sn_hv_mva", "sn_mv_mva", "sn_lv_mva") * outer_end, column("vn_hv_kv", "vn_mv_kv", "vn_lv_kv")
