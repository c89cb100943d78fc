"""A price on locking keeps a fleet's devices free, which widens its range of power and helps it on a demanding signal.

Liu (2016), chapter 4. 1,000 heaters of 3 kW with lockouts of 2 min are commanded every 4 s through a bin model that
counts each lockout down. The controllers are the one-step benchmark, `capacity-keeping`, and `bin-mpc` over 40 s,
solved as one programme and by iteration.
"""

from typing import Any

import pandas as pd

from gridflock.experiments.report import drawing
from gridflock.experiments.results import Results
from gridflock.experiments.studies import _tracking as tracking
from gridflock.experiments.studies._population import ERROR, PERSISTENCE, claim_no_failures, error_percent, fleet
from gridflock.experiments.study import Study

INPUTS = ("regulation",)

# The printed 0.057 K/W gives a baseline far below the published errors; 12 K/kW is assumed. R C is read as minutes.
_HEATER = {
    "outdoor_c": 2.0,
    "rating_w": 3000,
    "resistance_k_kw": 12,
    "capacity_kwh_k": [0.05, 0.0983],
    "lowest_share": 1.0,
    "comfort_margin_k": 0.0,
}
_LARGE_KW, _SMALL_KW = 1000.0, 250.0
_AHEAD = {"every": "4s", "bins": 5, "horizon": 10, "cost": "edges"}
_BENCHMARK, _KEEPING, _CENTRAL, _ITERATIVE = "one-step benchmark", "capacity-keeping", "centralised", "iterative"
_BLIND, _NO_EDGES = "one step, blind to lockouts", ", no edge penalty"
_CONTROLLERS: dict[str, tuple[str, dict[str, Any]]] = {
    _BENCHMARK: ("capacity-keeping", {"capacity_weight": 0.0}),
    _KEEPING: ("capacity-keeping", {}),
    _CENTRAL: ("bin-mpc", _AHEAD),
    _ITERATIVE: ("bin-mpc", _AHEAD | {"solution": "iterative"}),
    _BLIND: ("capacity-keeping", {"lock_steps": 0}),
}
_PUBLISHED = {_BENCHMARK: 3.73, _KEEPING: 2.31, _CENTRAL: 4.12, _ITERATIVE: 2.19, _ITERATIVE + _NO_EDGES: 5.81}
_FREE, _RANGE, _OUTSIDE = "free, %", "range of power, kW", "outside the band, %"


def _run(study: Study, name: str, minutes: int, reserve_kw: float = _LARGE_KW) -> Results:
    strategy, options = _CONTROLLERS[name.removesuffix(_NO_EDGES)]
    options = options | {"dispatch": "addressed", "state_weight": float(not name.endswith(_NO_EDGES))}
    table = fleet("variable-speed-heater", _HEATER, strategy, reserve_kw, **options)
    tables = tracking.scenario(
        study, table, 1000, f"{minutes}min", {"shape": "two-sines", "period": "10min"}, step="4s"
    )
    return study.run(f"{name.replace(',', '').replace(' ', '-')}-{reserve_kw:g}-{minutes}", tables)


def _figures(study: Study, title: str, runs: dict[str, Results], published: dict[str, float]) -> pd.DataFrame:
    rows = {
        name: {
            ERROR: error_percent(results),
            _FREE: results.metrics[f"{tracking.FLEET}.free_percent"] if name != _BLIND else float("nan"),
            _RANGE: (results.comfort.up_kw + results.comfort.down_kw).mean(),
            _OUTSIDE: results.metrics[f"{tracking.FLEET}.breach_percent"],
        }
        | ({f"published {ERROR}": published[name]} if name in published else {})
        for name, results in runs.items()
    }
    frame = pd.DataFrame(rows).T.rename_axis("controller")
    study.table(title, frame)
    return frame


def _chart(study: Study, runs: dict[str, Results]) -> None:
    figure, axes = drawing.panels([2.0])
    for name, colour in zip((_KEEPING, _BENCHMARK, _CENTRAL), drawing.PALETTE, strict=False):
        comfort = runs[name].comfort
        drawing.line(axes, comfort.time, comfort.up_kw + comfort.down_kw, name, colour)
    axes.set(title="Range of power", ylabel="kW", ylim=0)
    drawing.finish([axes], "UTC")
    study.chart(figure, "The power of the heaters that could be switched, on or off, at the end of each minute.")


def conduct(study: Study) -> None:
    study.note("The source's signal is not available. The large reserve is 1 MW and the small one 0.25 MW, at 2 °C.")
    study.note(PERSISTENCE)
    study.note("A lockout is never broken; the source breaks it for a heater that has left its band.")
    minutes, names = (12 if study.quick else 60), [_BENCHMARK, _KEEPING, _BLIND, _CENTRAL]
    names += [] if study.quick else [name + _NO_EDGES for name in (_BENCHMARK, _KEEPING, _CENTRAL)]
    large = {name: _run(study, name, minutes) for name in names}
    shorter = 2 if study.quick else 20
    study.note(f"Iterative control runs for {shorter} min, and the others for {minutes}, so they compare only roughly.")
    names = [_ITERATIVE] if study.quick else [_ITERATIVE, _ITERATIVE + _NO_EDGES]
    rounds = {name: _run(study, name, shorter) for name in names}
    small = {name: _run(study, name, minutes, _SMALL_KW) for name in (() if study.quick else (_BENCHMARK, _KEEPING))}
    frame = _figures(study, "The large reserve", large | rounds, _PUBLISHED)
    tracking.compare(study, "The large reserve, by the common measures", large | rounds)
    if small:
        study.note("The small reserve saturates neither controller, so the price on locking gains nothing in ε there.")
        _figures(study, "The small reserve", small, {})
    tracking.chart(study, {name: large[name] for name in (_KEEPING, _BENCHMARK, _CENTRAL)}, "The large reserve.")
    _chart(study, large)
    claim_no_failures(study, large, rounds, small)
    pair = [_BENCHMARK, _KEEPING]
    study.rising("The price on locking keeps more heaters free", frame[_FREE][pair].to_dict(), "%")
    study.rising("It widens the range of power", frame[_RANGE][pair].to_dict(), "kW")
    if tracking.recorded(study):
        return
    study.rising("It lowers ε on the large reserve", frame[ERROR][pair[::-1]].to_dict(), "%")
    study.rising("Counting the lockouts lowers ε", frame[ERROR][[_KEEPING, _BLIND]].to_dict(), "%")
    for name in (_KEEPING, _ITERATIVE):
        study.within(f"ε of {name} control", "published", -float("inf"), _PUBLISHED[name], frame[ERROR][name], "%")
    if not study.quick:
        for name in (_BENCHMARK, _KEEPING, _CENTRAL):
            outside = frame[_OUTSIDE][[name, name + _NO_EDGES]].to_dict()
            study.rising(f"The edge penalty keeps heaters in their band: {name}", outside, "%")
        study.note(
            "The price on locking gains only beside the edge penalty, which makes the benchmark switch far more than "
            "tracking needs. Without the penalty the two controllers do alike."
        )
        study.difference(
            "The edge penalty lowers ε of iterative control",
            {name: _PUBLISHED[name] for name in rounds},
            frame[ERROR][list(rounds)].to_dict(),
            "A bin that moves alone changes the fleet's power, and tracking outweighs the penalty, so it has next to "
            "no effect. The source does not state its weight, and starts a fifth of the heaters below their band.",
            "%",
        )
