"""A step under `load-shedding` against one under `thermostat`, before, during and after an event.

    python benchmarks/load_shedding.py [--count N] [--device NAME] [--noise-hz HZ]

Steps last 10 ms. The frequency rests for 5 s, falls to 49.3 Hz within 5 s, and stays there for 5 s.
"""

import argparse
import time
from itertools import pairwise

import gridflock

PHASES = {"at rest": "6s", "while it sheds": "11s", "afterwards": "16s"}


def phases_s(strategy: str, arguments: argparse.Namespace) -> list[float]:
    tables = {
        "time": {"duration": "17s", "step": "10ms"},
        "households": {"count": arguments.count, "base_load_kw": 0},
        "fleets": {"f": {"device": arguments.device, "strategy": strategy}},
        "meters": {"noise_hz": arguments.noise_hz},
        "signal": {"kind": "frequency", "points": [[6, 50.0], [11, 49.3]]},
    }
    with gridflock.Simulation(tables, workers=0) as simulation:
        times_s = []
        for until in ("1s", *PHASES.values()):
            simulation.run_until(until)
            times_s.append(time.process_time())
    return [after - before for before, after in pairwise(times_s)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--device", default="fridge")
    parser.add_argument("--noise-hz", type=float, default=0.0)
    arguments = parser.parse_args()
    plain, shedding = (phases_s(strategy, arguments) for strategy in ("thermostat", "load-shedding"))
    for phase, plain_s, shedding_s in zip(
        (*PHASES, "all"), (*plain, sum(plain)), (*shedding, sum(shedding)), strict=True
    ):
        per_step_ms = 1000 / 500 / (len(PHASES) if phase == "all" else 1)
        print(
            f"{phase:15} thermostat {plain_s * per_step_ms:6.3f} ms, load-shedding {shedding_s * per_step_ms:6.3f} ms: "
            f"{shedding_s / plain_s:.2f} times"
        )


if __name__ == "__main__":
    main()
