"""A home that plans against its tariff saves more with a battery, more still with PV, and most with both.

Vrettos (2016), chapter 2. A house of 100 m² has a heat pump, slab cooling and a water heater, and may have a battery of
5 kWh and 1.9 kW of PV. It runs under its thermostats, and under `home-mpc` with perfect forecasts. Tariff A has a day
and a night price, and B hourly prices. A flat price then steps for an hour, with and without notice.
"""

from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._homes import HOUSE, NEW_YEAR, stand_in
from gridflock.experiments.studies._markets import by_hour, plot
from gridflock.experiments.study import Study
from gridflock.experiments.synthetic import TYPICAL_EUR_MWH

_HOMES = {"none": (), "battery": ("battery",), "PV": ("pv",), "both": ("battery", "pv")}
_PUBLISHED = {"A": (12.5, 15.6, 21.2, 24.6), "B": (8.4, 12.1, 14.4, 18.2)}  # savings in %
_DAY, _NIGHT, _EXPORT = 185.0, 95.0, 92.5  # per MWh
_MEAN = (96 * _DAY + 72 * _NIGHT) / 168
_TARIFF = {"peak_eur_mwh": _DAY, "off_peak_eur_mwh": _NIGHT, "peak_from_hour": 6, "off_peak_days": ["sun"]}
_TARIFF |= {"flat_eur_mwh": _MEAN, "margin_eur_mwh": 0, "export_eur_mwh": _EXPORT, "netting": "step"}
_KINDS = {"A": "time-of-use", "B": "spot"}
_MONDAYS = (28, 91, 154, 210, 273, 336)  # days of the year, a sixth of it apart
_RULED_HOMES = 40  # alike but for where their thermostats begin, which a week's bill depends on
_BATTERY_CHF = 1000.0
_FLEETS = {
    "heat": ("heat-pump", HOUSE),
    "water": ("scheduled-water-heater", {"thermostat_c": [55, 55.5]}),  # so that it begins at its lower limit
    "battery": ("battery", {"start_charge": 0.2}),
    "load": ("base-load", {"alike": True}),
    "pv": ("pv", {"peak_kw": 12 * 0.1603, "performance": 1, "module": "silicon"}),
}
_RULED = {"heat": {key: value for key, value in HOUSE.items() if key != "start_c"}, "water": {}}
_STEPS = {  # per cent, hour and notice
    "+50 % at 10:00, announced": (50, 10, "24h"),
    "-50 % at 08:00, unannounced": (-50, 8, "0s"),
    "+50 % at 08:00, unannounced": (50, 8, "0s"),
    "-100 % at 10:00, announced": (-100, 10, "24h"),
    "+100 % at 10:00, announced": (100, 10, "24h"),
    "+30 % at 19:00, announced": (30, 19, "24h"),
    "+40 % at 19:00, announced": (40, 19, "24h"),
}


def _house(home: str, planned: bool, **tariff: Any) -> dict[str, Any]:
    fleets: dict[str, Any] = {}
    for name in ("heat", "water", "load", *_HOMES[home]):
        device, options = _FLEETS[name]
        fleets[name] = {"device": device, device: options if planned else _RULED.get(name, options)}
        if planned and name not in ("load", "pv"):
            fleets[name] |= {"strategy": "home-mpc", "home-mpc": {"values_exports": False}}
    return {
        "households": {"count": 1 if planned else _RULED_HOMES, "base_load_kw": 0},
        "forecasts": {"perfect_foresight": True},
        "fleets": fleets,
        "tariff": _TARIFF | tariff,
        "output": {"sample": [0]},
    }


def _temperatures(results: Results, fleet: str) -> pd.Series:
    return results.devices[results.devices.fleet == fleet].set_index("time").temperature_c


def _figures(results: Results, days: int) -> dict[str, float]:
    """A year's bills and import at this run's rate, and its comfort."""
    bill, comfort = results.bills.mean(numeric_only=True) * 365 / days, results.comfort
    figures = {"A": bill.time_of_use_eur, "B": bill.spot_eur, "import": bill.imported_kwh}
    for name, fleet in (("room", "heat"), ("water", "water")):
        figures |= {f"{name} {how}": _temperatures(results, fleet).agg(how) for how in ("min", "max")}
        figures[f"{name} mean"] = comfort.temperature_c[comfort.fleet == fleet].mean()
    return figures | {"failed": results.metrics.get("heat.failed_solve_count", 0)}


def _weeks(study: Study) -> tuple[pd.DataFrame, dict[str, Results]]:
    """A row for each week, control and home; and the first week's runs of the home with PV."""
    mondays, days = (_MONDAYS[1:2], 1) if study.quick else (_MONDAYS, 7)
    prices = np.tile(TYPICAL_EUR_MWH, days + 4) * _MEAN / np.mean(TYPICAL_EUR_MWH)
    rows, shown = [], dict[str, Results]()
    for monday in mondays:
        tables, tariffs = stand_in(study, monday, days, "15min"), "AB" if monday in _MONDAYS[::2] else "A"
        # At the end of a day's peak, plans have emptied battery and tank. So a run ends as it begins.
        tables["time"]["start"] = (NEW_YEAR + timedelta(days=monday, hours=22)).isoformat()
        before = NEW_YEAR + timedelta(days=monday - 1)
        spot = {"inputs.day_ahead_price": study.record(f"prices-{monday}", "price [EUR/MWh]", prices, before, "1h")}
        for control, home in [("rules", "none"), ("rules", "PV"), *product(tariffs, _HOMES)]:
            planned = control != "rules"
            house = _house(home, planned, kind=_KINDS.get(control, "flat"))
            more = ({} if planned else {"time.step": "5min"}) | (spot if "B" in tariffs and control != "A" else {})
            results = study.run(f"{monday}-{control}-{home}", tables | house, more)
            rows.append({"monday": monday, "control": control, "home": home} | _figures(results, days))
            if (control, home) in (("rules", "PV"), ("A", "both")):
                shown.setdefault(control, results)
    return pd.DataFrame(rows), shown


def _year(weeks: pd.DataFrame, tariff: str) -> pd.DataFrame:
    """By control and home, over the weeks in which plans ran under a tariff."""
    chosen = weeks[weeks.monday.isin(weeks.monday[weeks.control == tariff]) & weeks.control.isin(["rules", tariff])]
    how = {name: name[-3:] if name[-3:] in ("min", "max") else "mean" for name in weeks.columns[3:]}
    return chosen.groupby(["control", "home"]).agg(how)


def _savings(study: Study, years: dict[str, pd.DataFrame]) -> None:
    rows = {}
    for tariff, year in years.items():
        saved = {}
        for home, published in zip(_HOMES, _PUBLISHED[tariff], strict=True):
            own, rules = year.loc[tariff, home], year.loc["rules", "PV" if "pv" in _HOMES[home] else "none"]
            saved[home] = 100 * (1 - own[tariff] / rules[tariff])
            rows[f"{tariff}, {home}"] = {
                "rules, CHF": rules[tariff],
                "planned, CHF": own[tariff],
                "saved, %": saved[home],
                "published, %": published,
                "import by rules, kWh": rules["import"],
                "planned, kWh": own["import"],
            }
            if tariff == "A" and not study.quick:
                study.near(f"Saving under tariff A, {home}", "published", published, saved[home], 7, "%")
        study.rising(f"Under tariff {tariff}, savings rank as published", saved, "%")
        if tariff == "B":
            cause = "The source does not print tariff B, and savings follow the spread of the prices that stand in."
            study.difference(
                "Savings under tariff B", dict(zip(_HOMES, _PUBLISHED["B"], strict=True)), saved, cause, "%"
            )
    study.table("A year's bill and import, by tariff and equipment", pd.DataFrame(rows).T.rename_axis("case"))
    year = years["A"]
    imports = {home: year["import"]["A", home] for home in ("none", "battery")}
    study.rising("A battery lowers the bill, and yet raises the import", imports, "kWh")
    if study.quick:
        return
    for home, chf, kwh in (("none", 1349.9, 8379.8), ("PV", 1058.1, 7088.9)):
        study.near(f"Bill by the rules, tariff A, {home}", "published", chf, year.A["rules", home], chf / 10, "CHF")
        study.near(f"Import by the rules, {home}", "published", kwh, year["import"]["rules", home], kwh / 10, "kWh")
    pairs = product(years, (("none", "battery"), ("PV", "both")))
    gains = {f"{t}, {later}": years[t][t][t, first] - years[t][t][t, later] for t, (first, later) in pairs}
    payback = pd.DataFrame({"gain, CHF a year": gains}).rename_axis("case")
    payback["payback, years"] = _BATTERY_CHF / payback.iloc[:, 0]
    payback["price that pays in 15 years, CHF/kWh"] = 15 * payback.iloc[:, 0] / 5
    study.table("A battery for 1,000 CHF; published are 48.2 CHF a year, 20.7 years and 145 CHF/kWh", payback)
    best = payback["payback, years"][:2].min()
    study.within("Under tariff A a battery does not pay within 15 years", "published", 15, np.inf, best, "years")


def _comfort(study: Study, year: pd.DataFrame) -> None:
    columns = [f"{name} {how}" for name in ("room", "water") for how in ("min", "max", "mean")]
    rows = {"rules": year.loc["rules", "PV"][columns], "planned": year.loc["A", "both"][columns]}
    rows["rules, published"] = pd.Series([20.55, 23.0, 21.97, 50.19, 59.97, 55.57], columns)
    rows["planned, published"] = pd.Series([21.08, 23.0, 21.95, 54.88, 62.11, 55.47], columns)
    study.table("Temperatures in °C, with PV and battery under tariff A", pd.DataFrame(rows).T.rename_axis("control"))
    planned = year.drop("rules")
    beyond = [21 - planned["room min"], planned["room max"] - 23, 55 - planned["water min"], planned["water max"] - 70]
    study.within(
        "Plans keep the room at 21-23 °C and the tank at 55-70 °C", "derived", -np.inf, 0.1, np.max(beyond), "K"
    )
    if study.quick:
        return
    cause = "A tank of one node can be filled to its limit on cheap nights. The source's tank is stratified."
    study.difference("The planned tank's highest temperature", 62.11, rows["planned"]["water max"], cause, "°C")
    for control in ("rules", "planned"):
        for name, tolerance in (("room", 0.3), ("water", 2.5)):
            published, mean_c = rows[f"{control}, published"][f"{name} mean"], rows[control][f"{name} mean"]
            study.near(f"Mean {name} temperature, {control}", "published", published, mean_c, tolerance, "°C")


def _steps(study: Study) -> pd.DataFrame:
    """Each step's hour in a winter day, against the same day at a flat price."""
    settling = 0 if study.quick else 1
    tables = stand_in(study, 14, settling + 1, "1h")

    def day(label: str, *changes: dict[str, Any]) -> pd.DataFrame:
        results = study.run(label, tables | _house("both", True, kind="flat", changes=list(changes)))
        columns = {name: by_hour(results, f"{name}.power_kw") for name in ("heat", "water", "battery")}
        return pd.DataFrame(columns | {"import": by_hour(results, "load_kw")}).iloc[-24:]

    flat, rows = day("flat"), {}
    figure, (above, below) = draw.panels([1.8, 1.8])
    for number, (name, (percent, hour, notice)) in enumerate(list(_STEPS.items())[: 2 if study.quick else None]):
        change = {"at": f"{24 * settling + hour}h", "factor": 1 + percent / 100, "notice": notice}
        stepped = day(f"step{percent:+}-{hour}", change)
        moved = stepped - flat
        rows[name] = {f"{column}, kW": moved[column].iloc[hour] for column in ("heat", "water", "battery")}
        rows[name]["heat, times"] = stepped.heat.iloc[hour] / flat.heat.iloc[hour]
        rows[name]["import, times"] = stepped["import"].iloc[hour] / flat["import"].iloc[hour]
        rows[name]["moved before, kWh"] = moved["import"].iloc[:hour].abs().sum()
        rows[name]["moved after, kWh"] = moved["import"].iloc[hour + 1 :].abs().sum()
        if number < 4:
            plot(below if notice == "0s" else above, stepped["import"], f"{percent:+} %", draw.PALETTE[number])
    for axes, title in ((above, "Import, with a step at 10:00 announced"), (below, "At 08:00, unannounced")):
        plot(axes, flat["import"], "flat", draw.INK)
        axes.set(title=title, ylabel="kW")
    draw.finish([above, below], "UTC")
    study.chart(figure, "A winter day of the home with PV and battery. The flat price steps for one hour.")
    return pd.DataFrame(rows).T.rename_axis("step").round(4) + 0.0


def _judge_steps(study: Study, table: pd.DataFrame) -> None:
    study.table("What a step of one hour changes in that hour, and in the import around it", table)
    (told, cut, *others), early = (row for _, row in table.iterrows()), "moved before, kWh"
    study.within("A home prepares for an announced rise", "ordering", 0.1, np.inf, told[early], "kWh")
    study.near("Nothing moves before an unannounced cut", "derived", 0, cut[early], 0, "kWh")
    least_kw = min(cut["heat, kW"], cut["water, kW"])
    study.within("The cut raises both heat pump and water heater", "published", 0.01, np.inf, least_kw, "kW")
    if study.quick:
        return
    rise, free, doubled, small, large = others
    study.within("An unannounced rise turns the heat pump down", "published", -np.inf, -0.01, rise["heat, kW"], "kW")
    study.near("It leaves the water heater, which is at its lower limit", "published", 0, rise["water, kW"], 0.01, "kW")
    sizes = {"rise": 1 - rise["import, times"], "cut": cut["import, times"] - 1}
    study.rising("An unannounced cut moves more than a rise", sizes, "of the hour's import")
    study.near(
        "At +30 % the battery rests: its round trip needs 36 %", "published", 0, small["battery, kW"], 0.01, "kW"
    )
    study.within("At +40 % it discharges", "derived", -np.inf, -0.01, large["battery, kW"], "kW")
    study.near("An announced doubling cuts the import", "published", 93, 100 * (1 - doubled["import, times"]), 10, "%")
    cause = "At 10:00 the stand-in house draws little and its PV covers part of that, so the ratio has a small base."
    study.difference("Import in a free hour, over the usual", 7, free["import, times"], cause, "times")
    cause = "The cost of the square of its power keeps it running. The source does not state the unit of its prices."
    study.difference("Heat pump in an unannounced rise of 50 %, over the usual", 0, rise["heat, times"], cause, "times")


def conduct(study: Study) -> None:
    weeks, shown = _weeks(study)
    years = {tariff: _year(weeks, tariff) for tariff in _KINDS if tariff in set(weeks.control)}
    counted = "one day in April" if study.quick else "six weeks spread over the year, and for tariff B from three"
    study.note(
        f"No whole year is run: yearly figures are scaled up from {counted}. The rules' bills are means of "
        f"{_RULED_HOMES} such houses whose thermostats begin at random, and their extremes those of one. Meters net "
        "in each step. Francs are entered as euros."
    )
    study.note(
        "The weather, the load, the room and the tank stand in for what the source does not print. Tariff B is an "
        "assumed day of hourly prices with the mean of A. Plans put no value on exports, as in the source; bills do."
    )
    _savings(study, years)
    study.within("No solve fails", "derived", 0, 0, weeks.failed.sum())
    _comfort(study, years["A"])
    figure, axes = draw.panels([1.8, 1.3, 1.3])
    for control, name, colour in (("rules", "rules", draw.GREY), ("A", "home-mpc", draw.BLUE)):
        plot(axes[0], shown[control].devices.groupby("time").power_w.sum().resample("1h").mean() / 1000, name, colour)
        for one, fleet in zip(axes[1:], ("heat", "water"), strict=True):
            plot(one, _temperatures(shown[control], fleet), name, colour)
    for one, title, unit in zip(axes, ("At the meter", "Room", "Tank"), ("kW", "°C", "°C"), strict=True):
        one.set(title=title, ylabel=unit)
    draw.finish(axes, "UTC")
    study.chart(figure, "The home with PV under tariff A. Its battery is used only when it plans.")
    _judge_steps(study, _steps(study))
