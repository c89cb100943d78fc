"""Units that plan in turn follow a signal without telling their temperatures, and less closely in a narrower band.

Liu (2016), chapter 2. Twenty on/off heaters of 6 kW follow a slow signal under `distributed-mpc`, in three bands, and
under `stacked-mpc` for comparison. Variable-speed heaters then do so under `stacked-mpc`, with two lockouts and two
bands. All are commanded each minute.
"""

import math
from typing import Any

import pandas as pd

from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._population import ERROR, PERSISTENCE, claim_no_failures, error_percent, fleet
from gridflock.experiments.study import Study

INPUTS = ("regulation",)

_HEATER = {"outdoor_c": 3.0, "comfort_margin_k": 0.0}
_ON_OFF, _UNITS = {"lowest_share": 1.0, "lockout_off_s": 60.0}, 20
_IN_TURN = {"±2 K": (4, 9.3), "±1.5 K": (3, 11.5), "±1 K": (2, 14.9)}  # the band, and the published ε
_STACKED = {"±2 K, 2 min": (4, 2, 0.026), "±2 K, 5 min": (4, 5, 0.23), "±0.5 K, 2 min": (1, 2, 0.49)}
_SETTLING = 15  # minutes, in which the units come out of their thermostats' cycles


def _run(
    study: Study,
    label: str,
    values: dict[str, Any],
    count: int,
    minutes: int,
    strategy: str,
    each_kw: float,
    **options: Any,
) -> Results:
    table = fleet("variable-speed-heater", _HEATER | values, strategy, each_kw * count, **options)
    profile = {"shape": "two-sines", "period": "90min"}
    return study.run(label, tracking.scenario(study, table, count, f"{minutes}min", profile, step="1min"))


def _in_turn(study: Study) -> dict[str, Results]:
    minutes = 240 if study.quick else 1440
    runs = {
        name: _run(study, f"in-turn-{band_k}", _ON_OFF | {"band_k": band_k}, _UNITS, minutes, "distributed-mpc", 0.5)
        for name, (band_k, _) in _IN_TURN.items()
    }
    errors = {name: error_percent(results) for name, results in runs.items()}
    sweeps = {name: run.metrics[f"{tracking.FLEET}.turn_count"] / _UNITS / (minutes - 1) for name, run in runs.items()}
    published = {name: case[1] for name, case in _IN_TURN.items()}
    frame = pd.DataFrame({ERROR: errors, f"published {ERROR}": published, "sweeps a step": sweeps})
    study.table("Twenty units in turn, beside the source", frame.rename_axis("band"))
    tracking.chart(study, runs, "Twenty on/off heaters that plan in turn, by the width of their band.")
    if not study.quick:
        runs["±2 K, stacked-mpc"] = _run(study, "stacked-on-off", _ON_OFF, _UNITS, minutes, "stacked-mpc", 0.5)
    tracking.compare(study, "Twenty on/off units", runs)
    study.within("Sweeps in a step, on average", "published", 1, 4, max(sweeps.values()))
    if not tracking.recorded(study):
        study.rising("Units in turn follow less closely in a narrower band", errors, "%")
        study.within("The largest ε of units in turn", "published", -math.inf, 15, max(errors.values()), "%")
    return runs


def _stacked(study: Study) -> dict[str, Results]:
    (count, minutes), runs = (20, 40) if study.quick else (100, 180), {}
    for name, (band_k, lockout_min, _) in _STACKED.items():
        values = {"band_k": band_k} | dict.fromkeys(("lockout_on_s", "lockout_off_s"), 60.0 * lockout_min)
        label, horizon = f"stacked-{band_k}-{lockout_min}", max(lockout_min, 4)
        runs[name] = _run(study, label, values, count, minutes, "stacked-mpc", 0.35, horizon=horizon)
    errors = {name: error_percent(results, _SETTLING) for name, results in runs.items()}
    outside = {name: results.comfort.breaches[_SETTLING:].sum() for name, results in runs.items()}
    published = {name: case[2] for name, case in _STACKED.items()}
    frame = pd.DataFrame({ERROR: errors, f"published {ERROR}": published, "unit-minutes outside the band": outside})
    study.table(f"{count} variable-speed units after the first {_SETTLING} min", frame.rename_axis("band, lockout"))
    tracking.compare(study, f"{count} variable-speed units, by the common measures", runs)
    wide, long, narrow = _STACKED
    tracking.chart(study, {name: runs[name] for name in (wide, narrow)}, "Variable-speed heaters under stacked-mpc.")
    study.near("No variable-speed unit leaves its band", "published", 0, sum(outside.values()), 0)
    if not tracking.recorded(study):
        study.rising("They follow less closely in a narrow band", {name: errors[name] for name in (wide, narrow)}, "%")
        study.difference(
            "A lockout of 5 min in place of 2 min raises ε ninefold",
            {name: published[name] for name in (wide, long)},
            {name: errors[name] for name in (wide, long)},
            "A unit that can slow down to an eighth of its power has no need to switch on this signal, so no lockout "
            "binds. In the cold it could not stay off for 5 min within its band.",
            "%",
        )
        study.difference(
            "ε in the narrow band",
            published[narrow],
            errors[narrow],
            "With R C read as minutes, half a kelvin holds about 0.1 kW a unit for good, so a slow signal saturates "
            "the fleet. The source's signal is not available.",
            "%",
        )
    return runs


def conduct(study: Study) -> None:
    study.note(
        "The source's signal and weather are not available. It is 3 °C. The reserve is 0.5 kW an on/off unit, and 0.35 "
        "kW a variable-speed one, which the wide band can just hold; the source has 1,000 of the latter."
    )
    study.note(PERSISTENCE)
    study.note(
        "The common measures include the first minutes, in which the units come out of their thermostats' cycles."
    )
    claim_no_failures(study, _in_turn(study), _stacked(study))
