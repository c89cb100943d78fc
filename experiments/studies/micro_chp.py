"""Loads that minimise their cost move to cheap hours, and micro-CHP imports more often as the price falls.

Alahäivälä (2017), section 3.2.2. Storage heaters, space heaters and micro-CHP units run in early March, on their
thermostats and under `price-optimal`. The micro-CHP units then run at lower prices of electricity, with gas at
50 EUR/MWh. The source gives orderings and no values.
"""

import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._markets import by_hour, plot, repeated_prices, trading_days
from gridflock.experiments.study import Study

_START = "2024-03-04T00:00:00Z"
_SCALES = (1.0, 0.65, 0.3)
_HEATERS = ("storage-heater", "space-heater")
_SAMPLE = 30


def _chp(results: Results) -> dict[str, float]:
    net_w = results.devices.groupby(["time", "household"]).power_w.sum()
    homes, metrics, heat = results.summary["households"], results.metrics, results.comfort.charge
    unit = results.scenario["fleets"]["chp"]["micro-chp"]
    stored_eur = (
        (heat.iloc[-1] - heat.iloc[0]) * unit["tank_kwh"] * unit["gas_eur_mwh"] / unit["boiler_efficiency"] / 1000
    )
    return {
        "time importing, %": 100 * (net_w > 0).mean(),
        "generated, kWh": metrics["chp.generated_kwh"] / homes,
        "resistor, kWh": metrics["chp.resistor_kwh"] / homes,
        "cost, EUR": metrics["bill_due_eur"] + metrics["chp.gas_eur"] / homes - stored_eur,
    }


def conduct(study: Study) -> None:
    days, count = (2, _SAMPLE) if study.quick else (7, 500)
    base = trading_days(days, _START) | {"households": {"count": count}, "tariff": {}}
    prices = {scale: {"inputs": {"day_ahead_price": repeated_prices(study, days, _START, scale)}} for scale in _SCALES}
    figure, (top, *heaters, bottom) = draw.panels([1.3, 1.5, 1.5, 1.8])
    paid: dict[str, dict[str, float]] = {device: {} for device in _HEATERS}
    for strategy, colour in (("price-optimal", draw.BLUE), ("thermostat", draw.GREY)):
        fleets = {d: {"device": d, "strategy": strategy, "price-optimal": {"balancing": False}} for d in _HEATERS}
        results = study.run(f"heaters-{strategy}", base | prices[1.0] | {"fleets": fleets})
        spot = results.settlement.set_index("time").spot_eur_mwh
        for device, axes in zip(_HEATERS, heaters, strict=True):
            kw = by_hour(results, f"{device}.power_kw") / count
            paid[device][strategy] = (kw * spot).sum() / kw.sum()
            plot(axes, kw, strategy, colour)
            axes.set(title=f"Each {device.replace('-', ' ')}", ylabel="kW")
    for device in _HEATERS:
        study.rising(f"A {device.replace('-', ' ')} that plans pays a lower mean price", paid[device], "EUR/MWh")

    rows, homes = {}, base | {"output": {"sample": list(range(_SAMPLE))}}
    for scale, colour in zip(_SCALES, draw.PALETTE, strict=False):
        for strategy in ("price-optimal", "thermostat"):
            fleets = {"chp": {"device": "micro-chp", "strategy": strategy}}
            results = study.run(f"chp-{strategy}-{scale:g}", homes | prices[scale] | {"fleets": fleets})
            rows[f"{strategy}, prices × {scale:g}"] = _chp(results)
            if strategy == "price-optimal":
                plot(bottom, by_hour(results, "load_kw") / count, f"prices × {scale:g}", colour)
    often = {f"prices × {s:g}": rows[f"price-optimal, prices × {s:g}"]["time importing, %"] for s in _SCALES}
    study.rising("Homes with micro-CHP import more often as the price falls", often, "% of the time")
    lowest = {name: rows[f"{name}, prices × {_SCALES[-1]:g}"]["cost, EUR"] for name in ("price-optimal", "thermostat")}
    study.rising("At the lowest prices, planning costs a home less than following the heat", lowest, "EUR")
    study.table(f"A home with micro-CHP, over {days} days", pd.DataFrame(rows).T.rename_axis("case"))

    plot(top, spot, "", draw.INK, label=None)
    top.set(title="Day-ahead price, × 1", ylabel="EUR/MWh")
    bottom.set(title="Each home with micro-CHP that plans", ylabel="kW imported")
    draw.finish([*heaters, bottom], "UTC")
    study.chart(figure, "Hourly means. A home's cost is its bill and its gas, less the heat that its tank gained.")
