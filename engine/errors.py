"""Errors that a user can mend."""

import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True, slots=True)
class Problem:
    """One thing that is wrong, and the key, option or file that it belongs to."""

    key: str
    message: str

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class InputError(ValueError):
    """Bad input. Carries every problem that was found; the command line exits with status 2."""

    def __init__(self, problems: str | Iterable[Problem]) -> None:
        self.problems = (Problem("", problems),) if isinstance(problems, str) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))

    def under(self, key: str) -> list[Problem]:
        """The same problems, with their keys placed below `key`."""
        return [Problem(f"{key}.{p.key}" if p.key else key, p.message) for p in self.problems]


class RunError(RuntimeError):
    """A run could not go on, for a reason that the message explains; the command line exits with status 1."""


class HostLost(RunError):
    """A host in another process died or stopped answering. The run can go back to a checkpoint."""


def blame(error: Exception, what: str) -> RunError:
    """Say what failed and why, with the lines of a user's own code that led there, or else with ours."""
    walked = list(traceback.walk_tb(error.__traceback__))
    theirs = [step for step in walked if not step[0].f_globals.get("__name__", "").startswith("gridflock.")]
    where = "".join(traceback.StackSummary.extract(iter(theirs or walked)).format()).rstrip()
    return RunError(f"{what}: {type(error).__name__}: {error}\n{where}")


def suggest(word: str, valid: Iterable[str]) -> str:
    """Point to the nearest valid word, or list them all when none is near."""
    options = sorted(valid)
    near = get_close_matches(word, options, n=1, cutoff=0.55)
    return f"did you mean {near[0]!r}?" if near else f"valid are: {', '.join(options) or 'none'}"
