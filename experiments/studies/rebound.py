"""Rebound reduction lowers the swings of heating power after a fault.

Alahäivälä (2017), section 3.3.2. The space heaters of 300,000 houses hold FCR-D by `setpoint-droop` on a winter night,
and area 1, run as an island, loses 200 MW for some minutes. The source gives orderings and no values. A record of yours
is replayed round its lowest frequency instead, with the first of FCR-D, FCR-N and FCR that it calls on; the heaters
then cannot move the frequency.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.studies._frequency import START, own_record
from gridflock.experiments.study import Study

INPUTS = ("frequency",)
_PLAIN, _REDUCED, _NONE = "plain", "rebound reduction", "no response"
_FAULT = {"at": "2min", "kind": "generation-loss", "mw": 200, "lasts": "1min", "recovery": "2min"}
_OVER_MIN = 5  # the loss has been made up
_BACK_MHZ = 50.0  # FCR-N's deadband


def conduct(study: Study) -> None:
    count, duration = (3000, "40min") if study.quick else (20_000, "1h")
    tables: dict[str, Any] = {"time": {"start": START, "duration": duration}, "events": [_FAULT]}
    tables["frequency"] = {"model": "island"}  # joined to area 2, only the swing between the areas would call on FCR-D
    product, normal_hz = "fcr-d", 0.1
    if record := own_record(study, duration, shortest="5min", before_lowest="5min"):
        tables, lowest_hz = record.tables(), record.deviation_hz.min()
        product, normal_hz = ("fcr-d", 0.1) if lowest_hz < -0.1 else ("fcr-n" if lowest_hz < -0.05 else "fcr", 0.05)
        study.note(f"The heaters hold {product.upper()}.")
    tables["households"] = {"count": count, "represents": 300_000 / count, "base_load_kw": 0}
    figure, (frequency, power, temperature) = draw.panels([1.8, 2.2, 1.4])
    rows, undisturbed_mw = {}, None
    for case, colour in ((_NONE, draw.GREY), (_PLAIN, draw.ORANGE), (_REDUCED, draw.BLUE)):
        fleet: dict[str, Any] = {"device": "space-heater"}
        if case != _NONE:
            options = {"rebound_reduction": case == _REDUCED}
            fleet |= {"strategy": "setpoint-droop", "product": product, "setpoint-droop": options}
        results = study.run(case.replace(" ", "-"), tables | {"fleets": {"heaters": fleet}})
        series, metrics = results.timeseries, results.metrics
        power_mw, deviation_hz = series["heaters.power_kw"] * 300 / count, series.frequency_1_hz - 50
        undisturbed_mw = power_mw if undisturbed_mw is None else undisturbed_mw
        beyond = (-deviation_hz if product == "fcr-d" else deviation_hz.abs()) > normal_hz
        after = beyond.cummax() & (beyond.rolling(30, min_periods=1).sum() == 0)
        swing_mw = (power_mw - undisturbed_mw)[after]
        minutes_mhz = 1000 * deviation_hz.groupby(np.arange(len(series)) // 60).mean()
        rows[case] = {
            "reserve, MW": metrics.get("heaters.reserve_kw", 0.0) * 300 / count,
            "shortfall, %": metrics.get("heaters.shortfall_percent"),
            "swing afterwards, MW rms": np.sqrt(np.mean(swing_mw**2)),
            "highest rebound, MW": swing_mw.max(),
            "nadir, Hz": metrics["frequency_1_min_hz"],
            f"last minute beyond {_BACK_MHZ:g} mHz": minutes_mhz.index[minutes_mhz.abs() > _BACK_MHZ].max() + 1,
            "deviation after the fault, mHz rms": np.sqrt(np.mean(minutes_mhz[_OVER_MIN:] ** 2)),
            "switchings a day": metrics["heaters.switchings_per_device_day"],
            "outside comfort, %": metrics["heaters.breach_percent"],
        }
        draw.line(frequency, series.time, series.frequency_1_hz, case, colour)
        draw.line(power, series.time, power_mw, case, colour)
        draw.line(temperature, results.comfort.time, results.comfort.temperature_c, case, colour)
    frame = pd.DataFrame(rows, dtype=float).T.rename_axis("case")
    study.within("Time outside comfort", "derived", 0, 0, frame["outside comfort, %"].max(), "%")
    if record:
        frame = frame.drop(columns=frame.columns[4:7])
    else:
        pair = frame.loc[[_REDUCED, _PLAIN]]
        study.rising("The heaters raise the nadir", frame["nadir, Hz"][[_NONE, _REDUCED]].to_dict(), "Hz")
        study.rising("Rebound reduction lowers the swings", pair["swing afterwards, MW rms"].to_dict(), "MW")
        study.rising("It lowers the highest rebound", pair["highest rebound, MW"].to_dict(), "MW")
        if not study.quick:  # where each house stands for a hundred, their noise moves the frequency as far
            study.rising("It keeps the frequency closer after the fault", pair[frame.columns[6]].to_dict(), "mHz rms")
            last_minutes = pair[frame.columns[5]].to_dict()
            study.rising(f"It brings the frequency back within {_BACK_MHZ:g} mHz sooner", last_minutes, "min")
    study.note(
        "Swings are taken against the same houses with no response, whenever the frequency has been back within "
        f"{1000 * normal_hz:g} mHz for 30 s. They are blank if it never leaves that band, or never returns."
    )
    study.table("300,000 houses", frame)
    frequency.set(title="Frequency", ylabel="Hz")
    power.set(title="Heating power", ylabel="MW")
    temperature.set(title="Mean indoor temperature", ylabel="°C")
    draw.finish([frequency, power, temperature], "UTC")
    study.chart(figure, "Thermostats that a disturbance has brought into step, with and without rebound reduction.")
