"""Fridges that switch at random deliver primary reserve with an error of about 1 %, and keep their temperature.

Vrettos (2016), chapter 5. 70,000 fridges sell 15 % of their ratings as FCR under `stochastic-droop`, and answer a
replayed frequency. The full controller is compared with two simple ones, at several sizes, under a bias of 19.2 mHz
that lasts 15 h, with doors that open, and with a deadband and a coarse thermostat. The source's Swiss records are not
to hand, so the frequency is random, with a standard deviation of 18 mHz and a correlation time of 200 s. Your own
record takes its place in the comparison of controllers and sizes.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator
from scipy.special import ndtr

from gridflock.agents.devices.doors import leak_factor_for
from gridflock.agents.strategies import droop_model as model
from gridflock.engine.streams import Stream
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._frequency import START, Replay, frequency, wandering_hz, written
from gridflock.experiments.study import Study

INPUTS = ("frequency",)
_SIZE, _SHARE, _RATING_KW = 70_000, 0.15, 0.08
_LEAK_PER_S, _COOLING_K_S = 5e-5, 4.4e-5 * 80  # of the source's mean device
_PULL_K_S = _COOLING_K_S * _SHARE * model.BIAS_HZ / 0.2
_CONTROLLERS = ("full", "simple-1", "simple-2")
_COLOURS = dict(zip(_CONTROLLERS, draw.PALETTE, strict=False))
_ERROR = "f.reserve_error_percent"


def _run(study: Study, label: str, tables: dict[str, Any], size: int, doors: float = 0.0, **options: Any) -> Results:
    fleet = {"device": "fridge", "fridge": {"door_openings_per_day": doors}, "strategy": "stochastic-droop"}
    households = {"count": size, "base_load_kw": 0, "block_size": _SIZE}
    return study.run(label, tables | {"households": households, "fleets": {"f": fleet | {"stochastic-droop": options}}})


def _floor_percent(size: int) -> float:
    """The mean distance of so many independent devices from their baseline, over the reserve."""
    return 100 * math.sqrt(2 * 0.241 * (1 - 0.241) / (math.pi * size)) / _SHARE


def _row(results: Results) -> dict[str, float]:
    metrics, temperature_c = results.metrics, results.comfort.temperature_c
    return {
        "reserve error, %": metrics[_ERROR],
        "switchings a day": metrics["f.switchings_per_device_day"],
        "lowest mean temperature, °C": temperature_c.min(),
        "last mean temperature, °C": temperature_c.iloc[-1],
    }


def _closed_forms(study: Study) -> None:
    lower = model.lowest_gain_per_s(_PULL_K_S, 1.0)
    upper = model.highest_gain_per_s(22.0, 5.0, 2.0, _LEAK_PER_S, _COOLING_K_S)
    study.near("The lower bound on the gain K_c", "published", 48.63, 1e6 * lower, 0.01, "per million s")
    study.near("Its upper bound", "published", 50.04, 1e6 * upper, 0.5, "per million s")
    factor = leak_factor_for(0.22, 40, 20)
    study.near("The leak of an open door that costs 22 % more energy", "published", 24.76, factor, 0.005, "times")
    still_locked = ndtr((60 - np.arange(120)) / 5)
    for half_period_s, published_mhz in ((1, 6), (10, 57), (20, 96)):
        swing_mhz = 1000 * model.critical_swing_hz(0.25 - 0.12 - 0.02, 0.12, half_period_s, still_locked)
        claim = f"The swing that locks the fleet, with a period of {2 * half_period_s} s"
        study.near(claim, "published", published_mhz, swing_mhz, 0.5, "mHz")


def _controllers(study: Study, replay: Replay, tables: dict[str, Any]) -> Results:
    runs = {name: _run(study, name, tables, _SIZE, controller=name) for name in _CONTROLLERS}
    errors, full = {name: one.metrics[_ERROR] for name, one in runs.items()}, runs["full"]
    series, gain = full.timeseries, 1e6 * full.metrics["f.correction_per_s"]
    study.within("The gain that is tuned to the fleet's means", "published", 49.5, 50.5, gain, "per million s")
    if replay.own:
        idle = 100 * ((series["f.target_kw"] - series["f.baseline_kw"]).abs() / series["f.reserve_kw"]).mean()
        claim = "The reserve error is within sampling noise and a fifth of that of doing nothing"
        study.within(claim, "derived", 0, 3 * _floor_percent(_SIZE) + idle / 5, errors["full"], "%")
    elif study.quick:
        study.within(
            "The reserve error of 70,000 fridges", "derived", 0, 2 * _floor_percent(_SIZE), errors["full"], "%"
        )
        study.rising("The full controller beats the second simple one", {k: errors[k] for k in _CONTROLLERS[::2]}, "%")
    else:
        study.within("The reserve error of 70,000 fridges over 5 h", "published", -math.inf, 1.5, errors["full"], "%")
        study.rising("The full controller is ahead of both simple ones", errors, "%")
        study.difference(
            "The full controller's error is below that of the first simple one by",
            16,
            100 * (1 - errors["full"] / errors["simple-1"]),
            "The simple one's error comes from the surges that it ignores, so it grows with how often the frequency "
            "turns, and a random frequency is rougher from second to second than a recorded one.",
            "%",
        )
    rows = {name: _row(one) for name, one in runs.items()}
    if not study.quick:
        rows |= _variants(study, replay, tables)
    study.table(f"70,000 fridges over {tables['time']['duration']}", pd.DataFrame(rows).T.rename_axis("controller"))

    figure, (top, bottom) = draw.panels([2.2, 1.8])
    first = series[series.time < series.time[0] + pd.Timedelta("1h")]
    draw.line(top, first.time, first["f.target_kw"], "asked for", draw.GREY, lw=2.5)
    draw.line(top, first.time, first["f.power_kw"], "full", draw.BLUE, lw=0.8)
    for name, one in runs.items():
        part = one.timeseries[: len(first)]
        error = 100 * (part["f.power_kw"] - part["f.target_kw"]) / part["f.reserve_kw"]
        draw.line(bottom, part.time, error, name, _COLOURS[name])
    top.set(title="Power of 70,000 fridges", ylabel="kW")
    bottom.set(title="Error", ylabel="% of the reserve")
    draw.finish([top, bottom], "UTC")
    study.chart(figure, "The beginning of the replay. Without moving its limits, a fleet's answer dies away.")
    return full


def _variants(study: Study, replay: Replay, tables: dict[str, Any]) -> dict[str, dict[str, float]]:
    coarse = _run(study, "coarse", tables, _SIZE, resolution_k=0.1, largest_offset_k=1.0)
    rows, errors = {"full, thermostat steps of 0.1 K": _row(coarse)}, {}
    for name in _CONTROLLERS[:2]:
        series = (
            results := _run(study, f"deadband-{name}", tables, _SIZE, controller=name, deadband_hz=0.01)
        ).timeseries
        outside = (series.frequency_1_hz - 50).abs() > 0.01
        target_kw = series["f.target_kw"].where(outside, series["f.baseline_kw"])
        errors[name] = 100 * ((series["f.power_kw"] - target_kw).abs() / series["f.reserve_kw"]).mean()
        rows[f"{name}, deadband of 10 mHz"] = _row(results) | {"reserve error, %": errors[name]}
    study.note("With a deadband, the error is measured against a droop line that has the same deadband.")
    if not replay.own:
        study.rising("With a deadband the full controller is still ahead", errors, "%")
    return rows


def _sizes(study: Study, tables: dict[str, Any], largest: Results, axes: Any) -> None:
    sizes = (200, 4000) if study.quick else (1000, 3000, 10_000)
    runs = {size: _run(study, f"size-{size}", tables, size) for size in sizes} | {_SIZE: largest}
    table = pd.DataFrame(index=pd.Index(list(runs), name="fridges"))
    table["reserve error, %"] = errors = [one.metrics[_ERROR] for one in runs.values()]
    table["of independent devices, %"] = floors = [_floor_percent(size) for size in runs]
    table["error of a step's switching, % of the ratings"] = steps = [
        100 * (one.timeseries["f.power_kw"] - one.timeseries["f.target_kw"]).diff().std() / (size * _RATING_KW)
        for size, one in runs.items()
    ]
    study.table("The full controller by the size of the fleet", table)
    if study.own("frequency") is None:
        apart = {f"{size:,}": runs[size].metrics[_ERROR] for size in (_SIZE, sizes[-1], sizes[0])}
        study.rising("The reserve error falls with the size of the fleet", apart, "%")
        slope = np.polyfit(np.log(list(runs)), np.log(steps), 1)[0]
        study.near("The error of a step's switching goes with this power of the size", "published", -0.5, slope, 0.05)
    axes.loglog(list(runs), errors, "o-", color=draw.BLUE, label="full")
    axes.loglog(list(runs), floors, "--", color=draw.GREY, label="sampling noise")
    axes.set(title="Reserve error", xlabel="fridges", ylabel="% of the reserve", xmargin=0.05)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
        axis.set_minor_formatter("")


def _day(study: Study, label: str, bias_hz: float) -> dict[str, Any]:
    """A day whose mean deviation is the bias for 15 h, and then zero."""
    step_s = 10 if study.quick else 2
    deviation_hz, turn = wandering_hz(Stream(study.seed).of("day"), 86_400 // step_s, step_s), 54_000 // step_s
    for part, mean_hz in ((deviation_hz[:turn], bias_hz), (deviation_hz[turn:], 0.0)):
        for hour in part.reshape(-1, 3600 // step_s):  # so that no chance bias adds to the one that is meant
            hour += mean_hz - hour.mean()
    return written(study, label, deviation_hz, f"{step_s}s").tables(f"{step_s}s") | {"output": {"every": "1min"}}


def _bias(study: Study, axes: Any) -> None:
    tables, size = _day(study, "biased", model.BIAS_HZ), 2000 if study.quick else _SIZE
    cases: dict[str, dict[str, Any]] = {"full": {}, "full, no correction": {"correction_per_s": 0.0}}
    if not study.quick:
        cases |= {name: {"controller": name} for name in _CONTROLLERS[1:]}
    runs = {name: _run(study, f"bias-{k}", tables, size, **options) for k, (name, options) in enumerate(cases.items())}
    rows = {name: _row(one) for name, one in runs.items()}
    study.table(f"{size:,} fridges over a day with 15 h of bias", pd.DataFrame(rows).T.rename_axis("controller"))
    full_c, free_c = (runs[name].comfort.temperature_c.to_numpy() for name in list(cases)[:2])
    linear_c = round(5 - model.excursions_k(0.5e-4, _PULL_K_S)[0], 2)
    study.near("The mean temperature after 15 h of bias", "derived", linear_c, full_c[14 * 60 + 59], 0.15, "°C")
    study.within("The mean temperature 9 h after the bias", "published", 4.75, 5.25, full_c[-1], "°C")
    left = 100 * (5 - free_c[-1]) / (5 - free_c[14 * 60 + 59])
    study.within("Without the correction, this much of the fall is left 9 h later", "derived", 80, 120, left, "%")
    study.difference(
        "The mean temperature at the end of that day without the correction",
        f"{5 - model.excursions_k(0.0, _PULL_K_S)[1]:.2f} °C by its linear model",
        f"{free_c[-1]:.2f} °C",
        "That model moves every device's limits, while the controller leaves out the locked ones, about a seventh.",
    )
    if not study.quick:
        error = runs["full"].metrics[_ERROR]
        study.within("The reserve error of 70,000 fridges over the biased day", "published", 0.8, 1.5, error, "%")
    errors = {name: row["reserve error, %"] for name, row in rows.items()}
    study.claim(
        "Under the bias the full controller errs least",
        "ordering",
        "full",
        errors,
        min(errors, key=errors.__getitem__) == "full",
        "%",
    )
    for name, one in runs.items():
        hours = np.arange(1, len(one.comfort) + 1) / 60
        axes.plot(hours, one.comfort.temperature_c, label=name, color=_COLOURS.get(name, draw.ORANGE))
    axes.set(title="Mean temperature under a bias", xlabel="hours", ylabel="°C", xticks=range(0, 25, 3))


def _doors(study: Study) -> None:
    size = 2000 if study.quick else _SIZE
    opened = _run(study, "doors", _day(study, "unbiased", 0.0), size, doors=40.0)
    days = 1 if study.quick else 3  # an idle fleet's noise rings, so a few hours of it say little
    time = {"start": START, "duration": f"{days}d", "step": "10s"}
    shut = _run(study, "idle", {"time": time, "frequency": {"model": "none"}}, size, reserve_share=0.0)
    extra = 100 * (days * opened.metrics["f.energy_kwh"] / shut.metrics["f.energy_kwh"] - 1)
    study.near("Doors add to the daily energy", "published", 22, extra, 3, "%")
    if not study.quick:
        noise = 100 * (shut.timeseries["f.power_kw"] - shut.timeseries["f.baseline_kw"]).abs().mean()
        claim = "The distance of 70,000 idle fridges from their baseline, over the reserve"
        study.within(claim, "published", 0.7, 1.05, noise / (size * _RATING_KW * _SHARE), "%")
        study.within("The reserve error over a day with doors", "published", 0.8, 3, opened.metrics[_ERROR], "%")
        study.difference(
            "The distance of idle fridges with doors from their baseline",
            "0.47 %",
            f"no less than {_floor_percent(size):.2f} %",
            "That is the sampling noise of independent devices. The source's baseline is probably smoothed from the "
            "very trace that it is compared with.",
        )
    figure, axes = draw.panels([2.0])
    series = opened.timeseries
    draw.line(axes, series.time, series["f.power_kw"], "power", draw.BLUE, lw=0.7)
    draw.line(axes, series.time, series["f.baseline_kw"], "baseline", draw.INK)
    axes.axhline(shut.timeseries["f.baseline_kw"].mean(), color=draw.GREY, ls="--", label="doors shut")
    axes.set(title=f"{size:,} fridges whose doors open 40 times a day", ylabel="kW")
    draw.finish([axes], "UTC")
    study.chart(figure, "The fleet delivers its reserve around a baseline that follows the meals.")


def conduct(study: Study) -> None:
    replay = frequency(study, "1h" if study.quick else "5h")
    tables = replay.tables("2s" if study.quick else "1s")
    study.note("The source's reserve errors are 1.01 % with little bias, 1.15 % with much, and 1.41 % with doors.")
    _closed_forms(study)
    full = _controllers(study, replay, tables)
    figure, both = draw.panels([2.6], 2)
    _sizes(study, tables, full, both[0])
    _bias(study, both[1])
    for axes in both:
        axes.legend()
    study.chart(figure, "Left: a small fleet's error is its sampling noise. Right: the bias lasts for the first 15 h.")
    _doors(study)
