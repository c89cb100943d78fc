"""A supply fan follows a fast regulation signal well enough for PJM, and holding the reserve is what costs energy.

Vrettos (2016), section 10.6. One test cell runs under `fan-regulation` for a mild, sunny day, with a signal like PJM's
RegD every 4 s. It is compared with a cell that holds the same reserve and is never called on, and with one that holds
none. The scheduler alone gives the capacity with and without night setback, and for unequal reserves up and down. A
heat wave shows what becomes of a load beyond the plant. The weather is assumed.

The source does not print its heat gains. Those here, 4,500 W in working hours and 3,000 W otherwise, were chosen to
bring the model near its reference cell (Table 10.10), so the cell without reserve is no test of the model.

Your own record takes the place of the signal, from its beginning.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from gridflock.agents.devices.air_handler import AirHandlerParameters, Cell
from gridflock.agents.strategies.buildings import fan_plans
from gridflock.agents.strategies.fan_regulation import FanRegulationParameters
from gridflock.engine.arrays import FloatArray
from gridflock.engine.streams import Stream
from gridflock.experiments import folder as files
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.study import Study

INPUTS = ("regulation",)
_DAY, _STEP_S, _RATED_W = "2024-11-20", 4, 2500.0
_MILD, _HEAT_WAVE = (14.0, 500.0), (42.0, 1200.0)  # the day's mean in °C, and its peak in W/m²
_COMFORT_C = (21.0, 25.0)
_HOURS = np.arange(3 * 96 + 1) / 4
_GUESSED = "The source's heat gains and weather are not printed, and capacity and energy depend on them strongly."


def _weather(mean_c: float, peak_w_m2: float) -> tuple[FloatArray, FloatArray]:
    """Three days by the quarter-hour."""
    hours = _HOURS % 24 + 1 / 8
    return mean_c - 4 * np.cos(np.pi * (hours - 3) / 12), peak_w_m2 * np.cos(
        np.pi * np.clip((hours - 12) / 10, -0.5, 0.5)
    )


def _like_regd(study: Study, start: str, hours: int) -> dict[str, Any]:
    """Noise through two lags of a minute, less its own lag of five minutes, with a standard deviation of 0.45."""

    def lagged(values: FloatArray, lag_s: float) -> FloatArray:
        return lfilter([-math.expm1(-_STEP_S / lag_s)], [1, -math.exp(-_STEP_S / lag_s)], values)

    smooth = lagged(lagged(Stream(study.seed).of("signal").normal(np.arange(hours * 3600 // _STEP_S)), 60), 60)
    signal = smooth - lagged(smooth, 300)
    values = np.clip(0.45 * signal / signal.std(), -1, 1).round(5)
    return study.record("signal", "regulation", values, start, f"{_STEP_S}s") | {"unit": "pu"}


def _day(study: Study, label: str, weather: tuple[float, float], *, called: bool = False, **options: Any) -> Results:
    start, hours = (f"{_DAY}T10:00:00Z", 2) if study.quick else (f"{_DAY}T00:00:00Z", 24)
    times = pd.date_range(_DAY, periods=len(_HOURS), freq="15min")
    columns = dict(zip(("temperature_c", "irradiance_w_m2"), np.round(_weather(*weather), 3), strict=True))
    files.write_text(
        path := study.folder / "inputs" / f"{label}.csv", pd.DataFrame({"time": times} | columns).to_csv(index=False)
    )
    options |= {"resolution_k": 0.01} | ({"horizon": "3h"} if study.quick else {})
    fleet = {"device": "air-handler", "air-handler": {"fan_error_w": 15}, "strategy": "fan-regulation"}
    step = f"{_STEP_S}s" if called else "1min"
    profile = _like_regd(study, start, hours)
    tables = tracking.scenario(
        study, fleet | {"fan-regulation": options}, 1, f"{hours}h", profile, step=step, start=start
    )
    inputs = (tables["inputs"] if called else {}) | {"weather": {"path": str(path), "timezone": "UTC"}}
    return study.run(label, tables | {"inputs": inputs})


def _tracking(study: Study, results: Results) -> None:
    series, metrics = results.timeseries, results.metrics
    held = series[series["f.reserve_kw"] > 0]
    error_w, wanted_w = 1000 * (held["f.target_kw"] - held["f.power_kw"]), 1000 * held["f.target_kw"]
    by_hour = pd.DataFrame({"error": error_w.abs(), "wanted": wanted_w}).groupby(held.time.dt.floor("h")).mean()
    precision = float((1 - by_hour.error / by_hour.wanted).mean())
    correlation, delay, strict = (metrics.get(f"f.pjm_{part}", 0.0) for part in ("correlation", "delay", "precision"))
    total = (correlation + delay + precision) / 3
    scores = {
        "published, 15-18 November": [0.89, 0.97, 0.96, 0.94],
        "published, 20-21 November": [0.96, 0.99, 0.98, 0.98],
        "ours, with the error over the fan's whole power, as published": [correlation, delay, precision, total],
        "ours, with the error over the request, which is stricter": [
            correlation,
            delay,
            strict,
            metrics.get("f.pjm_score", 0.0),
        ],
    }
    study.table(
        "PJM's scores", pd.DataFrame(scores, ["correlation", "delay", "precision", "total"]).T.rename_axis("score")
    )
    study.within("PJM's score, as the source counts it", "published", 0.94, math.inf, total)
    study.within(
        "With the stricter precision, it passes PJM's mark", "derived", 0.75, math.inf, metrics.get("f.pjm_score", 0.0)
    )
    study.within(
        "The reserve is several hundred watts", "published", 200, math.inf, 1000 * metrics["f.reserve_kw"], "W"
    )
    errors = {
        "mean, W": (-5.66, error_w.mean()),
        "mean absolute, W": (12.45, error_w.abs().mean()),
        "root mean square, W": (27.0, math.sqrt((error_w**2).mean())),
        "mean absolute, % of the wanted power": (3.58, 100 * (error_w.abs() / wanted_w).mean()),
        "mean absolute, % of the reserve": (8.23, 100 * error_w.abs().sum() / (1000 * held["f.reserve_kw"].sum())),
    }
    study.table("Errors of tracking", pd.DataFrame(errors, ["published", "ours"]).T.rename_axis("error"))
    if not tracking.recorded(study):
        for name in ("mean absolute", "root mean square"):
            published, ours = errors[f"{name}, W"]
            study.within(
                f"The {name} error is at most twice the published", "published", -math.inf, 2 * published, ours, "W"
            )
    study.within(
        "The room is outside its comfort", "published", -math.inf, 2, metrics["f.breach_percent"], "% of the time"
    )


def _energy(study: Study, runs: dict[str, Results]) -> None:
    rows = {
        name: {
            "reserve, W": 1000 * results.metrics.get("f.reserve_kw", 0.0),
            "fan, kWh": results.metrics["f.energy_kwh"],
            "cooling, kWh": results.metrics["f.cooling_kwh"],
            "mean room, °C": results.comfort.temperature_c.mean(),
            "outside comfort, % of the time": results.metrics["f.breach_percent"],
        }
        for name, results in runs.items()
    }
    table = pd.DataFrame(rows).T.rename_axis("cell")
    study.table("Energy and comfort", table)
    fan, cooling = (100 * (table[column] / table[column]["no reserve"] - 1) for column in ("fan, kWh", "cooling, kWh"))
    study.rising(
        "Holding reserve costs fan energy", {name: table["fan, kWh"][name] for name in ("no reserve", "ready")}, "kWh"
    )
    study.rising(
        "It costs less in cooling than in fan energy",
        {"none": 0, "cooling": cooling["ready"], "fan": fan["ready"]},
        "%",
    )
    if not tracking.recorded(study):
        further = 100 * (table["fan, kWh"]["called on"] / table["fan, kWh"]["ready"] - 1)
        study.near("Following the signal costs next to nothing further", "published", 0, further, 8, "% of fan energy")
    study.difference(
        "What holding reserve adds to the fan's energy and to cooling",
        "68 % and 11 %",
        f"{fan['ready']:.0f} % and {cooling['ready']:.0f} %",
        f"{_GUESSED} Its figures are from days with a mean reserve of about 200 W.",
    )
    bids_w = {name: table["reserve, W"][name] for name in ("heat wave", "ready")}
    study.rising("A heat wave beyond the plant cuts the bid", bids_w, "W")
    warned = int(runs["heat wave"].log.text.str.contains("bid is cut").sum())
    study.within("It is reported, and the run goes on", "derived", 1, math.inf, warned, "warning(s)")


def _capacities(study: Study) -> None:
    """Table 10.9, which the source too has from its scheduler alone."""
    options, steps = FanRegulationParameters(), 96 + 48
    blocks, rows = np.where(np.arange(steps) < 96, np.arange(steps) // 4, -1), {}
    days = [_MILD] if study.quick else [(mean_c, peak) for mean_c in (10.0, 14.0, 18.0) for peak in (250.0, 500.0)]
    for setback, device in (("with setback", {}), ("without", {"setback_c": _COMFORT_C})):
        cell, means = Cell(AirHandlerParameters.model_validate(device)), []
        lowest_c, highest_c = cell.accepted_c(_HOURS[1 : steps + 1])
        for day in days:
            push_k, bounds_c = cell.push_k(_HOURS, *_weather(*day))[:steps], (lowest_c, highest_c - options.margin_k)
            task = fan_plans.Task(cell.at_rest_c(np.array(22.5)), push_k, *bounds_c, options.energy_limit)
            same, unequal = (fan_plans.schedule(cell, task, blocks, options.price_ratio, one) for one in (True, False))
            means.append([watts[:96].mean() for watts in (same.up_w, unequal.up_w, unequal.down_w)])
        rows[setback] = 100 * np.mean(means, axis=0) / _RATED_W
    rows |= {"published, with setback": np.array([17.3, 7.7, 31.7]), "published, without": np.array([6.3, 3.7, 12.6])}
    table = pd.DataFrame(rows, ["symmetric", "unequal, up", "unequal, down"]).T.rename_axis("comfort at night")
    study.table("Mean capacity, % of the fan's 2,500 W", table)
    for column in table:
        study.rising(
            f"Night setback adds capacity: {column}", table[column][["without", "with setback"]].to_dict(), "%"
        )
    ours = table.loc["with setback"]
    study.rising(
        "Unequal reserves trade up for down", ours[["unequal, up", "symmetric", "unequal, down"]].to_dict(), "%"
    )
    study.difference(
        "What setback adds to symmetric, up and down capacity",
        "177, 107 and 151 %",
        "{:.0f}, {:.0f} and {:.0f} %".format(*100 * (ours / table.loc["without"] - 1)),
        f"{_GUESSED} Here the symmetric capacity is often at the 32 % that the fan's curve allows.",
    )
    study.difference(
        "What unequal reserves add to the sum of both directions",
        13.7,
        100 * ((ours["unequal, up"] + ours["unequal, down"]) / 2 / ours["symmetric"] - 1),
        "Both forms are near the fan's whole range here, so neither can gain much on the other.",
        "%",
    )


def _chart(study: Study, runs: dict[str, Results]) -> None:
    series = runs["called on"].timeseries
    watts = {name: 1000 * series[f"f.{name}_kw"] for name in ("baseline", "reserve", "target", "power")}
    figure, (fan, room) = draw.panels([2.2, 1.6])
    draw.band(
        fan,
        series.time,
        watts["baseline"] - watts["reserve"],
        watts["baseline"] + watts["reserve"],
        "reserve",
        draw.GREY,
    )
    draw.line(fan, series.time, watts["power"], "drawn", draw.BLUE, lw=0.6)
    draw.line(fan, series.time, watts["baseline"], "baseline", draw.INK)
    for (name, results), colour in zip(runs.items(), draw.PALETTE, strict=False):
        draw.line(room, results.comfort.time, results.comfort.temperature_c, name, colour)
    for bound_c in _COMFORT_C:
        room.axhline(bound_c, color=draw.GREY, linestyle=":")
    fan.set(title="The fan that is called on", ylabel="W")
    room.set(title="The rooms", ylabel="°C")
    draw.finish([fan, room], "UTC")
    study.chart(figure, "The dotted bounds hold from 08:00 to 18:00. The reserve shrinks where one of them binds.")
    figure, close = draw.panels([2.0])
    rows = slice(first := len(series) // 2, first + 900 // _STEP_S)
    draw.line(close, series.time[rows], watts["target"][rows], "wanted", draw.ORANGE, lw=2.4)
    draw.line(close, series.time[rows], watts["power"][rows], "drawn", draw.BLUE, lw=0.9)
    close.set(title="A quarter of an hour", ylabel="W")
    draw.finish([close], "UTC")
    study.chart(figure, "The switched controller at work.")


def conduct(study: Study) -> None:
    runs = {
        "called on": _day(study, "called-on", _MILD, called=True),
        "ready": _day(study, "ready", _MILD),
        "no reserve": _day(study, "no-reserve", _MILD, price_ratio=0.0),
        "heat wave": _day(study, "heat-wave", _HEAT_WAVE),
    }
    _tracking(study, runs["called on"])
    _energy(study, runs)
    _capacities(study)
    _chart(study, runs)
    study.note("The source's fit of the room and its chiller's response come from measurements, and are not rerun.")
