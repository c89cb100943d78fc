"""A network hosts fewer cars and heat pumps under a common price than left alone, and far more if they are steered.

Kerber's village network with a heavily loaded transformer, as pandapower has it: 117 homes on 250 kVA, within 0.9 to
1.1 pu and 100 % of every rating. A rising share of the homes has both a car and a heat pump, on a winter day from noon
to noon. They are left alone, follow one day-ahead price (`price-optimal`), or follow it as far as the grid agent lets
them (`network-aware`). The quick form tries one share on Kerber's rural network of 27 homes on 100 kVA.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.beyond_limits import kinds_broken
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.limit_charts import limit_figures
from gridflock.experiments.results import Results
from gridflock.experiments.study import Study
from gridflock.experiments.synthetic import TYPICAL_EUR_MWH
from gridflock.grid.limits import Limits
from gridflock.grid.network import load_network, save_network
from gridflock.grid.quiet import quiet

_ALONE, _PRICE, _AWARE = "uncontrolled", "price-driven", "network-aware"
_STRATEGIES = {_ALONE: "thermostat", _PRICE: "price-optimal", _AWARE: "network-aware"}
_COLOURS = {_ALONE: draw.GREY, _PRICE: draw.RED, _AWARE: draw.BLUE}
_GRAIN_PERCENT, _QUICK_PERCENT = 5, 60
_CHEAPEST_HOURS = 4
_SHORT, _COLD = "cars left short, kWh", "rooms outside comfort, %"


class _Runs:
    """Each case at each share is run once."""

    def __init__(self, study: Study) -> None:
        self._study, self.done = study, dict[tuple[str, int], Results]()
        net = load_network(f"pandapower:kb_extrem_{'landnetz_freileitung' if study.quick else 'dorfnetz'}_trafo")
        self.rating_kva = 1000 * float(net.trafo.sn_mva.sum())
        price = study.record("price", "price_eur_mwh", np.tile(TYPICAL_EUR_MWH, 4), "2024-01-16T00:00:00Z", "1h")
        save_network(net, path := study.folder / "inputs" / "network.json")  # far quicker to read than to build
        self._tables: dict[str, Any] = {
            "time": {"start": "2024-01-17T12:00:00Z", "duration": "24h", "step": "30min" if study.quick else "15min"},
            "network": {"source": str(path)},
            "households": {"count": len(net.load)},
            "frequency": {"model": "none"},
            "inputs": {"day_ahead_price": price},
        }

    def at(self, case: str, percent: int) -> Results:
        if (case, percent) not in self.done:
            fleets = {
                "cars": {"device": "ev", "share": percent / 100, "strategy": _STRATEGIES[case]},
                "pumps": {"device": "heat-pump", "homes_of": "cars", "strategy": _STRATEGIES[case]},
            }
            self.done[case, percent] = self._study.run(f"{case}-{percent}", self._tables | {"fleets": fleets})
        return self.done[case, percent]

    def first_breaking(self, case: str) -> int:
        """A share that breaks a limit where the one before it does not, found by halving; above 100 if none does."""
        holds, breaks = 0, 100 // _GRAIN_PERCENT + 1
        while breaks - holds > 1:
            middle = (holds + breaks) // 2
            broken = self.at(case, middle * _GRAIN_PERCENT).metrics["beyond_limits_percent"] > 0
            holds, breaks = (holds, middle) if broken else (middle, breaks)
        return breaks * _GRAIN_PERCENT


def _hour(time: pd.Timestamp) -> float:
    return time.hour + time.minute / 60


def _figures(results: Results) -> dict[str, float]:
    series, metrics = results.timeseries, results.metrics
    flexible_kw = series["cars.power_kw"] + series["pumps.power_kw"]
    return {
        "peak, kW": metrics["peak_load_kw"],
        "hour of the peak": _hour(series.time[series.load_kw.idxmax()]),
        "highest loading, %": metrics["loading_max_percent"],
        "lowest voltage, pu": metrics["vm_min_pu"],
        "beyond limits, % of the time": metrics["beyond_limits_percent"],
        "mean price paid, EUR/MWh": np.average(TYPICAL_EUR_MWH[series.time.dt.hour], weights=flexible_kw),
    }


def _service(results: Results) -> dict[str, float]:
    metrics, rooms_c = results.metrics, results.comfort.query("fleet == 'pumps'").temperature_c
    return {
        "cars, kWh": metrics["cars.energy_kwh"],
        _SHORT: metrics["cars.missed_kwh"],
        "heat pumps, kWh": metrics["pumps.energy_kwh"],
        _COLD: metrics["pumps.breach_percent"],
        "mean room, °C": rooms_c.mean(),
        "at the end, °C": rooms_c.iloc[-1],
    }


def _at_no_cost_to_the_homes(study: Study, runs: _Runs, percent: int) -> None:
    """The limits must not be kept by leaving cars empty or rooms cold."""
    frame = pd.DataFrame({case: _service(runs.at(case, percent)) for case in (_ALONE, _AWARE)}).T.rename_axis("case")
    study.table(f"What the homes get, with {percent} % of them", frame)
    where = f"under network-aware, with {percent} % of the homes"
    study.within(f"Energy that cars leave without {where}", "derived", 0, 0, frame[_SHORT][_AWARE], "kWh")
    study.within(f"Rooms outside comfort {where}", "derived", 0, frame[_COLD][_ALONE], frame[_COLD][_AWARE], "%")


@quiet()
def _excess_by_pandapower(results: Results) -> float:
    """In the moments of highest loading and of lowest voltage."""
    import pandapower

    flows, excess = results.network, []
    for time in {flows.time[flows.loading_max_percent.idxmax()], flows.time[flows.vm_min_pu.idxmin()]}:
        pandapower.runpp(net := results.snapshot(time), numba=False)
        loading = np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent])
        excess.append(Limits().excess(net.res_bus.vm_pu.to_numpy(), loading).max())
    return max(excess)


def _capacities(study: Study, runs: _Runs) -> int:
    """Find where each case first breaks a limit, and return the share at which the uncontrolled one does."""
    first = {case: runs.first_breaking(case) for case in (_PRICE, _ALONE, _AWARE)}
    hosted = {case: percent - _GRAIN_PERCENT for case, percent in first.items()}
    study.rising("The share of homes up to which the limits hold", hosted, "%")
    rows: dict[str, dict[str, Any]] = {}
    for case, percent in first.items():
        rows[case] = {"limits hold at, %": hosted[case], "and break at, %": None, "by": "", "at hour": None}
        if percent <= 100:
            results = runs.at(case, percent)
            kinds = kinds_broken(results)
            moment = kinds.beyond_limits.idxmax()
            what = ", ".join(kind for kind in kinds.columns[:-1] if kinds[kind][moment]) or "no solution"
            rows[case] |= {"and break at, %": percent, "by": what, "at hour": _hour(results.network.time[moment])}
    study.table("Homes with a car and a heat pump", pd.DataFrame(rows).T.rename_axis("case"))
    fullest = runs.at(_AWARE, hosted[_AWARE])
    claim = "At its highest share, network-aware is within the limits by pandapower's power flow"
    study.within(claim, "derived", -np.inf, 0, _excess_by_pandapower(fullest), "points beyond")
    _at_no_cost_to_the_homes(study, runs, hosted[_AWARE])
    study.note(f"Shares are tried in steps of {_GRAIN_PERCENT} points, by halving, so not all lower ones are run.")
    figure, (loading, voltage) = draw.panels([2.4], 2)
    for axes, metric, limit in ((loading, "loading_max_percent", 100.0), (voltage, "vm_min_pu", Limits().lowest_pu)):
        for case, colour in _COLOURS.items():
            tried = sorted((percent, run.metrics[metric]) for (one, percent), run in runs.done.items() if one == case)
            axes.plot(*np.transpose(tried), marker="o", color=colour, label=case, clip_on=False)
        axes.axhline(limit, color=draw.INK, linestyle="--", linewidth=0.8)
        axes.set(xlabel="homes with a car and a heat pump, %", xlim=(0, 100))
    loading.set(title="Highest loading", ylabel="%")
    voltage.set(title="Lowest voltage", ylabel="pu")
    loading.legend()
    study.chart(figure, "The shares that were tried. The dashed lines are the limits.")
    return min(first[_ALONE], 100)


def conduct(study: Study) -> None:
    runs = _Runs(study)
    percent = _QUICK_PERCENT if study.quick else _capacities(study, runs)
    cases = {case: runs.at(case, percent) for case in _STRATEGIES}
    frame = pd.DataFrame({case: _figures(results) for case, results in cases.items()}).T.rename_axis("case")
    study.table(f"With {percent} % of the homes", frame)
    study.rising("A common price raises the peak", frame["peak, kW"][[_ALONE, _PRICE]].to_dict(), "kW")
    rank = 1 + np.sum(TYPICAL_EUR_MWH[int(frame["hour of the peak"][_PRICE])] > TYPICAL_EUR_MWH)
    study.within("The new peak's hour, ranked from the cheapest", "derived", 1, _CHEAPEST_HOURS, rank)
    beyond = frame["beyond limits, % of the time"]
    holds = beyond[_AWARE] == 0 < beyond[_PRICE]
    expected = "none for network-aware, some for price-driven"
    study.claim("Time beyond the limits", "derived", expected, beyond[[_AWARE, _PRICE]].to_dict(), holds, "%")
    paid = frame["mean price paid, EUR/MWh"][[_AWARE, _ALONE]].to_dict()
    study.rising("Within the limits, following the price still pays", paid, "EUR/MWh")
    if study.quick:
        _at_no_cost_to_the_homes(study, runs, percent)
    study.note("Weather, trips, base load and the price are synthetic. Power flows are balanced, on each step's mean.")

    figure, (load, price) = draw.panels([2.6, 1.0])
    times = cases[_ALONE].timeseries.time
    for case, results in cases.items():
        draw.line(load, times, results.timeseries.load_kw, case, _COLOURS[case])
    load.axhline(runs.rating_kva, color=draw.INK, linestyle="--", linewidth=0.8, label=" the transformer's kVA")
    draw.line(price, times, TYPICAL_EUR_MWH[times.dt.hour], "day-ahead", draw.GREEN)
    load.set(title=f"Load with {percent} % of the homes", ylabel="kW")
    price.set(title="Price", ylabel="EUR/MWh")
    draw.finish([load, price], "UTC")
    study.chart(figure, "The common price moves the evening's peak into the cheapest hours, and makes it higher.")
    for case, share in [(_PRICE, percent)] if study.quick else [(_ALONE, 100), (_PRICE, 100)]:
        for figure, caption in limit_figures(runs.at(case, share)):
            study.chart(figure, f"{case.capitalize()}, with {share} % of the homes. {caption}")
