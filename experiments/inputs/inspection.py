"""What a file holds, as `gridflock inspect` prints it."""

from typing import Any

import numpy as np

from gridflock.engine.errors import suggest
from gridflock.experiments.inputs import quantities
from gridflock.experiments.inputs.charging import read_sessions
from gridflock.experiments.inputs.findings import HOUR_MS, Findings, refuse, utc_text, wall_text
from gridflock.experiments.inputs.load import KINDS, check_options
from gridflock.experiments.inputs.measurements import nominal_hz, read_series
from gridflock.experiments.inputs.spec import InputFile


def inspect_file(kind: str, spec: InputFile) -> dict[str, Any]:
    """Facts about a file, ready for JSON. `mean`, `min` and `max` are of the values as read, in `unit`."""
    if kind not in KINDS.values():
        raise refuse("kind", f'there is no kind "{kind}"; {suggest(kind, set(KINDS.values()))}')
    check_options(kind, spec)
    findings = Findings()
    facts = _sessions(spec, findings) if kind == "ev" else _series(kind, spec, findings)
    return facts | {"notes": findings.notes}


def _series(kind: str, spec: InputFile, findings: Findings) -> dict[str, Any]:
    read = read_series(kind, spec, findings)
    dated = read.calendar in ("dated", "typical year")
    steps_ms = np.diff(read.time_ms)
    facts: dict[str, Any] = {
        "column": read.main.title,
        "unit": read.main.unit.name,
        **read.main.statistics,
        "start": utc_text(read.time_ms[0]) if dated else None,
        "end": utc_text(read.time_ms[-1]) if dated else None,
        "step_s": read.step_ms / 1000 if read.step_ms % 1000 else read.step_ms // 1000,
        "gaps": int(np.count_nonzero(steps_ms > quantities.lengths(read, kind)[:-1])),
        "longest_step_s": int(steps_ms.max()) / 1000,
    }
    if kind == "frequency":
        facts["nominal_hz"] = nominal_hz(read.main.values, read.main.unit) or None
    elif kind == "price":
        quantities.remark_on_price_level(read, spec, findings)
    elif kind == "load":
        power = quantities.power_kw(read, spec, findings)
        facts["mean_kw"] = float(np.average(power.values, weights=power.length_ms))
    elif kind == "weather":
        sun = quantities.irradiance_w_m2(read, findings)
        facts["typical_year"] = read.calendar == "typical year"
        facts["irradiation_kwh_m2"] = sun and float(sun.values @ sun.length_ms) / HOUR_MS / 1000
    return facts


def _sessions(spec: InputFile, findings: Findings) -> dict[str, Any]:
    log = read_sessions(spec, findings)
    rows, complete = log.rows, log.complete
    text = utc_text if log.clock.known else wall_text
    stays_h = (rows.departure_ms[complete] - rows.arrival_ms[complete]) / HOUR_MS
    return {
        "column": log.column,
        "sessions": len(rows.arrival_ms),
        "energy_kwh": float(np.nansum(rows.energy_kwh)),
        "incomplete": int((~complete).sum()),
        "users": int(rows.user.max()) + 1,
        "first_arrival": text(rows.arrival_ms.min()),
        "last_arrival": text(rows.arrival_ms.max()),
        "median_stay_h": float(np.median(stays_h)) if len(stays_h) else None,
    }
