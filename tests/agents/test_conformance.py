"""What every registered device and strategy must do. A new one is tested here without a line being added."""

import pickle
import random
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import gridflock
from gridflock.agents import registry
from gridflock.agents.devices.on_off import OnOff
from gridflock.engine.conductor import Conductor, LocalHandle
from gridflock.engine.host import Blueprint
from gridflock.experiments.hosting import Hosts
from gridflock.experiments.plugins import load_plugin

EXAMPLES = [str(path) for path in sorted((Path(__file__).parents[2] / "examples").glob("*.py"))]
for example in EXAMPLES:
    load_plugin(Path(example))
PAIRS = [
    (device, strategy)
    for device, device_class in registry.devices().items()
    for strategy, strategy_class in registry.strategies().items()
    if issubclass(device_class, strategy_class.suits)
]
BY_ORDER = ("price-optimal", "demand-bidding", "shared-flexibility")  # a mean power, in the thermostat's place
# Under these, each device solves programmes.
FEW = {"reserve-hierarchy": {"share": 0.02, "reserve_kw": 25}, "fan-regulation": {"share": 0.02}}
every_pair = pytest.mark.parametrize(("device", "strategy"), PAIRS)


def scenario(device, strategy, **tables):
    """A quarter of an hour across a period's end, in which every reserve is called on."""
    lockout = {"lockout_s": 45.0} if "lockout_s" in registry.devices()[device].Parameters.model_fields else {}
    few = FEW.get(strategy, {})
    return {
        "plugins": EXAMPLES,
        "time": {"start": "2024-03-20T06:52:00Z", "duration": "15min", "step": "2s"},
        "households": {"count": 150, "represents": 2000, "base_load_kw": 0},
        "fleets": {"f": {"device": device, "strategy": strategy, device: lockout} | few},
        "frequency": {"noise_mw": 60},
        "events": [{"at": "30s", "kind": "load-loss", "mw": 500}, {"at": "6min", "kind": "generation-loss", "mw": 999}],
        "markets": {"balancing": {"every": "1min"}},
    } | tables


def steps(simulation):
    clock = simulation._driver.clock
    for tick in range(clock.ticks):
        yield clock.moment(clock.start_ms + tick * clock.step_ms, clock.step_ms), simulation.step()


def test_the_suite_covers_every_device_and_strategy():
    assert {device for device, _ in PAIRS} >= {"fridge", "water-heater", "storage-heater", "pv", "dishwasher"}
    assert {strategy for _, strategy in PAIRS} >= {"stochastic-droop", "priority-list", "price-optimal", "peak-cap"}


class Watch:
    """Follows one block of devices from step to step."""

    def __init__(self, block):
        self.block, self.first_j, self.balance = block, None, None
        self.gained_j = self.moved_j = self.drawn_j = self.switchings = 0
        if isinstance(block, OnOff):
            self.was_on, self.since = block.on.copy(), np.full(len(block.on), -np.inf)

    def energy(self, now):
        self.drawn_j += self.block.power_w.sum(dtype=float) * now.step_s
        self.balance = balance = self.block.heat_balance(now)
        if balance and self.first_j is None:
            self.first_j = balance.stored_j.copy()
        elif balance:
            self.gained_j += balance.gain_w * now.step_s
            self.moved_j += abs(balance.gain_w) * now.step_s

    def lockouts(self, now):
        block = self.block
        switched, (off_steps, on_steps) = block.on != self.was_on, block.lockout_steps.T
        assert np.all((now.index - self.since >= np.where(self.was_on, on_steps, off_steps))[switched])
        self.since[switched], self.was_on = now.index, block.on.copy()
        self.switchings += switched.sum()


@every_pair
def test_energy_balances_lockouts_hold_and_a_saved_state_goes_on_alike(device, strategy, devices_of, copy_state):
    tables = scenario(device, strategy)
    tables["time"]["step"] = "4s"
    with gridflock.Simulation(tables, workers=0) as simulation, gridflock.Simulation(tables, workers=0) as twin:
        (block,) = devices_of(simulation, "f")
        watch, locks = Watch(block), isinstance(block, OnOff) and strategy not in BY_ORDER
        for now, row in steps(simulation):
            assert abs(row["f.power_kw"] - block.power_w.sum(dtype=float) / 1000) < 1e-4
            watch.energy(now)
            if locks:
                watch.lockouts(now)
            if now.elapsed_ms == 7 * 60_000:
                copy_state(simulation, twin, [Path(example).stem for example in EXAMPLES])
            elif 7 * 60_000 < now.elapsed_ms <= 11 * 60_000:
                assert twin.step() == row
        results = simulation.finish(report=False)
    if watch.balance:
        assert np.all(abs(watch.balance.stored_j - watch.first_j - watch.gained_j) <= 2e-3 * watch.moved_j + 1)
    if locks:
        assert block.lockout_steps.min() > 1
        assert results.comfort.switchings.sum() == watch.switchings > 0
    assert results.metrics["settled_mwh"] == pytest.approx(2000 * watch.drawn_j / 3.6e9, rel=1e-5)
    assert results.metrics["settled_mwh"] == pytest.approx(results.metrics["metered_mwh"], rel=1e-9)


def spoil(block, count):
    """Put the first devices of a block far outside comfort, for at least a minute."""
    if isinstance(block, gridflock.Thermostatic):
        block.temperature_c = block.temperature_c + (np.arange(len(block.on)) < count) * (30 if block.cools else -30)
    elif hasattr(block, "state_c"):
        block.state_c[:, :count] -= 30
    elif hasattr(block, "boiler_w"):
        block.stored_j[:count], block.boiler_w[:count], block.loss_w_k[:count] = 0, 0, 1e6
    elif hasattr(block, "stored_j"):
        block.stored_j[:count] = block.rating_w[:count] = 0
    elif hasattr(block, "need_j"):
        block.need_j[:count], block.departure_ms[:count] = 1e12, block.cohort.clock.end_ms + 1
    elif hasattr(block, "members"):
        for member in block.members[:count]:
            member.step, member.comfortable = lambda: None, False
    else:
        pytest.fail(f"teach this test how a {block.name} comes to breach comfort")


@pytest.mark.parametrize("device", registry.devices())
def test_comfort_breaches_are_counted(device, devices_of):
    with gridflock.Simulation(
        scenario(device, "thermostat", events=[]), overrides={"time.duration": "2min"}, workers=0
    ) as run:
        (block,) = devices_of(run, "f")
        run.run_until("1min")
        if counts := block.survey() is not None:
            spoil(block, 17)
        results = run.finish(report=False)
    if counts:
        before, after = results.comfort.breaches
        assert before <= 2
        assert 17 <= after <= 19
        assert results.metrics["f.breach_percent"] == pytest.approx(100 * (before + after) / 300)
    else:
        assert results.comfort.empty


class Apart(LocalHandle):
    """A host that shares nothing with the others, as if it were in a process of its own."""

    def answer(self):
        return pickle.loads(pickle.dumps(super().answer(), protocol=5))


def scatter(monkeypatch, hosts, seed):
    @contextmanager
    def started(self):
        draw, assembly = random.Random(seed), self.assembly
        where = {address: draw.randrange(hosts) for address in assembly.builders}
        shared = self.setting.scenario.tables.seed, self.setting.calendar.clock, assembly.wiring, where
        builders = [{a: build for a, build in assembly.builders.items() if where[a] == n} for n in range(hosts)]
        handles = [Apart(Blueprint(n, *shared, builders[n])) for n in range(hosts)]
        yield Conductor(assembly.wiring, where, handles)
        for handle in handles:
            handle.close()

    monkeypatch.setattr(Hosts, "started", started)


@pytest.mark.parametrize("strategy", registry.strategies())
@pytest.mark.parametrize("links", [{}, {"latency": "4s", "loss": 0.1}], ids=["ideal", "poor"])
def test_the_digest_is_the_same_for_any_split_into_hosts(strategy, links, monkeypatch):
    """All the devices that a strategy suits are fleets of one run."""
    tables = scenario("fridge", strategy, links=links)
    tables["fleets"] = {device: scenario(device, strategy)["fleets"]["f"] for device, one in PAIRS if one == strategy}
    tables["households"] |= {"count": 40, "block_size": 15}
    tables["time"] |= {"step": "4s", "duration": "10min"}
    whole = gridflock.run(tables, workers=0).digest
    scatter(monkeypatch, 5 if links else 2, seed=len(strategy))
    assert gridflock.run(tables, workers=0).digest == whole
