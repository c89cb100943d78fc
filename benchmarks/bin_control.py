"""The bin controllers: their time per solve against the fleet's size, and a whole step against `thermostat`.

    python benchmarks/bin_control.py [--count N] [--steps N] [--rounds N]

All run on one core and take turns; each keeps its best round. Solves are timed inside runs, and include building the
model. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
from typing import Any

import gridflock
from gridflock.agents.strategies.tracking.bin_control import BinCentral
from gridflock.engine.parameters import parse_duration

MOST_STEP_RATIO, MOST_OF_PERIOD, MOST_GROWTH = 3.0, 0.1, 1.5
LOCKOUT_AWARE = {"every": "4s", "bins": 5, "horizon": 10, "cost": "edges"}
CONTROLLERS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "default": ("air-conditioner", "bin-mpc", {"every": "10s"}),
    "40 bins, state cost": ("air-conditioner", "bin-mpc", {"every": "10s", "bins": 40, "cost": "state"}),
    "air and mass": ("space-heater", "bin-mpc", {"every": "4s", "bins": 10, "mass_bins": 10, "horizon": 5}),
    "lockouts, centralised": ("variable-speed-heater", "bin-mpc", LOCKOUT_AWARE),
    "lockouts, iterative": ("variable-speed-heater", "bin-mpc", LOCKOUT_AWARE | {"solution": "iterative"}),
    "capacity-keeping": ("variable-speed-heater", "capacity-keeping", {"every": "4s"}),
}


def run(device: str, strategy: str, options: dict[str, Any], count: int, steps: int, step: str = "1s") -> float:
    """Seconds per step of the whole engine, while the fleet follows a sine of a tenth of its baseline."""
    reserve = {} if strategy == "thermostat" else {"reserve_share": 0.1}
    tables = {
        "time": {"duration": steps * parse_duration(step), "step": step},
        "households": {"count": count, "represents": 1000 / count, "base_load_kw": 0},
        "fleets": {"f": {"device": device, "strategy": strategy, strategy: options | reserve}},
        "regulation": {"period": "10min"},
    }
    return gridflock.run(tables, workers=0).summary["timing"]["simulate_s"] / steps


def solve_s(device: str, strategy: str, options: dict[str, Any], count: int) -> float:
    """The mean time from a state to its moves."""
    moves, times = BinCentral._moves, []

    def timed(*arguments: Any) -> Any:
        began_s = time.perf_counter()
        found = moves(*arguments)
        times.append(time.perf_counter() - began_s)
        return found

    BinCentral._moves = timed
    try:
        run(device, strategy, options, count, 20, options["every"])
    finally:
        BinCentral._moves = moves
    return sum(times) / len(times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--rounds", type=int, default=3)
    arguments, met = parser.parse_args(), True
    rounds, sizes = range(arguments.rounds), (1000, arguments.count)
    print(f"{'ms per solve':24}", *(f"{size:>10,}" for size in sizes), " share of the control period")
    for name, controller in CONTROLLERS.items():
        small_s, large_s = map(min, zip(*([solve_s(*controller, size) for size in sizes] for _ in rounds), strict=True))
        share = max(small_s, large_s) / parse_duration(controller[2]["every"]).total_seconds()
        met &= (good := share < MOST_OF_PERIOD and large_s < MOST_GROWTH * small_s)
        print(f"{name:24} {1000 * small_s:10.2f} {1000 * large_s:10.2f}  {share:.2%}", "" if good else "MISSED")
    for device in ("air-conditioner", "fridge"):
        pairs = ([run(device, one, {}, sizes[1], arguments.steps) for one in ("thermostat", "bin-mpc")] for _ in rounds)
        alone_s, ours_s = map(min, zip(*pairs, strict=True))
        met &= (good := ours_s <= MOST_STEP_RATIO * alone_s)
        print(
            f"{sizes[1]:,} of {device}, ms per step of 1 s: thermostat {1000 * alone_s:.3f}, bin-mpc "
            f"{1000 * ours_s:.3f}: {ours_s / alone_s:.2f} times (at most {MOST_STEP_RATIO:g})",
            "" if good else "MISSED",
        )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
