"""What the PV model costs: a year at a 5 min step, with two day-ahead forecasts a day, outside the engine.

python benchmarks/roofs.py [--roofs 1000] [--days 365]
"""

import argparse
import time

import mesa
import numpy as np

from gridflock.agents.device import Cohort
from gridflock.agents.devices.pv import Pv, PvParameters
from gridflock.agents.protocol import Mains
from gridflock.engine.clock import DAY_MS, MINUTE_MS
from gridflock.engine.streams import Stream
from gridflock.experiments.setting import prepare

TILTED = {"tilt_deg": [20, 45], "azimuth_deg": [90, 270], "latitude_deg": 48.5, "longitude_deg": 0}
KINDS = {"flat": {}, "tilted": TILTED, "tilted silicon": TILTED | {"module": "silicon"}}


def measure(roofs: int, days: int) -> dict[str, tuple[float, float]]:
    """For each kind of roof, the seconds of CPU and the kWh that a kW of it yields."""
    setting = prepare({"time": {"start": "2023-01-01T00:00:00Z", "duration": f"{days}d", "step": "5min"}})
    clock, found, mains = setting.calendar.clock, {}, Mains(0.0)
    moments = [clock.moment(time_ms, clock.step_ms) for time_ms in range(clock.start_ms, clock.end_ms, clock.step_ms)]
    cohort = Cohort(
        np.arange(roofs, dtype=np.uint32), Stream(1), clock, clock.step_ms, setting.surroundings, mesa.Model()
    )
    for kind, options in KINDS.items():
        began, milliwatts = time.process_time(), 0
        pv = Pv(PvParameters.model_validate(options | {"peak_kw": 1}), cohort)
        for now in moments:
            pv.step(now, mains)
            milliwatts += pv.milliwatts()
            if now.begins(DAY_MS // 2):
                pv.forecast_w(now.time_ms, now.time_ms + np.arange(0, DAY_MS, MINUTE_MS))
        found[kind] = time.process_time() - began, -milliwatts / 12e6 / roofs
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--roofs", type=int, default=1000)
    parser.add_argument("--days", type=int, default=365)
    size = parser.parse_args()
    measure(1, 1)  # loads pvlib and every kernel
    for kind, (seconds, kwh) in measure(size.roofs, size.days).items():
        print(f"{kind}: {seconds:.2f} s of CPU; {kwh:,.0f} kWh per kW")
