"""A day of heaters that each plan every hour, against one `scipy.optimize.linprog` call per house and hour.

    python benchmarks/planning.py [--sample N]

Ours is the time of the whole run, on one core. The rival's is only that within its calls, measured on a sample of
houses and multiplied up. For the cost, the sample runs through the day twice, once with each solver in its meters.
Then one selection among 10,000 bids is timed, and its gap reported.
"""

import argparse
import time
from unittest import mock

import linear_programmes
import numpy as np

import gridflock
from gridflock.agents import registry
from gridflock.agents.strategies import demand_bidding
from gridflock.agents.strategies.planning.rolling import PLANNERS

FLEETS = {
    "space-heater": (10_000, linear_programmes.HeatingByLinprog),
    "storage-heater": (100_000, linear_programmes.ChargingByLinprog),
}


def day(device: str, count: int, strategy: str = "price-optimal", **options: object) -> dict:
    return {
        "time": {"duration": "24h", "step": "15min"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": {"device": device, "strategy": strategy, strategy: options}},
        "frequency": {"model": "none"},
        "markets": {"day_ahead": {"clearing": "recorded"}},
    }


def timed(tables: dict) -> tuple[float, float]:
    """The seconds that a run takes, and what its energy costs at day-ahead prices."""
    began_s = time.perf_counter()
    periods = gridflock.run(tables, workers=0).settlement
    return time.perf_counter() - began_s, periods.metered_mwh @ periods.spot_eur_mwh


def compare(device: str, sample: int) -> None:
    count, rival = FLEETS[device]
    _, ours_eur = timed(day(device, sample, balancing=False))
    linear_programmes.calls_s.clear()
    with mock.patch.dict(PLANNERS, {registry.devices()[device]: rival}):
        _, theirs_eur = timed(day(device, sample, balancing=False))
    call_s = float(np.median(linear_programmes.calls_s))
    theirs_s = 24 * count * call_s
    ours_s, bidding_s = (timed(day(device, count, balancing=bids))[0] for bids in (False, True))
    print(f"{count:,} {device}s: {ours_s:.1f} s; linprog {1000 * call_s:.2f} ms a call, so {theirs_s:,.0f} s")
    print(f"  {theirs_s / ours_s:,.0f} times as fast; {theirs_s / bidding_s:,.0f} if ours also prices balancing bids")
    print(f"  {sample} houses cost {ours_eur:.4f} against {theirs_eur:.4f} EUR: {ours_eur / theirs_eur - 1:+.4%}")


def selection() -> None:
    """The selections of a real run, in its hours with at least 10,000 bids that would help."""
    select, found = demand_bidding.select_bids, []

    def watched(premium, *arguments, **options):
        began_s, selected = time.perf_counter(), select(premium, *arguments, **options)
        if len(premium) >= 10_000:
            found.append((len(premium), time.perf_counter() - began_s, selected.gap_percent, selected.taken.sum()))
        return selected

    tables = day("storage-heater", 10_000, "demand-bidding", imbalance_eur_mwh=30, gap=1e-4)
    tables["households"]["base_load_kw"] = 2
    with mock.patch.object(demand_bidding, "select_bids", watched):
        gridflock.run(
            tables | {"aggregators": {"a": {"intraday": False}}, "forecasts": {"demand_error": 0.1}}, workers=0
        )
    bids, seconds, gaps, taken = np.transpose(found)
    print(f"{len(found)} selections among {bids.min():,.0f} bids, of which up to {taken.max():,.0f} are taken:")
    print(f"  {np.median(seconds):.2f} s in the median, {seconds.max():.2f} s at most; gap at most {gaps.max():.4f} %")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sample", type=int, default=200)
    for name in FLEETS:
        compare(name, parser.parse_args().sample)
    selection()
