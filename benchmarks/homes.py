"""A year of rule-controlled homes, through the engine and timed as a whole.

    python benchmarks/homes.py [--count N] [--days N] [--tariff]

Each home has a heat pump, a water heater, PV, a battery and its base load. The heat pump and the battery follow the
rule set A3 of `self-consumption`. Steps last 5 min. The time includes the set-up, all tables and the metrics.
"""

import argparse
import time
from typing import Any

import gridflock


def homes(count: int, days: int, tariff: bool) -> dict[str, Any]:
    fleets = {
        "pumps": {"device": "heat-pump", "strategy": "self-consumption"},
        "batteries": {"device": "battery", "strategy": "self-consumption"},
        "tanks": {"device": "water-heater"},
        "roofs": {"device": "pv"},
    }
    return {
        "time": {"start": "2023-01-01T00:00:00Z", "duration": f"{days}d", "step": "5min"},
        "households": {"count": count},
        "fleets": fleets,
        "frequency": {"model": "none"},
    } | ({"tariff": {"kind": "flat"}} if tariff else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--tariff", action="store_true", help="also write each home's bill under every tariff")
    arguments = parser.parse_args()
    gridflock.Simulation(homes(10, 1, arguments.tariff), workers=0).finish(report=False)  # loads the kernels
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    tables = homes(arguments.count, arguments.days, arguments.tariff)
    results = gridflock.Simulation(tables, workers=0).finish(report=False)
    wall_s, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    print(
        f"{arguments.count:,} homes, {arguments.days} days: {wall_s:.1f} s ({cpu_s:.1f} s of CPU), "
        f"{1000 * cpu_s / results.summary['steps']:.3f} ms of CPU a tick"
    )
    print(
        f"a home keeps {results.metrics['batteries.mean_self_consumption_percent']:.1f} % of its PV energy, "
        f"and its battery lasts {results.metrics['batteries.mean_life_years']:.1f} years"
    )


if __name__ == "__main__":
    main()
