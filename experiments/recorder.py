"""Turns what the agents recorded into tables, streams them to disk in parts, and joins the parts at the end."""

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridflock.agents import tso, vpp
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Clock
from gridflock.engine.errors import RunError
from gridflock.engine.records import Records, Row
from gridflock.experiments.assembly import TSO, VPP
from gridflock.experiments.folder import PARTS, TABLES, part_files, writing
from gridflock.grid.frequency import NOMINAL_HZ

_TIME = pa.timestamp("ms", tz="UTC")
_TYPES = {
    "f": pa.float64(),
    "i": pa.int64(),
    "s": pa.string(),
    "b": pa.bool_(),
    "t": _TIME,
    "l": pa.list_(pa.float64()),
}
_COLUMNS = {
    "network": "grid_agent:s copy:i vm_min_pu vm_max_pu loading_max_percent losses_kw import_kw converged:b",
    "buses": "grid_agent:s copy:i p_kw:l q_kvar:l vm_pu:l va_degree:l loading_percent:l open_lines:l",
    "comfort": "fleet:s devices:i switchings:i breaches:i charge temperature_c capacity_kwh stored_kwh up_kw down_kw",
    "devices": "household:i fleet:s power_w temperature_c",
    "figures": "fleet:s name:s value",
    "trades": "placed:t market:s direction:s bidder:s fleet:s price_eur mw accepted_mw energy_mwh cleared_eur "
    "outcome:s",
    "delivery": "fleet:s product:s reserve_mw asked_mwh missing_mwh",
    "ledger": "payer:s payee:s item:s eur mwh",
    "settlement": "aggregator:s spot_eur_mwh up_eur_mwh down_eur_mwh direction:i imbalance_eur_mwh day_ahead_mwh "
    "intraday_mwh sold_mwh metered_mwh short_mwh",
    "bills": "aggregator:s household:i imported_kwh exported_kwh flat_eur time_of_use_eur spot_eur rewards_eur due_eur",
    "homes": "fleet:s name:s household:i value",
    "withheld": "aggregator:s fleet:s market:s direction:s price_eur wanted_mw granted_mw grid_agent:s copy:i "
    "over_limits:b",
    "log": "agent:s kind:s text:s",
}
_MESSAGES = pa.schema(
    [("level", pa.string()), ("kind", pa.string()), *((n, pa.int64()) for n in ("messages", "bytes", "lost", "late"))]
)
_ROW_GROUP_BYTES = 16 * 2**20


def _schema(columns: str) -> pa.Schema:
    named = [column.partition(":") for column in columns.split()]
    return pa.schema([("time", _TIME), *((name, _TYPES[kind or "f"]) for name, _, kind in named)])


def _array(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    if not pa.types.is_list(kind):
        return pa.array(values, kind)
    offsets = np.cumsum([0, *map(len, values)]) // 8  # each value is the bytes of some floats
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), np.frombuffer(b"".join(values)))


def _table(rows: Sequence[Row], schema: pa.Schema) -> pa.Table:
    columns = zip(*rows, strict=True) if rows else [()] * len(schema)
    return pa.table([_array(column, field.type) for column, field in zip(columns, schema, strict=True)], schema=schema)


def _over_blocks(rows: Sequence[Row]) -> list[Row]:
    """Add up the comfort that the blocks counted, in their fixed order, and turn two of the sums into means."""
    totals: dict[Row, Any] = {}
    for time_ms, fleet, *counts in rows:
        before = totals.get((time_ms, fleet))
        totals[time_ms, fleet] = [a + b for a, b in zip(before, counts, strict=True)] if before else counts
    return [(*key, *t[:3], t[3] / t[0], t[4] / t[0], *t[5:]) for key, t in sorted(totals.items())]


def _figures(rows: Sequence[tuple[int, str, Row]]) -> list[Row]:
    """A VPP's figures as they are; those of the meters are each block's part of a sum."""
    sums: dict[Row, float] = {}
    for k, (tick, address, (*key, value)) in enumerate(rows):
        place = (tick, k if address.startswith(VPP) else -1, *key)
        sums[place] = sums.get(place, 0.0) + value
    return [(*place[2:], value) for place, value in sums.items()]


def _by_household(rows: Sequence[Row], schema: pa.Schema) -> pa.Table:
    """Each row holds what a block's households share, and from their numbers on the bytes of a column each."""
    blocks, at = [], schema.get_field_index("household")
    for row in rows:
        numbers = np.frombuffer(row[at], np.int64)
        shared = [pa.repeat(pa.scalar(row[k], schema[k].type), len(numbers)) for k in range(at)]
        blocks.append(pa.table([*shared, numbers, *map(np.frombuffer, row[at + 1 :])], schema=schema))
    return pa.concat_tables(blocks)


def _over_rows(name: str, values: FloatArray, starts: IntArray) -> FloatArray:
    """A column's steps as rows: the extremes or the root mean squares where its name says so, and else the means."""
    if name.endswith("_min_hz"):
        return np.minimum.reduceat(values, starts)
    if name.endswith(("_max_hz", "_max_kw", "_state")):
        return np.maximum.reduceat(values, starts)
    power = 2 if name.endswith(("_rms_mhz", ".rmse_kw")) else 1
    return (np.add.reduceat(values**power, starts) / np.diff(starts, append=len(values))) ** (1 / power)


def _feed(digest: Any, column: pa.Array) -> None:
    """Hash a column's values in a way that does not depend on where the table was cut into parts."""
    if pa.types.is_string(column.type):
        digest.update("".join(f"{text}\0" for text in column.to_pylist()).encode())
        return
    values = (column.flatten() if pa.types.is_list(column.type) else column).to_numpy(zero_copy_only=False)
    digest.update((np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values).tobytes())


class Recorder:
    """Each row of the time series stands for `row_ticks` steps."""

    def __init__(self, folder: Path, clock: Clock, fleets: Sequence[str], row_ticks: int) -> None:
        self.folder, self.clock, self.row_ticks = folder, clock, row_ticks
        per_fleet = [f"{fleet}.{column}" for fleet in fleets for column in tso.FLEET_TRACE]
        self.columns = [*tso.SYSTEM_TRACE, *per_fleet, *vpp.TRACE]
        self._fleets = fleets
        names = self._with_derived(np.zeros((0, len(self.columns))))
        self.schemas = {table: _schema(columns) for table, columns in _COLUMNS.items()} | {"messages": _MESSAGES}
        self.schemas["timeseries"] = pa.schema([("time", _TIME), *((name, pa.float64()) for name in names)])
        self.latest: dict[str, float] = {}
        self.rewind({"tick": 0, "parts": {}, "traffic": []})

    def mark(self) -> dict[str, Any]:
        """Where the recorder stands after a flush, for a checkpoint."""
        traffic = [[*key, *totals] for key, totals in sorted(self._counts.traffic.items())]
        return {"tick": self._tick, "parts": dict(self._parts), "traffic": traffic}

    def damaged_part(self, mark: dict[str, Any]) -> str | None:
        """A part that the mark counts on and that is no longer as it was written."""
        for name, checksum in mark["parts"].items():
            path = self.folder / PARTS / name
            if not path.is_file() or zlib.crc32(path.read_bytes()) != checksum:
                return f"{PARTS}/{name}"
        return None

    def rewind(self, mark: dict[str, Any]) -> None:
        """Go back to a mark. `drop_later_parts` removes what was written after it."""
        self._tick, self._parts = mark["tick"], dict(mark["parts"])
        self._traces: list[FloatArray] = []
        self._rows: dict[str, list[Row]] = {}
        self._counts = Records()
        for row in mark["traffic"]:
            self._counts.count(*row)

    def drop_later_parts(self) -> None:
        """Remove the parts that the recorder does not know, so that no row is doubled."""
        for table in TABLES:
            for path in part_files(self.folder, table):
                if path.name not in self._parts:
                    path.unlink()

    def add(self, records: Records) -> None:
        """Take what the hosts collected."""
        if TSO in records.traces:
            states = np.max([trace for agent, trace in records.traces.items() if agent.startswith(VPP)], axis=0)
            self._traces.append(np.hstack([np.array(records.traces[TSO], dtype=float), states]))
            self.latest = dict(zip(self.columns, self._traces[-1][-1].tolist(), strict=True))
        for table, rows in records.rows.items():
            self._rows.setdefault(table, []).extend(_figures(rows) if table == "figures" else (r for *_, r in rows))
        for key, totals in records.traffic.items():
            self._counts.count(*key, *totals)

    def _with_derived(self, trace: FloatArray) -> dict[str, FloatArray]:
        """The agents' columns, and those that keep the metrics independent of the length of a row."""
        columns = dict(zip(self.columns, np.ascontiguousarray(trace.T), strict=True))
        columns["frequency_1_rms_mhz"] = 1000 * np.abs(columns["frequency_1_hz"] - NOMINAL_HZ)
        columns["load_max_kw"] = columns["load_kw"]
        for state in (vpp.EMERGENCY, vpp.RESTORATION):
            columns[f"vpp_{vpp.STATES[state]}_share"] = (columns["vpp_state"] == state).astype(float)
        for fleet in self._fleets:
            error_kw = np.abs(columns[f"{fleet}.power_kw"] - columns[f"{fleet}.target_kw"])
            columns[f"{fleet}.error_kw"] = columns[f"{fleet}.rmse_kw"] = error_kw
        return columns

    def _timeseries(self, trace: FloatArray) -> pa.Table:
        starts, columns = np.arange(0, len(trace), self.row_ticks), self._with_derived(trace)
        if self.row_ticks > 1:
            columns = {name: _over_rows(name, values, starts) for name, values in columns.items()}
        times_ms = self.clock.start_ms + (self._tick + starts) * self.clock.step_ms
        return pa.table([pa.array(times_ms, _TIME), *columns.values()], schema=self.schemas["timeseries"])

    def flush(self) -> None:
        """Write a part of each table that has new rows. Call it only between rows of the time series."""
        rows, tables = self._rows, dict[str, pa.Table]()
        if "comfort" in rows:
            rows["comfort"] = _over_blocks(rows["comfort"])
        for name in ("bills", "homes"):
            if name in rows:
                tables[name] = _by_household(rows.pop(name), self.schemas[name])
        if self._traces:
            trace = np.vstack(self._traces)
            tables["timeseries"] = self._timeseries(trace)
            self._tick += len(trace)
        for name, table in (tables | {name: _table(rows[name], self.schemas[name]) for name in rows}).items():
            buffer = pa.BufferOutputStream()
            pq.write_table(table, buffer, compression="none", use_dictionary=False, write_statistics=False)
            data, path = buffer.getvalue(), self.folder / PARTS / f"{name}-{self._tick:012}.parquet"
            with writing(path, durable=False) as file:  # after a power cut, the checksum tells
                file.write(data)
            self._parts[path.name] = zlib.crc32(data)
        self._traces, self._rows = [], {}

    def _row_groups(self, name: str) -> Iterator[pa.Table]:
        if name == "messages":
            yield _table(self.mark()["traffic"], _MESSAGES)
            return
        held = [self.schemas[name].empty_table()]
        for part in sorted(part for part in self._parts if part.startswith(f"{name}-")):
            if self.damaged_part({"parts": {part: self._parts[part]}}):
                raise RunError(f"{self.folder / PARTS / part} was changed or removed during the run")
            held.append(pq.ParquetFile(self.folder / PARTS / part).read(use_threads=False).cast(self.schemas[name]))
            if sum(table.nbytes for table in held) > _ROW_GROUP_BYTES:
                yield pa.concat_tables(held)
                held = held[:1]
        yield pa.concat_tables(held)

    def finish(self) -> str:
        """Join the parts into one file per table, and return the digest of every value in them."""
        whole = hashlib.sha256()
        for name in TABLES:
            schema = self.schemas[name]
            digests = [hashlib.sha256(f"{name}/{field.name}\0".encode()) for field in schema]
            with (
                writing(self.folder / f"{name}.parquet") as file,
                pq.ParquetWriter(file, schema, compression="zstd") as writer,
            ):
                for table in filter(len, self._row_groups(name)):
                    writer.write_table(table)
                    for digest, column in zip(digests, table.columns, strict=True):
                        _feed(digest, column.combine_chunks())
            whole.update(b"".join(digest.digest() for digest in digests))
        return whole.hexdigest()
