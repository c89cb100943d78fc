"""A battery keeps far more of a home's PV energy than a shifted heat pump does, and pays only if it is cheap.

Vrettos (2016), chapter 3. A house has 10.8 kW of PV, an on/off heat pump with a tank of 500 l, a lead-acid battery of
6 kWh and 3,103 kWh of other load. It runs for a year under each rule set of `self-consumption`: A0 uses neither store,
A1 the tank, A2 the battery, A3 both with the heat pump first, and A4 both with the battery first. Other tanks and
batteries follow. Imports cost 266.4 EUR/MWh, and exports earn 135.4. The source's plant is a commercial simulator with
a house and weather that it does not print. Ours is a stand-in with two inputs set from its year under A0: the house's
heat loss, for 7.73 MWh in the heat pump, and the roof's performance, for 10.15 MWh of PV. Steps last 10 min.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridflock.agents.strategies.homes.investment import Investment, net_present_value_eur
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._homes import stand_in
from gridflock.experiments.study import Study


class _Case(NamedTuple):
    rules: str
    tank_l: float = 500.0
    battery_kwh: float = 6.0


_RULES, _TANKS_L = ("A0", "A1", "A2", "A3", "A4"), (500.0, 1000.0, 1500.0)
_LIFE_YEARS = {0.6: 2.8, 1.6: 3.6, 3.0: 4.3, 6.0: 4.5, 12.0: 4.5, 18.0: 4.8}  # Table 3.6, by capacity in kWh
_PUBLISHED = {  # Table 3.4
    "import, MWh": (8.83, 8.76, 7.73, 7.64, 7.70),
    "export, MWh": (8.15, 8.00, 6.58, 6.45, 6.55),
    "heat pump, MWh": (7.73, 7.80, 7.76, 7.80, 7.77),
    "self-consumption, %": (19.71, 21.14, 35.19, 36.46, 35.49),
    "bill, EUR": (1248.6, 1249.2, 1169.3, 1163.0, 1163.4),
}
_PUBLISHED_GAIN = {"500 l": 1.43, "1000 l": 2.43, "1500 l": 8.13}  # of A1 over A0, Table 3.5
_CASES = list(
    dict.fromkeys(
        [_Case(rules) for rules in _RULES]
        + [_Case(rules, tank_l) for tank_l in _TANKS_L for rules in _RULES[:2]]
        + [_Case("A3", battery_kwh=kwh) for kwh in _LIFE_YEARS]
    )
)
_BUY_EUR_KWH, _SELL_EUR_KWH, _LOWEST_SELL_EUR_KWH = 0.2664, 0.1354, 0.1063
_COSTS_EUR_KWH = (60.0, 100.0, 140.0, 240.0)
_LOSS_W_K, _PERFORMANCE = 141.0, 0.786  # set so that a year under A0 has the published energies of heat pump and PV
_MAY = 125  # the day; until mid-April the surplus never reaches the heat pump's rating, so nothing is shifted
_SHARE, _PUMP = "self-consumption, %", "heat pump, MWh"


def _run(study: Study, label: str, first_day: int, days: int, sample: list[int], **pump: float) -> Results:
    """Every case is one household of the same run."""
    rules, tanks_l, batteries_kwh = map(list, zip(*_CASES, strict=True))
    ruled = {"strategy": "self-consumption", "self-consumption": {"rules": rules}}
    plant = {"sizes_l": tanks_l, "loss_w_k": _LOSS_W_K, "start_charge": 0.5, **pump}
    battery = {"sizes_kwh": batteries_kwh, "lowest_charge": 0.3, "start_charge": 0.3}
    prices = {"flat_eur_mwh": 1000 * _BUY_EUR_KWH, "export_eur_mwh": 1000 * _SELL_EUR_KWH}
    tables = {
        "households": {"count": len(_CASES), "base_load_kw": 0},
        "fleets": {
            "load": {"device": "base-load", "base-load": {"alike": True, "mean_kw": 3103 / 8760}},
            "pv": {"device": "pv", "pv": {"peak_kw": 10.8, "performance": _PERFORMANCE, "module": "silicon"}},
            "pump": {"device": "tank-heat-pump", "tank-heat-pump": plant, **ruled},
            "battery": {"device": "battery", "battery": battery, **ruled},
        },
        "tariff": {"kind": "flat", "netting": "step", **prices},
        "output": {"sample": sample},
    }
    return study.run(label, stand_in(study, first_day, days, "10min") | tables)


def _homes(results: Results) -> pd.DataFrame:
    """A row per case."""
    figures = results.homes.pivot(index="household", columns=["fleet", "name"], values="value")
    home, bills = figures["battery"], results.bills.set_index("household")
    columns = {
        "import, MWh": bills.imported_kwh / 1000,
        "export, MWh": bills.exported_kwh / 1000,
        "PV, MWh": home.pv_kwh / 1000,
        _PUMP: figures["pump"].device_kwh / 1000,
        "battery in, MWh": home.charged_kwh / 1000,
        "battery out, MWh": home.discharged_kwh / 1000,
        _SHARE: home.self_consumption_percent,
        "bill, EUR": bills.due_eur,
        "life, years": home.life_years,
        "NPV, EUR": home.npv_eur,
    }
    return pd.DataFrame(columns).set_axis(pd.MultiIndex.from_tuples(_CASES)).sort_index()


def _power_kw(results: Results) -> pd.DataFrame:
    return results.devices.pivot(index="time", columns=["household", "fleet"], values="power_w") / 1000


def _rules(study: Study, homes: pd.DataFrame, results: Results, days: int) -> None:
    rules = homes.xs((500.0, 6.0), level=[1, 2]).iloc[:, :-1].rename_axis("rules")
    study.table(f"The rule sets, over {days} days", rules)
    share = rules[_SHARE]
    without = {"the best without": share[:"A1"].max(), "the worst with": share["A2":].min()}
    study.rising("Every rule set with a battery keeps more PV energy than any without", without, "%")
    round_trip = rules["battery out, MWh"]["A3"] / rules["battery in, MWh"]["A3"]
    study.near("The battery gives back this share of what it takes", "published", 0.735, round_trip, 0.01)
    used_mwh = 3.103 * days / 365 + rules[_PUMP] + rules["battery in, MWh"] - rules["battery out, MWh"]
    left_kwh = 1000 * (rules["import, MWh"] - rules["export, MWh"] + rules["PV, MWh"] - used_mwh).abs().max()
    study.within("Import less export and plus PV is what each home uses, within", "derived", 0, 0.01, left_kwh, "kWh")
    gains = {f"{t:g} l": homes[_SHARE][_Case("A1", t)] - homes[_SHARE][_Case("A0", t)] for t in _TANKS_L}
    tanks = homes.xs(6.0, level=2).loc[[(r, t) for t in _TANKS_L for r in _RULES[:2]], [_SHARE, _PUMP, "bill, EUR"]]
    study.table("The size of the tank", tanks.set_axis([f"{t:g} l, {r}" for r, t in tanks.index]).rename_axis("case"))
    if study.quick:
        return
    ranked = dict(share[["A0", "A1", "A2", "A4", "A3"]])
    study.rising("Over a year both stores keep most, and more with the heat pump first", ranked, "%")
    study.within("The battery adds to the share", "published", 10, 20, share["A2"] - share["A0"], "points")
    larger = {"500 l": gains["500 l"], "either larger tank": min(gains["1000 l"], gains["1500 l"])}
    study.rising("Shifting the heat pump adds more with a larger tank", larger, "points")
    plant = "Our weather is a stand-in, and our mixed tank needs less under A1, A3 and A4; see the last difference."
    for column, values in _PUBLISHED.items():
        study.difference(f"A year's {column}", dict(zip(_RULES, values, strict=True)), dict(rules[column]), plant)
    cause = "Our days are all alike, so under A0 a tank's cycle can fall in step with the sun, or against it."
    study.difference("What shifting the heat pump adds to the share", _PUBLISHED_GAIN, gains, cause, "points")
    kw = _power_kw(results)
    saved_kwh = ((-kw[0].sum(axis=1)).clip(lower=0) - (-kw[1].sum(axis=1)).clip(lower=0)) / 6
    seasons = saved_kwh.groupby(kw.index.month % 12 // 3).sum().set_axis(["winter", "spring", "summer", "autumn"])
    cause = "Our sun is an average one, so from late October to mid-April no surplus reaches the heat pump's rating."
    study.difference("When shifting the heat pump saves most exports", "spring", dict(seasons), cause, "kWh")


def _shifting_percent(homes: pd.DataFrame) -> float:
    return 100 * (homes[_PUMP][_Case("A1")] / homes[_PUMP][_Case("A0")] - 1)


def _values_eur(homes: pd.DataFrame, days: int, sell_eur_kwh: float) -> pd.DataFrame:
    """Each battery's net present value at each cost, against the same home without it, which is A1."""
    owners, without = homes.loc[[_Case("A3", battery_kwh=kwh) for kwh in _LIFE_YEARS]], homes.loc[_Case("A1")]
    saved_kwh, lost_kwh = (
        1000 * 365 / days * (without[column] - owners[column].to_numpy()) for column in ("import, MWh", "export, MWh")
    )
    flows = (
        np.array(list(_LIFE_YEARS)),
        owners["life, years"].to_numpy(),
        _BUY_EUR_KWH * saved_kwh,
        sell_eur_kwh * lost_kwh,
    )
    values = {cost: net_present_value_eur(Investment(battery_eur_kwh=cost), *flows) for cost in _COSTS_EUR_KWH}
    return pd.DataFrame(values, index=list(_LIFE_YEARS))


def _batteries(study: Study, homes: pd.DataFrame, days: int) -> pd.DataFrame:
    owners = homes.xs(("A3", 500.0)).sort_index().rename_axis("battery, kWh")
    values, lives = _values_eur(homes, days, _SELL_EUR_KWH), owners["life, years"]
    named = values.rename(columns=lambda cost: f"NPV at {cost:g} EUR/kWh")
    study.table(
        "The size of the battery under A3; net present values in EUR", owners[[_SHARE, "life, years"]].join(named)
    )
    gap_eur = (owners["NPV, EUR"] - values[140.0]).abs().max()
    study.within("The run's own net present values are those against A1, within", "derived", 0, 0.01, gap_eur, "EUR")
    best = {f"{cost:g} EUR/kWh": values[cost].idxmax() for cost in _COSTS_EUR_KWH}
    holds = all(a >= b for a, b in pairwise(best.values())) and values[60.0].idxmax() > values[240.0].idxmax()
    study.claim("The best battery is smaller when it costs more", "ordering", "falling", best, holds, "kWh")
    if study.quick:
        return values
    by_size = {f"{kwh:g} kWh": years for kwh, years in lives.items()}
    study.rising("A larger battery lasts longer", by_size, "years")
    study.claim(
        "At 240 EUR/kWh the smallest is best",
        "published",
        0.6,
        values[240.0].idxmax(),
        values[240.0].idxmax() == 0.6,
        "kWh",
    )
    largest = max(best.values())
    study.claim("The largest is never best", "published", "below 18", largest, largest < 18, "kWh")
    published = {f"{kwh:g} kWh": years for kwh, years in _LIFE_YEARS.items()}
    cause = "Under A3 our heat pump runs in short bursts, and the battery cycles with each. Under A2 it lasts longer."
    study.difference("The batteries' life", published, by_size, cause, "years")
    cheap = values[60.0]
    study.claim("At 60 EUR/kWh this size is best", "published", 12, cheap.idxmax(), cheap.idxmax() == 12, "kWh")
    study.difference("Its net present value", "over 2,000", cheap.max(), "It is replaced more often.", "EUR")
    usual, lowest = (_values_eur(homes, days, sell)[240.0].max() for sell in (_SELL_EUR_KWH, _LOWEST_SELL_EUR_KWH))
    dear = {"exports at 135.4 EUR/MWh": usual, "break-even": 0.0, "exports at 106.3 EUR/MWh": lowest}
    study.rising("At 240 EUR/kWh the best battery pays only if exports earn less", dear, "EUR")
    return values


def conduct(study: Study) -> None:
    days = 7 if study.quick else 365
    may = _run(study, "may", _MAY, 7, [0, 3])
    results = may if study.quick else _run(study, "year", 0, days, [0, 1])
    homes = _homes(results)
    _rules(study, homes, results, days)
    values = _batteries(study, homes, days)

    steady = _run(study, "may-steady-cop", _MAY, 7, [], cop_base=5.593 - 0.0661 * 57.5, cop_per_supply_k=0.0)
    changes = {"May": _shifting_percent(_homes(may)), "May at a steady COP": _shifting_percent(_homes(steady))}
    study.difference(
        "What shifting adds to the heat pump's energy",
        "about 1",
        changes if study.quick else {"the year": _shifting_percent(homes)} | changes,
        "Without a surplus, A1 holds our mixed tank at 45 °C, while A0 swings it up to 60 °C at a poorer COP. With a "
        "COP that does not follow the tank, nearly all the saving goes. So A1 lowers our bill, and hardly the "
        "source's.",
        "%",
    )
    study.note(
        "A battery's value is reckoned against the same home without it, A1. The source takes A0, but there the two "
        "bills are alike."
    )

    figure, panels = draw.panels([1.7, 1.7])
    kw = _power_kw(may).iloc[144:432]
    for axes, home in zip(panels, (0, 3), strict=True):
        times = kw.index.to_series()
        draw.band(axes, times, 0 * kw[home].pv, -kw[home].pv, "PV", draw.ORANGE)
        draw.line(axes, times, kw[home].pump, "heat pump", draw.RED, lw=0.8)
        draw.line(axes, times, kw[home].battery, "battery", draw.BLUE, lw=0.8)
        axes.set(title=f"Rule set {_CASES[home].rules}", ylabel="kW")
    draw.finish(panels, "UTC")
    study.chart(figure, "Two days in May. The battery charges where its power is positive.")
    figure, axes = draw.panels([2.4])
    for cost, colour in zip(_COSTS_EUR_KWH, draw.PALETTE, strict=False):
        axes.plot(values[cost], "o-", color=colour, label=f" {cost:g} EUR/kWh", clip_on=False)
    axes.axhline(0, color=draw.INK, lw=0.8)
    axes.set(title="Net present value", xlabel="battery, kWh", ylabel="EUR")
    draw.legend(axes)
    study.chart(figure, "Under A3, over 20 years at 8 %, with the replacements that its wear calls for.")
