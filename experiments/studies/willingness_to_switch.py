"""Appliances bid for switching early, and two broadcast prices make them follow a setpoint as one battery.

Koch (2012), chapter 2. 300 fridges, 200 freezers and 100 water heaters follow two steps of 40 % and a sine. Then 500
fridges are drained, with and without shifting their bands. The source gives only the population's totals, which the
spreads here are set to meet: 385 kW installed, 46.8 kW on average and 27.8 kWh of store. All three kinds are `fridge`
devices, as a heater without draws is the mirror image of one. Each kind has its own auction, and a part of the setpoint
in proportion to its store.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._tracking import RMSE_KW, SATURATED
from gridflock.experiments.study import Study

INPUTS = ("regulation",)
AUCTION = "willingness-to-switch"
_STEP, _EVERY = "6s", "36s"
_DIP = 0.337  # of the store, in half an hour: 40 % of the source's mean power
# Of the store: what takes the fridges, which leak with a time constant of 2.17 h, from half full to a tenth in 0.85 h.
_DRAIN_PER_H = 0.4 / (2.17 * -math.expm1(-0.85 / 2.17))


class _Kind(NamedTuple):
    number: int
    rating_w: tuple[float, float]
    mean_w: float
    store_wh: float
    bands_to_ambient: tuple[float, float]  # -e_a

    def device(self) -> dict[str, Any]:
        """The parameters of a `fridge` that has these means."""
        band_k, cop = 3.0, 1.5
        conductance_w_k = self.mean_w * cop / (band_k * (0.5 + sum(self.bands_to_ambient) / 2))
        leak_per_s = band_k * conductance_w_k / (3600 * self.store_wh * cop)
        return {
            "setpoint_c": -band_k / 2,
            "band_k": band_k,
            "ambient_c": [band_k * bands for bands in self.bands_to_ambient],
            "rating_w": list(self.rating_w),
            "cop": cop,
            "conductance_w_k": conductance_w_k,
            "leak_per_s": [0.66 * leak_per_s, 1.43 * leak_per_s],  # whose inverse has the mean 1 / leak_per_s
        } | dict.fromkeys(("surge", "lockout_on_s", "lockout_off_s"), 0.0)


_KINDS = {
    "fridges": _Kind(300, (100, 200), 45, 15, (4, 8)),
    "freezers": _Kind(200, (100, 200), 45, 15, (8, 14)),
    "heaters": _Kind(100, (2200, 4000), 243, 203, (8, 14)),
}


def _tables(study: Study, counts: dict[str, int], duration: str, profile: Any, step: str = _STEP) -> dict[str, Any]:
    homes = max(counts.values())
    fleets = {k: {"device": "fridge", "share": n / homes, "fridge": _KINDS[k].device()} for k, n in counts.items()}
    return tracking.scenario(study, {}, homes, duration, profile, step=step) | {"fleets": fleets}


def _stores_kwh(study: Study, label: str, tables: dict[str, Any]) -> pd.Series:
    return study.run(label, tables, {"time.duration": "1min"}).comfort.set_index("fleet").capacity_kwh


def _steered(reserves_kw: pd.Series, strategy: str, **options: Any) -> dict[str, Any]:
    """Overrides that put every fleet under a strategy."""
    keys = {"strategy": strategy} | {f"{strategy}.{key}": value for key, value in ({"every": _EVERY} | options).items()}
    return {
        f"fleets.{fleet}.{key}": value
        for fleet, reserve_kw in reserves_kw.items()
        for key, value in (keys | {"reserve_kw": float(reserve_kw)}).items()
    }


def _charge(results: Results) -> pd.Series:
    """The state of charge of all fleets together, at the end of each minute."""
    sums = results.comfort.groupby("time")[["stored_kwh", "capacity_kwh"]].sum()
    return sums.stored_kwh / sums.capacity_kwh


def _free_running(study: Study) -> None:
    tables = _tables(study, {"fridges": 100, "freezers": 100}, "24h", {"size": 0.0}, "1min")
    total = tracking.totals(study.run("free", tables))
    mean_kw, duty = total.baseline_kw.mean(), total.baseline_kw.mean() / (200 * 0.15)
    study.near("Mean power of 200 free coolers", "derived", mean_kw, total.power_kw.mean(), 0.03 * mean_kw, "kW")
    spread_kw = 0.15 * math.sqrt(200 * duty * (1 - duty))  # each one's rating x duty does not depend on its rating
    study.near("Its standard deviation", "derived", spread_kw, total.power_kw.std(), 0.15 * spread_kw, "kW")


def _modelled_charge(results: Results, first: float) -> np.ndarray:
    """dE/dt = P - (E - E_a) / tau (equations 2.38 and 2.40) on the metered power, by the minute."""
    total, stores_kwh = tracking.totals(results), results.comfort.groupby("fleet").capacity_kwh.first()
    ambient = -sum(kwh * sum(_KINDS[kind].bands_to_ambient) / 2 for kind, kwh in stores_kwh.items()) / stores_kwh.sum()
    charges, mean_kw = [first], total.baseline_kw.mean()
    for power_kw in total.resample("1min", on="time").power_kw.mean()[1:]:
        loss_kw = mean_kw * (charges[-1] - ambient) / (0.5 - ambient)
        charges.append(charges[-1] + (power_kw - loss_kw) / 60 / stores_kwh.sum())
    return np.array(charges)


def _following(study: Study) -> None:
    hours = np.arange(360) / 60
    values = 1.0 * ((hours >= 1) & (hours < 1.5)) - ((hours >= 2) & (hours < 2.5))
    values += (hours >= 4) * 0.5 * np.sin(2 * np.pi * hours)
    profile = study.record("setpoint", "signal_pu", values, tracking.START, "1min")
    tables = _tables(study, {k: kind.number for k, kind in _KINDS.items()}, "95min" if study.quick else "6h", profile)
    reserves_kw = _stores_kwh(study, "stores", tables) * _DIP / 0.5
    choices = {
        AUCTION: _steered(reserves_kw, AUCTION, most_shift=0.0),
        "with price floors": _steered(reserves_kw, AUCTION, most_shift=0.0, price_floors=True),
    }
    if not study.quick:
        choices |= {strategy: _steered(reserves_kw, strategy) for strategy in ("priority-list", "random-blocking")}
    runs = {name: study.run(name.replace(" ", "-"), tables, overrides) for name, overrides in choices.items()}
    tracking.compare(study, "600 appliances, commanded every 36 s", runs, after="1min")
    tracking.chart(study, runs, "Power and setpoint of all 600 appliances.")
    charge = _charge(runs[AUCTION])
    modelled = _modelled_charge(runs[AUCTION], charge.iloc[0])
    figure, axes = drawing.panels([2.2])
    drawing.line(axes, charge.index.to_series(), charge, "appliances", drawing.BLUE)
    drawing.line(axes, charge.index.to_series(), modelled, "one battery", drawing.RED, ls="--")
    axes.set(ylabel="state of charge")
    drawing.legend(axes)
    drawing.time_axis(axes, "UTC")
    study.chart(figure, "The appliances' state of charge, and that of one leaking battery with their power.")
    apart = float(np.abs(charge - modelled).max())
    study.within("One battery follows their state of charge: largest gap", "published", -math.inf, 0.02, apart)
    if not tracking.recorded(study):
        drop = charge.iloc[59] - charge.iloc[89]
        study.within("The state of charge that the dip takes", "published", 0.28, 0.34, drop)
        total, figures = tracking.totals(runs[AUCTION]).set_index("time"), runs[AUCTION].figures
        saturated = figures[figures.name == "saturated_percent"].groupby("time").value.max()
        calm = (total.target_kw.diff().abs() < 1) & (saturated.reindex(total.index, method="ffill") == 0)
        error_kw = (total.power_kw - total.target_kw)[calm & (total.index < charge.index[:240][-1])]  # before the sine
        bound_kw, rmse_kw = _KINDS["heaters"].rating_w[1] / 1000 / math.sqrt(3), math.sqrt((error_kw**2).mean())
        study.within(
            "RMSE between jumps and unsaturated, against rounding to 4 kW", "derived", 0, bound_kw, rmse_kw, "kW"
        )


def _draining(study: Study) -> None:
    profile = study.record("drain", "signal_pu", 1.0 * (np.arange(120) < 80), tracking.START, "1min")
    tables = _tables(study, {"fridges": 500}, "80min" if study.quick else "2h", profile)
    tables["markets"] = {}  # for a ledger
    reserves_kw = _stores_kwh(study, "drain-stores", tables) * _DRAIN_PER_H
    runs = {
        name: study.run(name.replace(" ", "-"), tables, _steered(reserves_kw, AUCTION, most_shift=most))
        for name, most in (("shifted bands", 0.3), ("fixed bands", 0.0))
    }
    table = tracking.compare(study, "500 fridges, drained for 80 minutes", runs, after="1min")
    tracking.chart(study, runs, "A fleet that is drained loses the setpoint, unless its bands shift.")
    study.rising("Shifting the bands keeps a drained fleet on its setpoint", table[RMSE_KW].to_dict(), "kW")
    study.rising("It shortens the time in saturation", table[SATURATED].to_dict(), "%")
    ledger, bid_eur = runs["fixed bands"].ledger, runs["fixed bands"].metrics["fridges.paid_eur"]
    paid_eur = ledger.eur[ledger.item == "switching"].sum()
    study.near("The ledger pays the bids that the meters booked", "derived", bid_eur, paid_eur, 1e-4 * bid_eur, "EUR")


def conduct(study: Study) -> None:
    """On a user's record, only the 600 appliances are run."""
    _following(study)
    if not tracking.recorded(study):
        _free_running(study)
        _draining(study)
