"""A day's reserve scheduling against the number of offices.

    python benchmarks/buildings.py [--counts N,N,...] [--joint N] [--method NAME]

Times are CPU times on one core, of a whole run of one step on a winter Monday: the offices' prospects, the day's
schedule and bid, and each building's first plan. `--joint` also schedules that many offices as one group, which shows
what the groups give up. The exit status is 1 if the time per office grows by more than half.
"""

import argparse
import sys
import time

import gridflock

MOST_GROWTH = 1.5


def schedule(count: int, **keys: object) -> tuple[float, float]:
    """The seconds, and the bid in kW."""
    office = {"floor_m2": [12_000, 18_000], "rating_kw": [95, 205], "cop": [2.5, 3.5]}
    fleet = {"device": "office", "strategy": "reserve-hierarchy", "office": office, "reserve-hierarchy": keys}
    tables = {
        "time": {"start": "2024-01-15T00:00:00Z", "duration": "15min", "step": "15min"},
        "frequency": {"model": "none"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"offices": fleet},
    }
    began_s = time.process_time()
    with gridflock.Simulation(tables, workers=0) as simulation:
        bid_kw = simulation.step()["offices.reserve_kw"]
        return time.process_time() - began_s, bid_kw


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--counts", default="6,24,96,200")
    parser.add_argument("--joint", type=int, default=24)
    parser.add_argument("--method", default="robust-energy")
    options = parser.parse_args()
    schedule(1, method=options.method)  # loads the kernels
    print("| offices | s | ms per office | bid, kW |\n|---|---|---|---|")
    each_s = []
    for count in map(int, options.counts.split(",")):
        seconds, bid_kw = schedule(count, method=options.method)
        each_s.append(seconds / count)
        print(f"| {count} | {seconds:.2f} | {1000 * each_s[-1]:.0f} | {bid_kw:,.0f} |", flush=True)
    if count := options.joint:
        seconds, bid_kw = schedule(count, method=options.method, group_size=count)
        print(f"| {count}, as one group | {seconds:.2f} | {1000 * seconds / count:.0f} | {bid_kw:,.0f} |")
    growth = each_s[-1] / each_s[0]
    print(f"\nThe time per office grows {growth:.2f} times; the target is at most {MOST_GROWTH}.")
    return int(growth > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
