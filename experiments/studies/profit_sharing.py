"""Who gets the money when water heaters, or a battery, take over 6 MW of a power plant's reserve.

Koch (2012), section 7.5, Tables 7.4 and 7.5. 8,955 water heaters hold 6 MW at 30 EUR/MW/h, once as FCR and once as
aFRR, under the contracts of `[sharing]`. The source's prices and signals are not public, so each run is given constant
ones with the yearly sums of Table 7.4: the distance of the price from the fuel's, and the net energy. The plant's
change in fuel cost is taken from that table too. What the ledger then holds is scaled to a year. As in the source,
there is no penalty.

A battery of 30 MWh holds the same band as a unit. Its signal goes up and then down, by as much as gives the table's
cost of cycling.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.studies._markets import WINTER
from gridflock.experiments.study import Study
from gridflock.markets.settlement import CUSTOMERS
from gridflock.markets.sharing import ICT, PLANT, STORAGE_OWNER, SUPPLIER, YEAR_H, SharingTerms, as_gains

_HEATERS, _BAND_MW, _SHARE, _CAPACITY_EUR_MW_H, _FUEL_EUR_MWH = 8955, 6.0, 0.6, 30.0, 40.0
_PLANT_GAIN_EUR = 879_167.0
_PARTIES = ("aggregator", PLANT, SUPPLIER, ICT, CUSTOMERS, STORAGE_OWNER)
# Table 7.4, in EUR a year: the whole band's income from energy, the store's cycling, and the change in fuel cost.
_INPUTS = {
    "FCR, heaters": (0, 0, 2032),
    "aFRR, heaters": (-68_985, 0, 6281),
    "FCR, battery": (0, 30, -19),
    "aFRR, battery": (-68_985, 100_980, 46_095),
}
_TABLE_7_5 = {
    "FCR, heaters": (115_329, 2032, 31_536, 99_550, 630_720, 0),
    "aFRR, heaters": (128_465, 6281, 30_708, 99_550, 614_164, 0),
    "FCR, battery": (123_418, 46_095, 0, 20_000, 0, 689_655),
    "aFRR, battery": (123_418, 46_095, 0, 20_000, 0, 689_655),
}


def _heaters(product: str) -> dict[str, Any]:
    heaters = {"device": "water-heater", "strategy": "priority-list", "product": product, "reserve_kw": 1000 * _BAND_MW}
    return {
        "households": {"count": _HEATERS, "base_load_kw": 0},
        "fleets": {"heaters": heaters | {"water-heater": {"daily_profile": False, "daily_l": 300}}},
    }


def _battery(product: str) -> dict[str, Any]:
    return {
        "households": {"count": 0, "base_load_kw": 0},
        "units": {"battery": {"kind": "battery", "rating_mw": _BAND_MW, "capacity_mwh": 5 * _BAND_MW}},
        "dispatch": {"objective": f"{'primary' if product == 'fcr' else 'secondary'}-reserve", "reserve_mw": _BAND_MW},
    }


def _gains(study: Study, case: str) -> list[float]:
    (energy_eur, cycling_eur, fuel_eur), hours = _INPUTS[case], 1 if study.quick else 24
    product, _, store = case.lower().partition(", ")
    spot = _FUEL_EUR_MWH + _PLANT_GAIN_EUR / _BAND_MW / YEAR_H
    mean = _SHARE * energy_eur / (_BAND_MW * YEAR_H * spot)
    swing = 2 * cycling_eur / (_BAND_MW * YEAR_H * SharingTerms().cycling_eur_mwh)
    tables: dict[str, Any] = (_battery if store == "battery" else _heaters)(product) | {
        "time": {"start": WINTER, "duration": f"{hours}h", "step": "1min"},
        "frequency": {"model": "none"},
        "markets": {"delivery": {"penalty": 0}},
        "sharing": {"fuel_change_eur_year": fuel_eur, "stores": ["units"] * (store == "battery")},
        "inputs": {
            "day_ahead_price": study.record("spot", "price [EUR/MWh]", np.full(24, spot), WINTER, "1h"),
            "reserve_price": study.record("capacity", "price [EUR/MW]", np.full(24, _CAPACITY_EUR_MW_H), WINTER, "1h"),
        },
    }
    if product == "afrr":
        signal = np.resize(mean + np.repeat([swing, -swing], 30), 1440)
        tables["inputs"]["regulation"] = study.record(f"signal-{store}", "signal [pu]", signal, WINTER, "1min")
    elif swing:  # so little that one minute holds it all
        dip_hz = 50 - 0.2 * swing * 60 * hours
        tables["signal"] = {"kind": "frequency", "points": [[0, dip_hz], [60, dip_hz], [60, 50]]}
    results = study.run(f"{product}-{store}", tables)
    shared = results.ledger[results.ledger["item"].isin(["profit sharing", "freed band"])]
    accounts = shared.groupby("payee").eur.sum().sub(shared.groupby("payer").eur.sum(), fill_value=0)
    income_eur = sum(results.metrics.get(f"aggregator_{product}_{item}_eur", 0.0) for item in ("capacity", "energy"))
    return [eur * YEAR_H / hours for eur in as_gains(accounts.to_dict(), "aggregator", income_eur).values()]


def conduct(study: Study) -> None:
    rows = {case: _gains(study, case) for case in _INPUTS}
    for case, row in rows.items():
        if case.endswith("heaters"):
            for party, published, eur in zip(_PARTIES[:-1], _TABLE_7_5[case], row, strict=False):
                study.near(f"{case}: {party}", "published", published, eur, 1, "EUR a year")
        else:
            owner_eur = _INPUTS[case][1] + SharingTerms().storage_share * _PLANT_GAIN_EUR
            study.near(f"{case}: {STORAGE_OWNER}, by Table 7.4", "derived", owner_eur, row[-1], 1, "EUR a year")
            study.difference(
                f"{case}: aggregator, plant and storage owner",
                [_TABLE_7_5[case][k] for k in (0, 1, 5)],
                [row[k] for k in (0, 1, 5)],
                "Table 7.5 prints one column for both cases, and that adds 30 days of cycling cost to yearly sums.",
                "EUR a year",
            )
        study.near(
            f"{case}: all shares add up to the plant's gain", "derived", _PLANT_GAIN_EUR, sum(row), 1, "EUR a year"
        )
    frame = pd.DataFrame(rows, _PARTIES).T.rename_axis("case")
    study.table("What each party gains, in EUR a year", frame.round() + 0.0)
    figure, axes = draw.panels([2.2])
    for party, colour in zip(_PARTIES, draw.PALETTE, strict=True):
        left = frame.cumsum(axis=1)[party] - frame[party]
        axes.barh(frame.index, frame[party] / 1000, left=left / 1000, color=colour, label=party)
    axes.set(xlabel="thousand EUR a year", ylim=(3.5, -0.5))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6)
    study.chart(figure, "The plant's gain from the freed band, and where it ends up.")
