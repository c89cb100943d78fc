"""Six offices hold about a third of a megawatt of secondary reserve, and keep comfort under the worst signals.

Vrettos (2016), chapter 9. Six offices of 15,000 m² under `reserve-hierarchy` bid into a market that pays a given
price for capacity, in a winter week with perfect forecasts. The source's building models and signal are not published,
so both are assumed. The full form runs a week under each method; all other bids are Monday's.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.engine.filters import low_pass
from gridflock.engine.streams import Stream
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._markets import plot
from gridflock.experiments.studies._offices import OFFICES, PRICE_EUR_MWH, Pool, outside_band_k, rooms_c, stepping
from gridflock.experiments.study import Study

_METHODS = {"RPC": "robust", "RPEC": "robust-energy", "SPC": "scenario", "SPEC": "scenario-energy"}
_PUBLISHED_MWH = {"RPC": 109.5, "RPEC": 115.2, "SPC": 115.6, "SPEC": 119.2}  # of reserve, in two weeks
_STEP_S, _WINDOW_STEPS = 360, 20
_LATE = np.repeat([-1.0, 1.0], [7, 13])  # a window whose mean is 0.3


def _ranked(study: Study, claim: str, values: dict[str, float], unit: str) -> None:
    middle = values["RPEC"], values["SPC"]
    holds = values["RPC"] < min(middle) and max(middle) < values["SPEC"]
    study.claim(claim, "ordering", "RPC < RPEC and SPC < SPEC", values, holds, unit)


def _thresholds(study: Study, pool: Pool) -> None:
    ratios = {"RPC": [0.97], "RPEC": [0.27, 0.37]}
    if not study.quick:
        ratios = {"RPC": [0.5, 0.97, 1.03, 1.3], "RPEC": [0.27, 0.3, 0.32, 0.37, 0.5, 0.97, 1.3]}
    offers = {
        name: pd.Series({r: pool.bid_kw(f"{name}-{r}", method=_METHODS[name], price_ratio=r)[0] for r in these})
        for name, these in ratios.items()
    }
    below_kw = offers["RPC"][offers["RPC"].index < 1].max()
    study.near("RPC offers nothing while capacity pays less than energy", "published", 0, below_kw, 0.01, "kW")
    limited = offers["RPEC"]
    if study.quick:
        holds = limited[0.27] == 0 < limited[0.37]
        study.claim(
            "RPEC begins to offer at a ratio of 0.32", "published", "0 at 0.27, more at 0.37", dict(limited), holds
        )
        return
    study.near("RPEC begins to offer at a price ratio of", "published", 0.32, limited[limited > 0].index.min(), 0.05)
    figure, axes = draw.panels([2.2])
    for (name, kw), colour in zip(offers.items(), (draw.RED, draw.BLUE), strict=True):
        axes.plot(kw.index, kw, "o-", color=colour, label=f" {name}")
    axes.set(title="Monday's bid", xlabel="price of capacity over that of energy", ylabel="kW", xlim=(0.2, 1.35))
    draw.legend(axes)
    study.chart(figure, "A signal whose mean is at most 0.3 needs only that share of the reserve as extra heating.")


def _worst_cases(study: Study, pool: Pool) -> dict[str, float]:
    """Returns Monday's reserve under the robust methods."""
    hours = 18 if study.quick else 42
    steps, joined = hours * 3600 // _STEP_S, np.append(_LATE, _LATE[::-1])
    cases = {("RPC", "always less"): np.ones(1), ("RPEC", "less, late in each window"): _LATE}
    if not study.quick:
        draws = Stream(study.seed).of("worst").uniform(np.arange(steps // _WINDOW_STEPS))
        at_random = [np.roll(_LATE, int(40 * draw)) * np.sign(draw - 0.5) for draw in draws]
        cases |= {
            ("RPC", "always more"): -np.ones(1),
            ("RPEC", "more, late in each window"): -_LATE,
            ("RPEC", "less, joined across windows"): joined,
            ("RPEC", "at both limits at random"): np.concatenate(at_random),
            ("RPEC", "always less, which is not admitted"): np.ones(1),
        }
    rows, monday_kw, figure, panels = {}, {}, *draw.panels([1.2, 2.2])
    for number, ((name, case), signal) in enumerate(cases.items()):
        tables = {"time.step": "6min", "markets.balancing.every": "6min"}
        signals = {"signal": stepping(np.resize(signal, steps), _STEP_S)}
        results = pool.run(f"worst-{number}", f"{hours}h", tables=tables | signals, method=_METHODS[name])
        series = results.timeseries.set_index("time")
        monday_kw[name] = series["offices.reserve_kw"].iloc[0]
        rows[f"{name}: {case}"] = {
            "reserve, kW": results.metrics["offices.reserve_kw"],
            "furthest beyond the band, K": outside_band_k(results).max(),
        }
        if signal is _LATE:
            plot(panels[0], series["offices.power_kw"], "power", draw.BLUE)
            plot(panels[0], series["offices.baseline_kw"], "baseline", draw.INK)
            for (_, room_c), colour in zip(rooms_c(results).items(), draw.PALETTE, strict=True):
                plot(panels[1], room_c, "", colour, label=None)
    table = pd.DataFrame(rows).T.rename_axis("method and call on consumption")
    beyond_k, refused = table["furthest beyond the band, K"], table.index.str.contains("not admitted")
    study.within(
        "No worst admitted signal takes a room out of its band", "derived", -np.inf, 0, beyond_k[~refused].max(), "K"
    )
    if refused.any():
        study.within("A signal beyond the energy limit does", "derived", 0.1, np.inf, beyond_k[refused].max(), "K")
    study.table(f"Worst signals for {hours} hours. A negative distance is inside the band", table)
    for edge_c in (21, 24):
        panels[1].axhline(edge_c, color=draw.GREY, lw=0.8, ls="--")
    panels[0].set(title="RPEC, with a signal at its limit in every window", ylabel="kW")
    panels[1].set(title="The six rooms", ylabel="°C")
    draw.finish(panels, "UTC")
    study.chart(figure, "The dashed band holds from 08:00 to 18:00.")
    return monday_kw


def _figures(results: Results) -> dict[str, float]:
    metrics = results.metrics
    energy_mwh = metrics["offices.energy_kwh"] / 1000
    return {
        "reserve, kW": metrics["offices.reserve_kw"],
        "energy, MWh": energy_mwh,
        "energy less capacity income, EUR": energy_mwh * PRICE_EUR_MWH - metrics["aggregator_afrr_capacity_eur"],
        "breaches, % of the time": metrics["offices.breach_percent"],
    }


def _week(study: Study, pool: Pool) -> None:
    noise = {"regulation": {"shape": "noise", "period": "5min"}}
    runs = {name: pool.run(f"week-{name}", "7d", tables=noise, method=method) for name, method in _METHODS.items()}
    table = pd.DataFrame({name: _figures(results) for name, results in runs.items()}).T.rename_axis("method")
    reserve_kw, cost_eur = table["reserve, kW"], table["energy less capacity income, EUR"]
    study.near("RPEC's mean reserve in a week", "published", 313, reserve_kw["RPEC"], 0.2 * 313, "kW")
    _ranked(study, "The methods rank by their reserve", dict(reserve_kw), "kW")
    _ranked(study, "They rank alike by their energy", dict(table["energy, MWh"]), "MWh")
    _ranked(study, "RPC costs the most, and SPEC the least", dict(-cost_eur), "EUR earned")
    cause = "The assumed offices hold more than the source's, whose upper figure is with a minimum load."
    study.difference("Offices for a bid of 5 MW under RPEC", "100 to 225", OFFICES * 5000 / reserve_kw["RPEC"], cause)
    least_mwh = pool.run("week-no-reserve", "7d", price_ratio=0.0).metrics["offices.energy_kwh"] / 1000
    energy_mwh = {"no reserve": least_mwh, "RPEC": table["energy, MWh"]["RPEC"]}
    study.rising("Holding reserve takes energy", energy_mwh, "MWh")
    cause = "The assumed offices need two fifths of their rating anyway, so little must be added to hold reserve."
    study.difference("Energy that the full reserve adds", 60, 100 * (energy_mwh["RPEC"] / least_mwh - 1), cause, "%")
    published, measured = [100 * each["RPC"] / each["RPEC"] for each in (_PUBLISHED_MWH, reserve_kw)]
    cause = "The source's buildings also have blinds and cooling, which take up the heat of a lasting signal."
    study.difference("RPC's reserve over RPEC's", published, measured, cause, "%")
    study.table("A week under each method, with capacity at 1.1 times the price of energy", table)
    figure, axes = draw.panels([2.0])
    for (name, results), colour in zip(runs.items(), (draw.RED, draw.BLUE, draw.GREEN, draw.ORANGE), strict=True):
        plot(axes, results.timeseries.set_index("time")["offices.reserve_kw"], name, colour)
    axes.set(title="Reserve sold", ylabel="kW", ylim=(0, None))
    draw.finish([axes], "UTC")
    study.chart(figure, "The heat pumps' ratings allow 405 kW.")


def _products(study: Study, pool: Pool) -> None:
    spec: dict[str, Any] = {"method": "scenario-energy"}
    bids = {
        f"{block}, symmetry {way}": pool.bid_kw(f"{block}-{way}", symmetry=way, block=span, shift="1h", **spec)
        for way in ("building", "pool", "none")
        for block, span in (("daily", "1d"), ("hourly", "1h"))
    }
    up_kw, down_kw = bids["daily, symmetry none"]
    study.rising("Without symmetry, most of the reserve is down", {"up": up_kw, "down": down_kw}, "kW")
    cause = "The heat that the assumed offices need anyway is reserve up at no cost, and is a third of the rating."
    study.difference("Reserve down over reserve up, without symmetry", 216.3 / 33.9, down_kw / max(up_kw, 1), cause)
    for share in (0.0, 0.1, 0.3):
        office = {"lowest_share": share}
        bids[f"minimum load {share:.0%}"] = pool.bid_kw(f"minimum-{share}", office, price_ratio=1.3, **spec)
    loads = {name: kw for name, (kw, _) in reversed(bids.items()) if name.startswith("minimum")}
    study.rising("A minimum load cuts the reserve", loads, "kW")
    shares = 100 * 24.7 / 120.1, 100 * loads["minimum load 30%"] / loads["minimum load 0%"]
    study.difference("Reserve that is left at a minimum load of 30 %", *shares, "The buildings are assumed.", "%")
    widths = {f"band of {k} K": pool.bid_kw(f"band-{k}", {"comfort_c": [22 - k / 2, 22 + k / 2]}) for k in (1, 2, 3)}
    study.rising("RPEC's reserve grows with the comfort band", {name: kw for name, (kw, _) in widths.items()}, "kW")
    table = pd.DataFrame(bids | widths, index=["up, kW", "down, kW"]).T.rename_axis("case")
    study.table("Monday's mean bid under SPEC, and for the bands under RPEC", table)


def _tracking(study: Study, pool: Pool) -> None:
    tables = {"time.start": "2024-01-15T07:40:00Z", "time.step": "1s", "regulation": {"shape": "noise"}}
    cases: dict[str, dict[str, Any]] = {"no filter": {}}
    cases |= {f"filter at {s} s": {"shortest_period": f"{s}s"} for s in (20, 60)}
    cases |= {"filter at 60 s, no PI": cases["filter at 60 s"] | {"tracking": False}}
    cases |= {"filter at 60 s, no smoothing": cases["filter at 60 s"] | {"smoothing": "0s"}}
    errors = {}
    for number, (name, keys) in enumerate(cases.items()):
        series = pool.run(f"tracking-{number}", "30min", tables=tables, **keys).timeseries
        signal = series.regulation.to_numpy()
        signal = low_pass(signal, float(keys["shortest_period"][:-1]), 1) if keys else signal
        asked_kw = series["offices.baseline_kw"] - series["offices.reserve_kw"] * signal
        errors[name] = 100 * (abs(series["offices.power_kw"] - asked_kw) / asked_kw).mean()
    filtered = {name: errors[name] for name in ("filter at 60 s", "filter at 20 s", "no filter")}
    study.rising("The heat pumps follow a filtered signal more closely", filtered, "% MAPE")
    smoothed = {name: errors[name] for name in ("filter at 60 s", "filter at 60 s, no smoothing")}
    study.rising("Ramps between plans spare them an error", smoothed, "% MAPE")
    table = pd.DataFrame({"MAPE, %": errors, "published": dict(zip(cases, (4.12, 3.73, 2.53), strict=False))})
    study.table("From 07:40 to 08:10 at steps of 1 s, against the signal as it is filtered", table.rename_axis("case"))


def conduct(study: Study) -> None:
    pool = Pool(study)
    _thresholds(study, pool)
    monday_kw = _worst_cases(study, pool)
    if study.quick:
        monday_kw |= {name: pool.bid_kw(name, method=_METHODS[name])[0] for name in ("SPC", "SPEC")}
        _ranked(study, "The methods rank by Monday's reserve", monday_kw, "kW")
    else:
        _week(study, pool)
        _products(study, pool)
        _tracking(study, pool)
    names = "; ".join(f"{short} is `{name}`" for short, name in _METHODS.items())
    study.note(f"The source's names for the values of `method`: {names}.")
