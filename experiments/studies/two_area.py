"""Fridges, offices and water heaters can carry primary and secondary control together, better than slow generators.

Vrettos (2016), sections 11.4.3 and 11.4.4, on the built-in scenario `two-area`. Both areas have random load. In area 1,
100,000 fridges answer the frequency, while the heat pumps of 16 offices follow the slow band of the secondary signal
and 500 water heaters the fast band. Each fleet is scaled to its share of the area's reserve. The scenario runs for two
hours as it is. Half an hour round a change of the hour is then rerun for shares from 0 to 100 %, with the offices as
the only loads, without the filter, without the ramp between hourly plans, and with fast generators.

The scenario damps the areas' swing against each other by an assumed 500 MW/Hz; the source's parameters hardly damp it.
Its heat pumps have no minimum load, where the source's have 15 to 30 %, which spares a mixed-integer programme.

The error is the secondary power that the TSO asks for, less what loads and generators give. The first ten minutes,
in which the offices go over to their plans, do not count. Last, the loads follow a rougher signal in open loop; your
own record takes the place of that one.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.arrays import FloatArray
from gridflock.engine.filters import low_pass
from gridflock.experiments.metrics import mw_per_kw, row_length
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.scenario import Scenario
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.study import Study
from gridflock.grid.frequency import FULL_ACTIVATION_HZ, PRIMARY_MW, SECONDARY_MW, generated_mw

INPUTS = ("regulation",)
_SECONDARY_MW = float(SECONDARY_MW[0])
_HELD_MW = {"fridges": float(PRIMARY_MW[0]), "offices": _SECONDARY_MW, "tanks": 0.15 * _SECONDARY_MW}  # at 100 %
_HOUR_CHANGE = pd.Timestamp("2024-01-17T07:00:00Z")
_SETTLING = pd.Timedelta("10min")
_ALL, _OFFICES = "all three fleets", "offices alone"
_ONLY_OFFICES: dict[str, Any] = {"fleets.fridges": None, "fleets.tanks": None, "pools.secondary.fast": []}
_UNFILTERED = {"fleets.tanks": None, "pools": None}
_SMALL = {
    "time": {"start": "2024-01-17T06:49:00Z", "duration": "18min", "step": "2s"},
    "output": None,
    "households.count": 10_000,
    "fleets.fridges.reserve_kw": 120,
    "fleets.offices.share": 6 / 10_000,
    "fleets.offices.reserve_kw": 150,
    "fleets.tanks.share": 0.05,
    "fleets.tanks.priority-list.states": "binned",
}


def _run(study: Study, label: str, percent: int, changes: dict[str, Any] | None = None) -> Results:
    """The scenario round its first change of the hour, with the loads scaled to a share of area 1's reserves."""
    short = _SMALL if study.quick else {"time.start": "2024-01-17T06:40:00Z", "time.duration": "30min"}
    scenario = Scenario.load("two-area", short | {"seed": study.seed})
    scales: dict[str, Any] = {
        f"fleets.{name}.represents": 10 * percent * _HELD_MW[name] / (fleet.reserve_kw or math.nan)
        for name, fleet in scenario.tables.fleets.items()
    }
    return study.run(label, scenario.given, (scales if percent else {"fleets": None, "pools": None}) | (changes or {}))


def _relief_mw(results: Results, fleet: str, column: str) -> FloatArray:
    series = results.timeseries
    if fleet not in results.summary["fleets"]:
        return np.zeros(len(series))
    return mw_per_kw(results, fleet) * (series[f"{fleet}.baseline_kw"] - series[f"{fleet}.{column}_kw"]).to_numpy()


def _settled(results: Results) -> Any:
    times = results.timeseries.time
    return (times >= times[0] + _SETTLING).to_numpy()


def _errors_mw(results: Results) -> dict[str, float]:
    """The generators are ordered whatever is not asked of the fleets."""
    asked_mw = _SECONDARY_MW * results.timeseries.regulation.to_numpy()
    target_mw, given_mw = (
        sum(_relief_mw(results, f, kind) for f in ("offices", "tanks")) for kind in ("target", "power")
    )
    step_s, reheat_s = row_length(results).total_seconds(), results.scenario["frequency"]["reheat_s"]
    error_mw = (asked_mw - given_mw - generated_mw(asked_mw - target_mw, step_s, reheat_s))[_settled(results)]
    return {"mean absolute, MW": np.abs(error_mw).mean(), "root mean square, MW": math.sqrt(np.mean(error_mw**2))}


def _mean_mw(results: Results) -> float:
    return _errors_mw(results)["mean absolute, MW"]


def _whole(study: Study, results: Results) -> None:
    series, metrics, settled = results.timeseries, results.metrics, _settled(results)
    answer = pd.DataFrame({"hz": series.frequency_1_hz, "mw": _relief_mw(results, "fridges", "power")})
    answer = answer.groupby(series.time.dt.floor("min")).mean()
    ideal_mw_hz = -_HELD_MW["fridges"] / 2 / FULL_ACTIVATION_HZ
    droops = [100 * np.polyfit(one.hz, one.mw, 1)[0] / ideal_mw_hz for one in (answer, answer.diff().dropna())]
    slow_mw, fast_mw = (_relief_mw(results, fleet, "target") for fleet in ("offices", "tanks"))
    reserve_mw = metrics["pools.secondary.reserve_mw"]
    study.near(
        "The pool's reserve, counted once, is half of area 1's", "derived", _SECONDARY_MW / 2, reserve_mw, 0.01, "MW"
    )
    gap_mw = np.abs(slow_mw + fast_mw - reserve_mw * series.regulation).max()
    study.near("Its two bands add up to what the TSO asks, within", "derived", 0, gap_mw, 1e-6, "MW")
    signal = series.regulation.to_numpy()
    fast = 100 * (signal - low_pass(signal, 40, row_length(results).total_seconds()))
    study.near("The fast band has no bias", "published", 0, fast.mean(), 1.5, "% of the reserve")
    study.within("The fast band is small, even at its peak", "published", 0, 15, np.abs(fast).max(), "% of the reserve")
    if not study.quick:  # in a short run with few fridges, their own noise hides the slope
        study.difference(
            "The fridges' droop over the ideal one",
            "near 100 %, taken as within 5",
            "{:.0f} % fitted to each minute's mean, and {:.0f} % to the changes between them".format(*droops),
            "Whether it is within 5 % depends on the seed. The sample's own drift is scaled up with it, and two hours "
            "of a frequency that strays by a tenth of full activation do not average that out.",
        )
    breaches = max(metrics[f"{fleet}.breach_percent"] for fleet in _HELD_MW)
    study.within("Devices outside comfort, in the fleet with most", "published", 0, 1, breaches, "%")
    rows = {
        fleet: {
            "devices": results.summary["fleets"][fleet],
            "holds, MW": mw_per_kw(results, fleet) * metrics[f"{fleet}.reserve_kw"],
            "mean error, MW": mw_per_kw(results, fleet) * series[f"{fleet}.error_kw"][settled].mean(),
            "switchings per device and day": metrics[f"{fleet}.switchings_per_device_day"],
            "outside comfort, %": metrics[f"{fleet}.breach_percent"],
        }
        for fleet in _HELD_MW
    }
    study.table("The scenario as it is", pd.DataFrame(rows).T.rename_axis("fleet"))
    study.note(
        f"The signal has a standard deviation of {signal.std():.2f}, and the frequency strays by "
        f"{metrics['frequency_1_rms_mhz']:.0f} mHz."
    )
    figure, axes = draw.panels([1.4, 1.7, 1.4, 1.4])
    draw.line(axes[0], series.time, series.frequency_1_hz, "", draw.INK, label=None, lw=0.7)
    axes[0].set(title="Frequency in area 1", ylabel="Hz")
    for panel, fleet, title in zip(
        axes[1:],
        ("offices", "tanks", "fridges"),
        ("Offices: the slow band", "Water heaters: the fast band", "Fridges: primary control"),
        strict=True,
    ):
        draw.line(panel, series.time, _relief_mw(results, fleet, "target"), "asked", draw.ORANGE, lw=2.0)
        draw.line(panel, series.time, _relief_mw(results, fleet, "power"), "given", draw.BLUE, lw=0.6)
        panel.set(title=title, ylabel="MW less")
    draw.finish(list(axes), "UTC")
    study.chart(figure, "The scenario as it is: the loads hold half of both reserves.")


def _hour_change(study: Study, base: Results) -> None:
    runs = {
        "filter and ramp": base,
        "no filter": _run(study, "no-filter", 50, _UNFILTERED),
        "no ramp": _run(study, "no-ramp", 50, {"fleets.offices.reserve-hierarchy.smoothing": "0s"}),
    }
    figure, axes = draw.panels([2.3], len(runs), sharey=True)
    errors = {}
    for panel, (name, results) in zip(axes, runs.items(), strict=True):
        series = results.timeseries[_settled(results)]
        series = series[(series.time - _HOUR_CHANGE).between(pd.Timedelta("-1min"), pd.Timedelta("9min"))]
        errors[name] = 100 * (series["offices.error_kw"] / series["offices.target_kw"]).mean()
        minutes = (series.time - _HOUR_CHANGE).dt.total_seconds() / 60
        panel.plot(minutes, series["offices.target_kw"], color=draw.ORANGE, lw=2.4, label="wanted")
        panel.plot(minutes, series["offices.power_kw"], color=draw.BLUE, lw=0.9, label="drawn")
        panel.set(title=name.capitalize(), xlabel="minutes after the hour")
    axes[0].set(ylabel="kW")
    axes[0].legend()
    study.chart(figure, "The simulated offices as they go over to the next hour's plan.")
    table = pd.DataFrame({"published": [0.22, 0.33, 4.18], "ours": errors.values()}, list(errors))
    study.table("The heat pumps' error round the change of the hour, % of their power", table.rename_axis("with"))
    for name in ("no filter", "no ramp"):
        study.rising(f"The heat pumps track worse with {name}", {k: errors[k] for k in ("filter and ramp", name)}, "%")
    study.difference(
        "The heat pumps' error with filter and ramp, without the filter, and without the ramp",
        "0.22, 0.33 and 4.18 %",
        "{:.2f}, {:.2f} and {:.2f} %".format(*errors.values()),
        "The source's load noise, its heat pumps' block diagram and its plans are not printed. The first two figures "
        "grow with the roughness of the signal, and the third with the step between two hours' plans.",
    )


def _sweep(study: Study, base: Results) -> None:
    shares = [50] if study.quick else [20, 40, 60, 80, 100]
    slow_mw, fast_mw = (_mean_mw(_run(study, f"generators-{s}s", 0, {"frequency.reheat_s": s})) for s in (7, 0))
    rows = {0: {_ALL: slow_mw, _OFFICES: slow_mw}}
    for share in shares:
        rows[share] = {_ALL: _mean_mw(base if share == 50 else _run(study, f"all-{share}", share))}
        if not study.quick:
            alone = _ONLY_OFFICES | (_UNFILTERED if share == 100 else {})
            rows[share][_OFFICES] = _mean_mw(_run(study, f"offices-{share}", share, alone))
    table = pd.DataFrame(rows).T.dropna(axis=1)
    study.table("Mean error of secondary control, MW", table.rename_axis("loads' share, %"))
    falling = {f"{share} %": table[_ALL][share] for share in reversed(table.index) if share <= 50}
    study.rising("With water heaters on the fast band, the error falls as the loads take up to half", falling, "MW")
    study.rising("Fast generators track better than slow ones", {"fast": fast_mw, "slow": slow_mw}, "MW")
    if not study.quick:
        gains_mw = {f"{low} to {low + 20} %": table[_ALL][low] - table[_ALL][low + 20] for low in (80, 0)}
        study.rising("It levels off: the last fifth gains less than the first", gains_mw, "MW")
        ends_mw = {"loads": table[_ALL][100], "slow generators": slow_mw}
        study.rising("Loads alone track better than slow generators", ends_mw, "MW")
        for share in (20, 40, 60, 80):
            study.rising(f"At {share} %, generators are worse at the fast band than heaters", rows[share], "MW")
        study.difference(
            "The error as the loads' share grows from 40 to 60, 80 and 100 %",
            "falls all the way, and levels off at 80 %",
            "{:.2f}, {:.2f}, {:.2f} and {:.2f} MW".format(*table[_ALL].loc[[40, 60, 80, 100]]),
            "The samples' own errors are scaled up with the share, and at high shares they can outweigh what is gained "
            "on the generators. So only the fall up to half is claimed.",
        )
        study.difference(
            "The error with generators alone, and with offices alone",
            "2.73 and 2.56 MW, and no gain in between",
            f"{slow_mw:.2f} and {table[_OFFICES][100]:.2f} MW; {table[_OFFICES][60]:.2f} MW at 60 %",
            "The load noise and the heat pumps' dynamics are assumed. The errors grow with the roughness of the noise, "
            "and steam units and heat pumps are about equally late, so either may come out ahead.",
        )
        swinging = _run(study, "undamped", 100, {"frequency.swing_damping_mw_hz": 0})
        study.difference(
            "The error at 100 %, with no damping but that of Table 11.4",
            "the least of all shares",
            f"{_mean_mw(swinging):.1f} MW, against {table[_ALL][100]:.2f} MW with the damping that is used here",
            "The source does not give its tie line. With ours, the areas' swing against each other has 2 % damping. It "
            "is in the fast band, and loads that follow it half a step late keep it up. All other runs have 12 %.",
        )
    figure, axes = draw.panels([2.4])
    for column, colour in zip(table, draw.PALETTE, strict=False):
        axes.plot(table[column], "o-", color=colour, label=column)
    axes.axhline(slow_mw, color=draw.GREY, linestyle="--", label="slow generators alone")
    axes.axhline(fast_mw, color=draw.GREY, linestyle=":", label="fast generators alone")
    axes.set(title="Mean error", xlabel="the loads' share, %", ylabel="MW", ylim=(0, None), xmargin=0.03)
    draw.legend(axes)
    study.chart(figure, "With offices alone the generators take the fast band, until at 100 % the offices get it all.")


def _open_loop(study: Study) -> None:
    given = tracking.signal(study, {"shape": "noise", "period": "10min"}) | {"frequency.model": "none"}
    given |= {"fleets.fridges": None}
    runs = {
        "slow generators": _run(study, "open-slow", 0, given),
        "fast generators": _run(study, "open-fast", 0, given | {"frequency.reheat_s": 0}),
        "offices, no filter": _run(study, "open-offices", 100, given | _UNFILTERED),
    }
    pools = [f"pool, {period_s} s" for period_s in (20, 40, 60)]
    for name, period in zip(pools, ("20s", "40s", "60s"), strict=True):
        runs[name] = _run(study, f"open-{period}", 100, given | {"pools.secondary.period": period})
    rows = {
        name: _errors_mw(results) | {"asked of the heaters, MW": np.abs(_relief_mw(results, "tanks", "target")).mean()}
        for name, results in runs.items()
    }
    table = pd.DataFrame(rows).T
    study.table("A given signal, all of it by one provider", table.rename_axis("provider"))
    mean_mw, root_mw, heaters_mw = (table[column] for column in table)
    if not tracking.recorded(study):
        best_mw = mean_mw[[pools[-1], "slow generators"]].to_dict()
        study.rising("In open loop, the pool at 60 s beats slow generators", best_mw, "MW")
        study.rising("A filter at 60 s tracks better than one at 20 s", mean_mw[[pools[-1], pools[0]]].to_dict(), "MW")
        study.rising("It asks more of the heaters", heaters_mw[pools].to_dict(), "MW")
    study.difference(
        "Offices with no filter, and the pool at 20 and 40 s, against slow generators",
        "all far better",
        "{:.1f}, {:.1f} and {:.1f} against {:.1f} MW".format(
            *mean_mw[["offices, no filter", *pools[:2], "slow generators"]]
        ),
        "The source's signal is a Swiss record that is not to hand. The one made up here moves every second, often "
        "faster than the heat pumps can ramp, while the steam units have no limit on their ramp.",
    )
    study.difference(
        "The pool's error at 20, 40 and 60 s",
        "falls at each step",
        "{:.1f}, {:.1f} and {:.1f} MW".format(*mean_mw[pools]),
        "A longer period spares the heat pumps, but asks more of the heaters, whose room and error do not change with "
        "it. So only the ends are claimed, and only the pool at 60 s against slow generators.",
    )
    study.difference(
        "The pool at 40 s against fast generators",
        "a similar mean error, and a lower root mean square",
        f"{mean_mw[pools[1]]:.2f} against {mean_mw['fast generators']:.2f} MW, and "
        f"{root_mw[pools[1]]:.2f} against {root_mw['fast generators']:.2f} MW",
        "The source's fast units are not described. These are its steam units without their reheater, half a second "
        "late and with no limit on their ramp.",
    )


def conduct(study: Study) -> None:
    base = _run(study, "all-50", 50)
    _whole(study, base if study.quick else study.run("whole", Scenario.load("two-area", {"seed": study.seed}).given))
    _hour_change(study, base)
    _sweep(study, base)
    if not study.quick or tracking.recorded(study):
        _open_loop(study)
