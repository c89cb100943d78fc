"""A run from the user's side: set it up, step it, finish it, or pick it up again."""

import hashlib
import logging
import os
import platform
import signal
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from datetime import datetime, timedelta
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from gridflock.engine.clock import to_datetime
from gridflock.engine.errors import InputError, Problem, RunError
from gridflock.engine.parameters import parse_duration
from gridflock.experiments import folder as files
from gridflock.experiments.cautions import cautions
from gridflock.experiments.consistency import BASE_LOAD
from gridflock.experiments.driver import Driver
from gridflock.experiments.hosting import Hosting, Hosts
from gridflock.experiments.metrics import measure
from gridflock.experiments.results import Results, load, offset_ms
from gridflock.experiments.scenario import Source
from gridflock.experiments.setting import Setting, prepare
from gridflock.grid.network import network_json

PathLike = str | os.PathLike[str]
_PACKAGES = ("gridflock", "mesa", "numba", "numpy", "pandapower", "pandas", "pyarrow", "ray", "scipy")
_log = logging.getLogger("gridflock")


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def _first_summary(setting: Setting, scenario_text: str) -> dict[str, Any]:
    scenario = setting.scenario
    sizes = {fleet.name: fleet.size for fleet in scenario.fleets if fleet.name != BASE_LOAD}
    return {
        "format": files.FORMAT,
        "complete": False,
        "name": scenario.name,
        "households": scenario.tables.households.count,
        "devices": sum(sizes.values()),
        "fleets": sizes,
        "steps": setting.calendar.clock.ticks,
        "digest": None,
        "timing": {},
        "metrics": {},
        "notices": list(setting.notices),
        "incidents": [],
        "versions": {"python": platform.python_version()} | _versions(),
        "scenario_sha256": hashlib.sha256(scenario_text.encode()).hexdigest(),
        "inputs": setting.files,
    }


def _hosting(workers: int | str, placement: str, address: str | None, patience: str | timedelta) -> Hosting:
    try:
        return Hosting(workers, placement, address, parse_duration(patience).total_seconds())
    except InputError:
        raise
    except ValueError as error:
        raise InputError([Problem("patience", str(error))]) from error


def _let_ctrl_c_end_waits() -> None:
    """Restore Python's own setting. Polars, which pandapower imports if it is installed, makes waits restart."""
    signal.siginterrupt(signal.SIGINT, True)


def _raise_if_interrupted(error: BaseException) -> None:
    """Ctrl-C in a kernel that returns arrays comes out of numba as the cause of a `SystemError`."""
    cause = error.__cause__
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        cause = cause.__cause__


class Simulation:
    """A run that you step yourself. It takes the arguments of `run`; use it in a `with` block, or `close` it."""

    def __init__(
        self,
        scenario: Source,
        *,
        out: PathLike | None = None,
        overrides: Mapping[str, Any] | None = None,
        workers: int | str = "auto",
        placement: str = "packed",
        address: str | None = None,
        patience: str | timedelta = "10min",
        force: bool = False,
    ) -> None:
        hosting = _hosting(workers, placement, address, patience)
        if out is not None:
            files.refuse_unless_free(Path(out), force)
        self._begin(
            lambda: prepare(scenario, overrides), hosting, lambda setting: self._new_folder(setting, out, force)
        )

    def _begin(
        self, make_setting: Callable[[], Setting], hosting: Hosting, open_folder: Callable[[Setting], None]
    ) -> None:
        began_s = time.perf_counter()
        self._stack, self._temporary = ExitStack(), None
        self._results: Results | None = None
        self._closer = weakref.finalize(self, self._stack.close)
        try:
            setting = make_setting()
            for notice in setting.notices:
                _log.warning("%s", notice)
            _let_ctrl_c_end_waits()
            hosts = Hosts(setting, hosting, self._stack)
            open_folder(setting)
            if setting.net is not None and not (self.folder / files.NETWORK).exists():
                files.write_text(self.folder / files.NETWORK, network_json(setting.net))
            _log.info("running %s %s", self._summary["name"], hosts.describe())
            self._summary |= {"workers": hosts.placement.workers, "placement": hosting.placement}
            self._driver = Driver(hosts, self.folder)
            self._stack.callback(self._driver.close)
            self._driver.start()
        except BaseException as error:
            self.close()
            _raise_if_interrupted(error)
            raise
        self._setup_s = time.perf_counter() - began_s

    def _new_folder(self, setting: Setting, out: PathLike | None, force: bool) -> None:
        if out is None:
            self._temporary = out = _TemporaryFolder()
        self.folder = Path(out).absolute()
        self._stack.enter_context(files.claimed(self.folder))
        files.refuse_unless_free(self.folder, force)
        files.refuse_to_replace(self.folder, [file["path"] for file in setting.files.values()])
        files.clear(self.folder)
        text = setting.scenario.to_toml()
        self._summary = _first_summary(setting, text)
        files.write_text(self.folder / files.SCENARIO, text)
        files.write_summary(self.folder, self._summary)

    def _old_folder(self, setting: Setting, folder: Path) -> None:
        self.folder = folder
        self._stack.enter_context(files.claimed(folder))
        self._summary = now = _first_summary(setting, (folder / files.SCENARIO).read_bytes().decode(errors="replace"))
        if not (folder / files.SUMMARY).exists():
            files.write_summary(folder, now)
        then = files.read_summary(folder)
        again = "put it back, or start a new run"
        if then["scenario_sha256"] != now["scenario_sha256"]:
            raise InputError(f"{folder / files.SCENARIO} has changed since the run began; {again}")
        changed = [
            key for key, file in now["inputs"].items() if then["inputs"].get(key, file)["sha256"] != file["sha256"]
        ]
        if changed:
            raise InputError(
                [Problem(k, f"{now['inputs'][k]['path']} has changed since the run began; {again}") for k in changed]
            )
        now["name"] = then["name"]

    @property
    def time(self) -> datetime:
        """When the next step begins."""
        return to_datetime(self._driver.clock.start_ms + self._driver.tick * self._driver.clock.step_ms)

    @property
    def done(self) -> bool:
        """Whether the last step has been made."""
        return self._driver.tick >= self._driver.clock.ticks

    def _advance(self, until: int, on_progress: Callable[[int], Any] = int) -> dict[str, float]:
        if self._driver.tick < until:
            if not self._closer.alive:
                raise RunError("this simulation is closed")
            try:
                self._driver.advance(min(until, self._driver.clock.ticks), on_progress)
            except BaseException as error:  # the agents stopped in the middle of a tick
                self.close()
                _raise_if_interrupted(error)
                raise
        return dict(self._driver.recorder.latest)

    def step(self) -> dict[str, float]:
        """Make one step, and return its values under the names of the time series."""
        if self.done:
            raise RunError("the run has reached its end; call finish() for the results")
        return self._advance(self._driver.tick + 1)

    def run_until(self, when: str | datetime | timedelta) -> dict[str, float]:
        """Step until an offset ("90min") or an instant, at most to the end, and return the last step's values."""
        clock = self._driver.clock
        return self._advance(min(-(-offset_ms(when, clock.start_ms) // clock.step_ms), clock.ticks))

    def finish(self, *, progress: bool = False, report: bool = True) -> Results:
        """Run to the end, write the folder, and return the results."""
        if self._results is not None:
            return self._results
        driver = self._driver
        with self:
            with (
                _Bar(total=driver.clock.ticks, initial=driver.tick, unit="step", disable=not progress, **_bar()) as bar,
                logging_redirect_tqdm([_log], _Bar) if progress and _log.handlers else nullcontext(),
            ):
                self._advance(driver.clock.ticks, lambda tick: bar.update(tick - bar.n))
            if not self._closer.alive:
                raise RunError("this simulation is closed")
            driver.close()
            summary = self._summary | {
                "complete": True,
                "digest": driver.recorder.finish(),
                "incidents": driver.incidents,
            }
            summary["timing"] = {"setup_s": round(self._setup_s, 4), "simulate_s": round(driver.simulate_s, 4)}
            results = Results(self.folder, summary)
            summary["metrics"] = metrics = measure(results)
            summary["warnings"] = cautions(results, metrics)
            files.write_summary(self.folder, summary)
            results._keep = self._temporary
            self._results = _wrap_up(results, report)
        return results

    def close(self) -> None:
        """End the run's processes. An unfinished folder can be resumed."""
        self._closer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class _TemporaryFolder(os.PathLike[str]):
    """Lasts as long as the simulation or its results."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="gridflock-run-")
        weakref.finalize(self, files.remove, Path(self.path))

    def __fspath__(self) -> str:
        return self.path


class _Bar(tqdm):
    _lock = threading.RLock()  # tqdm's own starts a process to track it, which outlasts the run


def _bar() -> dict[str, Any]:
    """A log file gets a line now and then, and not ten a second."""
    return {"leave": False} if os.isatty(2) else {"mininterval": 10, "maxinterval": 60, "ascii": True}


def _wrap_up(results: Results, report: bool) -> Results:
    files.clear_working_files(results.folder)
    if report and not (results.folder / files.REPORT).exists():
        results.write_report()
    return results


def run(
    scenario: Source,
    *,
    out: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | str = "auto",
    placement: str = "packed",
    address: str | None = None,
    patience: str | timedelta = "10min",
    force: bool = False,
    progress: bool = False,
    report: bool | None = None,
) -> Results:
    """Run a built-in scenario, a TOML file, a dict of tables or a `Scenario`.

    Without `out` the folder is a temporary one, which lasts as long as the results, and gets no report unless asked.
    `overrides` sets dotted keys. `workers` is "auto", 0 for in-process, or a number of Ray actors. An actor that is
    silent for `patience` is replaced.
    """
    hosting: dict[str, Any] = {"workers": workers, "placement": placement, "address": address, "patience": patience}
    simulation = Simulation(scenario, out=out, overrides=overrides, force=force, **hosting)
    return simulation.finish(progress=progress, report=out is not None if report is None else report)


def resume(
    folder: PathLike,
    *,
    workers: int | str = "auto",
    placement: str = "packed",
    address: str | None = None,
    patience: str | timedelta = "10min",
    progress: bool = False,
    report: bool = True,
) -> Results:
    """Finish a run that was cut off, with the results that it would have had. A finished one is only loaded."""
    path, hosting = Path(folder).absolute(), _hosting(workers, placement, address, patience)
    if not (path / files.SCENARIO).is_file():
        raise InputError(f"{folder} holds no run to resume; if one was stopped while it started, run it again")
    if (path / files.SUMMARY).exists() and files.read_summary(path)["complete"]:
        return _wrap_up(load(path), report)
    simulation = Simulation.__new__(Simulation)
    simulation._begin(lambda: prepare(path / files.SCENARIO), hosting, lambda s: simulation._old_folder(s, path))
    driver = simulation._driver
    driver.tell(f"resumed at {driver.elapsed()}")
    return simulation.finish(progress=progress, report=report)
