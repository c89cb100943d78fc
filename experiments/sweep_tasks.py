"""Does a sweep's runs, each whole in one process: this one, or that of a Ray task.

Only as many tasks exist as there are workers, so memory does not grow with the sweep. On this machine a task reads its
inputs and writes its folder itself. A cluster shares no disk, so there the inputs go with the task and the files
come back.
"""

import gc
import io
import logging
import pickle
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gridflock.engine.actors import pack
from gridflock.engine.cluster import Node, live_nodes, pinned_to
from gridflock.engine.errors import InputError, RunError, blame
from gridflock.experiments import checkpoints
from gridflock.experiments import folder as files
from gridflock.experiments.hosting import Hosting
from gridflock.experiments.plugins import Plugin, install_plugins
from gridflock.experiments.scenario import Scenario
from gridflock.experiments.setting import Setting, prepare
from gridflock.experiments.simulation import Simulation

_LOOK_S, _COLLECTION_GAP_S = 0.5, 2.0
_MOST_PRINTED = 100_000  # characters from one run
_log = logging.getLogger("gridflock")
_collection_due_s = 0.0


class Job(NamedTuple):
    """One run that is still to do."""

    name: str
    folder: Path
    scenario: Callable[[], Scenario]


Outcomes = Generator[tuple[Job, str | None], None, None]  # with the reason, if it failed


class _Run(Simulation):
    """Goes on from a checkpoint of the same scenario and inputs if its folder has one, and else begins anew."""

    def __init__(self, setting: Setting, folder: Path) -> None:
        self._begin(lambda: setting, Hosting(0), lambda _: self._open(setting, folder))

    def _open(self, setting: Setting, folder: Path) -> None:
        same = False
        with suppress(InputError, OSError):
            same = (folder / files.SCENARIO).read_bytes() == setting.scenario.to_toml().encode()
            same = same and files.read_summary(folder)["inputs"] == setting.files
        if same and checkpoints.newest_first(folder):
            self._old_folder(setting, folder)
        else:
            self._new_folder(setting, folder, force=True)


@contextmanager
def _hushed() -> Iterator[None]:
    """A run's notices are in its summary, and would be the same for hundreds of runs."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    _log.addFilter(drop)
    try:
        yield
    finally:
        _log.removeFilter(drop)


def _explained(error: BaseException) -> str:
    if isinstance(error, InputError | RunError):
        return str(error)
    return str(blame(error, "the run failed")) if isinstance(error, Exception) else f"the run called exit({error})"


def _collect_garbage() -> None:
    """Agents refer to each other, and their arrays bring no collection nearer. One takes as long as a tiny run."""
    global _collection_due_s
    if time.monotonic() >= _collection_due_s:
        gc.collect()
        _collection_due_s = time.monotonic() + _COLLECTION_GAP_S


def _attempt(make: Callable[[], Scenario | Setting], folder: Path) -> str | None:
    try:
        with _hushed():
            made = make()
            _Run(made if isinstance(made, Setting) else prepare(made), folder).finish(report=False)
    except (Exception, SystemExit) as error:
        return _explained(error)
    finally:
        _collect_garbage()
    return None


def in_process(jobs: Iterable[Job]) -> Outcomes:
    """One after the other."""
    for job in jobs:
        with redirect_stdout(sys.stderr):
            error = _attempt(job.scenario, job.folder)
        yield job, error


def _task(plugins: Sequence[Plugin], packed: bytes, folder: Path | None) -> tuple[str | None, str, dict[str, bytes]]:
    """Why the run failed if it did, what it printed, and its files if it was given no folder."""

    def unpack() -> Scenario | Setting:
        install_plugins(plugins)
        return pickle.loads(packed)

    printed = io.StringIO()
    with (
        tempfile.TemporaryDirectory(prefix="gridflock-run-") as own,
        redirect_stdout(printed),
        redirect_stderr(printed),
    ):
        error = _attempt(unpack, folder or Path(own))
        written = {} if error else {path.name: path.read_bytes() for path in Path(own).iterdir()}
    return error, printed.getvalue()[-_MOST_PRINTED:], written


def _store(folder: Path, written: dict[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    files.clear(folder)
    for name in sorted(written, key=lambda name: name == files.SUMMARY):  # the summary marks the run as finished
        with files.writing(folder / name) as file:
            file.write(written[name])


def _fate(ray: ModuleType, error: Exception) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "the machine ran out of memory, and Ray ended the run's process; use fewer workers"
    if isinstance(error, ray.exceptions.WorkerCrashedError):
        return "the run's process died: it crashed, or was killed"
    return "Ray could not do the run: " + str(error).strip()


def on_ray(jobs: Iterable[Job], ray: ModuleType, slots: Sequence[Node | None]) -> Outcomes:
    """One task at a time in each slot, which is a node of a cluster or else None. They end in any order."""
    remote = ray.remote(num_cpus=0, max_retries=0)(_task)
    waiting, free = deque(jobs), deque(slots)
    running: dict[Any, tuple[Job, Node | None]] = {}

    def send_elsewhere(job: Job, node: Any) -> None:
        _log.warning("node %s has died; %s goes to another", node.address, job.name)
        waiting.appendleft(job)

    try:
        while waiting or running:
            while waiting and free:
                job, node = waiting.popleft(), free[0]
                try:
                    scenario = job.scenario()
                    arguments = scenario.plugins, pack(prepare(scenario) if node else scenario)
                except (Exception, SystemExit) as error:
                    yield job, _explained(error)
                    continue
                task = remote.options(scheduling_strategy=pinned_to(node)) if node else remote
                running[task.remote(*arguments, None if node else job.folder)] = job, free.popleft()
            if waiting and not running:
                raise RunError("every node that the sweep began with has died")
            ended = ray.wait(list(running), timeout=_LOOK_S)[0] if running else []
            if not ended and any(slots):  # a task that was on its way to a node when that died never ends
                dead = {node["NodeID"] for node in ray.nodes() if not node["Alive"]}
                for lost in [task for task, (_, node) in running.items() if node and node.id in dead]:
                    ray.cancel(lost, force=True)
                    send_elsewhere(*running.pop(lost))
            for done in ended:
                job, node = running.pop(done)
                try:
                    failure, printed, written = ray.get(done)
                except ray.exceptions.RayError as error:
                    if node and node not in live_nodes(ray):
                        send_elsewhere(job, node)
                        continue
                    failure, printed, written = _fate(ray, error), "", {}
                sys.stderr.write(printed)
                if written:
                    _store(job.folder, written)
                free.append(node)
                yield job, failure
    finally:
        for task in running:  # a cluster, or a Ray of the caller's, outlasts the sweep
            ray.cancel(task, force=True)
