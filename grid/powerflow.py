"""The balanced AC power flow of one area, with households in place of the network's loads."""

from dataclasses import dataclass

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.grid.areas import Area
from gridflock.grid.circuit import Circuit, ComplexArray
from gridflock.grid.feeders import breakers, without
from gridflock.grid.solver import Solver


@dataclass(frozen=True, slots=True, eq=False)
class Flow:
    """The outcome of one power flow. Every number is NaN if it did not converge, as are those of open feeders."""

    converged: bool
    vm_pu: FloatArray  # per area.buses
    va_degree: FloatArray
    loading_percent: FloatArray  # area.lines, then area.trafos, then area.trafos3w
    losses_kw: float
    import_kw: float  # from the external grids and slack generators
    open_lines: IntArray  # pandapower's indices of the lines at the heads of open feeders
    voltage: ComplexArray  # per node of the circuit, in per unit


class PowerFlow:
    """Solves one area again and again. The same arguments give the same bits, whatever was solved before."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self._solver = Solver(area.circuit)
        self._load_nodes = area.circuit.nodes_of(area.load_buses)
        self._base_kw = 1000 * area.circuit.base_mva
        self._cut = b"", self._solver  # the dead nodes of the latest solve that had any, and its solver

    def __reduce__(self) -> tuple[type["PowerFlow"], tuple[Area]]:
        # SuperLU's factors cannot be pickled, and follow from the area.
        return type(self), (self.area,)

    def _follow_profiles(self, power: ComplexArray, time_ms: int) -> ComplexArray:
        if profiles := self.area.profiles:
            change = (profiles.factors_at(time_ms) - 1) * profiles.injection_pu
            power.real += np.bincount(profiles.nodes, change, len(power))
        return power

    def infeed_kw(self, nodes: BoolArray, time_ms: int) -> float:
        """What the network's own generators and other elements feed into some nodes of the circuit."""
        return float(self._follow_profiles(self.area.circuit.power.copy(), time_ms).real[nodes].sum()) * self._base_kw

    def live_circuit(self, dead: BoolArray) -> Circuit:
        """The circuit without the nodes that are on open feeders."""
        return without(self.area.circuit, dead) if dead.any() else self.area.circuit

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray, time_ms: int, dead: BoolArray | None = None) -> Flow:
        """Solve for the consumption at each of `area.load_buses`; `time_ms` (UTC, since 1970) selects the profiles.

        `dead` marks the circuit's nodes that are on open feeders.
        """
        area, circuit = self.area, self.area.circuit
        if np.shape(p_kw) != area.load_buses.shape or np.shape(q_kvar) != area.load_buses.shape:
            raise ValueError(
                f"{area.name} has {len(area.load_buses)} load buses, but p_kw has shape {np.shape(p_kw)} "
                f"and q_kvar {np.shape(q_kvar)}"
            )
        power = circuit.power.copy()
        power.real -= np.bincount(self._load_nodes, p_kw, len(power)) / self._base_kw
        power.imag -= np.bincount(self._load_nodes, q_kvar, len(power)) / self._base_kw
        self._follow_profiles(power, time_ms)
        solver, open_lines = self._solver, area.lines[:0]
        if dead is not None:
            if dead.tobytes() != self._cut[0]:
                self._cut = dead.tobytes(), Solver(without(circuit, dead))
            solver, open_lines, power[dead] = self._cut[1], breakers(circuit, dead), 0

        voltage = solver.voltages(power)
        if voltage is None:
            buses, branches = len(area.buses), len(area.lines) + len(area.trafos) + len(area.trafos3w)
            vm_pu, va_degree, loading = (np.full(count, np.nan) for count in (buses, buses, branches))
            return Flow(False, vm_pu, va_degree, loading, np.nan, np.nan, open_lines, power * np.nan)
        loading, losses = solver.branch_results(voltage)
        at_buses = voltage[circuit.bus_nodes]
        if dead is not None:
            at_buses[dead[circuit.bus_nodes]] = np.nan
            gone = circuit.branches.element[dead[circuit.branches.nodes].any(axis=1)]
            loading[gone[(gone >= 0) & (gone < len(loading))]] = np.nan
        return Flow(
            converged=True,
            vm_pu=np.abs(at_buses),
            va_degree=np.angle(at_buses, deg=True),
            loading_percent=loading,
            losses_kw=float(losses.sum()) * self._base_kw,
            import_kw=solver.slack_power(voltage, power) * self._base_kw,
            open_lines=open_lines,
            voltage=voltage if dead is None else np.where(dead, np.nan, voltage),
        )
