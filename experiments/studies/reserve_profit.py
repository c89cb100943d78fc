"""What a reserve earns when a battery or water heaters take over part of a power plant's band.

Koch (2012), chapter 7, Figures 7.6 to 7.9 and Table 7.4. A plant and a store sell 10 MW at 30 EUR/MW/h, as primary and
as secondary reserve. The store's share and size are swept. Each run's profit is its revenue for capacity and energy,
less the store's wear and the plant's ramping, fuel and forgone trade, and is scaled to 30 days.

The source's month of signals and prices is not public. These are synthetic, with its mean primary call and its mean
distance of the price from the fuel's. That distance is worked back from the published saving, which makes up most of
each gain: so the sums are near the source's by construction, and check only the accounts. Secondary energy is paid at
the regulating price, not by the Swiss rule. As in the source, there is no penalty.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.studies._portfolios import BAND_MW, RAMP_NOTE, SPRING, reserve_portfolio, reserve_signals
from gridflock.experiments.study import Study
from gridflock.experiments.synthetic import TYPICAL_EUR_MWH
from gridflock.markets.sharing import YEAR_H, Service, SharingTerms, gains

_FUEL_EUR_MWH, _CAPACITY_EUR_MW_H, _DISTANCE_EUR_MWH, _MONTH_H = 40.0, 30.0, 16.727, 720
_SHARE, _SIZE_H, _HEATERS = 0.6, 5, 8955  # Table 7.4's case
_ITEMS = ("capacity", "energy", "cycling", "ramping", "fuel", "opportunity", "profit")
_SIZES_H = {"battery": (1, 5, 10), "heaters": (3, 5, 8)}
# The profit in 30 days at shares of 10 and 90 %, in thousand EUR, and Table 7.4's gain in a year.
_PUBLISHED = {
    ("primary-reserve", "battery"): ((120, 220), 879_179),
    ("primary-reserve", "heaters"): ((120, 205), 937_441),
    ("secondary-reserve", "battery"): ((130, 175), 736_092),
    ("secondary-reserve", "heaters"): ((125, 220), 885_003),
}
_CAUSES = {
    "battery": "Prices are scaled to the published saving, the plant ramps for free, and the signals are synthetic.",
    "heaters": "Prices are scaled to the published saving, the ramp cost is chosen, and the signals are synthetic.",
}


def _prices(study: Study, hours: int) -> dict[str, Any]:
    shape = np.resize(TYPICAL_EUR_MWH - TYPICAL_EUR_MWH.min(), 24).astype(float) - 10
    spot = _FUEL_EUR_MWH + shape * _DISTANCE_EUR_MWH / np.abs(shape[:hours]).mean()
    return {
        "day_ahead_price": study.record("spot", "price [EUR/MWh]", spot, SPRING, "1h"),
        "reserve_price": study.record("capacity", "price [EUR/MW]", np.full(24, _CAPACITY_EUR_MW_H), SPRING, "1h"),
    }


def _sweep(study: Study) -> pd.DataFrame:
    """A row per objective, store, size and share, in EUR per 30 days. At a share of 0 the plant is alone."""
    hours, step_s, shares = (2, 60, (_SHARE,)) if study.quick else (24, 30, (0.1, 0.3, _SHARE, 0.9))
    prices, signals, rows = _prices(study, hours), reserve_signals(study, hours, step_s), {}
    for objective, store in _PUBLISHED:
        sizes_h = (_SIZE_H,) if study.quick else _SIZES_H[store]
        for size_h, share in [(_SIZE_H, 0.0), *((size_h, share) for size_h in sizes_h for share in shares)]:
            tables = reserve_portfolio(objective, store, share, size_h, hours, f"{step_s}s", _FUEL_EUR_MWH)
            tables |= {"inputs": prices | signals[objective], "output": {"every": "1h"}}
            label = f"{objective}-{store}-{size_h}h-{share:.1f}"
            metrics = study.run(label, tables, {"markets.delivery.penalty": 0}).metrics
            row = {item: metrics[f"units.reserve_{item}_eur"] * _MONTH_H / hours for item in _ITEMS}
            rows[objective, store, size_h, share] = row | {"error": metrics["units.reserve_error_percent"]}
    return pd.DataFrame(rows).T.sort_index()


def _shared(alone: pd.Series, change: pd.Series, store: str) -> dict[str, float]:
    """A year's changes, under the contracts of [sharing]."""
    terms = SharingTerms(fuel_change_eur_year=float(change.fuel))
    income_eur = _SHARE * (alone.capacity + alone.energy) * YEAR_H / _MONTH_H
    cycled_mwh = change.cycling / terms.cycling_eur_mwh
    return gains(terms, Service(YEAR_H, income_eur, -change.opportunity, cycled_mwh, _HEATERS, store == "battery"))


def _chart(study: Study, frame: pd.DataFrame) -> None:
    figure, axes = draw.panels([2.2, 1.4], 4, sharey="row")
    for (objective, store), (profit, error) in zip(_PUBLISHED, axes.T, strict=True):
        for (size_h, rows), colour in zip(frame.loc[objective, store].groupby(level=0), draw.PALETTE, strict=False):
            rows = rows.droplevel(0) if study.quick else rows.droplevel(0).drop(0.0, errors="ignore")
            profit.plot(100 * rows.index, rows.profit / 1000, ".-", color=colour, label=f"{size_h} h")
            error.plot(100 * rows.index, rows.error, ".-", color=colour)
        profit.set(title=f"{objective.partition('-')[0]}, {store}", xlim=(0, 100))
        profit.legend(loc="lower right")
        error.set(xlabel="store's share, %")
    axes[0, 0].set(ylabel="profit, thousand EUR")
    axes[1, 0].set(ylabel="error, % of the band")
    study.chart(figure, "The profit in 30 days and the tracking error, by the store's share of the band and its size.")


def conduct(study: Study) -> None:
    frame, changes, shared = _sweep(study), {}, {}
    study.note(RAMP_NOTE)
    capacity_eur = frame.capacity.iloc[np.argmax(np.abs(frame.capacity - 216_000))]
    study.near("capacity earns the same in every run", "published", 216_000, capacity_eur, 0.01, "EUR in 30 days")
    for (objective, store), (ends, gain_eur) in _PUBLISHED.items():
        rows, case = frame.loc[objective, store, _SIZE_H], f"{objective.partition('-')[0]}, {store}"
        changes[case] = change = (rows.loc[_SHARE] - rows.loc[0.0])[list(_ITEMS)] * YEAR_H / _MONTH_H
        shared[case] = _shared(rows.loc[0.0], change, store)
        saved_eur = _SHARE * BAND_MW * YEAR_H * _DISTANCE_EUR_MWH
        study.near(f"{case}: the freed band saves", "derived", saved_eur, -change.opportunity, 1, "EUR a year")
        profits = {f"{share:.0%}": eur for share, eur in rows.profit.items() if share <= _SHARE}
        study.rising(f"{case}: profit rises with the store's share", profits, "EUR in 30 days")
        study.difference(f"{case}: the gain", gain_eur, change.profit, _CAUSES[store], "EUR a year")
        if not study.quick:
            measured = [rows.profit[0.1] / 1000, rows.profit.max() / 1000]
            claim = f"{case}: profit at a share of 10 %, and the highest"
            study.difference(claim, ends, measured, _CAUSES[store], "kEUR")
    wear = {case: changes[f"{case}, battery"].cycling for case in ("primary", "secondary")}
    study.rising("secondary reserve wears a battery more than primary", wear, "EUR a year")
    if not study.quick:
        errors = frame.error["secondary-reserve", "battery"]
        sizes = {f"{size_h} h": errors[size_h, 0.9] for size_h in (10, 1)}
        study.rising("secondary, battery: at a share of 90 %, a small store misses more of the call", sizes, "%")
    study.table(f"Changes at a share of {_SHARE:.0%} and {_SIZE_H} h, in EUR a year", _whole(changes))
    study.table("What each party gains from them under [sharing], in EUR a year", _whole(shared))
    profits = (frame.profit / 1000).unstack().drop(columns=0.0).round(1).rename(columns="{:.0%}".format)
    profits.index = pd.Index([f"{o.partition('-')[0]}, {s}, {h} h" for o, s, h in profits.index], name="case")
    study.table(f"Profit of {BAND_MW:g} MW by the store's share, in thousand EUR in 30 days", profits)
    _chart(study, frame)


def _whole(rows: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(rows).T.round().rename_axis("case") + 0.0
