"""Newton-Raphson power flow in polar form, started from the angles of a DC power flow.

With S_i = sum_k T_ik and T_ik = V_i conj(Y_ik V_k), the derivatives are dS_i/dangle_k = j (S_i d_ik - T_ik) and
dS_i/d|V_k| = (S_i d_ik + T_ik) / |V_k|, where d_ik is 1 on the diagonal and 0 elsewhere.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock.engine.arrays import FloatArray
from gridflock.grid.circuit import Circuit, ComplexArray

TOLERANCE = 1e-9  # of the last step, in per unit and radians
MAX_ITERATIONS = 25


class Newton:
    """Raises RuntimeError if the DC approximation is singular."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        count = len(circuit.power)
        self._free = free = np.setdiff1d(np.arange(count), circuit.slack)
        self._pq = np.setdiff1d(free, circuit.pv)
        self._entries = circuit.admittance.tocoo()

        # Unknowns are the angles of the free nodes, then the magnitudes of the PQ nodes; equations are P, then Q.
        self._size = len(free) + len(self._pq)
        angle_at, magnitude_at = np.full(count, -1), np.full(count, -1)
        angle_at[free] = np.arange(len(free))
        magnitude_at[self._pq] = np.arange(len(free), self._size)
        i, k = (np.concatenate([ends, np.arange(count)]) for ends in self._entries.coords)
        rows = np.concatenate([angle_at[i], angle_at[i], magnitude_at[i], magnitude_at[i]])
        columns = np.concatenate([angle_at[k], magnitude_at[k], angle_at[k], magnitude_at[k]])
        self._used = np.flatnonzero((rows >= 0) & (columns >= 0))
        self._places = rows[self._used], columns[self._used]

        branches = circuit.branches
        lines = len(branches.nodes)
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], lines), (np.repeat(np.arange(lines), 2), branches.nodes.ravel())), (lines, count)
        )
        susceptance = (incidence.T @ sparse.diags_array(branches.susceptance) @ incidence).tocsr()
        shifted = incidence.T @ (branches.susceptance * branches.shift_rad)
        own = np.bincount(branches.nodes.ravel(), branches.admittance[:, [0, 1], [0, 1]].real.ravel(), count)
        shunts = circuit.admittance.diagonal().real - own
        self._dc_offset = (shifted - shunts - susceptance @ np.angle(circuit.flat_start))[free]
        self._dc = splu(susceptance[free][:, free].tocsc())

    def solve(self, power: ComplexArray, dependence: ComplexArray | None = None) -> ComplexArray | None:
        """Node voltages, or None. `dependence` holds the parts of `power` that go with |V| and with |V|^2."""
        free, pq = self._free, self._pq
        linear, square = np.zeros((2, len(power))) if dependence is None else dependence
        vm, va = np.abs(self._circuit.flat_start), np.angle(self._circuit.flat_start)
        with np.errstate(all="ignore"):
            va[free] = self._dc.solve(power.real[free] + self._dc_offset)
            for _ in range(MAX_ITERATIONS):
                voltage = vm * np.exp(1j * va)
                flowing = voltage * np.conj(self._circuit.admittance @ voltage)
                mismatch = power + linear * (vm - 1) + square * (vm**2 - 1) - flowing
                if not np.isfinite(mismatch).all():
                    return None
                try:
                    factors = splu(self._jacobian(voltage, vm, flowing, linear + 2 * square * vm))
                except RuntimeError:  # singular, as at the point of voltage collapse
                    return None
                step = factors.solve(np.concatenate([mismatch.real[free], mismatch.imag[pq]]))
                va[free] += step[: len(free)]
                vm[pq] += step[len(free) :]
                if np.abs(step).max() < TOLERANCE:
                    # At zero volts a node without load balances its power whatever current flows into it.
                    return vm * np.exp(1j * va) if np.abs(vm).min() > 1e-3 else None
        return None

    def _jacobian(
        self, voltage: ComplexArray, vm: FloatArray, flowing: ComplexArray, load_slope: ComplexArray
    ) -> sparse.csc_array:
        i, k = self._entries.coords
        terms = voltage[i] * np.conj(self._entries.data * voltage[k])
        by_angle = 1j * np.concatenate([-terms, flowing])
        by_magnitude = np.concatenate([terms / vm[k], flowing / vm - load_slope])
        values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        return sparse.csc_array((values[self._used], self._places), (self._size, self._size))
