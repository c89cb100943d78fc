"""One broadcast threshold steers heaters that report every 15 minutes: known states, a predictor and an estimator.

Vrettos (2016), chapter 8. Heat pumps with process noise follow a signal under `soc-threshold`, 20 to a substation.
Between the meters' packets each grid agent runs their models open loop, or corrects them by moving-horizon estimation
from its substation's power. The present power comes from the models' modes (A) or from the measurement (B). Smooth
noise stands in for the source's Swiss signal, and quick noise for its high-passed one.
"""

import math
from typing import Any

import pandas as pd

from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._tracking import BYTES, RMSE_KW
from gridflock.experiments.study import Study

INPUTS = ("regulation",)
DEVICE = "room-heater"
_PER_SUBSTATION = 20
_NOISY = 0.005, 6.6  # K in a step; kW, which is 2 % of a load that is five times the heaters'
_CLEAN = 0.001, 0.0
_SLOW, _FAST = {"shape": "noise", "period": "5min"}, {"shape": "noise", "period": "10s", "size": 0.6}
_SOURCES: dict[str, dict[str, Any]] = {
    "known states": {"packet_every": "10s"},
    "predictor A": {},
    "predictor B": {"power": "measured"},
    "estimator A": {"states": "estimator"},
    "estimator B": {"states": "estimator", "power": "measured"},
}
# Table 8.7: 400 devices on the Swiss signal.
_PUBLISHED_KW = {"known states": 2.13, "predictor A": 31.66, "predictor B": 36.67}
_SETTLED = "1min"  # the first step has no command


def _runs(
    study: Study, label: str, names: list[str], size: int, duration: str, noise: tuple[float, float], profile: Any
) -> dict[str, Results]:
    runs, (process_k, measurement_kw) = {}, noise
    for name in names:
        options = _SOURCES[name] | {"process_noise_k": process_k, "added_noise_kw": measurement_kw}
        device = {"noise_k": process_k, "lockout_on_s": 0.0, "lockout_off_s": 0.0}
        fleet = {"device": DEVICE, DEVICE: device, "strategy": "soc-threshold", "soc-threshold": options}
        tables = tracking.scenario(study, fleet, size, duration, profile)
        if size > _PER_SUBSTATION and not study.quick:
            copies = size // _PER_SUBSTATION
            tables["network"] = {"source": "pandapower:case33bw", "copies": copies, "power_flow_every": "1h"}
        runs[name] = study.run(f"{label}-{name.lower().replace(' ', '-')}", tables)
    return runs


def _mean_error_kw(results: Results) -> float:
    total = tracking.totals(results)
    return float((total.power_kw - total.target_kw).abs().mean())


def _beside_the_source(study: Study, title: str, rmse_kw: pd.Series, published_kw: list[float]) -> None:
    study.table(f"{title}, beside Table 8.7", rmse_kw.to_frame().assign(**{f"published {RMSE_KW}": published_kw}))


def _without_measurement_noise(study: Study) -> None:
    names, duration = ["known states", "predictor A", "estimator A"], "30min" if study.quick else "2h"
    runs = _runs(study, "clean", names, _PER_SUBSTATION, duration, _CLEAN, _SLOW)
    table = tracking.compare(study, "20 devices, with little process noise and none in the measurement", runs, _SETTLED)
    tracking.chart(study, runs, "20 heaters follow a signal. Between packets the predictor drifts from the truth.")
    errors = {name: _mean_error_kw(runs[name]) for name in ("estimator A", "predictor A")}
    if not tracking.recorded(study):  # on a calm record there is little to correct
        study.rising("The estimator lowers the mean error (published: from 6.40 to 4.04 kW)", errors, "kW")
    study.rising("It needs fewer bytes than known states", table[BYTES][["estimator A", "known states"]].to_dict())


def _at_scale(study: Study) -> None:
    names = ["known states", "predictor A"] + ["predictor B"] * (not study.quick)
    runs = _runs(study, "400", names, 400, "1h", _NOISY, _SLOW)
    rmse_kw = tracking.compare(study, "400 devices, with noise", runs, _SETTLED)[RMSE_KW]
    if not tracking.recorded(study):  # a record may ask for more than the heaters can store
        _beside_the_source(study, "400 devices", rmse_kw, [_PUBLISHED_KW[name] for name in names])
        study.near("RMSE with known states, 400 devices", "published", 2.15, rmse_kw["known states"], 0.25, "kW")
    study.rising("Known states beat the predictor", rmse_kw[names[:2]].to_dict(), "kW")
    for name in names[1:] * (not study.quick and not tracking.recorded(study)):
        if not math.isclose(rmse_kw[name] / _PUBLISHED_KW[name], 1, abs_tol=0.4):
            cause = "The signal is a stand-in, and the error grows with how hard the fleet is driven"
            study.difference(f"RMSE of the {name}, 400 devices", _PUBLISHED_KW[name], rmse_kw[name], cause, "kW")


def _with_noise(study: Study) -> None:
    """Each signal with the method that the source found to suit it."""
    cases = [("slow", _SLOW, "A", 2.21, 11.84, 10.26), ("fast", _FAST, "B", 2.29, 18.26, 15.67)]
    for label, profile, method, *published_kw in cases[: 1 if tracking.recorded(study) else 2]:
        names = ["known states", f"predictor {method}", f"estimator {method}"]
        runs = _runs(study, label, names, 2 * _PER_SUBSTATION, "30min", _NOISY, profile)
        title = "40 devices, with noise" + f", on the {label} signal" * (not tracking.recorded(study))
        rmse_kw = tracking.compare(study, title, runs, _SETTLED)[RMSE_KW]
        if tracking.recorded(study):
            continue
        _beside_the_source(study, f"40 devices on the {label} signal", rmse_kw, published_kw)
        (hour,) = _runs(study, f"{label}-hour", names[:1], 2 * _PER_SUBSTATION, "1h", _NOISY, profile).values()
        known_kw = tracking.measures(hour, _SETTLED)[RMSE_KW]
        study.near(f"RMSE with known states, 40 devices, {label} signal", "published", 2.15, known_kw, 0.25, "kW")
        gain, published = (100 * (1 - after / before) for _, before, after in (rmse_kw, published_kw))
        if not 4 <= gain <= 27:  # the range of the source's table
            study.difference(
                f"The estimator's gain over the predictor, with noise, on the {label} signal",
                published,
                gain,
                "The measurement's noise is as large as one heater, so a run of two packet periods gains or loses by "
                "chance",
                "%",
            )


def conduct(study: Study) -> None:
    """The quick form leaves out estimation under measurement noise, whose programmes take longest."""
    study.note(
        "With known states the error is that of rounding to whole heaters of 5 to 9 kW, whatever their number: "
        "2.1 kW. The claims on it rest on runs of an hour, as in the source; the tables of 40 devices on half an hour."
    )
    _without_measurement_noise(study)
    _at_scale(study)
    if not study.quick:
        _with_noise(study)
