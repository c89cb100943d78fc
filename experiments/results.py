"""A run's results, read from its folder."""

import os
import tomllib
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridflock.engine.errors import InputError, suggest
from gridflock.engine.parameters import epoch_ms, parse_duration, parse_instant, to_ms
from gridflock.experiments import folder as files


def offset_ms(when: object, start_ms: int) -> int:
    """How far into a run an offset ("90min") or an instant lies."""
    try:
        return to_ms(parse_duration(when))
    except ValueError:
        try:
            return epoch_ms(parse_instant(when)) - start_ms
        except ValueError:
            examples = "an offset such as 90min, or an instant with its offset from UTC such as 2024-08-26T05:00:00Z"
            raise InputError(f"expected {examples}; found {when!s}") from None


def _frame(name: str, meaning: str) -> "cached_property[pd.DataFrame]":
    def read(self: "Results") -> pd.DataFrame:
        return self.table(name)

    read.__doc__ = meaning
    return cached_property(read)


class Results:
    """`summary` is summary.json; each table is a DataFrame, read when it is first used."""

    timeseries = _frame("timeseries", "Frequency, reserves and each fleet's power.")
    network = _frame("network", "Each power flow of each grid agent.")
    comfort = _frame("comfort", "Each fleet's switchings, breaches, state of charge and temperature.")
    devices = _frame("devices", "The devices of the households in `output.sample`.")
    figures = _frame("figures", "What devices and strategies record of their own.")
    delivery = _frame("delivery", "Each period's reserve, and how much of what was asked was missing.")
    bills = _frame("bills", "Each household's bill under every tariff.")
    homes = _frame("homes", "What devices and strategies report of each household at the end of the run.")
    trades = _frame("trades", "Every bid and its outcome.")
    ledger = _frame("ledger", "Every payment.")
    settlement = _frame("settlement", "Each period's prices, and each aggregator's energy.")
    messages = _frame("messages", "Messages and bytes sent, lost and late, per link level and kind.")
    log = _frame("log", "Changes of state, activations and warnings.")

    def __init__(self, folder: Path, summary: dict[str, Any]) -> None:
        self.folder = folder
        self.summary = summary
        self._keep: object = None  # a temporary folder lasts while this refers to it

    def __repr__(self) -> str:
        state = f"digest {self.digest[:12]}" if self.summary["complete"] else "unfinished"
        return f"<Results in {self.folder}: {self.summary['households']:,} households, {state}>"

    @property
    def digest(self) -> str:
        """A hash of all simulated results."""
        return self.summary["digest"]

    @property
    def metrics(self) -> dict[str, float]:
        """Key figures by name."""
        return self.summary["metrics"]

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The tables of the scenario, with every default filled in."""
        try:
            return tomllib.loads((self.folder / files.SCENARIO).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.folder / files.SCENARIO} cannot be read: {error}") from error

    @cached_property
    def withheld(self) -> pd.DataFrame:
        """Each step of a bid and each activation under `[network.caps]`, with its MWh and its cost added."""
        from gridflock.experiments.withheld import withheld

        return withheld(self)

    def table(self, name: str, columns: Sequence[str] | None = None, filters: Any = None) -> pd.DataFrame:
        """Read some columns or rows of a table, with pyarrow's `filters`. Of an unfinished run, what is on disk."""
        if name not in files.TABLES:
            raise InputError(f"there is no table {name!r}; {suggest(name, files.TABLES)}")
        paths = [self.folder / f"{name}.parquet"] if self.summary["complete"] else files.part_files(self.folder, name)
        try:
            parts = [pq.read_table(path, columns=columns, filters=filters, partitioning=None) for path in paths]
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"the {name} table in {self.folder} cannot be read: {error}") from error
        return pa.concat_tables(parts).to_pandas() if parts else pd.DataFrame(columns=columns)

    def _require_complete(self) -> None:
        if not self.summary["complete"]:
            raise InputError(f"the run in {self.folder} is unfinished; finish it with `gridflock resume`")

    def snapshot(self, at: str | datetime | timedelta, copy: int = 0) -> Any:
        """The last power flow up to an offset or instant, as a pandapower network with our results."""
        from gridflock.experiments.moments import network_at

        self._require_complete()
        return network_at(self, at, copy)

    def write_report(self) -> Path:
        """Write report.html in the folder, and return its path."""
        from gridflock.experiments.report.page import render

        self._require_complete()
        files.write_text(self.folder / files.REPORT, render(self))
        return self.folder / files.REPORT


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the folder of a run."""
    path = Path(folder).absolute()
    return Results(path, files.read_summary(path))
