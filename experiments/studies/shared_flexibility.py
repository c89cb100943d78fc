"""With a band of temperature to trade with, an aggregator buys other than its forecast, and expects to gain by it.

Alahäivälä (2017), section 3.2.5. Half of the households have a space heater that minimises its own cost. As in the
source, day-ahead prices are known and there is no intraday trade. Regulating prices are synthetic, and the aggregator
expects them from those published so far. The source gives orderings and no values.
"""

from typing import Any

import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.studies._markets import by_hour, plot, repeated_prices, trading_days
from gridflock.experiments.study import Study

_CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "no shared band": ("price-optimal", {"balancing": False}),
    "buying the forecast": ("shared-flexibility", {"purchase": "forecast"}),
    "optimal with hindsight": ("shared-flexibility", {"hindsight": True}),
    "optimal purchase": ("shared-flexibility", {}),
}


def conduct(study: Study) -> None:
    days, count = (1, 100) if study.quick else (10, 400)
    tables = trading_days(days) | {
        "households": {"count": count, "represents": 300_000 / count},
        "aggregators": {"aggregator": {"intraday": False}},
        "forecasts": {"price_error_eur_mwh": 0},
        "inputs": {"day_ahead_price": repeated_prices(study, days)},
        "tariff": {},
    }
    rows = {}
    for case, (strategy, options) in _CASES.items():
        fleet = {"device": "space-heater", "share": 0.5, "strategy": strategy, strategy: options}
        results = study.run(case.replace(" ", "-"), tables | {"fleets": {"heaters": fleet}})
        metrics, represents = results.metrics, results.scenario["households"]["represents"]
        expected_eur = metrics.get("heaters.expected_profit_eur")
        rows[case] = {
            "expected profit, EUR": expected_eur and expected_eur * represents,
            "profit, EUR": metrics["aggregator_eur"],
            "balancing energy, MWh": results.settlement.sold_mwh.abs().sum(),
            "imbalance, MWh": metrics["imbalance_mwh"],
            "mean bill, EUR": metrics["bill_due_eur"],
            "mean air, °C": results.comfort.temperature_c.mean(),
            "time outside comfort, %": metrics["heaters.breach_percent"],
        }
    departure = 100 * metrics["heaters.departure_kwh"] / metrics["energy_kwh"]
    study.within("The purchase departs from the forecast", "ordering", 0.1, float("inf"), departure, "% of the energy")
    gains_eur = results.figures.query("name == 'expected_gain_eur'").value * represents
    claim = "On every day the expected profit is at least that of buying the forecast"
    study.claim(claim, "ordering", "no gain below 0", {"least gain": gains_eur.min()}, gains_eur.min() >= 0, "EUR")
    study.within("Nobody's comfort is breached", "derived", -float("inf"), 0, metrics["heaters.breach_percent"], "%")
    study.table(f"300,000 households over {days} day{'s' * (days > 1)}", pd.DataFrame(rows).T.rename_axis("case"))
    study.difference(
        "The profit that is really made is higher than with buying the forecast",
        "only the expected profit is given",
        {case: row["profit, EUR"] for case, row in rows.items()},
        "The source's programme lets each scenario adjust with hindsight of its whole day. The purchase that counts on "
        "that earns less than the forecast would. Without hindsight it comes within a few percent, mostly from below.",
        "EUR",
    )

    periods = results.settlement.set_index("time")
    figure, (price, energy, power) = draw.panels([1.5, 1.8, 1.8])
    plot(price, periods.imbalance_eur_mwh, "paid for the imbalance", draw.RED)
    plot(price, periods.spot_eur_mwh, "day-ahead", draw.INK)
    plot(energy, periods.day_ahead_mwh, "bought", draw.ORANGE)
    plot(energy, periods.metered_mwh, "metered", draw.BLUE)
    plot(energy, periods.sold_mwh, "sold as up-regulation", draw.GREEN)
    plot(power, by_hour(results, "heaters.baseline_kw") * 2 / count, "declared", draw.GREY)
    plot(power, by_hour(results, "heaters.power_kw") * 2 / count, "drawn", draw.BLUE)
    price.set(title="Prices", ylabel="EUR/MWh")
    energy.set(title="The aggregator's energy in each hour", ylabel="MWh")
    power.set(title="Each space heater", ylabel="kW")
    draw.finish([price, energy, power], "UTC")
    study.chart(figure, "With the optimal purchase.")
