"""Charging sessions of electric vehicles: one row to each, with its arrival, departure, energy and user."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from gridflock.agents.charging_log import Sessions
from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.experiments.inputs.columns import choose_column
from gridflock.experiments.inputs.dates import Written
from gridflock.experiments.inputs.findings import DAY_MS, HOUR_MS, Findings, counted, listing, refuse
from gridflock.experiments.inputs.formats import open_table
from gridflock.experiments.inputs.measurements import drop_sentinels
from gridflock.experiments.inputs.numerals import is_missing
from gridflock.experiments.inputs.scanning import (
    Strays,
    UnitColumns,
    cell_text,
    number_reader,
    read_numbers,
    selected,
    stamped,
)
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.stamps import Stamps, candidates, named_stamps, time_columns
from gridflock.experiments.inputs.tables import Table, words
from gridflock.experiments.inputs.timeline import Clock, clock_of, instants, wall_clock, zone_of
from gridflock.experiments.inputs.units import choices, unit_of
from gridflock.experiments.inputs.zones import NO_TIME

# The likeliest words come first: a car often stops charging long before it leaves.
_ARRIVAL = (r"arriv|plug.?in|\bconnect|ankunft", r"start|begin|created|\bfrom\b|\bvon\b")
_DEPARTURE = (r"depart|plug.?out|unplug|disconnect|abfahrt", r"\bend|stop|finish|\bto\b|\bbis\b")
_USER = (
    r"\b(user|driver|customer|vehicle|car|ev|card|rfid|tag) ?(id|code|no|number)\b",
    r"^(user|driver|vehicle|card)$",
)
_MOST_KWH = 1000


@dataclass(frozen=True)
class SessionLog:
    """Every session of a file. Times are UTC if the clock is known; a departure may be NO_TIME, an energy NaN."""

    name: str
    column: str
    clock: Clock
    rows: Sessions

    @property
    def complete(self) -> BoolArray:
        return (self.rows.departure_ms >= self.rows.arrival_ms) & (self.rows.energy_kwh >= 0)

    def usable(self, clock: Clock, findings: Findings) -> Sessions:
        rows, keep = self.rows, self.complete
        if not keep.any():
            raise refuse("departure_column", f"no session of {self.name} has an energy, and leaves after it arrives")
        open_ended = rows.departure_ms == NO_TIME
        unmetered = ~open_ended & np.isnan(rows.energy_kwh)
        for left_out, why in (
            (open_ended, "without a departure"),
            (unmetered, "without an energy"),
            (~(keep | open_ended | unmetered), "with a negative stay or energy"),
        ):
            if left_out.any():
                findings.note(f"left out {counted(int(left_out.sum()), 'session')} {why}, of {len(keep):,}")
        if empty := int(np.sum(rows.energy_kwh[keep] == 0)):
            findings.note(f"kept {counted(empty, 'session')} with an energy of zero, of {len(keep):,}")
        arrival_ms = clock.wall(rows.arrival_ms[keep])
        order = np.argsort(arrival_ms, kind="stable")
        departure_ms = arrival_ms + (rows.departure_ms[keep] - rows.arrival_ms[keep])
        return Sessions(arrival_ms[order], departure_ms[order], rows.energy_kwh[keep][order], rows.user[keep][order])


def read_sessions(spec: InputFile, findings: Findings) -> SessionLog:
    table = open_table(spec)
    with findings.collecting():
        arrival = _stamps(table, spec.time_column, "time_column", _ARRIVAL, "arrivals")
    with findings.collecting():
        departure = _stamps(table, spec.departure_column, "departure_column", _DEPARTURE, "departures")
    with findings.collecting():
        column = choose_column("ev", table, spec.column, time_columns(table), findings)
    findings.settle()
    user = next((i for pattern in _USER for i, name in enumerate(table.names) if re.search(pattern, words(name))), None)

    reader, strays, units = number_reader(table, column, spec), Strays(table), UnitColumns(table)
    arrivals, departures, energies = [], [], []
    users: list[str | None] = []
    wanted = [column, *arrival.parts.values(), *departure.parts.values(), *([] if user is None else [user])]
    for batch in selected(table, [*wanted, *units.found], spec.select, findings):
        counts = stamped(arrival.read(batch.columns), arrival)
        strays.add(batch, ~counts, arrival, column)
        if not counts.any():
            continue
        units.add(batch, counts)
        energies.append(read_numbers(batch, column, reader, counts))
        batch = batch.where(counts)
        arrivals.append(arrival.read(batch.columns))
        departures.append(departure.read(batch.columns))
        for row in np.flatnonzero(~stamped(departures[-1], departure)):
            cells = [cell_text(batch, i, int(row)) for i in departure.parts.values()]
            if not any(map(is_missing, cells)):
                raise refuse("path", f'{batch.place(int(row))} has "{" ".join(cells)}" as its departure; mend it')
        users += [None] * len(batch.lines) if user is None else batch.columns[user].cast(pa.string()).to_pylist()
    strays.report(len(users), findings)
    if not users:
        raise refuse("path", f"{table.name} has no sessions")

    title = f'column "{table.names[column]}" of {table.name}'
    reader.beside = units.texts
    unit = unit_of("ev", table, column, spec.unit, reader, findings)
    if unit is None:
        raise refuse("unit", f"{title} does not name a unit that is read; give one: {choices('ev')}")
    energy = np.concatenate(energies)
    drop_sentinels(energy, "ev", title, findings)
    energy_kwh = unit.convert(energy)
    if (energy_kwh > _MOST_KWH).mean() > 0.5:
        raise refuse(
            "unit", f"most sessions in {title} exceed {_MOST_KWH} kWh when read as {unit.name}; check its unit"
        )
    arrival_ms, departure_ms, clock = _times(arrivals, departures, arrival, departure, table, spec, findings)
    names = [None if name is None or is_missing(name) else name.strip() for name in users]
    numbers = pd.factorize(np.array(names, object))[0]
    return SessionLog(table.name, table.names[column], clock, Sessions(arrival_ms, departure_ms, energy_kwh, numbers))


def _stamps(table: Table, given: str | int | None, key: str, patterns: tuple[str, ...], noun: str) -> Stamps:
    if given is not None:
        found = [named_stamps(table, given, key)]
    else:
        every = candidates(table)
        matches = ([stamps for stamps in every if re.search(pattern, words(stamps.title))] for pattern in patterns)
        found = next(filter(None, matches), [])
    if len(found) != 1 or not found[0].dated:
        titles = listing([stamps.title for stamps in candidates(table)] or table.names)
        raise refuse(key, f'say which column of {table.name} has the {noun}, or which two as "Date+Time": {titles}')
    if not found[0].sampled(table).clock_ms.max() > 0 and key == "time_column":
        raise refuse(key, f'"{found[0].title}" of {table.name} has no times of day; name both parts as "Date+Time"')
    return found[0]


def _times(
    arrivals: list[Written],
    departures: list[Written],
    arrival: Stamps,
    departure: Stamps,
    table: Table,
    spec: InputFile,
    findings: Findings,
) -> tuple[IntArray, IntArray, Clock]:
    left = stamped(Written.joined(departures), departure)
    both = Written.joined([*arrivals, Written.joined(departures).where(left)])
    zone = zone_of(arrival, table, spec, findings)
    wall_ms = wall_clock(both, arrival, table.name, spec, findings)
    time_ms = instants(wall_ms, both.offset_min, zone, series=False)
    skipped = time_ms == NO_TIME  # a charger's clock may change late
    time_ms[skipped] = instants(wall_ms[skipped] + HOUR_MS, both.offset_min[skipped], zone, series=False)
    arrival_ms, departure_ms = time_ms[: len(left)], np.full(len(left), NO_TIME)
    departure_ms[left] = time_ms[len(left) :]
    if arrival.parts.get("date") == departure.parts.get("date") and arrival.parts != departure.parts:
        departure_ms[left & (departure_ms < arrival_ms)] += DAY_MS  # one date for both: the car stayed overnight
    return arrival_ms, departure_ms, clock_of(time_ms, both.offset_min, zone, table.name)
