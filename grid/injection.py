"""Power flow by current injection, on one kept LU factorisation.

With the slack voltages fixed, the other nodes obey V = V_0 + Y^-1 conj(S / V), where V_0 are their voltages at no
load. That is iterated from V_0. It converges linearly to the high-voltage solution, and knows no PV nodes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridflock.engine.arrays import IntArray, kernel
from gridflock.grid.circuit import Circuit, ComplexArray

TOLERANCE_PU = 1e-10
MAX_ITERATIONS = 100

Triangle = tuple[IntArray, IntArray, ComplexArray]  # compressed rows, without the diagonal


class CurrentInjection:
    """Raises RuntimeError if the admittance matrix is singular."""

    def __init__(self, circuit: Circuit) -> None:
        free = np.setdiff1d(np.arange(len(circuit.power)), circuit.slack)
        rows = circuit.admittance[free]
        # A minimum-degree order with pivots on the diagonal leaves a radial network without fill-in.
        lu = splu(rows[:, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        self._no_load = circuit.flat_start.copy()
        self._no_load[free] = lu.solve(-(rows[:, circuit.slack] @ circuit.flat_start[circuit.slack]))
        self._equations = free[np.argsort(lu.perm_r)]
        self._unknowns = free[np.argsort(lu.perm_c)]
        self._lower = _compressed(sparse.tril(lu.L, -1))
        self._upper = _compressed(sparse.triu(lu.U, 1))
        self._inverse_pivots = 1 / lu.U.diagonal()

    def solve(self, power: ComplexArray) -> ComplexArray | None:
        """Node voltages for these injections, or None if the iteration does not converge."""
        voltage = self._no_load.copy()
        converged = _iterate(
            voltage,
            power,
            self._no_load,
            self._equations,
            self._unknowns,
            self._lower,
            self._upper,
            self._inverse_pivots,
        )
        return voltage if converged else None


def _compressed(matrix: sparse.coo_array) -> Triangle:
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data


@kernel
def _iterate(
    voltage: ComplexArray,
    power: ComplexArray,
    no_load: ComplexArray,
    equations: IntArray,
    unknowns: IntArray,
    lower: Triangle,
    upper: Triangle,
    inverse_pivots: ComplexArray,
) -> bool:
    lower_starts, lower_columns, lower_values = lower
    upper_starts, upper_columns, upper_values = upper
    count = len(equations)
    work = np.empty(count, np.complex128)
    for _ in range(MAX_ITERATIONS):
        for row in range(count):
            v = voltage[equations[row]]
            total = power[equations[row]].conjugate() * v * (1.0 / (v.real * v.real + v.imag * v.imag))
            for k in range(lower_starts[row], lower_starts[row + 1]):
                total -= lower_values[k] * work[lower_columns[k]]
            work[row] = total
        settled = True
        for row in range(count - 1, -1, -1):
            total = work[row]
            for k in range(upper_starts[row], upper_starts[row + 1]):
                total -= upper_values[k] * work[upper_columns[k]]
            work[row] = total * inverse_pivots[row]
            node = unknowns[row]
            change = no_load[node] + work[row] - voltage[node]
            voltage[node] = no_load[node] + work[row]
            settled &= change.real * change.real + change.imag * change.imag < TOLERANCE_PU**2  # false for NaN
        if settled:
            return True
    return False
