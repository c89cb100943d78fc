"""Prequalification, on a fleet whose response has a closed form."""

import json
import math

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents import registry
from gridflock.experiments.prequalification import largest_passing, prequalify
from gridflock.markets import qualification
from gridflock.markets.products import Requirements

SHORT = {"endurance": "2min", "ramp": "1min"}


@pytest.fixture
def lagging(monkeypatch):
    """100 kW of appliances that follow FCR-D with a first-order lag, until they have given up some energy."""
    for name in ("_devices", "_strategies"):
        registry.devices()
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))

    @gridflock.register
    class Lag(gridflock.Strategy):
        name, products = "lag", (gridflock.Product.FCR_D,)

        class Parameters(gridflock.Parameters):
            lag_s: float = 4.0
            energy_kj: float = 1e9

        class Central(gridflock.CentralControl):
            def capacity(self, baseline_kw, description):
                return gridflock.Capacity(30.0, 100.0)

            def command(self, now, demand, feedback):
                return demand.activated

        class Local(gridflock.LocalControl):
            less_kw = given_kj = 0.0

            def receive(self, now, content, heard):
                self.less_kw += (content - self.less_kw) * -math.expm1(-now.step_s / self.parameters.lag_s)
                self.given_kj += self.less_kw * now.step_s
                self.device.order_w[:] = 1000 - 10 * self.less_kw * (self.given_kj < self.parameters.energy_kj)

    def tables(**options):
        fleet = {"device": "appliance", "appliance": {"rating_w": 1000}, "strategy": "lag", "lag": options}
        households = {"count": 100, "represents": 50, "base_load_kw": 0}
        return {"households": households, "fleets": {"f": fleet}, "products": {"fcr_d": SHORT}}

    return tables


def measured(outcome):
    return {f"{row['test']}: {row['requirement']}": (row["measured"], row["passed"]) for row in outcome["requirements"]}


def test_a_lag_reaches_half_and_full_when_the_exponential_does(lagging, command, tmp_path):
    (path := tmp_path / "lag.toml").write_text(tomli_w.dumps(lagging()))
    status, printed, _ = command("prequalify", path, "--product", "fcr-d", "--out", tmp_path / "out", "--json")
    outcome = json.loads(printed)
    assert (status, outcome["capacity_kw"], outcome["largest_kw"], outcome["largest_mw"]) == (0, 30, 100, 5)
    assert measured(outcome)["step up: time to half"] == (math.ceil(4 * math.log(2) / 0.5) * 0.5, True)
    assert measured(outcome)["step up: time to full"] == (math.ceil(4 * math.log(10) / 0.5) * 0.5, True)
    assert outcome == json.loads((tmp_path / "out/prequalification.json").read_text())
    assert (tmp_path / "out/report.html").read_text(encoding="utf-8").count("<img") == 2
    assert gridflock.load(tmp_path / "out/runs/step-up").metrics["frequency_1_min_hz"] == 49.5


def test_a_slow_fleet_fails_at_any_size(lagging, command, tmp_path):
    (path := tmp_path / "lag.toml").write_text(tomli_w.dumps(lagging()))
    words = "--product", "fcr-d", "--out", tmp_path / "out", "--set", "fleets.f.lag.lag_s=10.0", "--capacity-kw", "120"
    status, printed, error = command("prequalify", path, *words)
    failed = [line[7:33].strip() for line in printed.splitlines() if line.startswith("FAIL")]
    assert status == 1
    assert {"step up: time to half", "size: held by the VPP"} <= set(failed)
    assert "No capacity passes" in printed
    assert "requirements are not met" in error


def test_the_largest_capacity_is_what_the_energy_lasts_for(lagging):
    outcome = prequalify(lagging(lag_s=0.01, energy_kj=9000.0), "fcr-d", capacity_kw=10.0)
    assert [name for name, (_, passed) in measured(outcome).items() if not passed] == ["size: smallest bid"]
    # The ramp test asks for 24 s of full activation each way and 120 s at the top; a tenth of a minute may be missing.
    assert 0.975 * 9000 / 162 <= outcome["largest_kw"] <= 1.005 * 9000 / 162


def test_mfrr_is_ordered_from_a_fleet_that_bids_balancing_power():
    tables = {
        "time": {"start": "2024-01-17T02:00:00Z", "step": "10s"},
        "households": {"count": 20, "represents": 1000, "base_load_kw": 0},
        "fleets": {"stores": {"device": "storage-heater", "strategy": "price-optimal"}, "cold": {"device": "fridge"}},
    }
    outcome = prequalify(tables, "mfrr")
    assert (outcome["fleet"], outcome["passed"], outcome["minimum_mw"]) == ("stores", True, 10)
    assert measured(outcome)["step up: time to full"][0] <= 20


def test_a_symmetric_product_is_tested_both_ways():
    tables = {
        "time": {"start": "2024-01-17T08:00:00Z", "step": "2s"},
        "households": {"count": 500, "represents": 100, "base_load_kw": 0},
        "fleets": {"f": {"device": "water-heater", "strategy": "priority-list", "reserve_kw": 100}},
        "products": {"afrr": SHORT},
    }
    found = measured(prequalify(tables, "afrr"))
    assert found["step up: endurance"] == found["step down: endurance"] == (2, True)


@pytest.mark.parametrize(("late_s", "shortfall"), [(30, 0), (66, 36 / 300)])
def test_a_ramp_may_be_followed_as_late_as_the_time_to_full_activation(late_s, shortfall):
    terms = Requirements(excess=0.2)
    times_ms, levels = np.transpose(qualification.ramp_points(terms))
    asked, response = (
        np.interp(np.arange(times_ms[0], times_ms[-1], 1000) - 1000 * s, times_ms, levels) for s in (0, late_s)
    )
    missing, beyond = qualification.judge_ramp("ramp", terms, asked, response, 1000)
    assert (missing.measured, beyond.measured) == pytest.approx((100 * shortfall,) * 2, abs=1e-9)
    assert (missing.passed, beyond.passed) == (not shortfall, True)


@given(st.floats(5, 120), st.floats(0.1, 0.69))
def test_the_search_finds_the_top_of_a_range_that_passes(top, width):
    found = largest_passing(lambda kw: width * top <= kw <= top, 100.0)
    assert min(top, 100) / 1.02 <= found <= top


TWO = {
    "a": {"device": "fridge", "strategy": "stochastic-droop"},
    "b": {"device": "fridge", "strategy": "priority-list"},
}


@pytest.mark.parametrize(
    ("product", "options", "words"),
    [
        ("fcr_n", {}, "did you mean 'fcr-n'"),
        ("fcr-n", {}, "a, b can all sell fcr-n; choose one with --fleet"),
        ("afrr", {"fleet": "a"}, r"a \(stochastic-droop\) sells fcr, fcr-n, fcr-d"),
        ("fcr", {"fleet": "c"}, "no fleet 'c' has devices"),
        ("fcr", {"capacity_kw": math.nan}, "must be above 0"),
        ("fcr", {"overrides": {"products.fcr.half_within": "1min"}}, "longer than full_within"),
    ],
)
def test_what_cannot_be_tested_is_refused(product, options, words):
    with pytest.raises(gridflock.InputError, match=words):
        prequalify({"fleets": TWO}, product, **options)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"signal": {"kind": "frequency", "points": [[0, -0.2]]}}, "must lie from 45 to 55"),
        ({"signal": {"kind": "frequency", "points": [[1, 50], [0, 50]]}}, "order of time"),
        ({"signal": {"kind": "balancing", "points": [[0, 1]]}}, "needs a fleet"),
        ({"signal": {"kind": "balancing", "points": [[0, 1]], "fleet": "x"}}, "no fleet"),
        ({"signal": {"kind": "regulation", "points": [[0, 1]]}, "regulation": {}}, "leave one out"),
    ],
)
def test_a_bad_test_signal_is_refused(tables, words):
    with pytest.raises(gridflock.InputError, match=words):
        gridflock.Scenario.load(tables)
