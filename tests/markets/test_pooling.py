"""Fleets that split one signal, and fleets that are scaled on their own."""

import numpy as np
import pytest

import gridflock
from gridflock.engine.clock import Clock
from gridflock.engine.errors import InputError
from gridflock.engine.filters import low_pass
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Commitment

MW_PER_KW = {"slow": 2.0, "fast": 0.5}
BOTH = {"slow": ["slow"], "fast": ["fast"]}


def scenario(pool, **tables):
    fleet = {"device": "water-heater", "strategy": "priority-list", "priority-list": {"every": "2s"}}
    return {
        "time": {"start": "2024-01-17T07:00:00Z", "duration": "10min", "step": "2s"},
        "households": {"count": 400, "represents": 2000, "base_load_kw": 0},
        "fleets": {"slow": fleet | {"reserve_kw": 40}, "fast": fleet | {"reserve_kw": 100, "represents": 500}},
        "pools": {"p": pool} if pool else {},
        "regulation": {"shape": "steps", "period": "5min", "size": 0.5},
        "markets": {},
    } | tables


def run(pool, overrides=None, **tables):
    return gridflock.run(scenario(pool, **tables), overrides=overrides, workers=0)


def relief_mw(results, fleet, column="target_kw"):
    series = results.timeseries
    return MW_PER_KW[fleet] * (series[f"{fleet}.baseline_kw"] - series[f"{fleet}.{column}"]).to_numpy()


@pytest.fixture(scope="module")
def pooled():
    return run(BOTH)


def test_each_fleet_follows_its_band_and_together_the_whole_signal(pooled):
    signal = pooled.timeseries.regulation.to_numpy()
    slow_mw = 80 * low_pass(signal, 40, 2)
    assert relief_mw(pooled, "slow") == pytest.approx(slow_mw)
    assert relief_mw(pooled, "fast") == pytest.approx(80 * signal - slow_mw)
    for fleet in MW_PER_KW:
        error_mw = relief_mw(pooled, fleet, "power_kw") - relief_mw(pooled, fleet)
        assert np.abs(error_mw).mean() < 5 * MW_PER_KW[fleet]  # a heater's rating


def test_the_reserve_is_sold_judged_and_paid_once(pooled):
    assert pooled.metrics["pools.p.reserve_mw"] == pytest.approx(80)
    assert dict(zip(pooled.delivery.fleet, pooled.delivery.reserve_mw, strict=True)) == {"slow": 80, "fast": 0}
    assert set(pooled.trades.query("market == 'afrr'").fleet) == {"slow", ""}
    energy = pooled.ledger.query("item == 'afrr energy'")
    assert energy.mwh.abs().sum() == pytest.approx(80 * pooled.timeseries.regulation.abs().mean() / 6)
    assert pooled.metrics["ledger_sum_eur"] == 0


def test_each_fleet_is_settled_and_scheduled_at_its_own_scale(pooled):
    mwh = sum(scale * pooled.metrics[f"{fleet}.energy_kwh"] for fleet, scale in MW_PER_KW.items())
    assert pooled.metrics["settled_mwh"] == pytest.approx(mwh)
    assert pooled.metrics["metered_mwh"] == pytest.approx(mwh)
    planned_mwh = sum(scale * pooled.timeseries[f"{f}.baseline_kw"].mean() / 6 for f, scale in MW_PER_KW.items())
    bought_mwh = (pooled.settlement.day_ahead_mwh + pooled.settlement.intraday_mwh).sum()
    assert bought_mwh == pytest.approx(planned_mwh)


def test_a_fleet_with_its_own_scale_moves_the_system_as_under_that_scale_for_all():
    tables = {"regulation": None, "fleets.slow": None, "frequency.noise_mw": 60}
    own, shared = run(None, tables), run(None, tables | {"households.represents": 500})
    assert own.timeseries.tie_mw.to_numpy() == pytest.approx(shared.timeseries.tie_mw.to_numpy())
    assert own.ledger.eur.to_numpy() == pytest.approx(shared.ledger.eur.to_numpy(), abs=1e-6)


def test_what_the_fast_fleet_has_no_room_for_stays_with_the_slow_one():
    results = run(BOTH, {"fleets.fast.reserve_kw": 20})
    assert np.abs(relief_mw(results, "fast")).max() == pytest.approx(10)
    whole_mw = relief_mw(results, "slow") + relief_mw(results, "fast")
    assert whole_mw == pytest.approx(80 * results.timeseries.regulation.to_numpy())


def test_a_fast_fleet_that_fails_costs_the_pool():
    quick = {"regulation.period": "20s", "markets.delivery.window": "4s", "markets.delivery.tolerance": 0.05}
    sound, deaf = (run(BOTH, quick | {"fleets.fast.priority-list.every": every}) for every in ("2s", "1h"))
    assert sound.metrics["slow.shortfall_percent"] < 20 < 50 < deaf.metrics["slow.shortfall_percent"]


@pytest.mark.parametrize("band", ["slow", "fast"])
def test_generators_take_the_band_that_no_fleet_does(band):
    """With a given frequency the tie carries what area 1 has over, so nothing is left if the bands add up."""
    tables = {
        "regulation": None,
        "signal": {"kind": "frequency", "points": [[0, 50], [600, 50]]},
        "events": [{"at": "0s", "kind": "generation-loss", "mw": 100}],
        "fleets.fast": None,
    }
    results = run({band: ["slow"], "period": "30min"}, tables)
    end = results.timeseries.tail(30).mean(numeric_only=True)
    assert abs(80 * end.regulation - relief_mw(results, "slow")[-30:].mean()) > 4
    assert end.secondary_mw == pytest.approx(100, abs=2.5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"pools.p.fast": ["fats"]}, "there is no fleet"),
        ({"pools.p.fast": ["slow"]}, "one band of one pool"),
        ({"pools.p": {}}, "needs a fleet"),
        ({"fleets.fast.product": "fcr"}, "does not sell afrr"),
        ({"aggregators": {"a": {}, "b": {}}, "fleets.fast.aggregator": "b"}, "one aggregator"),
        ({"tariff": {}}, "fleets.fast.represents"),
    ],
)
def test_a_pool_or_scale_that_cannot_work_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        gridflock.Scenario.load(scenario(BOTH), overrides)


@pytest.mark.parametrize("minutes", [0, 2, 8])
def test_a_baseline_that_ramps_is_the_line_through_its_minutes(minutes):
    calendar = Calendar.of(Clock(0, 2000, 600), 3_600_000)
    commitment, times_ms = Commitment(calendar, None, ramps=True), np.arange(0, 1_200_000, 2000)
    line = np.interp(times_ms + 1000, [300_000, 300_000 + 60_000 * minutes], [10, 90])
    commitment.declare(0, np.append(line.reshape(20, -1).mean(axis=1), 90))
    assert [commitment.demand(time_ms, 2000, 0, 0).baseline for time_ms in times_ms.tolist()] == pytest.approx(line)
