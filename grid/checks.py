"""Finds what makes a network unsolvable, and names the elements."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from gridflock.engine.errors import InputError, Problem

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LOAD_TABLES = ("load", "asymmetric_load")
# pandapower allocates arrays as long as the largest index of these tables.
MAX_INDEX = 50_000_000
_INDEXED_TABLES = ("bus", "ext_grid", "gen")
_MAX_NAMED = 50

# Per table: the columns that hold a bus, those that must be finite, and those that must be above zero.
_COLUMNS = {
    "bus": ("", "", "vn_kv"),
    "line": ("from_bus to_bus", "r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km", "length_km parallel"),
    "trafo": (
        "hv_bus lv_bus",
        "vk_percent vkr_percent pfe_kw i0_percent shift_degree",
        "sn_mva vn_hv_kv vn_lv_kv parallel df",
    ),
    "trafo3w": (
        "hv_bus mv_bus lv_bus",
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    ),
    "impedance": ("from_bus to_bus", "rft_pu xft_pu rtf_pu xtf_pu", "sn_mva"),
    "dcline": ("from_bus to_bus", "p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
    "switch": ("bus", "", ""),
    "ext_grid": ("bus", "va_degree", "vm_pu"),
    "gen": ("bus", "p_mw scaling", "vm_pu"),
    "load": ("bus", "p_mw q_mvar scaling", ""),
    "sgen": ("bus", "p_mw q_mvar scaling", ""),
    "storage": ("bus", "p_mw q_mvar scaling", ""),
    "asymmetric_load": ("bus", "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling", ""),
    "asymmetric_sgen": ("bus", "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling", ""),
    "motor": ("bus", "pn_mech_mw loading_percent scaling", "cos_phi efficiency_percent"),
    "shunt": ("bus", "p_mw q_mvar step", ""),
    "ward": ("bus", "ps_mw qs_mvar pz_mw qz_mvar", ""),
    "xward": ("bus", "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm", "vm_pu"),
}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_IMPEDANCES = {
    "line": ["r_ohm_per_km", "x_ohm_per_km"],
    "trafo": ["vk_percent"],
    "impedance": ["rft_pu", "xft_pu"],
    "xward": ["r_ohm", "x_ohm"],
}
_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")


def check_network(net: pandapowerNet) -> None:
    """Raise InputError with every problem that keeps the network from being solved."""
    # Each stage relies on what the stages before it have checked.
    for stage in ([_bases, _tables], [_references, _flags], [_values, _unsupported, _supply]):
        if messages := [message for check in stage for message in check(net)]:
            raise InputError(Problem("", message) for message in messages)


def describe(net: pandapowerNet, table: str, indices: Iterable[int]) -> str:
    """Name elements by table, index and name: `line 3 ('Mill Road'), line 7`."""
    indices = list(indices)
    names = net[table].get("name", {})
    parts = []
    for index in indices[:_MAX_NAMED]:
        name = names.get(index)
        parts.append(f"{table} {index}" + (f" ({name!r})" if isinstance(name, str) and name else ""))
    more = f" and {len(indices) - _MAX_NAMED} more" if len(indices) > _MAX_NAMED else ""
    return ", ".join(parts) + more


def in_service(net: pandapowerNet, table: str) -> Any:
    """The rows of a table of one-bus elements that are in service, on a bus that is in service."""
    rows = net[table]
    live_buses = net.bus.index[net.bus.in_service.astype(bool)]
    return rows[rows.in_service.astype(bool) & rows.bus.isin(live_buses)] if len(rows) else rows


def slacks(net: pandapowerNet) -> list[tuple[str, int, int]]:
    """Table, index and bus of each external grid and slack generator in service."""
    generators = in_service(net, "gen")
    tables = {"ext_grid": in_service(net, "ext_grid"), "gen": generators[generators.slack.astype(bool)]}
    return [(table, int(i), int(bus)) for table, rows in tables.items() for i, bus in rows.bus.sort_index().items()]


def _flag_columns(table: str) -> list[str]:
    return {"switch": ["closed"], "gen": ["in_service", "slack"]}.get(table, ["in_service"])


def _bases(net: pandapowerNet) -> Iterator[str]:
    for key in ("f_hz", "sn_mva"):
        value = net.get(key)
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < np.inf:
            yield f"the network's {key} is {value!r}; give it a number above zero"


def _tables(net: pandapowerNet) -> Iterator[str]:
    import pandas as pd

    for table, groups in _COLUMNS.items():
        rows = net.get(table)
        if not isinstance(rows, pd.DataFrame):
            yield f"the table {table!r} is missing or damaged; save the network again with pandapower"
            continue
        if not len(rows):
            continue
        needed = " ".join(groups).split() + _flag_columns(table) + (["et", "element"] if table == "switch" else [])
        if missing := [column for column in needed if column not in rows]:
            yield f"the table {table!r} has no column {', '.join(missing)}; add it"
        if rows.index.dtype.kind not in "iu":
            yield f"the table {table!r} has an index that is not a whole number; give each row one"
        elif not rows.index.is_unique:
            yield f"the table {table!r} has index {rows.index[rows.index.duplicated()][0]} twice; renumber its rows"
        elif table in _INDEXED_TABLES and len(bad := rows.index[(rows.index < 0) | (rows.index > MAX_INDEX)]):
            yield (
                f"{describe(net, table, bad)}: the index is outside 0 to {MAX_INDEX:,}; "
                "renumber with pandapower.toolbox.create_continuous_elements_index"
            )


def _references(net: pandapowerNet) -> Iterator[str]:
    for table, (columns, _, _) in _COLUMNS.items():
        for column in columns.split() if len(net[table]) else ():
            buses = net[table][column]
            if len(bad := buses[~buses.isin(net.bus.index)]):
                yield (
                    f"{describe(net, table, bad.index)}: {column} is {bad.tolist()[0]!r}, and there is no such bus; "
                    "correct it or remove the element"
                )
    for kind, table in _SWITCHED.items() if len(net.switch) else ():
        elements = net.switch.element[net.switch.et == kind]
        if len(bad := elements[~elements.isin(net[table].index)]):
            yield f"{describe(net, 'switch', bad.index)}: there is no {table} {bad.iloc[0]}; correct or remove it"


def _flags(net: pandapowerNet) -> Iterator[str]:
    for table in _COLUMNS:
        for column in _flag_columns(table) if len(net[table]) else ():
            flags = net[table][column]
            if len(bad := flags[~flags.isin([True, False])]):
                yield f"{describe(net, table, bad.index)}: {column} is {bad.tolist()[0]!r}; set it to true or false"


def _values(net: pandapowerNet) -> Iterator[str]:
    import pandas as pd

    for table, (_, finite, positive) in _COLUMNS.items():
        if table == "switch" or not len(net[table]):
            continue
        rows = net[table][net[table].in_service.astype(bool)]
        numbers = {
            column: pd.to_numeric(rows[column], errors="coerce").astype(float)
            for column in f"{finite} {positive}".split()
        }
        for column, values in numbers.items():
            needs_positive = column in positive.split()
            if len(bad := rows[column][~np.isfinite(values) | (needs_positive & (values <= 0))]):
                remedy = "give it a number" + (" above zero" if needs_positive else "")
                if column == "length_km":
                    remedy += ", or replace the line by a closed bus-bus switch"
                yield f"{describe(net, table, bad.index)}: {column} is {bad.tolist()[0]!r}; {remedy}"
        columns = _IMPEDANCES.get(table, [])
        if columns and len(bad := rows.index[np.all([numbers[column] == 0 for column in columns], axis=0)]):
            yield (
                f"{describe(net, table, bad)}: the impedance is zero ({', '.join(columns)}); "
                "give it one, or use a closed bus-bus switch"
            )
        if table == "trafo" and len(bad := rows.index[numbers["vkr_percent"] > numbers["vk_percent"].abs()]):
            yield f"{describe(net, table, bad)}: vkr_percent is above vk_percent, of which it is a part; correct one"


def _unsupported(net: pandapowerNet) -> Iterator[str]:
    for table in _UNSUPPORTED:
        if len(net.get(table, ())) and len(live := net[table].index[net[table].in_service.astype(bool)]):
            yield f"{describe(net, table, live)}: FACTS devices and DC grids are not solved; take it out of service"
    options = net.get("user_pf_options", {})
    unsupported = ["distributed_slack", "tdpf"] + (["enforce_q_lims"] if len(in_service(net, "gen")) else [])
    for option in unsupported:
        if options.get(option):
            yield f"user_pf_options sets {option}, which this power flow does not model; remove the option"


def _supply(net: pandapowerNet) -> Iterator[str]:
    import networkx as nx
    from pandapower.topology import create_nxgraph

    fed = {bus for _, _, bus in slacks(net)}
    if not fed:
        dead = f" ({describe(net, 'ext_grid', net.ext_grid.index)} or its bus is not)" if len(net.ext_grid) else ""
        yield f"no slack: no external grid is in service{dead}; add an ext_grid, or set slack on a generator"
        return
    loads = {table: in_service(net, table).bus for table in LOAD_TABLES if len(net[table])}
    graph = create_nxgraph(net, include_dclines=False, multi=False)
    for buses in sorted(map(sorted, nx.connected_components(graph))):
        if fed.isdisjoint(buses):
            cut_off = [describe(net, table, at.index[at.isin(buses)]) for table, at in loads.items()]
            if any(cut_off):
                yield (
                    f"an island of {describe(net, 'bus', buses)} has no external grid but holds "
                    f"{', '.join(filter(None, cut_off))}; connect it, or take its loads out of service"
                )
