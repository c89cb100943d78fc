"""The grid agent of a primary substation: it passes on and merges messages, runs the feeders' relays, and solves its
area's AC power flow.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from gridflock.agents.area_control import AreaControl
from gridflock.agents.network_view import NetworkView
from gridflock.agents.protection import Protection, RelayPlan
from gridflock.agents.protocol import (
    Blackout,
    BusLoad,
    Command,
    Draw,
    FromMeters,
    Heartbeat,
    LostInfeed,
    Mains,
    Plan,
    Report,
    Voltages,
    merge,
)
from gridflock.agents.strategy import Feedback, Fleet
from gridflock.engine.agent import Agent
from gridflock.engine.arrays import BoolArray
from gridflock.engine.clock import Moment
from gridflock.engine.host import Host
from gridflock.engine.links import Window
from gridflock.engine.messages import Message, Service
from gridflock.grid.areas import Area
from gridflock.grid.limits import Limits
from gridflock.markets.calendar import Calendar

M = TypeVar("M", bound=Message)


class GridAgent(Agent):
    """Without an area, as in a run with no network, it only relays. It serves every VPP.

    During its `outages` it takes and passes on nothing in real time.
    """

    rebuilt = ("area", "merges", "_channels")

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        area: Area | None,
        number: int,
        copy: int,
        limits: Limits,
        fleets: tuple[Fleet, ...],
        calendar: Calendar,
        relays: RelayPlan | None,
        outages: tuple[Window, ...],
    ) -> None:
        super().__init__(model, address)
        self.area, self.copy, self._outages = area, copy, outages
        self._newest_ms: dict[str, int] = {}  # by fleet: when the latest report that a control took was measured
        self.merges = {fleet.name: fleet.strategy.merge for fleet in fleets}
        self._channels = {fleet.name: f"vpp of {fleet.aggregator}" for fleet in fleets}
        self._controls = {
            fleet.name: fleet.strategy.Substation(fleet.strategy_parameters, calendar)
            for fleet in fleets
            if fleet.strategy.Substation is not None
        }
        self._meters: dict[str, int] = {}  # of the fleets in `_controls`, known from their plans
        self._network = None if area is None else NetworkView(area, limits)
        self._voltages: Voltages | None = None  # until the meters have felt them
        for control in self._controls.values():
            control.number, control.network = number, self._network
        self._steering = [
            strategy.Area([f.name for f in fleets if f.strategy is strategy], fleets, calendar, number, self._network)
            for strategy in dict.fromkeys(fleet.strategy for fleet in fleets)
            if strategy.Area is not None
        ]
        stream = model.stream.of("reclosing").of(address)
        self._protection = relays and Protection(relays, calendar.clock.step_ms, stream)
        self._dead: BoolArray | None = None  # the nodes on open feeders, if there are any

    def _passing(self, now: Moment, messages: Sequence[M]) -> Sequence[M]:
        if any(outage.holds(now.elapsed_ms) for outage in self._outages):
            return [message for message in messages if message.service is not Service.REAL_TIME]
        return messages

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        if self._voltages is not None:
            self.send("meters", self._voltages)
            self._voltages = None
        for control in self._steering:
            mail = control.down(now, self._passing(now, mail))
        for message in self._passing(now, mail) if self._outages else mail:
            self.send("meters", message)
            if self._meters and isinstance(message, Command) and message.fleet in self._meters:
                self._overhear(now, message)
            if self._protection and isinstance(message, Mains):
                self._protect(now, self._protection, message.deviation_hz)

    def _overhear(self, now: Moment, command: Command) -> None:
        if not isinstance(command, Heartbeat):
            self._controls[command.fleet].overhear(now, command.content)

    def _protect(self, now: Moment, protection: Protection, deviation_hz: float) -> None:
        switched, said = protection.step(now, deviation_hz)
        for text in said:
            self.record("log", now.time_ms, self.address, "relay", text)
        if switched:
            self.send("meters", Blackout(protection.dead_buses()))
            self._dead = dead if (dead := protection.dead_nodes()).any() else None
        if self._network and self._dead is not None:
            self.send("system", LostInfeed(round(1e6 * self._network.power_flow.infeed_kw(self._dead, now.time_ms))))

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        draws, loads, reports = [], [], []
        for message in self._passing(now, mail) if self._outages else mail:
            if isinstance(message, Draw):
                draws.append(message)
            elif isinstance(message, FromMeters):
                reports.append(message)
            elif isinstance(message, BusLoad):
                loads.append(message)
        merged = merge(reports, self.merges) if reports else []
        if draws:
            self.send("system", draw := Draw.total(draws))
        if merged and self._protection and self._protection.plan.settings.adapted:
            self._protection.adapt(merged, draw.milliwatts if draws else ())
        if loads:
            self._solve(now, loads)
        for control in self._steering:
            merged = control.up(now, merged)
            self._clear(now, control)
        if self._controls:
            merged = self._process(now, merged, sum(draw.milliwatts) / 1e6 if draws else None)
        for message in self._passing(now, merged) if self._outages else merged:
            self.send(self._channels[message.fleet], message)

    def _clear(self, now: Moment, control: AreaControl) -> None:
        time_ms = max(now.time_ms, control.calendar.clock.start_ms)
        for figure in control.figures:
            self.record("figures", time_ms, *figure)
        for entry in control.log:
            self.record("log", time_ms, self.address, *entry)
        control.figures, control.log = [], []

    def _process(self, now: Moment, merged: list[FromMeters], load_kw: float | None) -> list[FromMeters]:
        """Put the reports of the strategies that work here in place of their meters'."""
        passed, feedback = [], {}
        for message in merged:
            if isinstance(message, Plan) and message.fleet in self._controls:
                self._meters[message.fleet] = message.meters
                self._controls[message.fleet].learn(message.content.description)
            if isinstance(message, Report) and message.fleet in self._meters:
                if message.about <= self._newest_ms.get(message.fleet, message.about - 1):
                    continue
                self._newest_ms[message.fleet] = message.about
                coverage = message.meters / self._meters[message.fleet]
                feedback[message.fleet] = Feedback(message.content, coverage, message.about)
            else:
                passed.append(message)
        for fleet, meters in self._meters.items():
            content = None if load_kw is None else self._controls[fleet].report(now, load_kw, feedback.get(fleet))
            if content is not None:
                passed.append(Report(fleet, now.time_ms + now.step_ms, meters, content))
        return passed

    def _solve(self, now: Moment, loads: Sequence[BusLoad]) -> None:
        assert self.area is not None
        assert self._network is not None
        total = np.zeros((2, len(self.area.load_buses)), dtype=np.int64)
        for load in loads:
            total[:, load.first_bus : load.first_bus + len(load.milliwatts)] += (load.milliwatts, load.millivars)
        p_kw, q_kvar = total / 1e6
        flow = self._network.measure(p_kw, q_kvar, now.time_ms, self._dead)
        self._voltages = Voltages(self._network.at_loads(flow.vm_pu))
        loading = flow.loading_percent[np.isfinite(flow.loading_percent)]
        where = now.time_ms, self.area.name, self.copy
        self.record(
            "network",
            *where,
            np.fmin.reduce(flow.vm_pu),
            np.fmax.reduce(flow.vm_pu),
            loading.max() if len(loading) else math.nan,
            flow.losses_kw,
            flow.import_kw,
            flow.converged,
        )
        columns = p_kw, q_kvar, flow.vm_pu, flow.va_degree, flow.loading_percent, flow.open_lines.astype(float)
        self.record("buses", *where, *(column.tobytes() for column in columns))  # far quicker to send than arrays
