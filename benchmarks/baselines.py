"""gridflock's fridges under `stochastic-droop` in closed loop, written again as a user of NumPy, Mesa or mosaik would.

Each starts from the very fridges that the engine drew. The population controller and the frequency model run once a
step whatever the size, so the baselines borrow gridflock's compiled ones, which can only favour them.
"""

import time
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import mesa
import numpy as np

import gridflock
from gridflock.agents.strategies.stochastic_droop import _decide
from gridflock.engine.streams import Stream
from gridflock.grid.frequency import PRIMARY_MW, FrequencySettings, TwoAreaSystem

NOISE_MW, LOSS_MW, LOSS_AT_S, POPULATION = 30, 3000, 60, 1_000_000


def scenario(count: int, steps: int, **households: Any) -> dict[str, Any]:
    """Fridges that stand for a million, with random load and the loss of a large unit."""
    return {
        "time": {"duration": f"{steps}s"},
        "households": {"count": count, "represents": POPULATION / count, "base_load_kw": 0} | households,
        "fleets": {"f": {"device": "fridge", "strategy": "stochastic-droop"}},
        "frequency": {"noise_mw": NOISE_MW},
        "events": [{"at": f"{LOSS_AT_S}s", "kind": "generation-loss", "area": 2, "mw": LOSS_MW}],
    }


class Outcome(NamedTuple):
    """The cost of a run, and the statistics that show it to be the same model."""

    ns_per_device_step: float
    mean_w: float
    lowest_w: float
    switchings: float  # per device


def run_engine(count: int, steps: int) -> Outcome:
    """The whole engine: agents, messages, frequency model, and the results written to disk."""
    results = gridflock.run(scenario(count, steps), workers=0)
    power_w = results.timeseries["f.power_kw"] * 1000 / count
    seconds = results.summary["timing"]["simulate_s"]
    return Outcome(
        1e9 * seconds / count / steps, power_w.mean(), power_w.min(), results.comfort.switchings.sum() / count
    )


class Loop:
    """The fridges' first state, the controller and the power system."""

    def __init__(self, count: int, steps: int) -> None:
        with gridflock.Simulation(scenario(count, steps, block_size=count), workers=0) as simulation:
            row = simulation.step()
            host = simulation._driver.conductor.handles[0].host
            (circuit,) = [a.circuits["f"] for a in host.by_address.values() if hasattr(a, "circuits")]
        device = circuit.device
        lock_s = np.where(device.on, device.lockout_steps[:, 1], device.lockout_steps[:, 0])
        self.columns = {
            "temperature": device.temperature_c.copy(),
            "low": device.low_c.astype(float),
            "high": device.high_c.astype(float),
            "ambient": device.rest_c.astype(float),
            "drop": -device.drive_k.astype(float),
            "pull": -np.expm1(-device.leak_per_s()),
            "rating": device.rating_w.astype(float),
            "surge": device.rows["surge"].astype(float),
            "surge_s": device.rows["surge_s"].astype(float),
            "lock_off": device.lockout_steps[:, 0].copy(),
            "lock_on": device.lockout_steps[:, 1].copy(),
            "on": device.on.copy(),
            "age": 1 + lock_s - device.free_at,
        }
        self.count, self.steps, self.powers_w = count, steps, []
        self._model, self._share = circuit.local._model, circuit.local._share
        self._baseline_w, self._mw_per_w = 1000 * row["f.baseline_kw"], POPULATION / count / 1e6
        self._primary_share = 1000 * row["f.reserve_kw"] * self._mw_per_w / PRIMARY_MW[0]
        self._system = TwoAreaSystem(FrequencySettings(noise_mw=NOISE_MW), 1000, Stream(1))
        self._deviation_hz = 0.0

    def rows(self) -> list[dict[str, Any]]:
        """Each fridge's properties as plain Python numbers."""
        values = zip(*(column.tolist() for column in self.columns.values()), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in values]

    def decide(self) -> tuple[float, float]:
        """The signed probability of switching, and the shift of the limits."""
        return _decide(self._deviation_hz, self._share, 1.0, *self._model)

    def close(self, power_w: float) -> None:
        """Let the fridges' power act on the frequency."""
        deficits = (power_w - self._baseline_w) * self._mw_per_w, LOSS_MW * float(len(self.powers_w) >= LOSS_AT_S)
        self._deviation_hz = self._system.advance(*deficits, primary_share=self._primary_share).deviation_1_hz
        self.powers_w.append(power_w / self.count)

    def outcome(self, began_s: float, switchings: int) -> Outcome:
        """The figures of a run that has just ended."""
        each_ns = 1e9 * (time.perf_counter() - began_s) / self.count / self.steps
        return Outcome(each_ns, float(np.mean(self.powers_w)), min(self.powers_w), switchings / self.count)


def run_numpy(count: int, steps: int) -> Outcome:
    """Whole-array operations in place, with the rare cases handled by index."""
    loop, generator, switchings = Loop(count, steps), np.random.default_rng(1), 0
    c = loop.columns
    temperature, low, high, on, age = c["temperature"], c["low"], c["high"], c["on"], c["age"]
    lock, goal = np.where(on, c["lock_on"], c["lock_off"]), c["ambient"] - on * c["drop"]
    steady_w, scratch, draws = on * c["rating"], np.empty(count), np.empty(count, np.float32)
    began_s = time.perf_counter()
    for _ in range(steps):
        probability, shift = loop.decide()
        free = age >= lock
        np.multiply(free, shift, out=scratch)
        low += scratch
        high += scratch
        wanted = generator.random(out=draws, dtype=np.float32) < abs(probability)
        state = (on | wanted if probability > 0 else on & ~wanted) & (temperature > low) | (temperature >= high)
        i = np.flatnonzero((state != on) & free)
        on[i], age[i], switchings = state[i], 0, switchings + len(i)
        lock[i], steady_w[i] = np.where(on[i], c["lock_on"][i], c["lock_off"][i]), on[i] * c["rating"][i]
        goal[i] = c["ambient"][i] - on[i] * c["drop"][i]
        np.subtract(goal, temperature, out=scratch)
        scratch *= c["pull"]
        temperature += scratch
        i = np.flatnonzero(on & (age < 45))
        surge_w = c["rating"][i] * c["surge"][i] * np.maximum(1 - (age[i] + 0.5) / c["surge_s"][i], 0)
        age += 1
        loop.close(steady_w.sum() + surge_w.sum())
    return loop.outcome(began_s, switchings)


@dataclass(eq=False)
class Fridge:
    """One fridge as an object."""

    temperature: float
    low: float
    high: float
    ambient: float
    drop: float
    pull: float
    rating: float
    surge: float
    surge_s: float
    lock_off: int
    lock_on: int
    on: bool
    age: int
    power: float = 0.0
    switchings: int = 0

    def step(self, probability: float, shift: float, draw: Any) -> None:
        if self.age >= (self.lock_on if self.on else self.lock_off):
            self.low += shift
            self.high += shift
            state = self.on
            if self.temperature >= self.high:
                state = True
            elif self.temperature <= self.low:
                state = False
            elif state != (probability > 0) and draw() < abs(probability):
                state = not state
            if state != self.on:
                self.on, self.age = state, 0
                self.switchings += 1
        if self.on:
            self.temperature += self.pull * (self.ambient - self.drop - self.temperature)
            self.power = self.rating * (1 + self.surge * max(1 - (self.age + 0.5) / self.surge_s, 0))
        else:
            self.temperature += self.pull * (self.ambient - self.temperature)
            self.power = 0.0
        self.age += 1


class FridgeAgent(Fridge, mesa.Agent):
    def __init__(self, model: mesa.Model, row: dict[str, Any]) -> None:
        mesa.Agent.__init__(self, model)
        Fridge.__init__(self, **row)


def run_mesa(count: int, steps: int) -> Outcome:
    """An agent a fridge, stepped through the model's agent set, with no data collector."""
    loop, model = Loop(count, steps), mesa.Model(rng=1)
    for row in loop.rows():
        FridgeAgent(model, row)
    began_s = time.perf_counter()
    for _ in range(steps):
        model.agents.do("step", *loop.decide(), model.random.random)
        loop.close(model.agents.agg("power", sum))
    return loop.outcome(began_s, sum(model.agents.get("switchings")))


def run_mosaik(count: int, steps: int) -> Outcome:
    """An entity a fridge, in one in-process simulator, wired to one entity for the controller and the power system."""
    import random

    import mosaik
    import mosaik_api_v3

    loop, draw = Loop(count, steps), random.Random(1).random
    fridges = {f"fridge_{k}": Fridge(**row) for k, row in enumerate(loop.rows())}

    class Simulator(mosaik_api_v3.Simulator):
        names: ClassVar[Any] = ["system"]

        def __init__(self) -> None:
            model = {"public": True, "params": [], "attrs": ["command", "power"]}
            super().__init__({"type": "time-based", "models": {"Entity": model}})

        def create(self, num: int, model: str) -> list[dict[str, str]]:
            return [{"eid": name, "type": model} for name in self.names]

    class System(Simulator):
        def step(self, time: int, inputs: Any, max_advance: int) -> int:
            if time:
                loop.close(sum(inputs["system"]["power"].values()))
            self.command = loop.decide()
            return time + 1

        def get_data(self, outputs: Any) -> Any:
            return {"system": {"command": self.command}}

    class Fridges(Simulator):
        names = fridges

        def step(self, time: int, inputs: Any, max_advance: int) -> int:
            for name, received in inputs.items():
                (command,) = received["command"].values()
                fridges[name].step(*command, draw)
            return time + 1

        def get_data(self, outputs: Any) -> Any:
            return {name: {"power": fridges[name].power} for name in outputs}

    globals().update(MosaikSystem=System, MosaikFridges=Fridges)  # mosaik finds a simulator by its name in a module
    simulators = {name: {"python": f"{__name__}:Mosaik{name}"} for name in ("System", "Fridges")}
    with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
        system = world.start("System").Entity()
        for entity in world.start("Fridges").Entity.create(count):
            world.connect(system, entity, "command")
            world.connect(entity, system, "power", time_shifted=True, initial_data={"power": 0.0})
        began_s = time.perf_counter()
        world.run(until=steps, print_progress=False)
        return loop.outcome(began_s, sum(fridge.switchings for fridge in fridges.values()))
