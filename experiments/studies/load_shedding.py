"""Appliances that shed themselves hold the frequency higher than feeder relays do, at a small part of the cost.

Koch (2012), chapter 8. The fourteen classes of its Table 8.4 draw 4,242 MW, and seven are half equipped. An island then
loses 542 MW of generation: with feeder relays; with those and PV that covers half of the load; and with that PV, the
appliances and the adapted relay plan. The island stands in for the source's 118-bus system, and has 750 MW s/Hz of
inertia. Further runs measure the ramp that random thresholds give, the stages of both plans, and the pick-up of thermal
loads on reconnection, which the source does not model.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import MINUTE_MS
from gridflock.engine.streams import Stream
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.setting import prepare
from gridflock.experiments.studies._frequency import Replay, own_record
from gridflock.experiments.study import Study
from gridflock.grid.frequency import NOMINAL_HZ, RATING_MW

INPUTS = ("frequency",)

# The totals of Table 8.3, with the industrial and the commercial one exchanged: only so does Table 8.4 follow.
_HOMES_MW, _INDUSTRY_MW, _COMMERCE_MW = 1781.1, 857.4, 1603.5
_LOAD_MW, _LOSS_MW, _INERTIA_MW_S_HZ = 4242.0, 542.0, 750.0
# Each class's load in MW, its value in EUR/kWh and, if it is equipped, the published lower end of its interval.
_CLASSES = {
    "1 home heating": (0.03 * _HOMES_MW, 0.0, 49.7760),
    "2 warm water": (0.14 * _HOMES_MW, 0.0, 49.6637),
    "3 home cooling": (0.22 * _HOMES_MW, 0.0, 49.4874),
    "4 interruptible industry": (0.10 * _INDUSTRY_MW, 0.0, 49.4488),
    "5 commercial heating": (0.20 * _COMMERCE_MW, 0.0, 49.3044),
    "6 commercial cooling": (0.15 * _COMMERCE_MW, 0.0, 49.1962),
    "7 washing": (0.12 * _HOMES_MW, 15.0, 49.1000),
    # The classes without relays are joined where their values are equal.
    "cooking": (0.10 * _HOMES_MW, 15.0, None),
    "lighting and small devices": (0.39 * _HOMES_MW + 0.15 * _COMMERCE_MW, 30.0, None),
    "other industry": (0.90 * _INDUSTRY_MW, 50.0, None),
    "other commerce": (0.50 * _COMMERCE_MW, 90.0, None),
}
_CASES = ("1: relays", "2: relays, PV", "3: appliances, PV")
_PUBLISHED = {
    "nadir, Hz": (48.88, 48.86, 49.18),
    "at 10 s, Hz": (49.96, 49.16, 50.22),
    "load shed, MW": (558.92, 558.92, 641.09),
    "PV lost, MW": (0.0, 212.95, 0.0),
    "cost of an hour, million EUR": (24.15, 24.15, 0.099),
}
_STAGES_HZ = (49.0, 48.7, 48.4, 48.1)
_RAMP_MEDIANS_PERCENT = {1000: 2.9, 10_000: 0.86, 100_000: 0.27}  # recomputed; the source shows single draws
_THERMAL = {"fridges": "fridge", "tanks": "water-heater"}


def _appliances(rating_w: Any, eur_kwh: float = 0.0, **shedding: Any) -> dict[str, Any]:
    fleet = {"device": "appliance", "appliance": {"rating_w": rating_w}, "lost_load_eur_kwh": eur_kwh}
    return fleet | ({"strategy": "load-shedding", "load-shedding": shedding} if shedding else {})


def _driven(points: list[list[float]], step: str, count: int) -> dict[str, Any]:
    return {
        "time": {"start": "2024-01-17T07:00:00Z", "duration": f"{points[-1][0]}s", "step": step},
        "households": {"count": count, "base_load_kw": 0},
        "frequency": {"model": "none"},
        "signal": {"kind": "frequency", "points": points},
    }


def _case(study: Study, number: int, count: int) -> dict[str, Any]:
    """Each household stands for an equal part of the system, and draws 1 kW."""
    tables: dict[str, Any] = {
        "seed": study.seed,
        "time": {"start": "2024-06-20T11:00:00Z", "duration": "10s", "step": "10ms"},
        "households": {"count": count, "represents": 1000 * _LOAD_MW / count, "base_load_kw": 0},
        "frequency": {
            "model": "island",
            "inertia_s": _INERTIA_MW_S_HZ * NOMINAL_HZ / 2 / float(RATING_MW[0]),
            "secondary_control": False,
        },
        "forecasts": {"irradiance_error": 0.0},
        "events": [{"at": "500ms", "kind": "generation-loss", "mw": _LOSS_MW}],
        "relays": {"feeders": 200, "adapted": number == 3},
        "fleets": {},
    }
    for name, (mw, eur_kwh, bottom_hz) in _CLASSES.items():
        shedding = {"equipped_share": 0.5} if bottom_hz and number == 3 else {}
        tables["fleets"][name] = _appliances(1000 * mw / _LOAD_MW, eur_kwh, **shedding)
    if number > 1:
        setting = prepare(tables)
        sun_w_m2 = setting.surroundings.irradiance_w_m2.mean(setting.calendar.clock.start_ms, MINUTE_MS)
        tables["fleets"]["pv"] = {"device": "pv", "pv": {"peak_kw": 500 / sun_w_m2, "performance": 1}}
    return tables


def _three_cases(study: Study) -> None:
    count, rows, first_s = 2000 if study.quick else 100_000, {}, {}
    figure, (top, bottom) = draw.panels([2.2, 1.6])
    for number, (case, colour) in enumerate(zip(_CASES, (draw.ORANGE, draw.RED, draw.BLUE), strict=True), 1):
        results = study.run(f"case-{number}", _case(study, number, count))
        series, seconds = results.timeseries, np.arange(1000) / 100
        lost_mw = (series.filter(like=".power_kw").iloc[0] - series.filter(like=".power_kw")) * _LOAD_MW / count
        shed_mw = lost_mw[[f"{name}.power_kw" for name in _CLASSES]].to_numpy()
        cost = shed_mw[-1] @ [eur_kwh for _, eur_kwh, _ in _CLASSES.values()] / 1000
        pv_mw = -lost_mw["pv.power_kw"].iloc[-1] if number > 1 else 0.0
        values = results.metrics["frequency_1_min_hz"], series.frequency_1_hz.iloc[-1], shed_mw[-1].sum(), pv_mw, cost
        rows[case] = dict(zip(_PUBLISHED, values, strict=True))
        first_s[case] = seconds[np.argmax(shed_mw.sum(axis=1) > shed_mw[-1].sum() / 2)] - 0.5
        top.plot(seconds, series.frequency_1_hz, color=colour, label=case)
        bottom.plot(seconds, shed_mw.sum(axis=1), color=colour)
    for name, (_, _, bottom_hz) in _CLASSES.items():
        if bottom_hz:
            measured_hz = results.metrics[f"{name}.bottom_hz"]
            study.near(f"The lowest threshold of {name[2:]}", "published", bottom_hz, measured_hz, 0.0001, "Hz")
    table = pd.DataFrame(rows).T
    nadir, final, _, pv, cost = (table[column].to_numpy() for column in _PUBLISHED)
    order = {_CASES[1]: nadir[1], _CASES[0]: nadir[0], "first stage": _STAGES_HZ[0], _CASES[2]: nadir[2]}
    study.rising("Lost PV deepens the nadir, and appliances keep it above the relays' first stage", order, "Hz")
    study.rising("Lost PV holds back the recovery", {_CASES[1]: final[1], _CASES[0]: final[0]}, "Hz")
    study.rising("Appliances shed sooner", {case: first_s[case] for case in _CASES[::-2]}, "s to half")
    study.near("With appliances, no feeder opens and no PV is lost", "published", 0, pv[2], 0.001, "MW")
    study.within("Their cost over that of the relays", "published", -math.inf, 1, 100 * cost[2] / cost[0], "%")
    study.table("The three cases", table.rename_axis("case"))
    causes = (
        "One area with our governors and load damping stands in for 19 machines, whose data are not published.",
        "The same. In case 2 the first stage relieves less than was lost, and here the second stage trips too.",
        "A stage takes the nominal 15 %, and the source's unpublished draw of feeders took 13.2 %. Case 2 trips two "
        "stages here. The source's appliances shed more, as its frequency fell further.",
        "PV is spread evenly here, and is half of the load that is shed. In the source's draw it was 38 %.",
        "The published cost means 43.2 EUR/kWh, and its own classes average 34.1. Case 2 sheds twice as much here. "
        "In case 3 the shedding ends before the first class that has a value.",
    )
    for (column, published), cause in zip(_PUBLISHED.items(), causes, strict=True):
        name, _, unit = column.rpartition(", ")
        study.difference(f"The three cases: {name}", published, table[column].to_numpy(), cause, unit)
    study.difference(
        "Table 8.3 gives the industrial and commercial load from which the thresholds follow",
        [_COMMERCE_MW, _INDUSTRY_MW],
        [_INDUSTRY_MW, _COMMERCE_MW],
        "The published thresholds follow only with these two totals exchanged, which is how they are run here.",
        "MW",
    )
    top.axhline(_STAGES_HZ[0], color=draw.GREY, lw=0.8, ls="--")
    top.set(title="Frequency", ylabel="Hz")
    bottom.set(title="Load shed", ylabel="MW", xlabel="s")
    draw.legend(top)
    study.chart(figure, f"The three cases. {_LOSS_MW:.0f} MW are lost at 0.5 s; the dashed line is the first stage.")


def _stages(study: Study) -> None:
    share = sum(mw / 2 for mw, _, bottom_hz in _CLASSES.values() if bottom_hz) / _LOAD_MW
    tables = _driven([[k, hz] for k, hz in enumerate([50.0, 50.0, *_STAGES_HZ, 48.1])], "1s", 50_000)
    tables["fleets"], rows = {"all": _appliances(1000, equipped_share=share)}, {}
    for plan, expected in (("unchanged", [30.6, 42.8, 55.1, 67.3]), ("adapted", [18.3, 30.0, 45.0, 60.0])):
        series = study.run(
            f"plan-{plan}", tables | {"relays": {"feeders": 1000, "adapted": plan == "adapted"}}
        ).timeseries
        rows[plan] = shed = 100 * (1 - series.load_kw[2:] / series.load_kw[0]).to_numpy()
        holds = np.abs(shed - expected).max() <= 0.5
        study.claim(f"Load shed at the four stages of the {plan} plan, to 0.5", "derived", expected, shed, holds, "%")
    table = pd.DataFrame(rows, index=[f"{hz} Hz" for hz in _STAGES_HZ]).T.rename_axis("relay plan")
    study.table(f"Per cent of the load that is shed, if appliances take the first {100 * share:.2f}", table)


def _ramp_error_percent(places: FloatArray, ratings: FloatArray) -> float:
    """How far the power that is shed strays from a straight line, as the frequency passes the thresholds."""
    order = np.argsort(places)
    after, each = np.cumsum(ratings[order]) / ratings.sum(), ratings[order] / ratings.sum()
    return 100 * float(max((after - places[order]).max(), (places[order] - after + each).max()))


def _ramp(study: Study) -> None:
    medians, stream, count = {}, Stream(study.seed).of("ramp"), 10_000
    for size, expected in list(_RAMP_MEDIANS_PERCENT.items())[: 2 if study.quick else 3]:
        ids = np.arange(size)
        errors = [_ramp_error_percent(stream.uniform(ids, draw), 2.0 + ids % 5) for draw in range(151)]
        medians[size] = median = float(np.median(errors))
        claim = f"Median of the largest distance from a straight ramp, of {size:,} appliances"
        study.near(claim, "derived", expected, median, round(0.2 * expected, 3), "%")
    tables = _driven([[0, 49.0], [4, 48.7], [5, 48.7]], "20ms", count)
    tables["fleets"] = {"all": _appliances([2000, 6000], top_hz=49.0, bottom_hz=48.7, detect="0s", trip="0s")}
    series = study.run("ramp", tables).timeseries
    error = 100 * np.abs(1 - series.load_kw / series.load_kw[0] - (49.0 - series.frequency_1_hz) / 0.3).max()
    # Kolmogorov's bound for one draw in 100,000, widened for the ratings' spread.
    bound = 100 * math.sqrt(math.log(2e5) / 2 * (1 + 1 / 12) / count)
    study.within(f"That distance in one run of {count:,} appliances", "derived", -math.inf, bound, error, "%")
    cause = "The source shows one favourable draw; this is the median of 151."
    study.difference("1,000 appliances stray from the ramp by about 2 %", 2.0, medians[1000], cause, "%")


def _pick_up(study: Study) -> None:
    """All feeders of the first stage are off for half an hour. The full form has a network."""
    points = [[600, 50.0], [600, 48.95], [2100, 48.95], [2100, 50.0], [5400, 50.0]]
    tables = _driven(points, "10s", 4000 if study.quick else 80_000)
    tables["fleets"] = {name: {"device": device} for name, device in _THERMAL.items()}
    if not study.quick:
        tables["network"] = {"source": "pandapower:mv_oberrhein", "copies": 8}
    figure, axes = draw.panels([2.2])
    peaks_kw, jumps_kw, relays = {}, {}, {"thresholds_hz": [49.0], "shares": [0.5]}
    for label, over, colour in (("over 30 min", "30min", draw.BLUE), ("at once", "0s", draw.RED)):
        results = study.run(f"pick-up-{over}", tables | {"relays": relays | {"reconnect_over": over}})
        after_kw = results.timeseries.load_kw[234:]
        peaks_kw[label], jumps_kw[label] = after_kw.max(), after_kw.diff(6).max()
        axes.plot(results.timeseries.index / 6, results.timeseries.load_kw, color=colour, label=f"reclosed {label}")
    load_kw = study.run("pick-up-none", tables).timeseries.load_kw
    axes.plot(load_kw.index / 6, load_kw, color=draw.GREY, label="no outage")
    for label, peak_kw in peaks_kw.items():
        peaks = {"no outage": load_kw[234:].max(), "outage": peak_kw}
        study.rising(f"Thermal loads that are reclosed {label} peak above their usual load", peaks, "kW")
    study.rising("Reclosing over time lessens the largest rise within a minute", jumps_kw, "kW")
    axes.set(title="Fridges and water heaters", ylabel="kW", xlabel="min", ylim=(0, None))
    draw.legend(axes)
    study.chart(figure, "Cold-load pick-up. Half of the feeders open at 10 min, and are released at 40 min.")


def _own(study: Study, replay: Replay) -> None:
    """What the record's lowest lasting frequency must shed, with nothing reconnected."""
    count, never = 20_000, dict[str, Any](calm="1d")
    tables = replay.tables(step="100ms") | {"households": {"count": count, "base_load_kw": 0}}
    fleets = {"equipped": _appliances(500, **never), "other": _appliances(500, 30.0)}
    results = study.run("own", tables | {"fleets": fleets, "relays": {"trip": "100ms", **never}})
    series = results.timeseries
    lowest_hz = series.frequency_1_hz.rolling(2).max()[:-1].min()  # the last step is too late to act on
    feeders = 0.15 * sum(lowest_hz <= hz + 1e-9 for hz in _STAGES_HZ)
    equipped = 1 - (1 - feeders) * (1 - min(max((49.8 - lowest_hz) / 0.7, 0), 1))
    figure, (top, bottom) = draw.panels([1.6, 1.6])
    for name, expected, colour in (("equipped", equipped, draw.BLUE), ("other", feeders, draw.RED)):
        shed = 100 * (1 - series[f"{name}.power_kw"] / (count / 2))
        claim = f"Your record's {lowest_hz:.3f} Hz sheds this much of the {name} appliances"
        study.near(claim, "derived", 100 * expected, shed.iloc[-1], 1.5, "%")
        draw.line(bottom, series.time, shed, f"{name} appliances", colour)
    draw.line(top, series.time, series.frequency_1_hz, "", draw.INK, np.fmin, label=None)
    top.set(title="Frequency", ylabel="Hz")
    bottom.set(title="Load shed", ylabel="%")
    draw.finish([bottom], "UTC")
    study.chart(figure, "Your record, replayed, with the relays of the source and no reconnection.")


def conduct(study: Study) -> None:
    replay = own_record(study, "2min" if study.quick else "20min", before_lowest="1min" if study.quick else "5min")
    _three_cases(study)
    _stages(study)
    _ramp(study)
    _pick_up(study)
    if replay:
        _own(study, replay)
