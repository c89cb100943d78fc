"""Frequency for studies to replay: a made-up one, or a stretch of the user's own record.

replay = frequency(study, "5h")
study.run("label", {**replay.tables(step="1s"), "households": ..., "fleets": ...})
"""

import math
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import DAY_MS, MINUTE_MS, to_datetime
from gridflock.engine.errors import InputError
from gridflock.engine.parameters import epoch_ms, format_duration, parse_duration, parse_instant, to_ms
from gridflock.engine.series import Series
from gridflock.engine.streams import Stream
from gridflock.experiments import validation
from gridflock.experiments.inputs import quantities
from gridflock.experiments.inputs.findings import Findings, duration_text
from gridflock.experiments.inputs.load import check_options
from gridflock.experiments.inputs.measurements import read_series
from gridflock.experiments.inputs.placing import Span, _lead_ms, place
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.study import Study
from gridflock.grid.frequency import NOMINAL_HZ

START = "2024-01-17T00:00:00Z"  # of every run on a replay
_START_MS = epoch_ms(parse_instant(START))
_SEARCHED_MS = 31 * DAY_MS  # how much of a record is searched for its lowest frequency


@dataclass(frozen=True, eq=False)
class Replay:
    """A frequency that has been written to the study's folder, and begins at `START`."""

    table: dict[str, Any]  # for inputs.frequency
    deviation_hz: FloatArray
    step_ms: int
    own: bool = False  # whether it is the user's

    @property
    def duration(self) -> str:
        return duration_text(len(self.deviation_hz) * self.step_ms)

    def tables(self, step: str = "1s", duration: str | None = None) -> dict[str, Any]:
        """The [time] and [inputs] of a scenario that replays it: all of it, or `duration` if that is shorter."""
        length = min(parse_duration(one) for one in (self.duration, duration or self.duration))
        time = {"start": START, "duration": format_duration(length), "step": step}
        return {"time": time, "inputs": {"frequency": self.table}}


def wandering_hz(
    stream: Stream, count: int, step_s: float = 1.0, deviation_hz: float = 0.018, time_s: float = 200.0
) -> FloatArray:
    """An Ornstein-Uhlenbeck deviation from zero, with its standard deviation and correlation time; sampled exactly.

    The default lies outside ±10 mHz for 58 % of the time, as the Swiss records of Vrettos (2016, chapter 5) do.
    """
    memory = math.exp(-step_s / time_s)
    return lfilter([deviation_hz * math.sqrt(1 - memory**2)], [1, -memory], stream.normal(np.arange(count)))


def written(study: Study, label: str, deviation_hz: FloatArray, step: str = "1s", own: bool = False) -> Replay:
    """Write a deviation as inputs/LABEL.csv."""
    hz = np.round(NOMINAL_HZ + deviation_hz, 6)
    table = study.record(label, "frequency_hz", hz, START, step) | {"unit": "Hz"}
    return Replay(table, hz - NOMINAL_HZ, to_ms(parse_duration(step)), own)


def made_up(study: Study, duration: str, label: str = "wandering") -> Replay:
    """`wandering_hz` by the second with its mean taken out, from the study's seed and the label."""
    deviation_hz = wandering_hz(Stream(study.seed).of(label), to_ms(parse_duration(duration)) // 1000)
    return written(study, label, deviation_hz - deviation_hz.mean())


def _stretch(spec: InputFile, longest_ms: int, shortest_ms: int, lead_ms: int | None) -> tuple[Series, int, list[str]]:
    """The record from the beginning of the stretch, the stretch's length, and what the reader has to say."""
    check_options("frequency", spec)
    dated = not isinstance(spec.start, timedelta)  # a stretch is moved to `START`, so its own clock matters only then
    read = read_series("frequency", spec, findings := Findings(), needs_zone=dated)
    data = quantities.deviation_hz(read, findings)

    def span(length_ms: int) -> Span:
        start, end = to_datetime(_START_MS), to_datetime(_START_MS + length_ms)
        return Span(start, end, start, end, "UTC")

    first_ms = _START_MS + _lead_ms(read, spec, span(shortest_ms), findings)
    length_ms = max(min(longest_ms, (data.end_ms - first_ms) // MINUTE_MS * MINUTE_MS), shortest_ms)
    if lead_ms is not None and data.start_ms <= first_ms < data.end_ms - length_ms:
        searched = data.around(first_ms, first_ms + _SEARCHED_MS)
        lowest_ms = int(searched.time_ms[np.argmin(searched.values)])
        first_ms = min(max(lowest_ms - lead_ms, first_ms), data.end_ms - length_ms)
        spec = spec.model_copy(update={"start": timedelta(milliseconds=first_ms - int(read.time_ms[0]))})
    return place(data, read, "frequency", spec, span(length_ms), findings), length_ms, findings.notes


def own_record(study: Study, longest: str, shortest: str = "1min", before_lowest: str | None = None) -> Replay | None:
    """The user's record from its `start`, for `longest` or for the whole minutes that it has; None without one.

    One that is shorter than `shortest` is refused. With `before_lowest`, the stretch begins that long before the
    lowest frequency of the first 31 days, or as near to that as the record allows. The study gains a note on it.
    """
    if (table := study.own("frequency")) is None:
        return None
    spec = validation.validate(InputFile, table, checked := validation.Findings(), "inputs.frequency")
    if spec is None or checked.problems:
        raise InputError(checked.problems)
    longest_ms, shortest_ms = (to_ms(parse_duration(one)) for one in (longest, shortest))
    lead_ms = None if before_lowest is None else to_ms(parse_duration(before_lowest))
    try:
        series, length_ms, notes = _stretch(spec, longest_ms, min(shortest_ms, longest_ms), lead_ms)
    except InputError as error:
        raise InputError(error.under("inputs.frequency")) from None
    step_ms = series.step_ms if 1000 % series.step_ms == 0 else 1000
    deviation_hz = series.means(_START_MS, step_ms, length_ms // step_ms)
    replay = written(study, "own", deviation_hz, f"{step_ms}ms", own=True)
    study.note(
        f"The frequency is {replay.duration} of {Path(spec.path).name}, with a mean deviation of "
        f"{1000 * deviation_hz.mean():+.1f} mHz and extremes of {1000 * deviation_hz.min():+.0f} and "
        f"{1000 * deviation_hz.max():+.0f} mHz{''.join(f'; {note}' for note in notes)}."
    )
    return replay


def frequency(study: Study, duration: str, shortest: str = "1min") -> Replay:
    """The user's record, for this long at most; without one, a made-up frequency."""
    return own_record(study, duration, shortest) or made_up(study, duration)
