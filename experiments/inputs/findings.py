"""What reading a file has to tell: notes on what was assumed or mended, and problems that only the user can settle."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from gridflock.engine.errors import InputError, Problem
from gridflock.engine.parameters import format_duration

SECOND_MS = 1000
MINUTE_MS = 60_000
HOUR_MS = 3_600_000
DAY_MS = 86_400_000


@dataclass
class Findings:
    """Collects notes, and problems so that they can be reported together."""

    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def ask(self, key: str, message: str) -> None:
        """Record a problem, unless its option has one already."""
        if all(problem.key != key for problem in self.problems):
            self.problems.append(Problem(key, message))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the problems of the enclosed step, and go on."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.ask(problem.key, problem.message)

    def settle(self) -> None:
        """Raise all the problems found so far."""
        if self.problems:
            raise InputError(self.problems)


def refuse(key: str, message: str) -> InputError:
    return InputError([Problem(key, message)])


def listing(names: Iterable[object], most: int = 30) -> str:
    quoted = [f'"{name}"' for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def instant(time_ms: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=int(time_ms))


def utc_text(time_ms: int) -> str:
    """An instant as a scenario would write it."""
    return wall_text(time_ms) + "Z"


def wall_text(time_ms: int) -> str:
    return instant(time_ms).replace(tzinfo=None).isoformat(timespec="milliseconds" if time_ms % 1000 else "seconds")


def duration_text(length_ms: int) -> str:
    return format_duration(timedelta(milliseconds=int(length_ms)))
