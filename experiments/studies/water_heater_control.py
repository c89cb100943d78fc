"""Layered water heaters follow a regulation signal: what each level of communication buys in tracking and comfort.

Vrettos (2016), chapter 6. 500 tanks follow a signal for a day under random blocking (C1), a priority list on known
states (C2a to C2f) or on reported crossings of the band (C3), and one broadcast threshold from open-loop models (C4).
The source's Swiss signal and its constructed profile are only plotted. In their place are smooth noise on a reserve of
20 % of each hour's lowest baseline, and a profile that first empties the tanks and then overfills them.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._tracking import BREACHES, BYTES, RMSE_PERCENT, SWITCHINGS
from gridflock.experiments.study import Study

INPUTS = ("regulation",)
DEVICE = "stratified-water-heater"
_MARGIN_K = 2.0
_EXACT = {"states": "exact"}
_BLOCKING = {"meter_every": "24h"}  # there is no other load to tell the fleet from
STRATEGIES: dict[str, tuple[str, dict[str, Any]]] = {
    "C1": ("random-blocking", _BLOCKING | {"override_k": 100.0}),
    "C1 with the thermostat's last word": ("random-blocking", _BLOCKING),
    "C2a": ("priority-list", _EXACT | {"rank_by": "sensor"}),
    "C2b": ("priority-list", _EXACT | {"rank_by": "outlet"}),
    "C2c": ("priority-list", _EXACT),
    "C2d": ("priority-list", _EXACT | {"limits": "outlet"}),
    "C2e": ("priority-list", _EXACT | {"limits": "charge"}),
    "C2f": ("priority-list", _EXACT | {"limits": "charge", "lowest_charge": 0.4}),
    "C3": ("priority-list", {"states": "estimated"}),
    "C4": ("soc-threshold", {"limits": "charge", "power": "measured", "packet_every": "24h"}),
}


def _run(study: Study, label: str, name: str, share: float, size: int, profile: Any, **time: str) -> Results:
    strategy, options = STRATEGIES[name]
    fleet = {"device": DEVICE, DEVICE: {"comfort_margin_k": _MARGIN_K}, "strategy": strategy}
    tables = fleet | {strategy: options | {"reserve_share": share, "every": time["step"]}}
    scenario = tracking.scenario(study, tables, size, profile=profile, **time)
    return study.run(f"{label}-{name.lower()[:7].strip().replace(' ', '-')}", scenario)


def _unsaturated_percent(results: Results) -> float:
    """The RMSE over the steps in which the target was within reach, over the mean target."""
    total, figures = tracking.totals(results), results.figures
    within = total.time.isin(figures.time[(figures.name == "saturated_percent") & (figures.value == 0)])
    return 100 * math.sqrt(((total.power_kw - total.target_kw)[within] ** 2).mean()) / total.target_kw.mean()


def _on_a_signal(study: Study) -> None:
    time = {"duration": "24h", "step": "10s"}
    if study.quick:  # an hour whose baseline is nearly level, as its lowest value sets the reserve
        time = {"duration": "1h", "step": "10s", "start": "2024-01-17T08:00:00Z"}
    noise = {"shape": "noise", "period": "10min"}
    runs = {name: _run(study, "signal", name, 0.2, 500, noise, **time) for name in ("C1", "C2e", "C3", "C4")}
    table = tracking.compare(study, "On a regulation signal", runs, after="1min")
    errors = {name: _unsaturated_percent(results) for name, results in runs.items()}
    study.table("The same while the target is within reach", pd.DataFrame({RMSE_PERCENT: errors}).rename_axis("run"))
    tracking.chart(study, runs, "Power and target on a regulation signal.")
    study.within("C2e's RMSE while unsaturated (published: 1.18 %)", "published", -math.inf, 2, errors["C2e"], "%")
    for other in ("C1", "C4"):
        pair = {name: errors[name] for name in ("C2e", other)}
        study.rising(f"While unsaturated, known states track better than the total power alone ({other})", pair, "%")
    study.rising("Each level of feedback costs bytes", table[BYTES][["C1", "C4", "C3", "C2e"]].to_dict())
    switchings = table[SWITCHINGS][["C2e", "C3"]].to_dict()
    study.rising("Estimated states cost switchings", switchings, "per device and day")
    if not study.quick and not tracking.recorded(study):
        study.difference(
            "RMSE of C3 on a regulation signal, well above C2e's",
            {"C2e": 1.18, "C3": 8.7},
            table[RMSE_PERCENT][["C2e", "C3"]].to_dict(),
            "C3 knows every mode and which tanks are outside their bands, so every command is obeyed and a wrong "
            "estimate costs only switchings. Both track to the nearest heater while the target is within reach",
            "%",
        )


def _constructed(study: Study) -> dict[str, Any]:
    """In shares of each hour's lowest baseline: 90 % less through the morning, then 60 % more, and a sine."""
    hours = np.arange(1440) / 60
    values = np.interp(hours, [0, 4, 6, 11, 11.001, 12, 14], [0, 0, 0.9, 0.9, 0, 0, -0.6])
    values += (hours > 18) * 0.3 * np.sin(np.pi * (hours - 18))
    return study.record("constructed", "signal_pu", values, tracking.START, "1min")


def _on_the_profile(study: Study) -> None:
    names, size, time = list(STRATEGIES), 500, {"duration": "24h", "step": "10s"}
    if study.quick:
        names, size = ["C1", "C2a", "C2d", "C2e", "C2f"], 300
        time = {"duration": "7h", "step": "1min", "start": "2024-01-17T04:00:00Z"}
    profile = _constructed(study)
    runs = {name: _run(study, "profile", name, 1.0, size, profile, **time) for name in names}
    table = tracking.compare(study, "On the constructed profile", runs, after="1min")
    shown = {name: runs[name] for name in ("C1", "C2a", "C2d", "C2e")}
    tracking.chart(study, shown, "Power and target on a profile that asks for more than the tanks can store.")

    def ordered(column: str, *order: str) -> dict[str, float]:
        return table[column][list(order)].to_dict()

    study.rising("The more of the tank is used, the lower the error", ordered(RMSE_PERCENT, "C2d", "C2e", "C2f"), "%")
    study.rising("C2d tracks better than the thermostat's limits allow", ordered(RMSE_PERCENT, "C2d", "C2a"), "%")
    study.rising("Blocking costs the most comfort, and C2d the next", ordered(BREACHES, "C2e", "C2d", "C1"), "%")
    if study.quick:
        return
    study.rising("C2e tracks better than C2a", ordered(RMSE_PERCENT, "C2e", "C2a"), "%")
    study.rising("C4 tracks better than C3", ordered(RMSE_PERCENT, "C4", "C3"), "%")
    same = table[RMSE_PERCENT][["C2a", "C2b", "C2c"]]
    study.within("C2a, C2b and C2c track alike: highest RMSE over lowest", "published", 1, 1.1, same.max() / same.min())
    guarded = ordered(BREACHES, "C1 with the thermostat's last word", "C1")
    study.rising("Blocking breaches comfort less if the thermostat has the last word", guarded, "%")
    switchings = table[SWITCHINGS]
    pair = {"C1 and C2d, at most": switchings[["C1", "C2d"]].max(), "C2e": switchings["C2e"], "C2a": switchings["C2a"]}
    study.rising("C1 and C2d switch least", pair, "per device and day")
    if table[RMSE_PERCENT]["C2f"] > table[RMSE_PERCENT]["C2a"]:
        study.difference(
            "RMSE on the constructed profile, in %",
            "C2f below C2a",
            ordered(RMSE_PERCENT, "C2a", "C2f"),
            "This profile drains the tanks to their lowest charge. One that must then start heats all its cold water "
            "before its charge rises, so many start together and cannot be stopped",
        )
    if switchings["C4"] > 1.5 * switchings[["C1", "C2d"]].max():
        study.difference(
            "Switchings per device and day on the constructed profile",
            "C4 among the fewest, with C1 and C2d",
            ordered(SWITCHINGS, "C1", "C2d", "C2e", "C4"),
            "C4 has the limits of C2e here, as the source gives none for it, and switches at them as C2e does",
        )


def conduct(study: Study) -> None:
    """Compare the strategies on a signal, and on the constructed profile unless the signal is the user's."""
    study.note(
        f"A breach is an outlet more than {_MARGIN_K:g} K outside its band, as a share of all tanks' time. The source "
        "counts the users who lack hot water for 30 minutes in all (40 % under C1, 35 % under C2d), so only the order "
        "is compared. Its C1 lets a tank go cold, which `override_k = 100` repeats."
    )
    _on_a_signal(study)
    if not tracking.recorded(study):
        _on_the_profile(study)
