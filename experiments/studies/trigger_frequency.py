"""On/off stores with trigger frequencies hold primary reserve at the published volumes and costs.

Biegel et al. (2013). 10,000 ideal stores bid into FCR with a deadband of 20 mHz, and are allocated by the heuristic for
an hour; portfolios of 100 are also allocated by the MILP. Costs are the source's numbers without a unit, read as EUR an
hour. Its frequency records are not published, so the comfort map is that of an Ornstein-Uhlenbeck process of 15.6 mHz
and 5 min, and the runs replay a fresh sample of it. With a record of yours, its first half trains the map and its
second half is replayed.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.agents.strategies.planning import comfort_map
from gridflock.agents.strategies.planning.comfort_map import SAMPLE_MS, Droop
from gridflock.agents.strategies.planning.staircase import Portfolio, Stairs
from gridflock.engine.streams import Stream
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._frequency import Replay, own_record, written
from gridflock.experiments.study import Study

INPUTS = ("frequency",)
_DROOP, _PROCESS = Droop(0.02, 0.2, 0.01, 0.002), (0.0156, 300.0)
_HOUR = 360  # samples
_FLEETS = 4  # one portfolio's cost of 6 MW has a standard deviation of 4 %, too near the tolerance of 10 %
_LASTING = "9 MW, hour after hour"
_PUBLISHED_EUR = {3: 0.0, 6: 297.0, 9: 1183.0}  # by MW
_PUBLISHED_SMALL = {
    "half of all ratings, kW": 180.0,
    "volume that is safe at any frequency, kW": 17.0,
    "MILP's cost at 50 kW": 2.1,
    "MILP's cost at 100 kW": 15.0,
    "MILP's largest volume, kW": 117.0,
    "heuristic's cost at 50 kW": 2.3,
    "heuristic's cost at 100 kW": 18.4,
    "heuristic's largest volume, kW": 103.0,
}


def portfolio_of(stream: Stream, count: int) -> Portfolio:
    """A random portfolio of the source's."""
    capacity, level, rating, drain, fee = stream.uniform(np.arange(5 * count)).reshape(5, count)
    rating_kw, fee, yes = 2 + 3 * rating, fee * (np.arange(count) >= count // 4), np.ones(count, dtype=bool)
    return Portfolio(6 * capacity * level, 6 * capacity, rating_kw, drain * rating_kw, fee, yes, yes)


def _bounds_kw(portfolio: Portfolio) -> tuple[float, float]:
    """Half the ratings of all stores, and of those that can be on or off for the whole hour (equations 11-13)."""
    stored, capacity, rating, drain = portfolio[:4]
    return rating.sum() / 2, rating[(stored >= drain) & (stored + rating - drain <= capacity)].sum() / 2


def _run(
    study: Study,
    label: str,
    replay: Replay,
    options: dict[str, Any],
    fleets: int = 1,
    count: int = 10_000,
    **fleet: Any,
) -> Results:
    """An hour of several portfolios side by side, or the whole replay with one."""
    strategy = {"fee_eur_h": [0, 1], **options}
    fleet |= {"device": "ideal-store", "strategy": "trigger-frequency", "trigger-frequency": strategy}
    tables = {
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"stores" + f" {number + 1}" * (number > 0): fleet for number in range(fleets)},
        "products": {"fcr": {"deadband_hz": _DROOP.deadband_hz}},
    }
    return study.run(label, replay.tables("10s", "1h" if fleets > 1 else None) | tables)


def _row(results: Results) -> dict[str, float]:
    """Means over the portfolios and the hours."""
    fleets, hours = results.summary["fleets"], len(results.timeseries) / _HOUR

    def mean(name: str, missing: float = 0.0) -> float:
        return float(np.mean([results.metrics.get(f"{fleet}.{name}", missing) for fleet in fleets]))

    return {
        "held, MW": mean("allocated_kw") / 1000,
        "cost of an hour": mean("allocated_fees_eur") / hours,
        "devices with a trigger": mean("allocated_count") / np.ceil(hours),
        "reached a limit, %": 100 * mean("dropout_count") / max(mean("allocated_count") + mean("replacement_count"), 1),
        "error, % of the reserve": mean("reserve_error_percent", np.nan),
        "shortfall, %": mean("shortfall_percent", np.nan),
        "outside comfort, %": mean("breach_percent"),
    }


def _large_claims(study: Study, frame: pd.DataFrame) -> None:
    cost, (best_kw, safe_kw) = frame["cost of an hour"], _bounds_kw(portfolio_of(Stream(study.seed), 10_000))
    study.near("Half of all ratings of 10,000 stores", "published", 17.5, best_kw / 1000, 0.175, "MW")
    study.near("Their volume that is safe at any frequency", "published", 1.8, safe_kw / 1000, 0.2, "MW")
    study.near("Their largest bid", "published", 11.1, frame["held, MW"]["largest"], 0.5, "MW")
    study.within("The cost of 3 MW", "published", -np.inf, 5, cost["3 MW"])
    study.near("The cost of 6 MW", "published", 297, cost["6 MW"], 0.1 * 297)
    study.near("The cost of 9 MW", "published", 1183, cost["9 MW"], 0.07 * 1183)
    study.near("The cost of the largest bid", "published", 2354, cost["largest"], 0.15 * 2354)
    broken = frame["reached a limit, %"][_LASTING]
    study.within("Devices with a trigger that reach a limit of comfort, at 9 MW", "published", -np.inf, 1, broken, "%")


def _small_portfolios(study: Study, count: int) -> None:
    """The allocators alone, as the engine calls them."""
    comfort, rows = comfort_map.assumed(_DROOP, 0.99, _HOUR, *_PROCESS), []
    for number in range(count):
        stairs = Stairs(portfolio := portfolio_of(Stream(study.seed).of(f"portfolio {number}"), 100), comfort, _DROOP)
        row = list(_bounds_kw(portfolio))
        for cheapest, largest in ((stairs.optimal, stairs.largest_optimal), (stairs.greedy, stairs.largest_greedy)):
            row += [found.cost_eur_h if (found := cheapest(kw)) else np.nan for kw in (50.0, 100.0)]
            row += [found.volume_kw if (found := largest()) else np.nan]
        rows.append(row)
    frame = pd.DataFrame(rows, columns=list(_PUBLISHED_SMALL))
    ratios = pd.concat([frame[f"MILP's cost at {kw} kW"] / frame[f"heuristic's cost at {kw} kW"] for kw in (50, 100)])
    study.within("The MILP's cost over the heuristic's, at most", "derived", -np.inf, 1.001, ratios.max())
    for name, published in () if study.quick else _PUBLISHED_SMALL.items():
        study.near(f"100 stores: {name}", "published", published, frame[name].mean(), 2.5 * frame[name].std())
    summary = {"published": _PUBLISHED_SMALL, "mean": frame.mean(), "deviation": frame.std(), "found": frame.count()}
    study.table(f"{count} portfolios of 100 stores", pd.DataFrame(summary))
    study.note(
        "The source shows one portfolio of 100, so its values are held to 2.5 standard deviations of ours. These, and "
        "the two bounds on the volume, are worked out without the engine."
    )


def _chart(study: Study, frame: pd.DataFrame, runs: dict[str, Results]) -> None:
    figure, (costs, stairs) = draw.panels([3.2], 2)
    costs.plot(frame["held, MW"], frame["cost of an hour"], "o-", color=draw.BLUE, label=" gridflock")
    published = np.array([*_PUBLISHED_EUR.items(), (11.1, 2354)])
    costs.plot(*published.T, "x", color=draw.RED, markersize=9, label=" published")
    costs.set(title="The bid", xlabel="MW", ylabel="cost of an hour", xlim=(0, 12))
    for (label, results), colour in zip(runs.items(), (draw.BLUE, draw.GREEN), strict=True):
        series = results.timeseries[["frequency_1_hz", "stores.baseline_kw", "stores.power_kw", "stores.reserve_kw"]]
        hz, baseline_kw, power_kw, reserve_kw = series.to_numpy()[:_HOUR].T
        if reserve_kw[0]:
            share = (baseline_kw - power_kw) / reserve_kw
            stairs.plot(1000 * (hz - 50), share, ".", color=colour, markersize=3, label=f" {label}")
    stairs.plot([-250, -200, -20, 20, 200, 250], [1, 1, 0, 0, -1, -1], color=draw.INK, linewidth=0.8, label=" asked")
    stairs.set(title="A sweep", xlabel="deviation, mHz", ylabel="delivered over held")
    for axes in (costs, stairs):
        draw.legend(axes)
    study.chart(figure, "The cost of reserve from 10,000 stores, and the staircases in a sweep of four minutes.")


def _trace(study: Study, results: Results) -> None:
    figure, (frequency, power) = draw.panels([1.4, 2.2])
    series = results.timeseries.iloc[: 4 * _HOUR]
    draw.line(frequency, series.time, series.frequency_1_hz, "replayed", draw.INK)
    for name, colour in (("baseline", draw.GREY), ("target", draw.ORANGE), ("power", draw.BLUE)):
        draw.line(power, series.time, series[f"stores.{name}_kw"] / 1000, name, colour)
    frequency.set(title="Frequency", ylabel="Hz")
    power.set(title="10,000 stores that sell 9 MW", ylabel="MW")
    draw.finish([frequency, power], "UTC")
    study.chart(figure, "Each hour's allocation comes with its own baseline.")


def conduct(study: Study) -> None:
    hours, options = 6 if study.quick else 48, dict[str, Any]()
    if record := own_record(study, "4h" if study.quick else "48h", shortest="4min"):
        sampled_hz = record.deviation_hz[:: SAMPLE_MS // record.step_ms]
        past_hz = sampled_hz[: len(sampled_hz) // 12 * 6]
        if len(past_hz) >= 2 * _HOUR:
            options = {"record_mhz": np.round(1000 * past_hz, 1), "learn_after": "2h"}
        else:
            past_hz = past_hz[:0]
            study.note("The record is under 4 h, too short to learn from: all is replayed, with the assumed map.")
        replay = written(study, "later", sampled_hz[len(past_hz) :], "10s")
    else:
        fresh_hz = comfort_map.drawn_sequences(Stream(study.seed).of("replay"), 1, hours * _HOUR, *_PROCESS)[0]
        replay, options = written(study, "fresh", fresh_hz, "10s"), {"learn_after": "1000h"}
    runs = {
        f"{mw} MW": _run(study, f"{mw}-mw", replay, options, _FLEETS, reserve_kw=1000 * mw) for mw in _PUBLISHED_EUR
    }
    runs["largest"] = _run(study, "largest", replay, options | {"reserve_share": 1}, _FLEETS)
    runs[_LASTING] = _run(study, "lasting", replay, options, reserve_kw=9000)
    frame = pd.DataFrame({label: _row(results) for label, results in runs.items()}).T.rename_axis("bid")
    study.table(f"10,000 stores: means of {_FLEETS} portfolios in the first hour, and one for {replay.duration}", frame)
    if not record:
        _large_claims(study, frame)
    study.within("Time outside comfort, as thermostats win", "derived", 0, 0, frame["outside comfort, %"].max(), "%")
    if record:
        study.note("A bid that the map does not bear is cut. Devices that reach a limit are replaced within 5 min.")
    sweep, once = written(study, "sweep", 0.25 * np.sin(0.27 * np.arange(24)), "10s"), {"learn_after": "1000h"}
    sweeps = {
        "100 by the MILP": _run(study, "sweep-100", sweep, once | {"method": "milp"}, count=100),
        "10,000": _run(study, "sweep-10000", sweep, once, reserve_kw=9000),
    }
    error = sweeps["10,000"].timeseries["stores.error_kw"].abs().max()
    study.within(
        "The largest error at 9 MW in a sweep, against the band", "derived", 0, 9000 * 0.01 / 0.18, error, "kW"
    )
    if not record:
        _small_portfolios(study, 2 if study.quick else 30)
    _chart(study, frame.drop(_LASTING), sweeps)
    _trace(study, runs[_LASTING])
