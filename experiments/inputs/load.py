"""What a run takes from each key of [inputs]."""

from dataclasses import dataclass, field

import numpy as np

from gridflock.agents.surroundings import HISTORY_STEP_MS
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import DAY_MS
from gridflock.engine.errors import InputError, Problem
from gridflock.engine.parameters import epoch_ms
from gridflock.engine.series import Series
from gridflock.experiments.inputs import quantities
from gridflock.experiments.inputs.charging import Sessions, read_sessions
from gridflock.experiments.inputs.days import whole_days
from gridflock.experiments.inputs.findings import Findings
from gridflock.experiments.inputs.measurements import read_series
from gridflock.experiments.inputs.placing import Span, max_gap_ms, place
from gridflock.experiments.inputs.spec import PROFILES, InputFile
from gridflock.experiments.inputs.timeline import Clock
from gridflock.experiments.inputs.unpacking import file_sha256

__all__ = ["Loaded", "Sessions", "Span", "check_options", "load_input"]

CAPACITY_PRICES = ("reserve_price", "fcr_price", "fcr_n_price", "fcr_d_price", "afrr_price")
KINDS = {
    "frequency": "frequency",
    "frequency_history": "frequency",
    "regulation": "regulation",
    "regulation_history": "regulation",
    "day_ahead_price": "price",
    "intraday_price": "price",
    "balancing_price": "price",
    **dict.fromkeys(CAPACITY_PRICES, "price"),
    **dict.fromkeys(PROFILES, "profile"),
    "weather": "weather",
    "base_load": "load",
    "ev_sessions": "ev",
}
_LONGEST_HISTORY_MS = 366 * DAY_MS
_REPLAYED = ("frequency", "regulation", "profile", "price", "weather")
_ONLY_FOR = {
    "start": _REPLAYED,
    "stamps": (*_REPLAYED, "load"),
    "step": (*_REPLAYED, "load"),
    "max_gap": (*_REPLAYED, "load"),
    "invert": ("regulation", "profile", "load"),
    "full_scale": ("regulation", "profile"),
    "cumulative": ("load",),
    "exchange_rate": ("price",),
    "irradiance_column": ("weather",),
    "irradiance_unit": ("weather",),
    "departure_column": ("ev",),
}


@dataclass(frozen=True, eq=False)
class Loaded:
    """One input, ready for a run. `notes` tell the user what was assumed or mended."""

    sha256: str
    notes: tuple[str, ...]
    series: dict[str, Series] = field(default_factory=dict)
    days: FloatArray | None = None  # kW, by day and local minute
    sessions: Sessions | None = None


def check_options(kind: str, spec: InputFile) -> None:
    """Refuse the options that would have no effect on this kind of file."""
    problems = [
        Problem(option, f"applies only to files of {', '.join(kinds)}; leave it out")
        for option, kinds in _ONLY_FOR.items()
        if kind not in kinds and getattr(spec, option) is not None
    ]
    if problems:
        raise InputError(problems)


def load_input(key: str, spec: InputFile, span: Span) -> Loaded:
    """Read the file of one key of [inputs]. The keys of an `InputError` are the options of `spec`."""
    kind, findings = KINDS[key], Findings()
    check_options(kind, spec)
    series, days, sessions = {}, None, None
    if kind == "ev":
        log = read_sessions(spec, findings)
        sessions = log.usable(_habits(log.clock, spec, span, findings), findings)
    elif kind == "load":
        read = read_series(kind, spec, findings, needs_zone=False)
        power = quantities.power_kw(read, spec, findings)
        days = whole_days(power, _habits(read.clock, spec, span, findings), max_gap_ms(kind, spec), read.name, findings)
    elif key.endswith("_history"):
        series = {"past": _history(kind, spec, span, findings)}
    else:
        series = _replayed(key, spec, span, findings)
    return Loaded(file_sha256(spec.path), tuple(findings.notes), series, days, sessions)


def _history(kind: str, spec: InputFile, span: Span, findings: Findings) -> Series:
    """A value every 10 s, with the gaps closed up, ending as the run begins. The file's dates do not matter."""
    if unused := [option for option in ("start", "max_gap") if getattr(spec, option) is not None]:
        raise InputError([Problem(option, "has no effect, as all of a history is used") for option in unused])
    read = read_series(kind, spec, findings, needs_zone=False)
    data = quantities.deviation_hz(read, findings) if kind == "frequency" else quantities.signal(read, spec, findings)
    times_ms = np.arange(max(data.start_ms, data.end_ms - _LONGEST_HISTORY_MS), data.end_ms, HISTORY_STEP_MS)
    rows = np.searchsorted(data.time_ms, times_ms, "right") - 1
    values = data.values[rows[times_ms < data.time_ms[rows] + data.length_ms[rows]]]
    return Series(epoch_ms(span.start) - len(values) * HISTORY_STEP_MS, HISTORY_STEP_MS, values)


def _replayed(key: str, spec: InputFile, span: Span, findings: Findings) -> dict[str, Series]:
    kind = KINDS[key]
    read = read_series(kind, spec, findings)
    if kind == "frequency":
        name, data = "deviation_hz", quantities.deviation_hz(read, findings)
    elif kind == "regulation":
        name, data = "signal", quantities.signal(read, spec, findings)
    elif kind == "profile":
        name, data = "signal", quantities.profile(read, spec, findings)
    elif kind == "price":
        name, data = "price", quantities.price(read, spec, key in CAPACITY_PRICES, findings)
    else:
        name, data = "temperature_c", quantities.temperature_c(read)
    series = {name: place(data, read, "weather" if kind == "profile" else kind, spec, span, findings)}
    if sun := quantities.irradiance_w_m2(read, findings):
        try:
            series["irradiance_w_m2"] = place(sun, read, kind, spec, span, findings, slack_ms=read.step_ms)
        except InputError as error:
            message = f'{error.problems[0].message}; this concerns only the irradiance, which "none" leaves out'
            raise InputError([Problem("irradiance_column", message)]) from None
    return series


def _habits(clock: Clock, spec: InputFile, span: Span, findings: Findings) -> Clock:
    """The clock that people lived by. Stamps in UTC do not tell it."""
    if clock.zone != "UTC":
        return clock
    zone = span.timezone if spec.timezone in (None, "UTC") else spec.timezone
    if zone != "UTC":
        findings.note(f'the stamps are in UTC; times of day are taken on the clock of "{zone}"')
    return Clock(zone)
