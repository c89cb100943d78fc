"""An aggregator that moves the price saves more per heated house, the more other demand it has.

Alahäivälä (2017), section 3.2.4. 200,000 space heaters follow `setpoint-broadcast`, against a supply curve that rises
by 20 % per GW. The aggregator also supplies a base load of three sizes. It learns for two days; the savings are those
of the days after, against the same households on thermostats. The source gives orderings and no values.
"""

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._markets import by_hour, plot, repeated_prices, trading_days
from gridflock.experiments.study import Study

_HOUSES, _LEARNING_DAYS = 200_000, 2
_BASE_LOADS_KW = (0.5, 5.0, 10.0)  # behind each heated house


def _scheduled(results: Results) -> pd.DataFrame:
    return results.settlement.set_index("time").iloc[24 * _LEARNING_DAYS :]


def _cost_eur(results: Results) -> float:
    periods = _scheduled(results)
    return float(periods.spot_eur_mwh @ periods.metered_mwh)


def conduct(study: Study) -> None:
    days, count = (3, 60) if study.quick else (9, 500)
    tables = trading_days(days) | {
        "households": {"count": count, "represents": _HOUSES / count},
        "markets": {"day_ahead": {"clearing": "auction", "impact_percent_gw": 20, "step_mw": 10}},
        "inputs": {"day_ahead_price": repeated_prices(study, days)},
        "fleets": {"heaters": {"device": "space-heater", "strategy": "setpoint-broadcast"}},
        "tariff": {"kind": "flat"},
    }
    house_days, rows = _HOUSES * (days - _LEARNING_DAYS), {}
    for kw in _BASE_LOADS_KW:
        size = {"households.base_load_kw": kw}
        plain = study.run(f"thermostat-{kw:g}", tables, size | {"fleets.heaters.strategy": "thermostat"})
        steered = study.run(f"broadcast-{kw:g}", tables, size)
        rows[f"{kw * _HOUSES / 1000:,.0f} MW"] = {
            "savings, EUR per house and day": (_cost_eur(plain) - _cost_eur(steered)) / house_days,
            "by its own model": steered.metrics["heaters.savings_eur"] / count / (days - _LEARNING_DAYS),
            "variance explained, %": steered.metrics["heaters.explained_percent"],
            "highest price, EUR/MWh": _scheduled(steered).spot_eur_mwh.max(),
            "on thermostats": _scheduled(plain).spot_eur_mwh.max(),
        }
    frame = pd.DataFrame(rows).T.rename_axis("other demand")
    savings = frame["savings, EUR per house and day"]
    study.rising("Savings per house grow with the aggregator's other demand", {"no signal": 0, **savings}, "EUR a day")
    by_power = {"fleets.heaters.setpoint-broadcast.bonus": "power"}
    bonuses = {"temperature": steered, "power": study.run("bonus-by-power", tables, size | by_power)}
    for kind, results in bonuses.items():
        saved_eur, paid_eur = results.metrics["heaters.gain_eur"], results.bills.rewards_eur.sum()
        study.near(
            f"The bonuses by {kind} add up to the aggregator's gain", "derived", saved_eur, paid_eur, 1e-6, "EUR"
        )
    study.table("By the size of the aggregator's other demand", frame)

    figure, (price, signal, power) = draw.panels([1.5, 1.1, 1.8])
    for results, label, colour in ((plain, "thermostats", draw.GREY), (steered, "broadcast", draw.BLUE)):
        plot(price, results.settlement.set_index("time").spot_eur_mwh, label, colour)
        plot(power, by_hour(results, "heaters.power_kw") / count, label, colour)
    plot(power, by_hour(steered, "heaters.baseline_kw") / count, "declared", draw.ORANGE, linestyle=":")
    plot(signal, steered.figures.query("name == 'signal'").set_index("time").value, "", draw.INK, label=None)
    price.set(title="Day-ahead price", ylabel="EUR/MWh")
    signal.set(title="The signal", ylabel="u")
    power.set(title="Each space heater", ylabel="kW")
    draw.finish([price, power], "UTC")
    study.chart(figure, "With the largest other demand: two days of probing, and then the schedule.")
    figure, axes = draw.panels([2.0])
    both = np.array([results.bills.rewards_eur / (days - _LEARNING_DAYS) for results in bonuses.values()])
    axes.plot(*both, ".", color=draw.BLUE)
    axes.set(title="Each household's bonus, EUR a day", xlabel="by the deviation borne", ylabel="by the power shifted")
    axes.margins(0.03)
    study.chart(
        figure, "The two kinds of bonus share the same gain, under a flat tariff. Larger houses gain by the second."
    )
