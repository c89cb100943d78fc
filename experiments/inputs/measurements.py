"""Reading a time series: from a file and its options to sorted instants and values, in the file's own unit."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.parameters import to_ms
from gridflock.experiments.inputs.columns import choose_column, fitting, value_columns
from gridflock.experiments.inputs.dates import Written
from gridflock.experiments.inputs.findings import (
    DAY_MS,
    HOUR_MS,
    SECOND_MS,
    Findings,
    counted,
    duration_text,
    listing,
    refuse,
    utc_text,
    wall_text,
)
from gridflock.experiments.inputs.formats import open_table
from gridflock.experiments.inputs.numerals import NumberReader
from gridflock.experiments.inputs.scanning import number_reader, scan
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.stamps import Stamps, find_stamps, states_offsets, time_columns
from gridflock.experiments.inputs.tables import NUMBER, STAMP, Table, words
from gridflock.experiments.inputs.timeline import (
    Clock,
    Timeline,
    dated_times,
    no_zone,
    undated_times,
    usual_step,
    zone_of,
)
from gridflock.experiments.inputs.units import Unit, choices, unit_by_size, unit_of
from gridflock.experiments.inputs.zones import NO_TIME

_SENTINELS = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
# Marks that could be values: for each kind, the marks and the range that all other values must keep to.
_SMALL_SENTINELS = {
    "weather": (((-99, -99.9, -99.99, -88, -88.8), -70, np.inf), ((99, 99.9, 99.99), -np.inf, 70)),
    "irradiance": (((-99, -99.9, -99.99), -50, np.inf),),
    "load": (((-1, -9, -9.9, -9.99, -99, -99.9, -99.99), 0, np.inf),),
    "ev": (((-1, -9, -9.9, -9.99, -99, -99.9, -99.99), 0, np.inf),),
}
# ERA5's ssrd is summed over the hour before its stamp, while the temperature beside it is that of the instant.
_LAGGING = re.compile(
    r"\bssrd\b|surface solar radiation downward|\b(preceding|previous|past|last) (hour|step|interval)"
)
_POSSIBLE = {"weather": (-90, 60), "irradiance": (-50, 1800)}
_MOST_DEVIATION_HZ = 5
_ROWS_PER_CONFLICT = 100


@dataclass(frozen=True)
class Column:
    """The values of one quantity, with NaN where there is none."""

    title: str
    unit: Unit
    values: FloatArray
    statistics: dict[str, float | int]  # of the values as read, before repeated stamps are merged


@dataclass(frozen=True)
class Measurements:
    """A series in the order of time, with one row to each instant."""

    name: str
    time_ms: IntArray
    step_ms: int
    clock: Clock
    calendar: Literal["dated", "typical year", "time of day", "none"]
    main: Column
    irradiance: Column | None = None
    irradiance_lags: bool = False
    from_ends: bool = False


def read_series(kind: str, spec: InputFile, findings: Findings, needs_zone: bool = True) -> Measurements:
    """Read a file of one of the kinds frequency, regulation, profile, price, weather and load."""
    table = open_table(spec)
    stamps = find_stamps(table, spec.time_column)
    used = set(stamps.parts.values()) if stamps else set()
    columns: dict[str, int] = {}
    with findings.collecting():
        columns[kind] = choose_column(kind, table, spec.column, time_columns(table) | used, findings)
        if columns[kind] in used:
            raise refuse("column", f'column "{table.names[columns[kind]]}" of {table.name} holds stamps, not values')
    if kind == "weather":
        with findings.collecting():
            columns |= _irradiance_column(table, spec, used | set(columns.values()), findings)
    dated = stamps is not None and stamps.dated
    if (
        stamps
        and dated
        and needs_zone
        and not (states_offsets(stamps, table) or zone_of(stamps, table, spec, findings))
    ):
        findings.problems += no_zone(table.name).problems
    findings.settle()

    # 49.987 is the same frequency, whether it is read as hertz or as 49,987 millihertz.
    likely = "any" if kind == "frequency" and _all_like_mains(table.sample[columns[kind]]) else None
    readers = {i: number_reader(table, i, spec, likely) for i in columns.values()}
    written, values = scan(table, stamps, readers, spec.select, findings)
    read = {}
    for quantity, i in columns.items():
        with findings.collecting():
            read[quantity] = _column(quantity, table, i, values[i], readers[i], spec, findings)
    if np.isnan(values[columns[kind]]).all():
        raise refuse("column", f'column "{table.names[columns[kind]]}" of {table.name} has no values')
    with findings.collecting():
        timeline = _timeline(kind, table, stamps, written, values[columns[kind]], columns[kind], spec, findings)
    findings.settle()
    del written, values

    time_ms, read = _in_order(timeline, read, kind, table, used | set(columns.values()), findings)
    step_ms = usual_step(time_ms)
    if not step_ms:
        raise refuse("path", f"{table.name} has only one stamp; a series needs at least two")
    if spec.step and to_ms(spec.step) != step_ms:
        raise refuse("step", f"the stamps of {table.name} are {duration_text(step_ms)} apart; leave this option out")
    calendar: Literal["dated", "typical year", "time of day", "none"] = "none"
    if dated:
        calendar = "typical year" if timeline.typical_year else "dated"
    elif stamps and not stamps.count:
        calendar = "time of day"
    if "irradiance" in read:
        _check_accumulated(read["irradiance"], step_ms, table.name, spec)
    lags = table.irradiance_lags or ("irradiance" in read and bool(_LAGGING.search(words(read["irradiance"].title))))
    return Measurements(
        table.name,
        time_ms,
        step_ms,
        timeline.clock,
        calendar,
        read[kind],
        read.get("irradiance"),
        irradiance_lags=lags and not timeline.from_ends,
        from_ends=timeline.from_ends,
    )


def _check_accumulated(column: Column, step_ms: int, name: str, spec: InputFile) -> None:
    """ssrd is a sum over one hour in ERA5, however far apart its rows are, and since midnight in ERA5-Land."""
    if "ssrd" not in words(column.title) or not column.unit.per_interval:
        return
    title, changes = f'column "{column.title}" of {name}', np.diff(column.values)
    if step_ms != HOUR_MS and spec.irradiance_unit is None:
        raise refuse(
            "irradiance_unit",
            f"{title} has steps of {duration_text(step_ms)}; say whether each value is the sum over one hour, "
            f'"{column.unit.name}/h", or over the step, "{column.unit.name}"',
        )
    # Hourly sums are zero at night, while a running sum keeps the day's total.
    lit = column.values > 0.01 * np.nanmax(column.values, initial=0)
    if step_ms == HOUR_MS and len(changes) >= 23 and (lit[1:] & (changes == 0)).mean() > 0.1:
        raise refuse(
            "irradiance_column",
            f'{title} keeps its value after sunset, as a sum since midnight does; give hourly differences, or "none"',
        )


def _all_like_mains(cells: list[str]) -> bool:
    return all(re.match(r"(4[7-9]|5[0-27-9]|6[0-2])[.,]", cell) for cell in cells if re.match(r"-?\d+[.,]\d{3}$", cell))


def _irradiance_column(table: Table, spec: InputFile, taken: set[int], findings: Findings) -> dict[str, int]:
    if spec.irradiance_column == "none":
        return {}
    if spec.irradiance_column is not None:
        return {"irradiance": table.column(spec.irradiance_column, "irradiance_column")}
    found = fitting("irradiance", table, [i for i in value_columns(table, taken) if table.kinds[i] == NUMBER])
    found = [table.roles["irradiance"]] if "irradiance" in table.roles else found
    if len(found) > 1:
        titles = listing(table.names[i] for i in found)
        raise refuse("irradiance_column", f'say which column of {table.name} is global horizontal, or "none": {titles}')
    return {"irradiance": found[0]} if found else {}


def _column(
    kind: str, table: Table, index: int, values: FloatArray, reader: NumberReader, spec: InputFile, findings: Findings
) -> Column:
    heading = table.names[index]
    title = f'column "{heading}" of {table.name}'
    key, given = ("irradiance_unit", spec.irradiance_unit) if kind == "irradiance" else ("unit", spec.unit)
    drop_sentinels(values, kind, title, findings)
    unit = unit_of(kind, table, index, given, reader, findings, key)
    if (
        unit is None
        and not np.isnan(values).all()
        and (unit := unit_by_size(kind, heading, values))
        and unit.name != "Hz"
    ):
        findings.note(f"{title} is read as {unit.name}, by the size of its values")
    if unit is None:
        raise refuse(key, f"{title} does not name a unit that is read; give one: {choices(kind)}")
    impossible = _impossible(kind, unit, values)
    if wrong := int(impossible.sum()):
        example = f"{values[impossible.argmax()]:g} {unit.name}"
        # A logger writes one value, such as 0, while it is down; many different ones mean a wrong unit.
        share = 0.5 if np.ptp(values[impossible]) == 0 else 0.05
        if wrong > max(share * np.count_nonzero(~np.isnan(values)), 1) and (kind != "irradiance" or share < 0.5):
            raise refuse(key, f"{title} has values that cannot be, such as {example}; check the column and its unit")
        findings.note(f"{counted(wrong, 'value')} in {title} cannot be, such as {example}, and count as missing")
        values[impossible] = np.nan
    valid = ~np.isnan(values)
    statistics: dict[str, float | int] = {"values": int(valid.sum()), "missing": int((~valid).sum())}
    if valid.any():
        statistics["mean"] = float(np.mean(values, where=valid))
        statistics |= {"min": float(np.nanmin(values)), "max": float(np.nanmax(values))}
    return Column(heading, unit, values, statistics)


def drop_sentinels(values: FloatArray, kind: str, title: str, findings: Findings) -> None:
    """-999, 9999 and their like mark a missing value, unless the other values come near them."""
    for sign, reach in ((-1, 0.8), (1, 0.2)):
        far = np.flatnonzero(values < -190 if sign < 0 else values > 190)
        sizes = np.abs(values[far])
        marked = np.isin(sizes, _SENTINELS if sign < 0 else _SENTINELS[1:])
        rows = far[marked & (reach * sizes > sizes[~marked].max(initial=0))]
        if len(rows) and kind == "price" and sign > 0:  # bids do reach such caps
            findings.note(f"{values[rows[0]]:g} in {title} is read as a price; name it as missing if it marks that")
        elif len(rows):
            findings.note(f"{values[rows[0]]:g} is read as a missing value in {counted(len(rows), 'row')} of {title}")
            values[rows] = np.nan
    for marks, low, high in _SMALL_SENTINELS.get(kind, ()):
        marked = np.isin(values, marks)
        others = values[~marked & ~np.isnan(values)] if marked.any() else values[:0]
        if others.any() and low <= others.min() and others.max() <= high:
            rows = np.flatnonzero(marked)
            findings.note(f"{values[rows[0]]:g} is read as a missing value in {counted(len(rows), 'row')} of {title}")
            values[rows] = np.nan


def nominal_hz(values: FloatArray, unit: Unit) -> int:
    """50 or 60, or 0 for values that are deviations."""
    known = values[:: len(values) // 10**6 + 1]
    known = known[np.abs(known) > 0]
    middle = float(np.median(known)) * unit.scale if len(known) else 0.0
    return min((0, 50, 60), key=lambda nominal: abs(middle - nominal))


def _impossible(kind: str, unit: Unit, values: FloatArray) -> BoolArray:
    low, high = -1e12, 1e12
    if kind == "frequency":
        nominal = nominal_hz(values, unit)
        low, high = nominal - _MOST_DEVIATION_HZ, nominal + _MOST_DEVIATION_HZ
    elif kind in _POSSIBLE and not unit.per_interval:
        low, high = _POSSIBLE[kind]
    return (values < (low - unit.offset) / unit.scale) | (values > (high - unit.offset) / unit.scale)


def _timeline(
    kind: str,
    table: Table,
    stamps: Stamps | None,
    written: Written | None,
    values: FloatArray,
    column: int,
    spec: InputFile,
    findings: Findings,
) -> Timeline:
    if stamps and written and stamps.dated:
        return dated_times(written, ~np.isnan(values), stamps, table, spec, kind, findings)
    if stamps and written:
        time_ms = undated_times(written, stamps)
        return Timeline(time_ms - usual_step(time_ms) * (spec.stamps == "end"), Clock())
    if spec.step:
        step_ms = to_ms(spec.step)
    elif re.search(r"\bday\b", words(table.names[column])) and len(values) >= 24 and 86_400 % len(values) == 0:
        step_ms = 86_400 // len(values) * SECOND_MS
        findings.note(f'"{table.names[column]}" has no stamps and is read as one day, at {duration_text(step_ms)}')
    else:
        raise refuse(
            "step",
            f"no stamps were found among the columns of {table.name} ({listing(table.names)}); "
            'give the time between its values, such as "2s"',
        )
    if step_ms * len(values) > 36_500 * DAY_MS:
        raise refuse("step", f"at this step, the {len(values):,} values of {table.name} last more than 100 years")
    return Timeline(np.arange(len(values), dtype=np.int64) * step_ms, Clock())


def _in_order(
    timeline: Timeline, columns: dict[str, Column], kind: str, table: Table, used: set[int], findings: Findings
) -> tuple[IntArray, dict[str, Column]]:
    """Sort the rows, and merge those that share a stamp."""
    time_ms, text = timeline.time_ms, utc_text if timeline.clock.known else wall_text

    def taken(rows: IntArray | BoolArray | slice) -> tuple[IntArray, dict[str, Column]]:
        return time_ms[rows], {key: replace(column, values=column.values[rows]) for key, column in columns.items()}

    if (time_ms == NO_TIME).any():
        time_ms, columns = taken(time_ms != NO_TIME)
    if time_ms[0] > time_ms[-1]:
        time_ms, columns = taken(slice(None, None, -1))
    if (time_ms[1:] < time_ms[:-1]).any():
        findings.note(f"the rows of {table.name} are not in the order of time, and were sorted")
        time_ms, columns = taken(np.argsort(time_ms, kind="stable"))
    repeats = np.append(False, time_ms[1:] == time_ms[:-1])
    if not repeats.any():
        return time_ms, columns
    rows = np.flatnonzero(repeats | np.append(repeats[1:], False))
    heads = np.flatnonzero(~repeats[rows])
    shared = columns[kind].values[rows]
    low, high = np.fmin.reduceat(shared, heads), np.fmax.reduceat(shared, heads)
    conflicts = np.flatnonzero(low < high)
    if len(conflicts):
        at = conflicts[0]
        found = (
            f"{table.name} has different values for the same time at {counted(len(conflicts), 'stamp')}, "
            f"first {low[at]:g} and {high[at]:g} at {text(time_ms[rows[heads[at]]])}"
        )
        if kind == "price" or len(conflicts) * _ROWS_PER_CONFLICT > len(time_ms):
            raise _repeated(found, table, used, time_ms[rows[heads[conflicts]]])
        findings.note(f"{found}; their mean is used")
    elif (np.add.reduceat(~np.isnan(shared), heads, dtype=int) > 1).any():
        findings.note(f"left out {counted(int(repeats.sum()), 'row')} of {table.name} that repeat another")
    for column in columns.values():
        shared = column.values[rows]
        counts = np.add.reduceat(~np.isnan(shared), heads, dtype=int)
        column.values[rows[heads]] = np.add.reduceat(np.nan_to_num(shared), heads) / np.where(counts, counts, np.nan)
    return taken(~repeats)


def _repeated(found: str, table: Table, used: set[int], when_ms: IntArray) -> Exception:
    if ((when_ms // DAY_MS % 7 == 3) & (when_ms % DAY_MS < DAY_MS // 6)).all():  # early on a Sunday
        return refuse("timezone", f'{found}; if that is a clock change, give the zone, such as "Europe/Berlin"')
    stacks = [
        f"{name}={value}"
        for i, (name, cells) in enumerate(zip(table.names, table.sample, strict=True))
        if i not in used and table.kinds[i] != STAMP
        for distinct in [dict.fromkeys(cells)]
        if 1 < len(distinct) <= min(50, len(cells) // 2) or (len(distinct) == 1 and table.kinds[i] != NUMBER)
        for value in distinct
        if value
    ]
    if stacks:
        return refuse("select", f"{found}; if it stacks several series, say which rows to read: {listing(stacks)}")
    return refuse("time_column", f'{found}; if a part of the stamp is in another column, name both as in "Date+Hour"')
