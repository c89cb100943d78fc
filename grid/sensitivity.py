"""How voltages and loadings change with the load buses' power, to first order about a solved power flow.

The injections S = V conj(Y V) change by dS = conj(Y V) dV + V conj(Y dV). At a node whose voltage is controlled,
Re(conj(V) dV) = 0 takes the place of the reactive part. That system is factorised once, in the real and imaginary parts
of dV. Each direction of change, or each gradient, then costs one sparse solve, and no dense matrix is ever needed.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.grid.circuit import Circuit, ComplexArray
from gridflock.grid.powerflow import Flow, PowerFlow

_NO_CURRENT_PU = 1e-9


class Change(NamedTuple):
    """Of a flow's values. Further axes are those of the change of load."""

    vm_pu: FloatArray
    loading_percent: FloatArray

    @property
    def excess(self) -> FloatArray:
        """The change of `Limits.excess`, along the first axis."""
        return np.concatenate([-100 * self.vm_pu, 100 * self.vm_pu, self.loading_percent])


class Gradients(NamedTuple):
    """A row for each limit that was asked for and a column for each load bus, in percentage points."""

    per_kw: FloatArray
    per_kvar: FloatArray


class Sensitivity:
    """Raises ValueError for a flow that did not converge, or that lies at the point of voltage collapse.

    A loading is the size of a current, so its tangent says nothing of the limit that is met after the flow has turned
    round, and an element without current has none. Confirm what follows from it with `PowerFlow.solve`.
    """

    def __init__(self, power_flow: PowerFlow, flow: Flow) -> None:
        if not flow.converged:
            raise ValueError(f"the power flow of {power_flow.area.name} did not converge, so it cannot be linearised")
        area, circuit = power_flow.area, power_flow.area.circuit
        dead = np.isnan(flow.voltage)
        voltage, fixed = np.where(dead, 1, flow.voltage), dead.copy()
        fixed[circuit.slack] = True
        live_circuit = power_flow.live_circuit(dead)
        try:
            self._factors = splu(_jacobian(live_circuit, voltage, np.flatnonzero(fixed)))
        except RuntimeError as error:
            raise ValueError(f"{area.name} is at the point of voltage collapse, so it cannot be linearised") from error
        self._buses, nodes = len(area.buses), circuit.nodes_of(area.load_buses)
        self._values = _values(live_circuit, voltage, len(flow.loading_percent))
        # Power on a slack, and reactive power where the voltage is controlled, is supplied on the spot.
        active = np.where(fixed[nodes], 0, -1 / (1000 * circuit.base_mva))
        reactive, loads = active * ~np.isin(nodes, circuit.pv), np.arange(len(nodes))
        shape = 2 * len(voltage), len(nodes)
        self._per_kw = sparse.csr_array((active, (2 * nodes, loads)), shape)
        self._per_kvar = sparse.csr_array((reactive, (2 * nodes + 1, loads)), shape)

    def change(self, p_kw: FloatArray, q_kvar: FloatArray | None = None) -> Change:
        """What follows from this much more consumption at each load bus. Several cases go in columns.

        The identity matrix gives the full matrices, which is for small networks.
        """
        injected = self._per_kw @ p_kw if q_kvar is None else self._per_kw @ p_kw + self._per_kvar @ q_kvar
        values = self._values @ self._factors.solve(injected)
        return Change(values[: self._buses], values[self._buses :])

    def gradients(self, rows: IntArray) -> Gradients:
        """Of some entries of `Limits.excess`, such as those that are near their limit."""
        rows, buses = np.asarray(rows, dtype=np.int64), self._buses
        scale = np.select([rows < buses, rows < 2 * buses], [-100.0, 100.0], 1.0)
        chosen = self._values[np.where(rows < buses, rows, rows - buses)].toarray().T * scale
        adjoint = self._factors.solve(chosen, "T")
        return Gradients((self._per_kw.T @ adjoint).T, (self._per_kvar.T @ adjoint).T)


def _real_parts(rows: IntArray, nodes: IntArray, factors: NDArray[Any], shape: tuple[int, int]) -> sparse.coo_array:
    """The matrix whose rows sum Re(factor dV) over their entries. Its columns are Re dV and Im dV of each node."""
    places = np.tile(rows, 2), np.concatenate([2 * nodes, 2 * nodes + 1])
    return sparse.coo_array((np.concatenate([factors.real, -factors.imag]), places), shape)


def _jacobian(circuit: Circuit, voltage: ComplexArray, fixed: IntArray) -> sparse.csc_array:
    """Rows alternate between dP and dQ. Those of the `fixed` nodes say that their voltage stays."""
    count, entries = len(voltage), circuit.admittance.tocoo()
    i, k = (np.concatenate([ends, np.arange(count)]) for ends in entries.coords)
    through, own = np.conj(voltage[entries.row]) * entries.data, np.conj(circuit.admittance @ voltage)
    active, reactive = np.concatenate([through, own]), np.concatenate([1j * through, -1j * own])
    pv = np.setdiff1d(circuit.pv, fixed)
    free = ~np.isin(i, fixed)
    pq = free & ~np.isin(i, pv)
    rows = np.concatenate([2 * i[free], 2 * i[pq] + 1, 2 * pv + 1, 2 * fixed, 2 * fixed + 1])
    ones = np.ones(len(fixed))
    factors = np.concatenate([active[free], reactive[pq], np.conj(voltage[pv]), ones, -1j * ones])
    return _real_parts(rows, np.concatenate([k[free], k[pq], pv, fixed, fixed]), factors, (2 * count,) * 2).tocsc()


def _values(circuit: Circuit, voltage: ComplexArray, elements: int) -> sparse.csr_array:
    """The change of each bus's voltage, and then of each element's loading at its most loaded end, from dV."""
    b, size = circuit.branches, np.abs(voltage)
    current = (b.admittance * voltage[b.nodes][:, None, :]).sum(axis=2)
    rating = b.loading_per_pu * np.where(b.rated_by_power[:, None], size[b.nodes], 1)
    element = np.repeat(b.element, 2)
    order = np.lexsort((-(rating * np.abs(current)).ravel(), element))
    order = order[np.unique(element[order], return_index=True)[1]]
    order = order[(element[order] >= 0) & (element[order] < elements) & (abs(current.ravel()[order]) > _NO_CURRENT_PU)]
    branch, end = np.divmod(order, 2)
    current, node, row = current[branch, end], b.nodes[branch, end], len(circuit.buses) + element[order]
    by_current = (rating[branch, end] * np.conj(current) / np.abs(current))[:, None] * b.admittance[branch, end]
    along = np.conj(voltage) / size
    by_voltage = b.rated_by_power[branch] * b.loading_per_pu[branch, end] * np.abs(current) * along[node]
    return _real_parts(
        np.concatenate([np.arange(len(circuit.buses)), np.repeat(row, 2), row]),
        np.concatenate([circuit.bus_nodes, b.nodes[branch].ravel(), node]),
        np.concatenate([along[circuit.bus_nodes], by_current.ravel(), by_voltage]),
        (len(circuit.buses) + elements, 2 * len(voltage)),
    ).tocsr()
