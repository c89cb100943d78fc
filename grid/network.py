"""Where networks come from: pandapower's built-in cases, SimBench codes and files."""

from __future__ import annotations

import random
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridflock.engine.errors import InputError, suggest
from gridflock.grid.circuit import build_circuits
from gridflock.grid.network_files import read_network_file
from gridflock.grid.quiet import quiet
from gridflock.grid.solver import Solver

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# Functions of pandapower.networks that build a network when called without arguments.
BUILT_IN_CASES = frozenset(
    """
    mv_oberrhein lv_schutterwald ieee_european_lv_asymmetric
    create_cigre_network_hv create_cigre_network_mv create_cigre_network_lv
    create_dickert_lv_network create_synthetic_voltage_control_lv_network
    create_kerber_landnetz_freileitung_1 create_kerber_landnetz_freileitung_2
    create_kerber_landnetz_kabel_1 create_kerber_landnetz_kabel_2 create_kerber_dorfnetz
    create_kerber_vorstadtnetz_kabel_1 create_kerber_vorstadtnetz_kabel_2
    kb_extrem_landnetz_freileitung kb_extrem_landnetz_kabel kb_extrem_landnetz_freileitung_trafo
    kb_extrem_landnetz_kabel_trafo kb_extrem_dorfnetz kb_extrem_dorfnetz_trafo
    kb_extrem_vorstadtnetz_1 kb_extrem_vorstadtnetz_2 kb_extrem_vorstadtnetz_trafo_1 kb_extrem_vorstadtnetz_trafo_2
    example_simple example_multivoltage
    panda_four_load_branch four_loads_with_branches_out simple_four_bus_system simple_mv_open_ring_net
    case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw case39 case57
    case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte case2848rte case2869pegase
    case3120sp case6470rte case6495rte case6515rte case9241pegase GBreducednetwork GBnetwork iceland
    """.split()  # noqa: SIM905
)


@quiet()
def load_network(source: str) -> pandapowerNet:
    """Load "pandapower:NAME", "simbench:CODE", or a pandapower JSON or Excel file."""
    scheme, colon, name = source.partition(":")
    if colon and scheme.lower() == "pandapower":
        return _built_in_case(name.strip())
    if colon and scheme.lower() == "simbench":
        return _simbench_case(name.strip())
    if not Path(source).exists() and source in BUILT_IN_CASES:
        raise InputError(f'{source}: no such file; for the built-in case write "pandapower:{source}"')
    return read_network_file(Path(source))


@quiet()
def network_json(net: pandapowerNet) -> str:
    """The network as pandapower JSON."""
    import pandapower

    return pandapower.to_json(net)


def save_network(net: pandapowerNet, path: str | Path) -> None:
    """Write the network as pandapower JSON."""
    text = network_json(net)
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error


def inspect_network(source: str) -> dict[str, float]:
    """Key figures of a power flow on the network as saved: with its own loads, and without profiles."""
    net = load_network(source)
    vm_pu, import_mw, line_losses_mw = [], 0.0, 0.0
    for circuit in build_circuits(net):
        solver = Solver(circuit)
        power = circuit.power + circuit.saved_load
        voltage = solver.voltages(power, circuit.saved_dependence)
        if voltage is None:
            raise InputError(
                f"{source}: the power flow of the part fed by {circuit.name} does not converge with the loads as "
                "saved; check their size and unit (MW), and the lengths and impedances of the lines"
            )
        vm_pu.append(np.abs(voltage[circuit.bus_nodes]))
        import_mw += solver.slack_power(voltage, power) * circuit.base_mva
        line_losses_mw += float(solver.branch_results(voltage)[1][: len(circuit.lines)].sum()) * circuit.base_mva
    return {
        "buses": len(net.bus),
        "vm_min_pu": float(np.concatenate(vm_pu).min()),
        "vm_max_pu": float(np.concatenate(vm_pu).max()),
        "import_mw": import_mw,
        "line_losses_kw": 1000 * line_losses_mw,
    }


def _built_in_case(name: str) -> pandapowerNet:
    if name not in BUILT_IN_CASES:
        raise InputError(f"pandapower has no built-in network {name!r}; {suggest(name, BUILT_IN_CASES)}")
    from unittest.mock import patch

    import pandapower.networks

    builder = getattr(pandapower.networks, name)
    # Some builders end with a power flow, for which pandapower would spend seconds on compiling its numba code.
    plain = {"runpp": partial(pandapower.runpp, numba=False)}
    # The Kerber builders draw their house connections from the global generator.
    state = random.getstate()
    random.seed(0)
    try:
        with patch.dict(builder.__globals__, plain):
            return builder()
    finally:
        random.setstate(state)


def _simbench_case(code: str) -> pandapowerNet:
    try:
        import simbench
    except ImportError as error:
        raise InputError(
            f"simbench:{code} needs the simbench package; install it with: pip install 'gridflock[simbench]'"
        ) from error
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        hint = suggest(code, codes)
        if len(hint) > 100:
            hint = "a code looks like '1-LV-rural1--0-sw', and simbench.collect_all_simbench_codes() lists them"
        raise InputError(f"{code!r} is not a SimBench code; {hint}")
    return simbench.get_simbench_net(code)
