"""SimBench's year of quarter-hourly factors for generators, static generators and storages.

The rows run evenly through the leap year 2016 from midnight, Central European standard time; only their labels
follow the clock changes. Each factor multiplies an element's saved active power.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.errors import InputError
from gridflock.grid.checks import describe, in_service
from gridflock.grid.circuit import Circuit

if TYPE_CHECKING:
    from pandapower import pandapowerNet

QUARTER_HOURS = 366 * 96
_YEAR_START = datetime(2016, 1, 1)
_EPOCH_IN_CET = datetime(1970, 1, 1, 1)
# Per table: the sign of its power as an injection, and the entries of net.profiles that serve it.
_SOURCES = {
    "gen": (1.0, ("powerplants", "renewables")),
    "sgen": (1.0, ("powerplants", "renewables")),
    "storage": (-1.0, ("storage",)),
}


@dataclass(frozen=True, slots=True, eq=False)
class Profiles:
    """The profiles in one area. Each is stored once, however many elements follow it."""

    factors: FloatArray  # quarter-hours by profiles, in single precision
    tables: tuple[str, ...]  # this and the rest: one entry per element
    indices: IntArray
    columns: IntArray
    nodes: IntArray
    injection_pu: FloatArray  # at a factor of 1

    def factors_at(self, time_ms: int) -> FloatArray:
        """Each element's factor on the same date and at the same time of day, held for the quarter-hour."""
        moment = (_EPOCH_IN_CET + timedelta(milliseconds=int(time_ms))).replace(year=_YEAR_START.year)
        return self.factors[(moment - _YEAR_START) // timedelta(minutes=15), self.columns].astype(np.float64)


def collect_profiles(net: pandapowerNet, circuit: Circuit) -> Profiles | None:
    """The profiles of the circuit's elements, or None if none of them has one."""
    if not isinstance(net.get("profiles"), dict):
        return None
    series: list[FloatArray] = []
    column_of: dict[tuple[tuple[str, ...], str], int] = {}
    elements = []
    for table, (sign, sources) in _SOURCES.items():
        rows = in_service(net, table)
        if "profile" not in rows or not len(rows):
            continue
        rows = rows[rows.bus.isin(circuit.buses) & rows.profile.notna()]
        if table == "gen":
            rows = rows[~rows.slack.astype(bool)]
        for index, bus, name, p_mw in zip(rows.index, rows.bus, rows.profile, rows.p_mw * rows.scaling, strict=True):
            if (sources, name) not in column_of:
                column_of[sources, name] = len(series)
                series.append(_series(net.profiles, sources, name, describe(net, table, [index])))
            elements.append((table, index, column_of[sources, name], bus, sign * p_mw / circuit.base_mva))
    if not elements:
        return None
    tables, indices, columns, buses, injection_pu = zip(*elements, strict=True)
    return Profiles(
        factors=np.stack(series, axis=1),
        tables=tables,
        indices=np.array(indices),
        columns=np.array(columns),
        nodes=circuit.nodes_of(np.array(buses, dtype=np.int64)),
        injection_pu=np.array(injection_pu),
    )


def _series(profiles: dict[str, Any], sources: tuple[str, ...], name: str, element: str) -> FloatArray:
    import pandas as pd

    remedy = "add it, or clear the element's profile to keep its power as saved"
    for source in sources:
        if name in profiles.get(source, ()):
            values = np.asarray(pd.to_numeric(profiles[source][name], errors="coerce"), dtype=np.float32)
            if values.shape != (QUARTER_HOURS,) or not np.isfinite(values).all():
                raise InputError(
                    f"{element}: profile {name!r} has {np.isfinite(values).sum():,} numbers in {values.size:,} rows, "
                    f"and a full SimBench year of {QUARTER_HOURS:,} quarter-hours is needed; {remedy}"
                )
            return values
    raise InputError(f"{element}: profile {name!r} is not among the network's {' or '.join(sources)}; {remedy}")
