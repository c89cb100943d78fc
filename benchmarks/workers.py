"""Built-in scenarios in-process and on Ray workers: speed, equal digests, and whether `auto` picks the faster.

    python benchmarks/workers.py [SCENARIO ...] [--workers N] [--rounds N]

The two take turns, and each keeps its best round. The speed-up compares simulating; the whole also holds the set-up.
"""

import argparse
import sys
import time

import gridflock
from gridflock.engine.parameters import parse_duration
from gridflock.experiments import sizing
from gridflock.experiments.assembly import assemble
from gridflock.experiments.setting import prepare


def compare(name: str, workers: int, rounds: int) -> bool:
    setting, digests = prepare(name), set()
    times: dict[int, list[tuple[float, float]]] = {0: [], workers: []}
    for _ in range(rounds):
        for count, seen in times.items():
            began_s = time.perf_counter()
            results = gridflock.run(name, workers=count)
            seen.append((results.summary["timing"]["simulate_s"], time.perf_counter() - began_s))
            digests.add(results.digest)
    simulated_s = parse_duration(results.scenario["time"]["duration"]).total_seconds()
    for count, seen in times.items():
        simulate_s, whole_s = min(seen)
        speed = f"{simulated_s / simulate_s:,.0f} times real time"
        print(f"{name}, {count} workers: simulating {simulate_s:.1f} s ({speed}), the whole {whole_s:.1f} s")
    picked = sizing.fastest(setting, assemble(setting), "packed", workers, sizing.free_bytes()).workers
    same = "the same digest" if len(digests) == 1 else "DIFFERENT DIGESTS"
    print(f"{name}: speed-up {min(times[0])[0] / min(times[workers])[0]:.2f}, {same}; auto picks {picked} workers")
    return len(digests) == 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenarios", nargs="*", default=["million", "vpp-day"])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    agreed = [compare(name, arguments.workers, arguments.rounds) for name in arguments.scenarios]
    sys.exit(0 if all(agreed) else 1)
