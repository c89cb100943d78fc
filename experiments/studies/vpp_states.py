"""After a loss of generation, space heaters answer at once, and storage heaters then take over and release the reserve.

Alahäivälä (2017), sections 3.1.4 and 4.2. At 05:00 on a day of -5 °C, area 1, run as an island, loses 100 MW for half
an hour. Nordic rules apply, and there is no secondary control, so the TSO restores the frequency with balancing bids.
50,000 space heaters hold FCR-D by `setpoint-droop`, and 10,000 storage heaters bid by `demand-bidding`. The source
gives the order of events and no values.
"""

import numpy as np
import pandas as pd

from gridflock.agents.vpp import STATES
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.story import responses_mw
from gridflock.experiments.studies._markets import WINTER, plot, repeated_prices
from gridflock.experiments.study import Study

_LOSS = pd.Timestamp(WINTER) + pd.Timedelta("5h")


def conduct(study: Study) -> None:
    count = 2000 if study.quick else 20_000
    weather = study.record("weather", "temperature [degC]", np.full(72, -5.0), WINTER, "1h")
    results = study.run(
        "loss",
        {
            "time": {"start": "2024-01-17T04:55:00Z", "duration": "2h", "step": "2s" if study.quick else "1s"},
            "households": {"count": count, "represents": 50_000 / count, "base_load_kw": 0},
            "fleets": {
                "space": {
                    "device": "space-heater",
                    "strategy": "setpoint-droop",
                    "product": "fcr-d",
                    "setpoint-droop": {"rebound_reduction": True},
                },
                "storage": {"device": "storage-heater", "strategy": "demand-bidding", "share": 0.2},
            },
            "frequency": {"model": "island", "secondary_control": False},
            "events": [{"at": "5min", "kind": "generation-loss", "mw": 100, "lasts": "30min", "recovery": "1h"}],
            "markets": {"preset": "nordic", "balancing": {"threshold_mw": 30, "conventional_mw": 100}},
            "inputs": {"weather": weather, "day_ahead_price": repeated_prices(study, 1)},
        },
    )
    series = results.timeseries.set_index("time")
    responses = responses_mw(results, series)
    (fcr_mw, space_mw), (ordered_mw, storage_mw) = responses["space"], responses["storage"]

    def mean(values: pd.Series, begin: str, end: str) -> float:
        return float(values[_LOSS + pd.Timedelta(begin) : _LOSS + pd.Timedelta(end)].mean())

    def half_s(asked_mw: pd.Series, mw: pd.Series) -> float:
        """When a fleet first gives half of the most that it is asked for, beyond what it gave just before the loss."""
        mw = mw - mean(mw, "-10s", "-1s")
        return (mw[_LOSS:].loc[lambda mw: mw >= asked_mw.max() / 2].index.min() - _LOSS).total_seconds()

    states = ["normal", *(text.split()[-1] for text in results.log.text[results.log.kind == "state"])]
    expected = ["normal", "emergency", "restoration", "normal"]
    study.claim("The VPP passes through its states in order", "ordering", expected, states, states == expected)
    reached = {"space heaters": half_s(fcr_mw, space_mw), "storage heaters": half_s(ordered_mw, storage_mw)}
    study.within("Space heaters answer at once", "derived", 0, 30, reached["space heaters"], "s to half their answer")
    study.rising("Storage heaters follow", reached, "s to half their answer")
    asked = {"minutes 15 to 25": abs(mean(fcr_mw, "15min", "25min")), "minutes 1 to 5": mean(fcr_mw, "1min", "5min")}
    study.rising("The balancing power releases the reserve", asked, "MW of FCR-D called on")
    delivered = 100 * mean(storage_mw, "5min", "30min") / mean(ordered_mw, "5min", "30min")
    study.near("Storage heaters deliver what is ordered", "derived", 100, delivered, 2, "%")
    study.note(
        "The space heaters give several times what is asked at first, and then rebound while the reserve is still "
        "called on: a shifted set-point releases a fixed energy, and these houses cycle in about twelve minutes."
    )
    windows = [("0min", "1min"), ("1min", "5min"), ("5min", "10min"), ("10min", "30min"), ("30min", "60min")]
    columns = {"frequency, mHz off": 1000 * (series.frequency_1_hz - 50), "FCR-D called on, MW": fcr_mw}
    columns |= {
        "space heaters, MW": space_mw,
        "ordered from storage, MW": ordered_mw,
        "storage heaters, MW": storage_mw,
    }
    rows = {
        f"{a[:-3]} to {b[:-3]}": {name: round(mean(one, a, b), 1) for name, one in columns.items()} for a, b in windows
    }
    study.table("Means after the loss; power is below the baseline", pd.DataFrame(rows).T.rename_axis("minutes"))

    figure, (frequency, state, reserve, balancing) = draw.panels([1.6, 0.95, 1.6, 1.6])
    plot(frequency, series.frequency_1_hz, "", draw.INK, label=None, linewidth=0.8)
    plot(state, series.vpp_state, "", draw.INK, how=np.maximum, label=None)
    plot(reserve, fcr_mw, "called on", draw.ORANGE, linewidth=2)
    plot(reserve, space_mw, "delivered", draw.BLUE)
    plot(balancing, series.disturbance_mw, "lost", draw.INK, linestyle="--", linewidth=0.8)
    plot(balancing, series.balancing_mw, "ordered in all", draw.GREY)
    plot(balancing, storage_mw, "from storage heaters", draw.GREEN)
    frequency.set(title="Frequency", ylabel="Hz")
    state.set(title="State of the VPP", yticks=range(len(STATES)), yticklabels=STATES, ylim=(-0.3, 2.3))
    reserve.set(title="FCR-D of the space heaters", ylabel="MW")
    balancing.set(title="Balancing power", ylabel="MW")
    draw.finish([reserve, balancing], "UTC")
    study.chart(figure, "Power is below the baseline, so the space heaters' rebound is negative.")
