"""A measured household's consumption as a pool of whole days, by the minute of its own clock."""

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.experiments.inputs.findings import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    Findings,
    counted,
    duration_text,
    refuse,
    wall_text,
)
from gridflock.experiments.inputs.intervals import Intervals
from gridflock.experiments.inputs.timeline import Clock

_MINUTES = 1440
_COARSEST_MS = 6 * HOUR_MS


def whole_days(power: Intervals, clock: Clock, longest_gap_ms: int, name: str, findings: Findings) -> FloatArray:
    """kW for each minute of every day that has 24 hours and no long gap."""
    if power.step_ms > _COARSEST_MS:
        raise refuse("path", f"{name} has a value every {duration_text(power.step_ms)}, which gives a day no shape")
    begins, ends = power.gaps()
    long = ends - begins > longest_gap_ms
    days: list[FloatArray] = [np.zeros((0, _MINUTES))]
    for start_ms, end_ms in zip([power.start_ms, *ends[long]], [*begins[long], power.end_ms], strict=True):
        # A logger's first stamp may come a little after midnight, and its last a little before.
        slack_ms = min(power.step_ms, MINUTE_MS) - 1
        first, last = -((slack_ms - start_ms) // MINUTE_MS), (end_ms + slack_ms) // MINUTE_MS
        if last - first >= _MINUTES:
            kw = (
                power.around(start_ms, end_ms - 1)
                .means(first * MINUTE_MS, MINUTE_MS, last - first, longest_gap_ms)
                .values
            )
            wall = clock.wall(np.arange(first, last) * MINUTE_MS) // MINUTE_MS
            midnights = np.flatnonzero(wall[: len(wall) - _MINUTES + 1] % _MINUTES == 0)
            days += [
                kw[None, at : at + _MINUTES] for at in midnights if wall[at + _MINUTES - 1] - wall[at] == _MINUTES - 1
            ]
    pool = np.concatenate(days)
    wall_ms = clock.wall(np.array([power.start_ms, power.end_ms]))
    if not len(pool):
        raise refuse(
            "max_gap" if long.any() else "path",
            f"{name} runs from {wall_text(wall_ms[0])} to {wall_text(wall_ms[1])}, and has no day from midnight to "
            f"midnight without a gap of more than {duration_text(longest_gap_ms)}; at least one is needed",
        )
    touched = -(-wall_ms[1] // DAY_MS) - wall_ms[0] // DAY_MS
    left = f"; left out {touched - len(pool):,} that are incomplete or change the clock" if touched > len(pool) else ""
    findings.note(
        f"households replay {counted(len(pool), 'whole day')} of {name}, of {pool.mean():.3g} kW on average{left}"
    )
    if not long.all():
        findings.note(
            f"filled {counted(int((~long).sum()), 'gap')} in {name} by a straight line; "
            f"the longest is {duration_text((ends - begins)[~long].max())}"
        )
    return pool
