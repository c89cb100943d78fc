"""What agents record for the results, held on their host until the driver collects it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

Row = tuple[Any, ...]


@dataclass
class Records:
    """Everything recorded since the last collection."""

    rows: dict[str, list[tuple[int, str, Row]]] = field(default_factory=dict)  # table: (tick, address, row)
    traces: dict[str, list[tuple[float, ...]]] = field(default_factory=dict)  # address: a row a tick
    traffic: dict[tuple[str, str], list[int]] = field(default_factory=dict)  # (level, kind): sent, bytes, lost, late

    def count(self, level: str, kind: str, sent: int, size_bytes: int, lost: int, late: int) -> None:
        """Add to the traffic of one kind of message on one level of links."""
        totals = self.traffic.setdefault((level, kind), [0, 0, 0, 0])
        totals[0] += sent
        totals[1] += size_bytes
        totals[2] += lost
        totals[3] += late

    @classmethod
    def join(cls, parts: Iterable["Records"]) -> "Records":
        """Join the hosts' records in an order that does not depend on which host held which agent."""
        joined = cls()
        for part in parts:
            joined.traces.update(part.traces)
            for table, rows in part.rows.items():
                joined.rows.setdefault(table, []).extend(rows)
            for (level, kind), totals in part.traffic.items():
                joined.count(level, kind, *totals)
        for rows in joined.rows.values():
            rows.sort(key=itemgetter(0, 1))
        return joined
