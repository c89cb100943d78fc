"""Fridges serve FCR-N better when the TSO restores the frequency automatically than when it does so by hand.

Alahäivälä (2017), section 3.3.3. Three million fridges hold FCR-N with no deadband by `setpoint-droop`, under a random
load that wanders over hours. Manual restoration is balancing orders each quarter of an hour; automatic restoration is
secondary control. Each is also run with fridges that do not respond. The source gives orderings and no values. A record
of yours is replayed twice instead: as it is, and without the slow part that secondary control would have taken out.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from gridflock.experiments.report import drawing as draw
from gridflock.experiments.results import Results
from gridflock.experiments.studies._frequency import START, Replay, own_record, written
from gridflock.experiments.study import Study
from gridflock.grid.frequency import FULL_ACTIVATION_HZ, PRIMARY_MW

INPUTS = ("frequency",)
_MANUAL, _AUTOMATIC = "manual", "automatic"
_RESTORING_S = 240.0  # the integral time of the larger area's secondary control
_FRIDGES = 3_000_000


def _modelled(duration: str, automatic: bool) -> dict[str, Any]:
    return {
        "time": {"start": START, "duration": duration, "step": "2s"},
        "frequency": {"noise_mw": 150, "noise_time": "1h", "secondary_control": automatic},
        "markets": {"balancing": {"every": "15min", "threshold_mw": 1e6 if automatic else 100}},
    }


def _restored(study: Study, record: Replay) -> Replay:
    """What an integral controller would leave of a deviation: the filter s T / (1 + s T)."""
    memory = np.exp(-record.step_ms / 1000 / _RESTORING_S)
    slow_hz = lfilter([1 - memory], [1, -memory], record.deviation_hz)
    return written(study, "restored", record.deviation_hz - slow_hz, f"{record.step_ms}ms")


def _row(results: Results, mw_per_kw: float) -> dict[str, float]:
    series, metrics = results.timeseries, results.metrics
    called = np.minimum((series.frequency_1_hz - 50).abs() / FULL_ACTIVATION_HZ, 1)
    conventional_mw = called * np.maximum(PRIMARY_MW[0] - mw_per_kw * series["fridges.reserve_kw"], 0)
    return {
        "frequency, mHz rms": metrics["frequency_1_rms_mhz"],
        "nadir, Hz": metrics["frequency_1_min_hz"],
        "fridges' reserve, MW": mw_per_kw * metrics.get("fridges.reserve_kw", 0.0),
        "of what was asked they deliver, %": 100 - metrics.get("fridges.shortfall_percent", np.nan),
        "spread of their mean temperature, K": results.comfort.temperature_c.std(),
        "outside comfort, %": metrics["fridges.breach_percent"],
        "conventional FCR, MW": conventional_mw.mean(),
        "aFRR, MW": series.secondary_mw.abs().mean(),
        "mFRR, MW": series.balancing_mw.abs().mean(),
    }


def _judge(study: Study, frame: pd.DataFrame) -> None:
    both, without = (
        frame.loc[[_AUTOMATIC, _MANUAL]],
        frame.loc[[f"{_AUTOMATIC}, no response", f"{_MANUAL}, no response"]],
    )
    study.rising("Automatic restoration keeps the frequency closer", both["frequency, mHz rms"].to_dict(), "mHz")
    study.rising("The fridges' temperature varies less", both["spread of their mean temperature, K"].to_dict(), "K")
    delivered = both["of what was asked they deliver, %"][::-1].to_dict()
    study.rising("They deliver more of the FCR that generators are relieved of", delivered, "%")
    change = both - without.set_axis(both.index)
    study.difference(
        "Fridges lower the activation of conventional FCR more with automatic restoration (its fall, %)",
        "a larger fall with automatic",
        (-100 * change["conventional FCR, MW"] / without["conventional FCR, MW"].to_numpy()).to_dict(),
        "Here generators give up the FCR that the fridges have sold, whether it is delivered or not, and the fridges "
        "hardly move a frequency that 248 GW share. What differs is how much of it they deliver.",
    )
    used = change.loc[_AUTOMATIC, ["aFRR, MW", "conventional FCR, MW"]]
    study.difference(
        "With automatic restoration, fridges raise the use of aFRR and lower that of FCR and FRR together (change, MW)",
        "aFRR up, the sum down",
        {"aFRR": used.iloc[0], "sum": used.sum()},
        "The changes are small, and their sum depends on the seed: area 1's aFRR answers its own imbalance and is tens "
        "of times its FCR, which it shares with a far larger area. The source models the Nordic system as one.",
    )
    study.difference(
        "The nadir is about the same with both kinds of restoration (Hz)",
        "about the same",
        both["nadir, Hz"].to_dict(),
        "Area 2 has no balancing market, so without secondary control its slow imbalance lasts, and sets the nadir "
        "whenever it is a deficit.",
    )


def conduct(study: Study) -> None:
    count, duration = (1500, "3h") if study.quick else (10_000, "24h")
    if record := own_record(study, duration, shortest="5min"):
        cases = {"as recorded": record.tables("2s"), "restored": _restored(study, record).tables("2s")}
        study.note(
            f"The restored frequency is the record less its moving mean of {_RESTORING_S:g} s. That is a linear "
            "estimate, with no limit on the aFRR, and the fridges move neither frequency."
        )
    else:
        cases = {_MANUAL: _modelled(duration, False), _AUTOMATIC: _modelled(duration, True)}
    shared = {
        "households": {"count": count, "represents": _FRIDGES / count, "base_load_kw": 0},
        "products": {"fcr_n": {"deadband_hz": 0.0}},
    }
    figure, (frequency, temperature) = draw.panels([2.2, 2.0])
    rows = {}
    for (case, tables), colour in zip(cases.items(), (draw.ORANGE, draw.BLUE), strict=True):
        for name, strategy in [(f"{case}, no response", "thermostat")] * (not record) + [(case, "setpoint-droop")]:
            fridges = {"device": "fridge", "strategy": strategy, "setpoint-droop": {"one_gain": True}}
            fleets = {"fleets": {"fridges": fridges}}
            results = study.run(name.replace(",", "").replace(" ", "-"), tables | shared | fleets)
            rows[name] = _row(results, _FRIDGES / count / 1000)
        draw.line(frequency, results.timeseries.time, results.timeseries.frequency_1_hz, case, colour)
        draw.line(temperature, results.comfort.time, results.comfort.temperature_c, case, colour)
    frame = pd.DataFrame(rows).T.rename_axis("case")
    study.within("Time outside comfort", "derived", 0, 0, frame["outside comfort, %"].max(), "%")
    if record:
        study.table("Three million fridges", frame.iloc[:, :-3])
    else:
        _judge(study, frame)
        study.table("Three million fridges, and the mean size of area 1's activated reserves", frame)
    frequency.set(title="Frequency", ylabel="Hz")
    temperature.set(title="The fridges' mean temperature", ylabel="°C")
    draw.finish([frequency, temperature], "UTC")
    study.chart(figure, "A lasting deviation moves the fridges' temperature, and uses up what they can give.")
