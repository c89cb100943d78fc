"""Water heaters sell secondary reserve and take up PV that would be curtailed, on a network whose voltage is the limit.

Vrettos (2016), chapter 7. A 20 kV feeder of 11 buses has 9 MWp of PV and 500 water heaters. In case A the heaters
follow their thermostats, and PV is curtailed as far as the voltage needs. In cases B and C they are scheduled a day
ahead, with a state of charge from 0.2 to 0.8 or from 0.3 to 0.7, and follow a signal on a reserve of 40 % of that
schedule.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.study import Study
from gridflock.grid.network import save_network

INPUTS = ("regulation",)
# Table B.4: the two buses, ohm/km of resistance and of reactance, nF/km, and km.
LINES = (
    (1, 2, 0.579, 0.367, 9, 2.82),
    (2, 3, 0.164, 0.113, 500, 4.42),
    (3, 4, 0.262, 0.121, 420, 0.61),
    (4, 5, 0.354, 0.129, 350, 0.56),
    (5, 6, 0.336, 0.126, 350, 1.54),
    (7, 8, 0.294, 0.123, 350, 1.67),
    (8, 9, 0.339, 0.130, 350, 0.32),
    (9, 10, 0.399, 0.133, 350, 0.77),
    (10, 11, 0.367, 0.133, 350, 0.33),
    (3, 8, 0.172, 0.115, 420, 1.30),
)
PV_BUSES, LOAD_BUSES = (3, 4, 5, 8, 9, 11), range(2, 12)
CHARGES = {"A": None, "B": (0.2, 0.8), "C": (0.3, 0.7)}
MAPE, PV, GAIN, HEATERS = "tracking MAPE, %", "PV used, MWh", "more PV than in A, %", "heaters, MWh"
CURTAILED, SWITCHINGS, HIGHEST = "PV curtailed, MWh", "switchings per heater and day", "highest voltage, pu"
PUBLISHED = pd.DataFrame(  # Table 7.4
    {
        MAPE: [math.nan, 0.92, 0.15],
        PV: [36.89, 38.29, 38.01],
        GAIN: [0, 3.80, 3.04],
        HEATERS: [5.89, 5.91, 5.98],
        SWITCHINGS: [7, 217, 242],
    },
    index=pd.Index(list(CHARGES), name="case"),
)
_DAY, _HOMES, _SLACK_PU, _HIGHEST_PU = "2024-06-12", 500, 1.03, 1.05
_COLOURS = {"A": drawing.GREY, "B": drawing.BLUE, "C": drawing.RED}


def network() -> Any:
    """The feeder, with a load on each bus but the first to mark where the households are."""
    import pandapower

    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 11, 20.0, index=range(1, 12))
    pandapower.create_ext_grid(net, 1, _SLACK_PU, name="the feeder")
    first, second, resistance, reactance, capacitance, km = zip(*LINES, strict=True)
    pandapower.create_lines_from_parameters(net, first, second, km, resistance, reactance, capacitance, 0.4)
    pandapower.create_loads(net, list(LOAD_BUSES), 0.355)
    return net


def _tables(study: Study) -> dict[str, Any]:
    start, duration = ("14:00", "30min") if study.quick else ("00:00", "24h")
    light = 900 * np.maximum(np.sin(np.pi * ((np.arange(2880) + 0.5) / 60 - 6) / 12), 0)
    times = pd.date_range(_DAY, periods=len(light), freq="1min")
    weather, feeder = study.folder / "inputs" / "weather.csv", study.folder / "inputs" / "feeder.json"
    prices = study.record("prices", "price [EUR/MWh]", np.full(24, 60.0), f"{_DAY}T00:00:00Z", "1h")
    columns = {"time": times, "temperature [degC]": 20.0, "irradiance [W/m2]": light.round(2)}
    pd.DataFrame(columns).to_csv(weather, index=False)
    save_network(network(), feeder)
    roofs: dict[str, Any] = {"peak_kw": 1500 * len(LOAD_BUSES) / _HOMES, "performance": 0.85}
    roofs["bus_factors"] = [float(bus in PV_BUSES) for bus in LOAD_BUSES]
    signal = tracking.signal(study, {"shape": "noise", "period": "10min"})
    inputs = {"weather": {"path": str(weather), "timezone": "UTC"}, "day_ahead_price": prices}
    return signal | {
        "time": {"start": f"{_DAY}T{start}:00Z", "duration": duration, "step": "1min"},
        "network": {"source": str(feeder), "highest_pu": _HIGHEST_PU},
        "households": {"count": _HOMES, "base_load_kw": 3.55},
        "fleets": {
            "heaters": {"device": "water-heater", "water-heater": {"comfort_margin_k": 1.0}},
            "pv": {"device": "pv", "pv": roofs, "strategy": "network-aware"},
        },
        "frequency": {"model": "none"},
        "forecasts": {"irradiance_error": 0.12, "price_error_eur_mwh": 0.0},
        "inputs": signal.get("inputs", {}) | inputs,
    }


def _run(study: Study, tables: dict[str, Any], case: str) -> Results:
    if (charges := CHARGES[case]) is None:
        return study.run(f"case-{case.lower()}", tables)
    options = dict(zip(("lowest_charge", "highest_charge"), charges, strict=True))
    steered = {"fleets.heaters.strategy": "network-aware", "fleets.heaters.network-aware": options}
    return study.run(f"case-{case.lower()}", tables, steered)


def _measures(results: Results) -> dict[str, float]:
    metrics, series = results.metrics, results.timeseries
    errors = (series["heaters.power_kw"] / series["heaters.target_kw"] - 1).abs()
    return {
        MAPE: 100 * errors.mean() if "heaters.reserve_kw" in metrics else math.nan,
        "mean reserve, kW": metrics.get("heaters.reserve_kw", 0.0),
        PV: -metrics["pv.energy_kwh"] / 1000,
        CURTAILED: metrics["pv.curtailed_kwh"] / 1000,
        HEATERS: metrics["heaters.energy_kwh"] / 1000,
        SWITCHINGS: metrics["heaters.switchings_per_device_day"],
        "over 1 K outside the band, %": metrics["heaters.breach_percent"],
        HIGHEST: metrics["vm_max_pu"],
    }


def _chart(study: Study, runs: dict[str, Results]) -> None:
    figure, axes = drawing.panels([1.9, 1.5, 1.5, 1.5])
    for case, results in runs.items():
        series, colour, tanks = results.timeseries, _COLOURS[case], results.comfort.query("fleet == 'heaters'")
        drawing.line(axes[0], series.time, series["heaters.power_kw"], case, colour, lw=0.9)
        drawing.line(axes[1], tanks.time, tanks.stored_kwh / tanks.capacity_kwh, case, colour)
        drawing.line(axes[2], series.time, -series["pv.power_kw"] / 1000, case, colour)
        drawing.line(axes[3], results.network.time, results.network.vm_max_pu, case, colour, lw=0.9)
    drawing.line(axes[0], series.time, series["heaters.baseline_kw"], f"schedule of {case}", drawing.INK, lw=0.9)
    axes[3].axhline(_HIGHEST_PU, color=drawing.INK, lw=0.7, ls="--")
    for panel, label in zip(axes, ("heaters, kW", "state of charge", "PV used, MW", HIGHEST), strict=True):
        panel.set_ylabel(label)
    drawing.legend(axes[0])
    drawing.time_axis(axes[-1], "UTC")
    study.chart(figure, "The heaters are emptied in the morning and filled while PV is curtailed. Dashed: the limit.")


def _differences(study: Study, table: pd.DataFrame) -> None:
    def differs(claim: str, column: str, cause: str, unit: str = "") -> None:
        published, measured = (frame[column][["B", "C"]].to_dict() for frame in (PUBLISHED, table))
        study.difference(claim, published, measured, cause, unit)

    if table[GAIN]["B"] < 0.75 * PUBLISHED[GAIN]["B"]:
        differs(
            "More PV used than in case A",
            GAIN,
            "The published gain of 1.4 MWh is more than the tanks hold between their limits, about 1.2 MWh. Here they "
            "gain about what they can store within the schedule's range, over a larger yield in case A. The source's "
            "sun, loads and binding limit are not known",
            "%",
        )
    if table[MAPE]["B"] < 2 * table[MAPE]["C"]:
        differs(
            "Tracking MAPE, several times as large in B as in C",
            MAPE,
            "The source's error in B arises when the schedule is low while tanks run empty. Here the schedule holds "
            "the power that small tanks cannot do without, so the target stays within reach in both cases",
            "%",
        )
    if table[SWITCHINGS]["B"] < 10 * table[SWITCHINGS]["A"]:
        differs(
            "Switchings per heater and day, over ten times those of case A",
            SWITCHINGS,
            "The source chooses the heaters anew each minute, at no cost of switching. Here a running heater keeps "
            "its place until an idle one is emptier by 0.1 (`hysteresis_charge`)",
        )


def conduct(study: Study) -> None:
    """Run the three cases; in the quick form, A and B for a part of the afternoon."""
    study.note(
        f"The source gives no slack voltage, profiles or prices, and at 1 pu its limit of 1.1 pu never binds. Here the "
        f"slack is at {_SLACK_PU} pu and the limit at {_HIGHEST_PU} pu. The price is flat, the sun is a sine with a "
        "peak of 900 W/m², the other load is spread evenly over buses 2 to 11, and the signal is smooth noise."
    )
    tables = _tables(study)
    runs = {case: _run(study, tables, case) for case in ("AB" if study.quick else CHARGES)}
    table = pd.DataFrame({case: _measures(results) for case, results in runs.items()}).T.rename_axis("case")
    table.insert(3, GAIN, 100 * (table[PV] / table[PV]["A"] - 1))
    study.table("The cases", table)
    study.table("As published", PUBLISHED)
    _chart(study, runs)
    study.within("The highest voltage of all cases", "derived", -math.inf, _HIGHEST_PU, table[HIGHEST].max(), "pu")
    if tracking.recorded(study):
        return
    for case in table.index[1:]:
        claim = f"Tracking MAPE in case {case} (published: {PUBLISHED[MAPE][case]} %)"
        study.within(claim, "published", -math.inf, 1.0, table[MAPE][case], "%")
        study.rising(f"More PV is used in case {case} than in A", table[PV][["A", case]].to_dict(), "MWh")
    if study.quick:
        return
    energy_mwh = PUBLISHED[HEATERS]["A"]
    study.near("The heaters' energy in case A", "published", energy_mwh, table[HEATERS]["A"], 0.07 * energy_mwh, "MWh")
    study.within("Switchings per heater in case A", "published", 5, 12, table[SWITCHINGS]["A"])
    study.rising("A wider range of charge takes up more PV", table[PV][["C", "B"]].to_dict(), "MWh")
    _differences(study, table)
