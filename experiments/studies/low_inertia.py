"""The more of primary control the loads carry, the shallower the dip after a loss, and the less inertia matters.

Vrettos (2016), section 11.4.1. Area 2 loses 3,000 MW, with inertia constants of 6 s and 3 s, while loads carry from
none to all of primary control in both areas. Area 1's loads are simulated fridges under `stochastic-droop`, in closed
loop. Area 2's would be 244 million, so they are ideal: each second they take up their share of the droop line. What
they add is worked out beforehand and enters each run as events, and a claim checks that it fits the run's own
frequency. Area 1 is also run as an island, with no ideal loads, and loses 76 MW: its own part of the larger loss.

A record cannot answer back, so your own does not change the nadirs. The ten minutes around its lowest frequency are
replayed to the same fleet, to show what that would have delivered.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.arrays import FloatArray
from gridflock.engine.streams import Stream
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._frequency import Replay, own_record
from gridflock.experiments.study import Study
from gridflock.grid import frequency as system
from gridflock.grid.frequency import FULL_ACTIVATION_HZ, NOMINAL_HZ, PRIMARY_MW, FrequencySettings, TwoAreaSystem

INPUTS = ("frequency",)
_LOSS_MW, _SECONDS, _SUBSTEPS = 3000.0, 40, 20
_INERTIAS_S = (6.0, 3.0)
_RESERVE_KW = 0.012  # of each fridge
_ISLAND_LOSS_MW = 76.1  # without secondary control it leaves the island where the larger loss leaves both areas
_ISLAND = "the island's nadir, Hz"
_NADIRS = {1: "area 1's nadir, Hz", 2: "area 2's nadir, Hz"}


def _ideal_loads(inertia_s: float, share: float) -> tuple[FloatArray, FloatArray]:
    """With ideal loads in both areas: area 2's deviation as each second begins, and its relief in that second.

    The model's area 2 always has its generators' whole droop, so the relief is what the loads give less what the
    generators would have made of the same share.
    """
    settings, substep_s = FrequencySettings(inertia_s=inertia_s), 1 / _SUBSTEPS
    areas = TwoAreaSystem(settings, 1000 // _SUBSTEPS, Stream(0))
    plant = system.discretise(inertia_s, settings.tie_mw_rad, substep_s)
    lags, gains = plant[1:4, 1:4], plant[1:4, len(plant)]  # of a steam unit: its governor, steam chest and reheater
    output = np.array([0.0, system._HIGH_PRESSURE_SHARE, 1 - system._HIGH_PRESSURE_SHARE])
    steam_mw, deviations_hz = np.zeros(3), np.zeros(2)
    begun_hz, relief_mw = np.zeros(_SECONDS), np.zeros(_SECONDS)

    def asked_mw() -> FloatArray:
        return share * PRIMARY_MW * np.clip(-deviations_hz / FULL_ACTIVATION_HZ, -1, 1)

    for second in range(_SECONDS):
        begun_hz[second], loads_mw = deviations_hz[1], asked_mw()
        for _ in range(_SUBSTEPS):
            steam_mw = (lags * steam_mw).sum(axis=1) + gains * asked_mw()[1]
            net_mw = loads_mw[1] - (output * steam_mw).sum()
            deviations_hz[:] = areas.advance(-loads_mw[0], _LOSS_MW - net_mw, primary_share=share)[:2]
            relief_mw[second] += net_mw * substep_s
    return begun_hz, relief_mw


def _fleet(count: int, represents: float = 1.0, **options: Any) -> dict[str, Any]:
    """The fridges of Table 11.5, which must run for 90 s."""
    fleet = {"device": "fridge", "fridge": {"lockout_on_s": 90.0}, "strategy": "stochastic-droop"}
    return {
        "households": {"count": count, "represents": represents, "base_load_kw": 0},
        "fleets": {"f": fleet | {"stochastic-droop": options, "reserve_kw": count * _RESERVE_KW}},
    }


def _tables(count: int, inertia_s: float, share: float, model: str) -> dict[str, Any]:
    """A scenario in which the fleet stands for as many fridges as hold its share of area 1's reserve."""
    represents = 1000 * share * float(PRIMARY_MW[0]) / (count * _RESERVE_KW)
    tables = {"time": {"duration": f"{_SECONDS}s"}, "frequency": {"model": model, "inertia_s": inertia_s}}
    return tables | (_fleet(count, represents) if share else {"households": {"count": 0}})


def _loss(study: Study, count: int, inertia_s: float, share: float) -> tuple[Results, float]:
    """A run, and how far its area 2 strays from the frequency that the ideal loads answered."""
    answered_hz, relief_mw = _ideal_loads(inertia_s, share)
    events = [
        {"at": f"{second}s", "kind": "generation-loss" if mw > 0 else "load-loss", "area": 2, "mw": abs(mw)}
        for second, mw in enumerate(np.diff(_LOSS_MW - relief_mw, prepend=0.0).tolist())
        if mw
    ]
    tables = _tables(count, inertia_s, share, "two-area") | {"events": events}
    results = study.run(f"h{inertia_s:g}-{100 * share:.0f}", tables)
    return results, float(np.abs(results.timeseries.frequency_2_hz - NOMINAL_HZ - answered_hz).max())


def _island_nadir_hz(study: Study, count: int, inertia_s: float, share: float) -> float:
    events = [{"at": "0s", "kind": "generation-loss", "mw": _ISLAND_LOSS_MW}]
    tables = _tables(count, inertia_s, share, "island") | {"events": events}
    return study.run(f"island-h{inertia_s:g}-{100 * share:.0f}", tables).metrics["frequency_1_min_hz"]


def _dips_mhz(nadirs_hz: pd.Series, shares: list[int]) -> dict[str, float]:
    return {f"{share} %": 1000 * (NOMINAL_HZ - nadirs_hz[share]) for share in reversed(shares)}


def _judge(study: Study, table: pd.DataFrame, shares: list[int]) -> None:
    nadirs_hz = table[_NADIRS[2]]
    for inertia_s, generators_hz, loads_hz in ((6, 49.812, 49.859), (3, 49.775, 49.853)):
        case, ours_hz = f"At H = {inertia_s} s", nadirs_hz[inertia_s]
        study.near(f"{case}, area 2's nadir with generators alone", "derived", generators_hz, ours_hz[0], 0.003, "Hz")
        study.near(f"{case}, area 2's nadir with loads alone", "derived", loads_hz, ours_hz[100], 0.003, "Hz")
        study.within(f"{case}, loads alone keep it above 49.84 Hz", "published", 49.84, math.inf, ours_hz[100], "Hz")
        study.rising(f"{case}, its dip is less with more loads", _dips_mhz(ours_hz, shares), "mHz")
        for name, column in (("area 1", _NADIRS[1]), ("the island", _ISLAND)):
            study.rising(f"{case}, so is that of {name}", _dips_mhz(table[column][inertia_s], [0, 60, 100]), "mHz")
        gains = {"beyond 60 %": (ours_hz[100] - ours_hz[60]) / 40, "up to 60 %": (ours_hz[60] - ours_hz[0]) / 60}
        study.rising(f"{case}, area 2 gains less beyond 60 %", {k: 1e4 * g for k, g in gains.items()}, "mHz per 10 %")
    gaps_mhz = 1000 * (nadirs_hz[6] - nadirs_hz[3])
    study.rising("Halving the inertia costs less with more loads", {f"{s} %": gaps_mhz[s] for s in (100, 60, 0)}, "mHz")
    study.difference(
        "The nadir with generators alone, at H = 3 s",
        "near 49.5 Hz",
        f"{nadirs_hz[3][0]:.3f} Hz in area 2, {table[_NADIRS[1]][3][0]:.3f} Hz in area 1",
        "It does not follow from the parameters of Table 11.4. It would take a model without load damping, and the "
        "source's block diagram, which could settle that, is not to hand.",
    )


def _replay(study: Study, replay: Replay, count: int) -> None:
    cases: dict[str, dict[str, Any]] = {"without modes": {}, "with modes": {"modes": True}}
    runs = {
        name: study.run(f"own-{k}", replay.tables() | _fleet(count, **options))
        for k, (name, options) in enumerate(cases.items())
    }
    series = runs["without modes"].timeseries
    lowest, rows = series.frequency_1_hz.argmin(), {}
    asked = 100 * (series["f.baseline_kw"] - series["f.target_kw"]) / series["f.reserve_kw"]
    figure, (top, bottom) = draw.panels([1.6, 2.0])
    draw.line(top, series.time, series.frequency_1_hz, "", draw.INK, label=None)
    draw.line(bottom, series.time, asked, "asked for", draw.GREY, lw=2.5)
    for (name, results), colour in zip(runs.items(), draw.PALETTE, strict=False):
        given = 100 * (series["f.baseline_kw"] - results.timeseries["f.power_kw"]) / series["f.reserve_kw"]
        draw.line(bottom, series.time, given, name, colour, lw=0.9)
        rows[name] = {
            "asked at the lowest frequency": asked[lowest],
            "delivered then": given[lowest],
            "mean error": results.metrics["f.reserve_error_percent"],
        }
    study.table("Your record, in % of the reserve", pd.DataFrame(rows).T.rename_axis("fleet"))
    noise = 3 * 100 * math.sqrt(0.24 * 0.76 / count) / 0.15
    claim = "On your record, the error is within sampling noise and a fifth of that of doing nothing"
    study.within(claim, "derived", 0, asked.abs().mean() / 5 + noise, rows["without modes"]["mean error"], "%")
    top.set(title="Your record", ylabel="Hz")
    bottom.set(title="Less consumption", ylabel="% of the reserve")
    draw.finish([top, bottom], "UTC")
    study.chart(figure, "The fleet answers the record, which does not answer it. The clock counts from the stretch.")


def conduct(study: Study) -> None:
    replay = own_record(study, "10min", before_lowest="2min")
    count, shares = (30_000, [0, 60, 100]) if study.quick else (100_000, [0, 20, 40, 60, 80, 100])
    figure, (over_time, by_share) = draw.panels([2.8], 2)
    rows, strays_hz = {}, []
    for inertia_s, colour in zip(_INERTIAS_S, (draw.BLUE, draw.RED), strict=True):
        for share in shares:
            results, stray_hz = _loss(study, count, inertia_s, share / 100)
            series, row = results.timeseries, {_NADIRS[a]: results.metrics[f"frequency_{a}_min_hz"] for a in (2, 1)}
            row[_ISLAND] = _island_nadir_hz(study, count, inertia_s, share / 100)
            if share:
                relief_kw = series["f.baseline_kw"] - series[["f.power_kw", "f.target_kw"]].T
                row["the fridges delivered, % of what was asked"] = 100 * np.divide(*relief_kw.sum(axis=1))
            rows[round(inertia_s), share] = row
            strays_hz.append(stray_hz)
            if share in (0, 100):
                label = f"H = {inertia_s:g} s, {'loads' if share else 'generators'}"
                over_time.plot(series.frequency_2_hz, "-" if share else "--", color=colour, label=label)
        for area, column, style in (
            ("area 2", _NADIRS[2], "o-"),
            ("area 1", _NADIRS[1], "s:"),
            ("island", _ISLAND, "^-."),
        ):
            nadirs_hz = [rows[round(inertia_s), share][column] for share in shares]
            by_share.plot(shares, nadirs_hz, style, color=colour, ms=4, label=f"H = {inertia_s:g} s, {area}")
    table = pd.DataFrame(rows).T
    claim = "Area 2's frequency in each run is the one that its ideal loads answered, within"
    study.within(claim, "derived", 0, 3, 1000 * max(strays_hz), "mHz")
    _judge(study, table, shares)
    shown = table.assign(**{name: table[name].map("{:.3f}".format) for name in (*_NADIRS.values(), _ISLAND)})
    study.table("Nadirs", shown.set_axis([f"H = {h} s, {s} %" for h, s in rows]).rename_axis("inertia, loads' share"))
    over_time.set(title="Area 2's frequency", xlabel="seconds after the loss", ylabel="Hz")
    by_share.set(title="Nadir", xlabel="the loads' share of primary control, %", ylabel="Hz", xmargin=0.03)
    over_time.legend()
    by_share.legend(ncols=2)
    study.chart(figure, "Loads answer within a second, while a reheat steam unit takes many.")
    if replay:
        _replay(study, replay, count)
