"""Takes a run from its first tick to its last: collects records, writes checkpoints, and goes back after a failure."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from gridflock.engine.errors import HostLost, RunError
from gridflock.engine.fingerprint import fingerprint
from gridflock.engine.parameters import format_duration, to_ms
from gridflock.engine.state import StateError
from gridflock.experiments import checkpoints
from gridflock.experiments.assembly import row_ms
from gridflock.experiments.hosting import Hosts
from gridflock.experiments.recorder import Recorder
from gridflock.markets.gates import OPENING_TICKS

_SLICE_TICKS = 30  # between updates of the progress bar
_LONGEST_BATCH_TICKS, _BATCH_VALUES = 3600, 1_000_000  # what the hosts may hold before it is collected
_CHECKPOINT_GAP_S, _CHECKPOINT_COST_SHARE = 60.0, 0.02
_TRIES = 3  # from one checkpoint
_log = logging.getLogger("gridflock")


class Driver:
    """Starts from the newest sound checkpoint in the folder, or else from the beginning."""

    def __init__(self, hosts: Hosts, folder: Path) -> None:
        self.hosts, self.folder = hosts, folder
        setting = hosts.setting
        self.clock = clock = setting.calendar.clock
        row_ticks = row_ms(setting) // clock.step_ms
        self.recorder = Recorder(folder, clock, [fleet.name for fleet in setting.scenario.fleets], row_ticks)
        self.incidents: list[str] = []
        self.tick = 0
        self._batch_ticks = self._batch_length(row_ticks)
        every = setting.scenario.tables.output.checkpoint_every
        self._checkpoint_ticks = every and row_ticks * -(-to_ms(every) // row_ms(setting))
        self._checkpoint_due_s = time.monotonic() + _CHECKPOINT_GAP_S
        self._can_save, self._failures = True, 0
        self._stack = ExitStack()
        self.simulate_s = 0.0
        fingerprint()  # of the code that has been loaded, which an upgrade may replace before the first checkpoint

    def _batch_length(self, row_ticks: int) -> int:
        setting, step_ms = self.hosts.setting, self.clock.step_ms
        tables, blocks = setting.scenario.tables, sum(map(len, self.hosts.assembly.blocks.values()))
        fleets = len(setting.scenario.fleets)
        values = 1 + 20 * fleets * (len(tables.output.sample) / row_ticks + blocks * min(step_ms / 60_000, 1))
        if tables.network:
            buses = tables.network.copies * sum(len(area.buses) + 20 for area in setting.areas)
            values += 5 * buses * min(step_ms / to_ms(tables.network.power_flow_every), 1)
        return row_ticks * max(min(int(_BATCH_VALUES / values), _LONGEST_BATCH_TICKS) // row_ticks, 1)

    def tell(self, text: str) -> None:
        """Report something that happened to the run, and that leaves its results as they are."""
        self.incidents.append(text)
        _log.warning("%s", text)

    def elapsed(self) -> str:
        """How far the run has come."""
        return format_duration(self.tick * self.hosts.setting.scenario.tables.time.step)

    def _build(self) -> None:
        self._stack.close()
        self.conductor = self._stack.enter_context(self.hosts.started())

    def start(self) -> None:
        """Build the agents, and bring them to the newest checkpoint that is sound or else through the opening."""
        try:
            self._begin()
        except HostLost as error:
            self._recover(error)

    def _begin(self) -> None:
        for path in checkpoints.newest_first(self.folder):
            try:
                manifest = checkpoints.read_manifest(path)
                if part := self.recorder.damaged_part(manifest["recorder"]):
                    raise StateError(f"counts on {part}, which is missing or damaged")
                self._build()
                checkpoints.restore(path, self.conductor, manifest["tick"])
            except StateError as error:
                self.tell(f"checkpoint {path.name} {error}; going back further")
                path.unlink()
                continue
            self.tick, self.simulate_s = manifest["tick"], max(manifest["simulate_s"], self.simulate_s)
            self.recorder.rewind(manifest["recorder"])
            self.incidents[:0] = [text for text in manifest["incidents"] if text not in self.incidents]
            break
        else:
            self._build()
            self.tick = 0
            self.recorder.rewind({"tick": 0, "parts": {}, "traffic": []})
            self.conductor.run(range(-OPENING_TICKS, 0))
        self.recorder.drop_later_parts()

    def advance(self, until: int, on_progress: Callable[[int], None]) -> None:
        """Run up to this tick. If a host is lost, go back to the last checkpoint and carry on with new ones."""
        while self.tick < until:
            try:
                self._batch(until, on_progress)
            except HostLost as error:
                self._recover(error)

    def _recover(self, lost: HostLost) -> None:
        story = f"at {self.elapsed()}, {lost}"
        while True:
            self._failures += 1
            if self._failures >= _TRIES:
                raise RunError(f"{story}; gave up after {_TRIES} tries from the same checkpoint") from lost
            _log.info("%s; starting the workers again", story)
            try:
                self._begin()
                break
            except HostLost as error:
                story += f", and then {error}"
            except RunError as error:
                raise RunError(f"{story}, and then {error}") from error
        self.tell(f"{story}; the run went back to {self.elapsed()} and carried on{self.hosts.without()}")

    def _batch(self, until: int, on_progress: Callable[[int], None]) -> None:
        began_s = time.perf_counter()
        periods = [self._batch_ticks, *([self._checkpoint_ticks] if self._checkpoint_ticks else [])]
        boundary = min(self.clock.ticks, *((self.tick // period + 1) * period for period in periods))
        while self.tick < (end := min(until, boundary)):
            self.conductor.run(ticks := range(self.tick, min(self.tick + _SLICE_TICKS, end)))
            self.tick = ticks.stop
            on_progress(self.tick)
        self.recorder.add(self.conductor.collect())
        if self.tick == boundary:
            self.recorder.flush()
            if self._can_save and self.tick < self.clock.ticks and self._checkpoint_is_due():
                self._checkpoint(self.simulate_s + time.perf_counter() - began_s)
        self.simulate_s += time.perf_counter() - began_s

    def _checkpoint_is_due(self) -> bool:
        if self._checkpoint_ticks:
            return self.tick % self._checkpoint_ticks == 0
        return time.monotonic() >= self._checkpoint_due_s

    def _checkpoint(self, simulate_s: float) -> None:
        began_s = time.monotonic()
        try:
            manifest = {"simulate_s": simulate_s, "recorder": self.recorder.mark(), "incidents": self.incidents}
            checkpoints.save(self.folder, self.conductor, self.tick, manifest)
            self._failures = 0
        except StateError as error:
            self._can_save = False
            self.tell(f"no more checkpoints are written: {error}. If __init__ makes it anew, name it in `rebuilt`")
        now_s = time.monotonic()
        self._checkpoint_due_s = now_s + max(_CHECKPOINT_GAP_S, (now_s - began_s) / _CHECKPOINT_COST_SHARE)

    def close(self) -> None:
        """End the hosts."""
        self._stack.close()
