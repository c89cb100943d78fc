"""Drives one fleet through a product's tests, and searches for the largest capacity that passes them."""

import json
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from gridflock.agents.strategy import CentralControl, Fleet
from gridflock.engine.errors import InputError, Problem, suggest
from gridflock.engine.parameters import to_ms
from gridflock.experiments import folder as files
from gridflock.experiments.results import Results
from gridflock.experiments.scenario import Scenario, Source
from gridflock.experiments.simulation import run
from gridflock.grid.frequency import NOMINAL_HZ
from gridflock.markets import qualification as tests
from gridflock.markets.gates import BALANCING
from gridflock.markets.products import DroopTerms, Product, Requirements
from gridflock.markets.qualification import LEAD_MS, WINDOW_MS, Check, Points, Trace
from gridflock.markets.rules import MarketRules, ProductName

FORMAT = 1
OUTCOME = "prequalification.json"
MFRR = "mfrr"
NAMES = (*get_args(ProductName), MFRR)
_STEPS_MS = (10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000)
_LONGEST_DROOP_STEP_MS = 2000
_SHRINK, _MOST_SHRINKS, _PRECISION = 0.7, 10, 0.02  # of the search
_BOUNDLESS_KW = 1e12
_log = logging.getLogger("gridflock")


class Trial(NamedTuple):
    """The tests at one capacity."""

    capacity_kw: float
    checks: list[Check]
    traces: list[Trace]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def _sells(fleet: Fleet, product: str) -> bool:
    if product == MFRR:
        return fleet.strategy.Central.bids is not CentralControl.bids
    return Product(product) in fleet.strategy.products


def _choose(scenario: Scenario, product: str, name: str | None) -> Fleet:
    fleets = {fleet.name: fleet for fleet in scenario.fleets if fleet.name in scenario.tables.fleets and fleet.size}
    if name is not None and name not in fleets:
        raise InputError([Problem("--fleet", f"no fleet {name!r} has devices; {suggest(name, fleets)}")])
    fleets = fleets if name is None else {name: fleets[name]}
    able = [fleet for fleet in fleets.values() if _sells(fleet, product)]
    if not able:
        others = [
            f"{fleet.name} ({fleet.strategy.name}) sells {', '.join(p for p in NAMES if _sells(fleet, p)) or 'nothing'}"
            for fleet in fleets.values()
        ]
        raise InputError(f"no fleet here can sell {product}: {'; '.join(others) or 'the scenario has none'}")
    selling = able if len(able) == 1 else [fleet for fleet in able if fleet.product and fleet.product.value == product]
    if len(selling) != 1:
        raise InputError(f"{', '.join(fleet.name for fleet in able)} can all sell {product}; choose one with --fleet")
    return selling[0]


@contextmanager
def _quiet() -> Iterator[None]:
    level = _log.level
    _log.setLevel(logging.ERROR)  # each run would repeat the scenario's notices
    try:
        yield
    finally:
        _log.setLevel(level)


class Bench:
    """One fleet on its own, with the scenario's start, weather, links and meters, and a test signal for the grid."""

    def __init__(self, scenario: Scenario, fleet: Fleet, product: str) -> None:
        self.scenario, self.fleet, self.product = scenario, fleet, product
        tables = scenario.tables
        self.terms: Requirements = getattr(tables.products, product.replace("-", "_"))
        rules = tables.markets or MarketRules()
        self.minimum_mw = (rules.balancing if product == MFRR else rules.capacity(Product(product))).minimum_mw
        soonest_ms = to_ms(self.terms.start_within or self.terms.half_within or self.terms.full_within)
        longest_ms = min(soonest_ms // 10, _LONGEST_DROOP_STEP_MS if isinstance(self.terms, DroopTerms) else soonest_ms)
        self.step_ms = min(to_ms(tables.time.step), max(ms for ms in _STEPS_MS if ms <= max(longest_ms, _STEPS_MS[0])))
        self._plan = {"step up": tests.step_points(self.terms, 1)}
        if self.terms.symmetric:
            self._plan["step down"] = tests.step_points(self.terms, -1)
        self._plan["ramp"] = tests.ramp_points(self.terms)

    def _signal(self, points: Points, capacity_kw: float) -> dict[str, Any]:
        zero, full, signal = 0.0, 1.0, {"kind": "regulation"}
        if isinstance(self.terms, DroopTerms):
            zero, full, signal = NOMINAL_HZ, -self.terms.full_hz, {"kind": "frequency"}
        elif self.product == MFRR:
            full, signal = capacity_kw, {"kind": "balancing", "fleet": self.fleet.name}
        return signal | {"points": [[ms / 1000, zero + full * level] for ms, level in points]}

    def _run(self, points: Points, capacity_kw: float | None, out: Path | None = None) -> Results:
        given, name = self.scenario.given, self.fleet.name
        dropped = ("network", "relays", "regulation", "events", "output", "sharing", "pools")
        tables = {key: table for key, table in given.items() if key not in dropped}
        fleet = {key: value for key, value in given["fleets"][name].items() if key != "reserve_kw"}
        if self.product != MFRR:
            fleet |= {"product": self.product} | ({} if capacity_kw is None else {"reserve_kw": capacity_kw})
        tables |= {
            "time": given.get("time", {}) | {"duration": f"{points[-1][0]}ms", "step": f"{self.step_ms}ms"},
            "fleets": {name: fleet},
            "frequency": {"model": "none"},
            "signal": self._signal(points, capacity_kw or 0.0),
            "markets": given.get("markets", {}) | {"products": [self.product] * (self.product != MFRR)},
            "inputs": {k: one for k, one in given.get("inputs", {}).items() if k not in ("frequency", "regulation")},
        }
        with _quiet():
            return run(tables, out=out, workers=0, force=True, report=False)

    def _at_rest(self, capacity_kw: float | None) -> Results:
        return self._run([(max(points[-1][0] for points in self._plan.values()), 0.0)], capacity_kw)

    def offered_kw(self) -> float:
        """The least that the fleet bids for any period of the tests."""
        trades = self._at_rest(None).trades
        market, side = BALANCING if self.product == MFRR else self.product, trades.direction
        ours = (trades.fleet == self.fleet.name) & (trades.market == market)
        sides = ("up", "down") if self.product == MFRR and self.terms.symmetric else set(side[ours]) - {"down"}
        mw = [(trades.mw * (ours & (side == one))).groupby(trades.time).sum().min() for one in sides]
        return 1000 * float(min(mw, default=0.0)) / self.fleet.represents

    def ceiling_kw(self) -> float:
        """The most that its VPP would hold; where that knows no limit, the most that the fleet draws or feeds in."""
        series = self._at_rest(None if self.product == MFRR else _BOUNDLESS_KW).timeseries
        held_kw = float(series[f"{self.fleet.name}.reserve_kw"].min())
        limited = self.product != MFRR and held_kw < _BOUNDLESS_KW / 2
        return held_kw if limited else float(series[f"{self.fleet.name}.power_kw"].abs().max())

    def trial(self, capacity_kw: float, thorough: bool = False, folder: Path | None = None) -> Trial:
        """Run the tests: until one fails, or else all of them. With a folder, the runs are kept in it."""
        trial, lead, held_kw = Trial(capacity_kw, [], []), LEAD_MS // self.step_ms, math.inf
        for test, points in self._plan.items():
            series = self._run(points, capacity_kw, folder and folder / test.replace(" ", "-")).timeseries
            columns = [f"{self.fleet.name}.{one}_kw" for one in ("baseline", "target", "power", "reserve")]
            baseline, target, power, reserve = series[columns].to_numpy().T
            delivered_kw = baseline - power
            delivered_kw -= delivered_kw[lead - WINDOW_MS // self.step_ms : lead].mean()
            held_kw = min(held_kw, float(reserve.min()))
            # A reserve that the VPP has cut is still asked for in full.
            asked = (baseline - target) / (capacity_kw if self.product == MFRR else np.maximum(reserve, 1e-12))
            response = delivered_kw[lead:] / capacity_kw
            if test == "ramp":
                trial.checks.extend(tests.judge_ramp(test, self.terms, asked[lead:], response, self.step_ms))
            else:
                trial.checks.extend(tests.judge_step(test, self.terms, points[-1][1] * response, self.step_ms))
            trial.traces.append(Trace(test, self.step_ms, asked * capacity_kw, delivered_kw))
            if not thorough and not trial.passed:
                break
        if self.product != MFRR:
            trial.checks.append(
                Check("size", "held by the VPP", 100.0, False, round(100 * held_kw / capacity_kw, 6), "%")
            )
        return trial


def largest_passing(passes: Callable[[float], bool], ceiling: float, known: float = 0.0) -> float:
    """The largest value up to the ceiling that passes, to 2 %; `known` is one that does, or 0.

    Small capacities can fail too, as the fleet's own noise then counts for more. So this comes down from the ceiling
    until one passes, and then bisects.
    """
    failed = None
    for shrinks in range(_MOST_SHRINKS + 1):
        if (value := ceiling * _SHRINK**shrinks) <= known:
            break
        if passes(value):
            known = value
            break
        failed = value
    while known and failed and failed > known * (1 + _PRECISION):
        middle = math.sqrt(known * failed)
        known, failed = (middle, failed) if passes(middle) else (known, middle)
    return known


def _capacity(bench: Bench, given_kw: float | None) -> tuple[float, str]:
    """The capacity to judge, and where it comes from."""
    if given_kw is not None:
        return given_kw, "as given"
    if bench.product != MFRR and bench.fleet.reserve_kw:
        return bench.fleet.reserve_kw, "its reserve_kw"
    if (offered_kw := bench.offered_kw()) <= 0:
        raise InputError(
            f"fleet {bench.fleet.name} offers no {bench.product} at the scenario's start; "
            "set another time.start, or name a capacity with --capacity-kw"
        )
    return offered_kw, "what it bids"


def _row(check: Check) -> dict[str, Any]:
    return check._asdict() | {
        "measured": None if math.isinf(check.measured) else check.measured,
        "passed": check.passed,
    }


def _examine(bench: Bench, given_kw: float | None, folder: Path | None) -> tuple[dict[str, Any], Trial]:
    mw_per_kw = bench.fleet.represents / 1000
    capacity_kw, source = _capacity(bench, given_kw)
    _log.info("testing %s kW of fleet %s as %s", f"{capacity_kw:,.4g}", bench.fleet.name, bench.product)
    trial = bench.trial(capacity_kw, thorough=True, folder=folder and folder / "runs")
    tried = [trial]

    def passes(kw: float) -> bool:
        tried.append(bench.trial(kw)._replace(traces=[]))
        _log.info("searching: %s kW %s", f"{kw:,.4g}", "passes" if tried[-1].passed else "fails")
        return tried[-1].passed

    largest_kw = largest_passing(passes, bench.ceiling_kw(), capacity_kw * trial.passed)
    checks = [*trial.checks, Check("size", "smallest bid", bench.minimum_mw, False, capacity_kw * mw_per_kw, "MW")]
    outcome = {"format": FORMAT, "scenario": bench.scenario.name, "fleet": bench.fleet.name, "product": bench.product}
    return outcome | {
        "devices": bench.fleet.size,
        "strategy": bench.fleet.strategy.name,
        "step_ms": bench.step_ms,
        "passed": all(check.passed for check in checks),
        "capacity_kw": capacity_kw,
        "capacity_mw": capacity_kw * mw_per_kw,
        "capacity_source": source,
        "requirements": [_row(check) for check in checks],
        "largest_kw": largest_kw,
        "largest_mw": largest_kw * mw_per_kw,
        "minimum_mw": bench.minimum_mw,
        "search": [
            {
                "capacity_kw": one.capacity_kw,
                "failed": [f"{c.test}: {c.requirement}" for c in one.checks if not c.passed],
            }
            for one in sorted(tried, key=lambda one: -one.capacity_kw)
        ],
    }, trial


def prequalify(
    scenario: Source,
    product: str,
    *,
    fleet: str | None = None,
    capacity_kw: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: Path | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Judge a fleet at one capacity, and find its largest. With `out`, write that, a report and the runs there."""
    if product not in NAMES:
        raise InputError([Problem("--product", f"unknown product {product!r}; {suggest(product, NAMES)}")])
    if capacity_kw is not None and not 0 < capacity_kw < _BOUNDLESS_KW:
        raise InputError([Problem("--capacity-kw", f"must be above 0 and below 1e12; found {capacity_kw:g}")])
    loaded = Scenario.load(scenario, overrides)
    bench = Bench(loaded, _choose(loaded, product, fleet), product)
    if out is None:
        return _examine(bench, capacity_kw, None)[0]
    from gridflock.experiments.report.qualification_page import render

    files.refuse_unless_free(out, force)
    if (out / files.SUMMARY).exists():
        raise InputError(f"{out} holds a run, whose report this would replace; name another folder")
    with files.claimed(out):
        for stale in (OUTCOME, files.REPORT):
            (out / stale).unlink(missing_ok=True)
        outcome, trial = _examine(bench, capacity_kw, out)
        files.write_text(out / OUTCOME, json.dumps(outcome, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
        files.write_text(out / files.REPORT, render(outcome, trial.traces, bench.terms))
    return outcome
