"""Tables with a day to each column, or to each row, unfolded into one value to a row."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from gridflock.experiments.inputs.dates import temporal
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.tables import NUMBER, STAMP, Batch, Table, sample_of

_NUMBERED = re.compile(r"(?:h|he|hr|hour|hour ending|stunde|period|sp|q|hh)?[ _]?(\d{1,3})[ab]?", re.IGNORECASE)


def unfold(table: Table) -> Table:
    """The table in long form, or itself if its headings are neither dates nor times of day."""
    kinds = [temporal(name) for name in table.names]
    days, clocks = ([i for i, kind in enumerate(kinds) if kind == wanted] for wanted in ("date", "clock"))
    numbered = {i: found[1] for i, name in enumerate(table.names) if (found := _NUMBERED.fullmatch(name))}
    others = [i for i in range(len(kinds)) if not kinds[i] and i not in numbered]
    stamped = [i for i in others if table.kinds[i] == STAMP]
    if days and others and (keys := stamped or [i for i in others if table.kinds[i] == NUMBER]):
        labels = {i: table.names[i] for i in days}
        return _unfolded(table, labels, keys[:1], "date", by_column=True)
    if stamped and len(clocks) >= 6:
        return _unfolded(table, {i: table.names[i] for i in clocks}, others, "time", by_column=False)
    daily = stamped and all(re.fullmatch(r"[^:]*([ T]00:00(:00)?)?", cell) for cell in table.sample[stamped[0]])
    if daily and len(numbered) in (24, 25, 48, 50, 96, 100):
        title = "hour" if len(numbered) <= 25 else "period"
        return _unfolded(table, numbered, others, title, by_column=False)
    return table


def _unfolded(table: Table, labels: dict[int, str], keys: list[int], title: str, by_column: bool) -> Table:
    def fold(columns: dict[int, pa.Array]) -> tuple[list[pa.Array], np.ndarray]:
        height = len(columns[keys[0]])
        order = np.arange(height * len(labels))
        order = order if by_column else order.reshape(len(labels), height).T.ravel()
        label, row = np.divmod(order, max(height, 1))
        values = pa.concat_arrays([columns[i].cast(pa.string()) for i in labels]).take(order)
        return [*(columns[i].take(row) for i in keys), strings(list(labels.values())).take(label), values], row

    def read(wanted: list[int]) -> Iterator[Batch]:
        batches = list(table.read([*keys, *labels]))
        columns, row = fold({i: pa.concat_arrays([part.columns[i] for part in batches]) for i in [*keys, *labels]})
        lines = np.concatenate([part.lines for part in batches])
        yield Batch({i: columns[i] for i in wanted}, lines[row], batches[0].source)

    columns, _ = fold({i: strings(table.sample[i][:100]) for i in [*keys, *labels]})
    names = [*(table.names[i] for i in keys), title, "value"]
    sample = [sample_of(cells) for cells in columns]
    return replace(table, names=names, sample=sample, read=read, units={}, roles={"value": len(names) - 1})
