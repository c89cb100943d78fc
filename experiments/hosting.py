"""Chooses where a run's agents go, and starts their hosts."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from types import ModuleType

from gridflock.engine.actors import RayHandle
from gridflock.engine.cluster import Node, by_turns, joined_cluster, live_nodes, split_address
from gridflock.engine.conductor import Conductor, Handle, LocalHandle
from gridflock.engine.errors import InputError, Problem
from gridflock.engine.host import Blueprint
from gridflock.engine.private_ray import private_ray
from gridflock.experiments import sizing
from gridflock.experiments.assembly import assemble
from gridflock.experiments.placement import PLACEMENTS, place
from gridflock.experiments.plugins import install_plugins
from gridflock.experiments.setting import Setting

_FEWER = "use fewer households, or a cluster with --address"


@dataclass(frozen=True)
class Hosting:
    """Where a user wants a run to go. None of it changes the results."""

    workers: int | str = "auto"
    placement: str = "packed"
    address: str | None = None
    patience_s: float = 600.0

    def __post_init__(self) -> None:
        problems = []
        if self.workers != "auto" and (type(self.workers) is not int or self.workers < 0):
            problems.append(Problem("workers", f'expected "auto" or a number from 0, found {self.workers!r}'))
        if self.placement not in PLACEMENTS:
            problems.append(Problem("placement", f"expected packed or spread, found {self.placement!r}"))
        if self.workers == 0 and (self.placement == "spread" or self.address):
            what = "a cluster" if self.address else "the spread placement"
            problems.append(Problem("workers", f"0 means in-process, but {what} needs at least 1"))
        if self.patience_s <= 0:
            problems.append(Problem("patience", "must be longer than 0s"))
        if self.address is not None:
            try:
                split_address(self.address, "address")
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(problems)


class Hosts:
    """The agents of a run and their placement. Making this refuses a run that cannot fit; `started` builds them."""

    def __init__(self, setting: Setting, hosting: Hosting, stack: ExitStack) -> None:
        self.setting, self.hosting, self._stack = setting, hosting, stack
        self._ray: ModuleType | None = None
        self._nodes: list[Node] = []
        self._gone: list[Node] = []
        needed, free, cores = sizing.memory_bytes(setting), sizing.free_bytes(), sizing.local_cores()
        if hosting.address:
            self._ray = stack.enter_context(joined_cluster(hosting.address))
            self._nodes = nodes = live_nodes(self._ray)
            free, cores = sum(node.memory_bytes for node in nodes), sum(node.cores for node in nodes)
        sizing.refuse_unless_fits(needed, free, "households.count", "add nodes" if hosting.address else _FEWER)
        self.assembly, self._cores = assemble(setting), cores
        if hosting.workers == "auto" and not hosting.address:
            self.placement = sizing.fastest(setting, self.assembly, hosting.placement, cores, free - needed)
        else:
            workers = cores if hosting.workers == "auto" else int(hosting.workers)
            self.placement = place(self.assembly, workers, hosting.placement)
        actors = len(self.placement.names) - 1
        sizing.refuse_unless_fits(needed + sizing.actor_bytes(actors), free, "workers", f"{actors} actors are too many")

    def describe(self) -> str:
        """Where the run goes, and why if that is not what was asked."""
        workers, asked = self.placement.workers, self.hosting.workers
        text = f"on {workers} Ray worker{'s' * (workers > 1)}, {self.hosting.placement}" if workers else "in-process"
        if self._nodes:
            used = min(len(self._nodes), len(self.placement.names) - 1)
            text += f", over {used} node{'s' * (used > 1)} of the cluster at {self.hosting.address}"
        if asked == "auto":
            return (
                f"{text} (auto: {'one per core of the cluster' if self.hosting.address else 'expected to be fastest'})"
            )
        return text if asked == workers else f"{text} (a worker per block; a smaller households.block_size gives more)"

    def without(self) -> str:
        """The end of a sentence that names the nodes which the latest start found gone, if any."""
        return " without node " + " and ".join(node.address for node in self._gone) if self._gone else ""

    def _slots(self, ray: ModuleType) -> list[Node]:
        if not self.hosting.address:
            return []
        before, self._nodes = self._nodes, live_nodes(ray)
        self._gone = [node for node in before if node not in self._nodes]
        return by_turns(self._nodes)

    def _blueprint(self, number: int) -> Blueprint:
        scenario, hosts = self.setting.scenario, self.placement.hosts
        builders = {address: build for address, build in self.assembly.builders.items() if hosts[address] == number}
        classes = [c for f in scenario.fleets for c in (f.device, f.strategy, f.strategy.Local, f.strategy.Central)]
        modules = {cls.__module__ for cls in classes} | {plugin.module for plugin in scenario.plugins}
        clock, wiring = self.setting.calendar.clock, self.assembly.wiring
        return Blueprint(number, scenario.tables.seed, clock, wiring, hosts, builders, frozenset(modules))

    @contextmanager
    def started(self) -> Iterator[Conductor]:
        """Newly built agents on their hosts. Each actor builds its own from the seed."""
        names = self.placement.names[1:]
        if names and self._ray is None:
            self._ray = self._stack.enter_context(private_ray())
        with ExitStack() as stack:
            actors = []
            if self._ray is not None:
                slots = self._slots(self._ray)
                for number, name in enumerate(names):
                    node = slots[number % len(slots)] if slots else None
                    actors.append(RayHandle(self._ray, name, self.hosting.patience_s, node))
                    stack.callback(actors[-1].close)
            for number, actor in enumerate(actors, 1):
                actor.build(
                    partial(install_plugins, self.setting.scenario.plugins),
                    self._blueprint(number),
                    own_core=len(actors) <= self._cores,
                )
            handles: list[Handle] = [LocalHandle(self._blueprint(0)), *actors]
            stack.callback(handles[0].close)
            for actor in actors:
                actor.answer()
            yield Conductor(self.assembly.wiring, self.placement.hosts, handles)
