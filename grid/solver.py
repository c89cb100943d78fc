"""Solves a circuit by the fastest method that works, and derives the flows from its voltages. All in per unit."""

from functools import cached_property

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.grid.circuit import Circuit, ComplexArray
from gridflock.grid.injection import CurrentInjection
from gridflock.grid.newton import Newton


class Solver:
    """Keeps factorisations that depend on the circuit alone, and nothing from one solve to the next."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._elements = len(circuit.lines) + len(circuit.trafos) + len(circuit.trafos3w)
        slack_rows = circuit.admittance[circuit.slack].tocoo()
        self._slack_terms = circuit.slack[slack_rows.row], slack_rows.col.astype(np.int64), slack_rows.data

    def voltages(self, power: ComplexArray, dependence: ComplexArray | None = None) -> ComplexArray | None:
        """Node voltages for these injections, or None if no solution is found."""
        if len(self._circuit.slack) == len(power):
            return self._circuit.flat_start.copy() if np.isfinite(power).all() else None
        voltage = self._injection.solve(power) if dependence is None and self._injection else None
        if voltage is None and self._newton:
            voltage = self._newton.solve(power, dependence)
        return voltage

    def slack_power(self, voltage: ComplexArray, power: ComplexArray) -> float:
        """The active power that the slacks deliver, to the network and to whatever else is on their own nodes."""
        return _slack_power(voltage, power, self._circuit.slack, *self._slack_terms)

    def branch_results(self, voltage: ComplexArray) -> tuple[FloatArray, FloatArray]:
        """Loading in percent per element; losses per element, followed by one sum for impedances and switches."""
        b = self._circuit.branches
        loading, losses = np.zeros(self._elements + 1), np.zeros(self._elements + 1)
        _add_branches(voltage, b.nodes, b.admittance, b.loading_per_pu, b.rated_by_power, b.element, loading, losses)
        return loading[:-1], losses

    @cached_property
    def _injection(self) -> CurrentInjection | None:
        try:
            return None if len(self._circuit.pv) else CurrentInjection(self._circuit)
        except RuntimeError:
            return None

    @cached_property
    def _newton(self) -> Newton | None:
        try:
            return Newton(self._circuit)
        except RuntimeError:
            return None


@kernel
def _slack_power(
    voltage: ComplexArray, power: ComplexArray, slack: IntArray, rows: IntArray, columns: IntArray, values: ComplexArray
) -> float:
    total = 0.0
    for k in range(len(values)):
        total += (voltage[rows[k]] * (values[k] * voltage[columns[k]]).conjugate()).real
    for node in slack:
        total -= power[node].real
    return total


@kernel
def _add_branches(
    voltage: ComplexArray,
    nodes: IntArray,
    admittance: ComplexArray,
    loading_per_pu: FloatArray,
    rated_by_power: BoolArray,
    element: IntArray,
    loading: FloatArray,
    losses: FloatArray,
) -> None:
    for branch in range(len(nodes)):
        place = element[branch]
        if place < 0:
            continue
        v_from, v_to = voltage[nodes[branch, 0]], voltage[nodes[branch, 1]]
        for end in range(2):
            current = admittance[branch, end, 0] * v_from + admittance[branch, end, 1] * v_to
            power = voltage[nodes[branch, end]] * current.conjugate()
            rated = power if rated_by_power[branch] else current
            size = np.sqrt(rated.real * rated.real + rated.imag * rated.imag)
            loading[place] = max(loading[place], size * loading_per_pu[branch, end])
            losses[place] += power.real
