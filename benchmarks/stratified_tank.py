"""The stratified water heater against the same equations in vectorised NumPy, on one core.

    python benchmarks/stratified_tank.py [--count N] [--steps N] [--rounds N]

The engine runs first, and its random draws are kept. Then gridflock's kernels and NumPy each take the thermostats and
the layers through those draws, and must end at the engine's temperatures. NumPy has the better of two block sizes.
"""

import argparse
import copy
import sys
import time

import numpy as np

import gridflock
from gridflock.agents.devices import layers

STEP_S, TARGET = 10, 5
BLOCKS = (2048, 16_384)


def mix(state_c: np.ndarray, way: int) -> None:
    """Let the first of these layers rise (1) or sink (-1) into the others."""
    best, total, reach = state_c[0].copy(), state_c[0].copy(), np.zeros(state_c.shape[1], dtype=np.int8)
    for k in range(1, len(state_c)):  # twice as quick as cumsum and argmin along this axis
        total += state_c[k]
        mean = total / (k + 1)
        further = mean < best if way > 0 else mean > best
        best, reach = np.where(further, mean, best), np.maximum(reach, further * np.int8(k))
    state_c[:] = np.where(np.arange(len(state_c), dtype=np.int8)[:, None] <= reach, best, state_c)


class NumpyTanks:
    """A copy of some of a device's tanks."""

    def __init__(self, device, part: slice) -> None:
        self.part, self.design = part, device.design
        self.state_c, self.on = device.state_c[:, part].copy(), device.on[part].copy()
        self.low_c, self.high_c, self.rating_w = device.low_c[part], device.high_c[part], device.rating_w[part]
        layer_j_k, self.conduction_w_k, side_w_k, _ = device.properties[:, part].copy()
        self.gain, self.wall_w_k = STEP_S / layer_j_k, np.tile(side_w_k, (len(self.state_c), 1))
        self.wall_w_k[[0, -1]] *= self.design.ends

    def step(self, flow_w_k: np.ndarray) -> None:
        state_c, design = self.state_c, self.design
        sensor_c = state_c[design.heated]
        self.on = (sensor_c <= self.low_c) | (self.on & (sensor_c < self.high_c))
        up_w = flow_w_k * state_c
        up_w[:-1] += self.conduction_w_k * (state_c[:-1] - state_c[1:])
        net_w = self.wall_w_k * (design.ambient_c - state_c) - up_w
        net_w[1:] += up_w[:-1]
        net_w[0] += flow_w_k * design.inlet_c
        state_c += self.gain * net_w
        mix(state_c[::-1], -1)
        sensor_c += self.gain * design.efficiency * self.rating_w * self.on
        mix(state_c[design.heated :], 1)


def race(count: int, steps: int) -> tuple[float, float, float, float]:
    """The ns per tank-step of the engine, the kernels and NumPy, and the largest difference of a final temperature."""
    tables = {
        "time": {"start": "2024-01-17T08:00:00Z", "duration": f"{STEP_S * (steps + 7)}s", "step": f"{STEP_S}s"},
        "households": {"count": count, "base_load_kw": 0},
        "fleets": {"f": {"device": "stratified-water-heater"}},
        "frequency": {"model": "none"},
    }
    with gridflock.Simulation(tables, workers=0) as simulation:
        simulation.run_until("1min")
        agents = simulation._driver.conductor.handles[0].host.by_address.values()
        devices = [agent.circuits["f"].device for agent in agents if hasattr(agent, "circuits")]
        twins = [copy.deepcopy(one, {id(one.cohort): one.cohort}) for one in devices]
        flows, engine_s = [], 0.0
        for _ in range(steps):
            began_s = time.process_time()
            simulation.step()
            engine_s += time.process_time() - began_s
            flows.append([one.properties[layers.FLOW_W_K].copy() for one in devices])
    numpy_s, apart_k = [], []
    for size in BLOCKS:
        parts = [
            (n, NumpyTanks(one, slice(k, k + size))) for n, one in enumerate(twins) for k in range(0, len(one.on), size)
        ]
        began_s = time.process_time()
        for flow in flows:
            for n, tanks in parts:
                tanks.step(flow[n][tanks.part])
        numpy_s.append(time.process_time() - began_s)
        apart_k += [np.abs(tanks.state_c - devices[n].state_c[:, tanks.part]).max() for n, tanks in parts]
    began_s = time.process_time()
    for flow in flows:
        for twin, flow_w_k in zip(twins, flow, strict=True):
            twin.temperature_c, twin.outlet_c = twin.state_c[twin.design.heated], twin.state_c[-1]  # views of its own
            twin.properties[layers.FLOW_W_K] = flow_w_k
            twin.advance(STEP_S)
    kernels_s = time.process_time() - began_s
    apart_k += [np.abs(twin.state_c - one.state_c).max() for twin, one in zip(twins, devices, strict=True)]
    return *(1e9 * seconds / count / steps for seconds in (engine_s, kernels_s, min(numpy_s))), max(apart_k)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rounds = np.array([race(options.count, options.steps) for _ in range(options.rounds)])
    engine, kernels, theirs, apart_k = *rounds.min(axis=0)[:3], rounds[:, 3].max()
    print(f"{options.count:,} tanks, in ns per tank-step")
    print(f"NumPy, thermostats and layers     {theirs:6.1f}")
    print(f"gridflock, the same               {kernels:6.1f}: {theirs / kernels:.1f} times as fast (target {TARGET})")
    print(f"the engine, with draws and meters {engine:6.1f}: {theirs / engine:.1f} times as fast")
    print(f"temperatures differ by at most {apart_k:.1e} K")
    return 0 if apart_k < 1e-6 else 1


if __name__ == "__main__":
    sys.exit(main())
