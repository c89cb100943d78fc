"""A bin model lets a population follow a set point to about 2 %, and the cost decides how much more it switches.

Koch (2012), chapter 4, Table 4.5: 1,000 air conditioners are controlled every 10 s by broadcast probabilities, with
three costs, 40 to 80 bins, and the bins of all or some of them. Liu (2016), chapter 3: heated houses are binned by the
temperatures of air and mass, and are commanded one by one every 4 s.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._population import ERROR, PERSISTENCE, claim_no_failures, error_percent, fleet
from gridflock.experiments.study import Study

INPUTS = ("regulation",)

# Table 4.5: bins (off and on), cost, share measured in %, and the published RMSE and extra switching in %.
_CASES = (
    (40, "constant", 100, 1.72, 173.65),
    (40, "constant", 30, 1.50, 221.80),
    (40, "constant", 10, 2.07, 284.54),
    (40, "preference", 100, 0.86, 116.33),
    (40, "state", 100, 1.92, 211.48),
    (60, "constant", 100, 1.01, 184.03),
    (60, "preference", 100, 0.61, 144.71),
    (60, "state", 100, 0.96, 273.96),
    (80, "constant", 100, 0.78, 193.10),
    (80, "preference", 100, 0.49, 149.52),
    (80, "state", 100, 0.79, 267.61),
    (80, "state", 10, 1.99, 329.60),
)
_COOLER = {"lockout_on_s": 0.0, "lockout_off_s": 0.0}
_EXTRA, _PUBLISHED_EXTRA = "extra switching, %", "published extra switching, %"
# Liu's house, on 100 m²: 0.0047 K/W to the outside and 0.02 K/W to the mass, with R C read as minutes, and 7 kW.
_HOUSE = {
    "floor_m2": 100,
    "band_k": 4,
    "air_outside_w_m2_k": 2.128,
    "air_mass_w_m2_k": 0.5,
    "mass_outside_w_m2_k": 0.01,
    "air_kj_m2_k": 3.9,
    "mass_kj_m2_k": 4.44,
    "design_c": -12.0,
    "lockout_s": 120.0,
} | dict.fromkeys(("ground_w_m2_k", "ventilation_w_m2_k", "gains_w_m2", "window_share", "oversize"), 0.0)


def _name(bins: int, cost: str, measured: int) -> str:
    return f"{bins} bins, {cost}, {measured} %"


def _set_point(study: Study, minutes: int) -> dict[str, Any]:
    """A quarter each of steps, a sine, a new level every five minutes, and a quick irregular signal."""
    seconds = np.arange(0, 15 * minutes, 10)
    turns = seconds / (15 * minutes)
    steps, levels = np.array([0, 0.5, -0.5, 0])[(4 * turns).astype(int)], 0.6 * np.sin(2.4 * (1 + seconds // 300))
    quick = sum(np.sin(2 * np.pi * seconds / period_s) for period_s in (470, 290, 130)) / 6
    values = np.concatenate([steps, np.sin(2 * np.pi * turns), levels, quick])
    return study.record("set-point", "regulation", values, tracking.START, "10s")


def _coolers(study: Study) -> dict[str, Results]:
    minutes, cases = (24, _CASES[:5]) if study.quick else (100, _CASES)
    signal, runs, rows = _set_point(study, minutes), {}, {}
    after = "10s" if tracking.recorded(study) else "0s"  # a record may begin far from 0, before any report

    def run(label: str, table: dict[str, Any]) -> Results:
        return study.run(label, tracking.scenario(study, table, 1000, f"{minutes}min", signal))

    free = run("thermostat", fleet("air-conditioner", _COOLER, "thermostat", 0.0))
    for bins, cost, measured, rmse, extra in cases:
        options: dict[str, Any] = {"bins": bins // 2, "cost": cost, "measured_share": measured / 100, "lock_steps": 0}
        name, table = _name(bins, cost, measured), fleet("air-conditioner", _COOLER, "bin-mpc", 1500.0, **options)
        runs[name] = results = run(f"{bins}-{cost}-{measured}", table)
        rows[name] = {
            "RMSE, %": tracking.measures(results, after)[tracking.RMSE_PERCENT],
            "published RMSE, %": rmse,
            _EXTRA: 100 * (results.comfort.switchings.sum() / free.comfort.switchings.sum() - 1),
            _PUBLISHED_EXTRA: extra,
        }
    frame = pd.DataFrame(rows).T.rename_axis("bins, cost, measured")
    study.table("Air conditioners, beside Table 4.5", frame)
    tracking.compare(study, "Air conditioners", runs, after)
    shown = (_name(40, "preference", 100), _name(40, "state", 100), _name(40, "constant", 10))
    tracking.chart(study, {name: runs[name] for name in shown}, "Air conditioners: bins, cost, and share measured.")
    _judge_coolers(study, frame)
    return runs


def _judge_coolers(study: Study, frame: pd.DataFrame) -> None:
    rmse, extra = frame["RMSE, %"], frame[_EXTRA]
    if tracking.recorded(study):
        switching = {cost: extra[_name(40, cost, 100)] for cost in ("preference", "state")}
        study.rising("Holding the distribution costs more switching than the preference does", switching, "%")
        return
    for bins in (40,) if study.quick else (40, 60, 80):
        switching = {cost: extra[_name(bins, cost, 100)] for cost in ("preference", "constant", "state")}
        study.rising(f"Extra switching by cost, with {bins} bins", switching, "%")
    last, sampled = _name(*_CASES[-1][:3]), [_name(40, "constant", measured) for measured in (100, 30, 10)]
    largest = rmse.drop(last, errors="ignore").max()
    study.within(f"The largest RMSE of cases 1 to {min(len(rmse), 11)}", "published", -math.inf, 2.1, largest, "%")
    study.difference(
        "Extra switching grows by two thirds when only a tenth is measured",
        frame[_PUBLISHED_EXTRA][sampled].to_dict(),
        extra[sampled].to_dict(),
        "The sample is scaled to the measured power, so it mainly decides which bins switch, and not how much. The "
        "source does not say how it joins the two measurements.",
        "%",
    )
    study.difference(
        "Extra switching under the state cost, with 40 bins",
        frame[_PUBLISHED_EXTRA][_name(40, "state", 100)],
        extra[_name(40, "state", 100)],
        "The cost has no weight on switching, so its optimum undoes every chance fluctuation of the bins in every "
        "step. The source's figure suggests that its solver stopped short of that.",
        "%",
    )
    if not study.quick:
        study.difference(
            "RMSE of case 12: 80 bins, the state cost, and a tenth measured",
            _CASES[-1][3],
            rmse[last],
            "With 100 coolers in 80 bins the state is mostly noise. The controller evens out the sample by switching "
            "whole bins, and the other 900 do not lie as the sample does.",
            "%",
        )
        best = rmse[_name(80, "preference", 100)]
        study.within("RMSE with 80 bins and the preference", "published", -math.inf, 1.0, best, "%")


def _houses(study: Study) -> dict[str, Results]:
    minutes, horizon = (3, 2) if study.quick else (20, 5)
    weather = study.record("weather", "temperature [degC]", np.zeros(48), tracking.START, "1h")
    options: dict[str, Any] = {"every": "4s", "bins": 10, "mass_bins": 10, "lock_steps": 1, "dispatch": "addressed"}
    cases = {"1,000 houses": (1000, "constant", 0.73), "100 houses": (100, "constant", 1.8)}
    cases |= {} if study.quick else {"1,000 houses, edge penalty": (1000, "edges", 3.3)}
    runs, profile = {}, {"shape": "two-sines", "period": "10min"}
    for name, (count, cost, _) in cases.items():
        table = fleet("space-heater", _HOUSE, "bin-mpc", 0.5 * count, cost=cost, horizon=horizon, **options)
        tables = tracking.scenario(study, table, count, f"{minutes}min", profile, step="4s")
        overrides = {"inputs.weather": weather, "forecasts.perfect_foresight": True}
        runs[name] = study.run(f"houses-{count}-{cost}", tables, overrides)
    errors = {name: error_percent(results) for name, results in runs.items()}
    frame = pd.DataFrame({ERROR: errors, f"published {ERROR}": {name: case[2] for name, case in cases.items()}})
    study.table("Houses with air and mass, beside the source", frame.rename_axis("run"))
    tracking.compare(study, "Houses with air and mass", runs)
    if not tracking.recorded(study):
        study.within("ε of 1,000 houses", "published", -math.inf, 1.0, errors["1,000 houses"], "%")
        study.rising("Fewer houses follow less closely", dict(list(errors.items())[:2]), "%")
        if not study.quick:
            study.difference(
                "The edge penalty raises the houses' ε",
                {name: cases[name][2] for name in list(cases)[::2]},
                {name: errors[name] for name in list(cases)[::2]},
                "Here tracking comes before the penalty, which costs switchings instead. The source's norms are not "
                "squared, and their units are not stated.",
                "%",
            )
    return runs


def conduct(study: Study) -> None:
    study.note("The sources' signals are not available. The reserves are 1.5 kW a cooler and 0.5 kW a house, at 0 °C.")
    study.note(PERSISTENCE)
    claim_no_failures(study, _coolers(study), _houses(study))
