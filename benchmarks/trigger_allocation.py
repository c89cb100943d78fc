"""Trigger allocation against the fleet's size, and a step of trigger-frequency and setpoint-droop against `thermostat`.

    python benchmarks/trigger_allocation.py [--count N] [--steps N] [--rounds N]

Times are CPU times on one core; each case keeps its best round. The steps are of the whole engine, in closed loop with
random load and the loss of a large unit; the default 3,600 hold one hourly allocation. The exit status is 1 if a target
is missed.
"""

import argparse
import math
import sys
import time
from typing import Any

import numpy as np

import gridflock
from gridflock.agents.strategies.planning.comfort_map import Droop, assumed
from gridflock.agents.strategies.planning.staircase import Stairs
from gridflock.engine.streams import Stream
from gridflock.experiments.studies.trigger_frequency import portfolio_of

MOST_STEP_RATIO = 2.0
MOST_GROWTH = 1.5  # of the time over n log n, from the smallest fleet; caches account for some
PAPER_FCR = "fcr with a deadband of 20 mHz"
CASES: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "ideal-store": [("trigger-frequency", PAPER_FCR, {}), ("trigger-frequency", "fcr", {})],
    "water-heater": [("trigger-frequency", "fcr", {}), ("setpoint-droop", "fcr-n", {})],
    "fridge": [
        ("setpoint-droop", "fcr-n", {}),
        ("setpoint-droop", "fcr", {}),
        ("setpoint-droop", "fcr-d", {"rebound_reduction": True}),
    ],
    "space-heater": [("setpoint-droop", "fcr", {}), ("setpoint-droop", "fcr-d", {"rebound_reduction": True})],
}


def allocation_s(count: int) -> float:
    """From the meters' reports to the triggers, for the paper's 0.9 kW a device."""
    droop, portfolio = Droop(0.02, 0.2, 0.01, 0.002), portfolio_of(Stream(1), count)
    comfort, began_s = assumed(droop, 0.99, 360, 0.0156, 300.0), time.process_time()
    if Stairs(portfolio, comfort, droop).greedy(0.9 * count) is None:
        sys.exit(f"no allocation was found for {count:,} devices")
    return time.process_time() - began_s


def step_s(device: str, strategy: str, product: str | None, options: dict[str, Any], count: int, steps: int) -> float:
    """The mean time of the steps after the first."""
    deadband_hz, product = (0.02, "fcr") if product == PAPER_FCR else (0.0, product)
    tables = {
        "products": {"fcr": {"deadband_hz": deadband_hz}},
        "time": {"start": "2024-01-17T06:00:00Z", "duration": f"{steps + 1}s", "step": "1s"},
        "households": {
            "count": count,
            "represents": (500_000 if device == "fridge" else 50_000) / count,
            "base_load_kw": 0,
        },
        "fleets": {"f": {"device": device, "strategy": strategy, "product": product, strategy: options}},
        "frequency": {"noise_mw": 80},
        "events": [{"at": f"{steps // 4}s", "kind": "generation-loss", "mw": 600, "lasts": "5min"}],
    }
    with gridflock.Simulation(tables, workers=0) as simulation:
        simulation.step()
        began_s = time.process_time()
        simulation.run_until(f"{steps + 1}s")
        return (time.process_time() - began_s) / steps


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=3600)
    parser.add_argument("--rounds", type=int, default=2)
    count, steps, rounds = vars(parser.parse_args()).values()
    each_ns = []
    for size in np.geomspace(min(10_000, count), count, 5).round().astype(int).tolist():
        seconds = min(allocation_s(size) for _ in range(rounds + 1))
        each_ns.append(1e9 * seconds / (size * math.log2(size)))
        print(f"allocating {size:>9,} devices: {1000 * seconds:7.1f} ms, {each_ns[-1]:.1f} ns per n log2 n")
    met = max(each_ns) <= MOST_GROWTH * each_ns[0]
    for device, cases in CASES.items():
        rivals = [("thermostat", None, {}), *cases]
        plain_s, *others_s = np.min([[step_s(device, *one, count, steps) for one in rivals] for _ in range(rounds)], 0)
        print(f"{device}: thermostat takes {1000 * plain_s:.2f} ms a step")
        for (strategy, product, options), seconds in zip(cases, others_s, strict=True):
            print(f"  {' '.join([strategy, product, *options]):48} {seconds / plain_s:.2f} times that")
            met &= seconds <= MOST_STEP_RATIO * plain_s
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
