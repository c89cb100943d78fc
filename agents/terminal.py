"""The meters' end of imperfect links: messages that are on their way, the time-out, and households that opt out."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gridflock.agents.access import Access, Parcel, struck
from gridflock.agents.device import Device
from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.devices.thermostatic import Thermostatic
from gridflock.agents.needs import sends_commands
from gridflock.agents.protocol import Command, Heartbeat, Report
from gridflock.agents.strategy import Fleet, LocalControl
from gridflock.engine.arrays import BoolArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import HEADER_BYTES, bytes_each, size_bytes
from gridflock.engine.records import Records

_UNSTEERED = {
    "order_w": math.nan,
    "order_percent": math.nan,
    "engine_order": 0,
    "resistor_order_w": 0.0,
    "limit_w": math.inf,
}
_UNKNOWN_BYTES = 2**31


@contextmanager
def left_alone(device: Device, members: IntArray) -> Iterator[None]:
    """Within this, some devices follow their owners' thermostats, whatever their strategy has ordered."""
    neutral: dict[str, Any] = {name: value for name, value in _UNSTEERED.items() if hasattr(device, name)}
    if isinstance(device, OnOff):
        device.request[members] = 0
        neutral["shift_c"] = -device.moved_k(members) if isinstance(device, Thermostatic) else 0.0
    ordered = {name: getattr(device, name)[members] for name in neutral}
    for name, value in neutral.items():
        getattr(device, name)[members] = value
    yield
    for name, values in ordered.items():
        getattr(device, name)[members] = values


class Terminal:
    """One fleet's meters in a block. `released` are the devices that are left to their thermostats, if any are."""

    def __init__(self, fleet: Fleet, local: LocalControl, access: Access, traffic: list[int]) -> None:
        self._fleet, self._local, self._access = fleet.name, local, access
        size = len(local.device.cohort)
        self._timeout_ms = access.way.timeout_ms if sends_commands(fleet.strategy) else None
        self._heard_ms = np.zeros(size if self._timeout_ms else 0, dtype=np.int64)
        self._newest = np.full(size, -1, dtype=np.int32)  # the tick of the latest command that each has obeyed
        self._inbox: dict[int, list[tuple[int, Command, IntArray]]] = {}  # by the tick of arrival
        self._outbox: dict[int, list[Report]] = {}
        self._merged_bytes = _UNKNOWN_BYTES  # of the latest report
        self._opt_outs: list[int] = []  # the events that hold
        self._absent = np.zeros(size, dtype=bool)
        self.released: IntArray | None = None
        self.traffic = traffic  # it adds the messages on the meters' own links, and their bytes

    def _carry(self, now: Moment, parcel: Parcel, records: Records) -> tuple[IntArray, IntArray]:
        cohort, live = self._local.device.cohort, self._local.panel.outage.live
        present = np.flatnonzero(~self._absent if live is None else live & ~self._absent)
        reached, ticks, sent = self._access.carry(now, self._fleet, cohort.ids[present], parcel, cohort.stream, records)
        self.traffic[0] += sent
        self.traffic[1] += sent * (HEADER_BYTES + parcel.each_bytes)
        return present[reached], ticks

    def _marked(self, members: IntArray) -> BoolArray:
        marks = np.zeros(len(self._absent), dtype=bool)
        marks[members] = True
        return marks

    def post(self, now: Moment, command: Command, records: Records) -> None:
        """Put a real-time command on its way to each meter."""
        self._note_opt_outs(now)
        parcel = Parcel(type(command).__name__, False, bytes_each(command.content), size_bytes(command.content))
        members, ticks = self._carry(now, parcel, records)
        for delay in np.flatnonzero(np.bincount(ticks)).tolist():
            self._inbox.setdefault(now.index + delay, []).append((now.index, command, members[ticks == delay]))

    def _note_opt_outs(self, now: Moment) -> None:
        access = self._access
        holding = [window for window in access.way.opt_outs if window.holds(now.elapsed_ms)]
        if (numbers := [window.number for window in holding]) != self._opt_outs:
            self._opt_outs, self._absent[:] = numbers, False
            for window in holding:
                self._absent |= struck(window, access.stream, self._local.device.cohort.ids, access.population)

    def begin(self, now: Moment) -> None:
        """Hand over the commands that arrive in this tick, unless a newer one came first, and see who is released."""
        self._note_opt_outs(now)
        for sent, command, members in self._inbox.pop(now.index, ()):
            if self._timeout_ms:
                self._heard_ms[members] = now.elapsed_ms
            if not isinstance(command, Heartbeat) and len(fresh := members[self._newest[members] <= sent]):
                self._newest[fresh] = sent
                self._local.receive(now, command.content, self._marked(fresh))
        released = self._absent
        if self._timeout_ms:
            released = released | (self._heard_ms <= now.elapsed_ms - self._timeout_ms)
        self.released = np.flatnonzero(released) if released.any() else None
        if self.released is not None:
            self._local.panel.add("released_step_count", len(self.released))

    def reports(self, now: Moment, adds_up: bool, records: Records) -> list[Report]:
        """The reports that are complete in this tick: each waits for the slowest of the meters that get through."""
        local = self._local
        if self._access.way.reports and local.reports_at(now):
            members, ticks = self._carry(now, Parcel("Report", True, local.report_bytes, self._merged_bytes), records)
            if len(members) and (content := local.report(now, self._marked(members))) is not None:
                report = Report(self._fleet, now.time_ms + now.step_ms, len(members), content, adds_up)
                self._merged_bytes = size_bytes(report.content)
                self._outbox.setdefault(now.index + int(ticks.max()), []).append(report)
        return self._outbox.pop(now.index, [])
