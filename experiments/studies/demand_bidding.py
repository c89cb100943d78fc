"""Bidding by loads lowers an aggregator's imbalance at no extra cost.

Alahäivälä (2017), section 3.2.3. Half of the households have a storage heater. As in the source, day-ahead prices are
known, there is no intraday trade, and nothing is sold to the TSO. The imbalance comes from the errors of the forecasts
of weather and base load, and is taken to cost 30 EUR/MWh either way. The source gives orderings and no values.
"""

import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.studies._markets import plot, repeated_prices, trading_days
from gridflock.experiments.study import Study

_IMBALANCE_EUR_MWH = 30.0
_CASES: dict[str, dict[str, float]] = {
    "w = 0.8": {},
    "w = 1": {"weight": 1.0},
    "w = 0.5": {"weight": 0.5},
    "no bidding": {"own_balancing": False},
}


def conduct(study: Study) -> None:
    days, count = (3, 150) if study.quick else (21, 1000)
    tables = trading_days(days, step="1h") | {
        "households": {"count": count, "represents": 100_000 / count},
        "aggregators": {"aggregator": {"intraday": False}},
        "forecasts": {"price_error_eur_mwh": 0, "demand_error": 0.1},
        "inputs": {"day_ahead_price": repeated_prices(study, days)},
    }
    figure, (hourly, summed) = draw.panels([2.0, 2.0])
    rows = {}
    for (case, options), colour in zip(_CASES.items(), (draw.BLUE, draw.ORANGE, draw.GREEN, draw.GREY), strict=True):
        options = {"balancing": False, "imbalance_eur_mwh": _IMBALANCE_EUR_MWH, **options}
        fleet = {"device": "storage-heater", "share": 0.5, "strategy": "demand-bidding", "demand-bidding": options}
        results = study.run(case.replace(" = ", "-").replace(" ", "-"), tables | {"fleets": {"storage": fleet}})
        metrics, short_mwh = results.metrics, results.settlement.set_index("time").short_mwh
        paid_eur = -metrics.get("aggregator_regulation_eur", 0.0)
        rows[case] = {
            "imbalance, MWh": metrics["imbalance_mwh"],
            "paid to loads, EUR": paid_eur,
            "cost with the imbalance, EUR": paid_eur + _IMBALANCE_EUR_MWH * metrics["imbalance_mwh"],
            "mean gap of the selection, %": metrics.get("storage.gap_percent"),
            "time without heat, %": metrics["storage.breach_percent"],
        }
        plot(hourly, short_mwh, case, colour, linewidth=0.8)
        plot(summed, short_mwh.abs().cumsum(), case, colour)
    frame = pd.DataFrame(rows).T.rename_axis("case")
    imbalance, cost = frame["imbalance, MWh"], frame["cost with the imbalance, EUR"]
    counted, ignored, even, none = _CASES
    study.rising("Bidding lowers the imbalance", imbalance[[counted, none]].to_dict(), "MWh")
    study.rising("It does so at no extra cost", cost[[counted, none]].to_dict(), "EUR")
    study.difference(
        "Counting the rebound (w < 1) lowers the imbalance more than ignoring it (w = 1)",
        "lower when it is counted",
        imbalance[[even, counted, ignored]].to_dict(),
        "Either of w = 0.8 and w = 1 is ahead by a few percent, depending on the seed. A rebound that is ignored is "
        "mostly met by further bids when its hour comes, or by the next day's purchase, so there is little to gain. "
        "The source's values and profiles are not published.",
        "MWh",
    )
    study.table(f"100,000 households over {days} days", frame)
    hourly.set(title="Imbalance in each hour", ylabel="MWh short")
    summed.set(title="Its size, summed", ylabel="MWh")
    draw.finish([hourly, summed], "UTC")
    study.chart(figure, "The aggregator's imbalance with and without its loads' bids.")
