"""One fleet's circuit in a block of meters."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from gridflock.agents.billing import Bills
from gridflock.agents.device import Device
from gridflock.agents.household import Block
from gridflock.agents.metering import add_mean_load, add_per_bus, total_milliwatts
from gridflock.agents.needs import sends_reports
from gridflock.agents.panel import Panel
from gridflock.agents.protocol import Mains
from gridflock.agents.strategy import Fleet, Strategy
from gridflock.agents.terminal import Terminal, left_alone
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.markets.calendar import Calendar


class Sample(NamedTuple):
    """The households whose devices are recorded one by one, and how often."""

    households: IntArray
    every_ms: int


class Circuit:
    """One fleet's devices in a block, with their local control and their energy register."""

    # Each tick reads these for every block; slots keep them together in memory.
    __slots__ = (
        "adds_up",
        "aggregator",
        "bills",
        "bus_starts",
        "calendar",
        "device",
        "everyone",
        "local",
        "microjoules",
        "milliwatts",
        "name",
        "panel",
        "position",
        "reports",
        "sampled",
        "status",
        "step_ms",
        "terminal",
        "traffic",
    )

    def __init__(
        self,
        position: int,
        fleet: Fleet,
        device: Device,
        panel: Panel,
        bills: Bills | None,
        calendar: Calendar,
        block: Block,
        sample: Sample,
    ) -> None:
        self.position, self.calendar = position, calendar
        self.name, self.aggregator, self.status = fleet.name, fleet.aggregator, fleet.status
        self.device, self.panel, self.bills = device, panel, bills
        self.local = fleet.strategy.Local(fleet.strategy_parameters, device, calendar)
        self.local.panel = panel
        self.adds_up = fleet.strategy.merge is Strategy.merge
        self.reports = sends_reports(fleet.strategy)
        self.terminal: Terminal | None = None  # if the way to its meters is more than a plain link
        self.step_ms = device.cohort.step_ms
        self.everyone = np.ones(len(device.cohort), dtype=bool)
        self.everyone.flags.writeable = False
        self.bus_starts = np.searchsorted(device.cohort.ids, block.bus_starts)
        self.sampled = np.flatnonzero(np.isin(device.cohort.ids, sample.households)).tolist()
        self.milliwatts = 0
        self.microjoules = 0
        self.traffic = [0, 0]  # its commands and reports in this period, and their bytes

    def metered_w(self) -> FloatArray:
        """Each device's power, which is none on an open feeder."""
        live = self.panel.outage.live
        return self.device.power_w if live is None else self.device.power_w * live

    def advance(self, now: Moment, mains: Mains, seen: Mains, bus_load: IntArray | None) -> None:
        """Take it through a tick, which may hold several of its steps or none."""
        device, control, outage = self.device, self.local.control, self.panel.outage
        steps = self.calendar.clock.steps(now, self.step_ms) if now.elapsed_ms % self.step_ms == 0 else ()
        total, on_buses = 0, None if bus_load is None else np.zeros(bus_load.shape[1], np.int64)
        released = self.terminal.released if self.terminal else None
        if (tick_w := device.tick_w) is not None:
            tick_w.fill(0)
        for step in steps:
            control(step, seen)
            with nullcontext() if released is None else left_alone(device, released):
                if outage.live is None:
                    device.step(step, mains)
                    total += device.milliwatts()
                else:
                    outage.step(step, mains)
                    total += device.milliwatts() - total_milliwatts(device.power_w[outage.dead])
            if self.bills and self.step_ms < now.step_ms:
                self.bills.register(device.cohort.ids, self.metered_w(), step.step_s)
            if on_buses is not None:
                add_per_bus(self.metered_w(), self.bus_starts, on_buses)
            if tick_w is not None:
                tick_w += device.power_w
        if tick_w is not None:
            tick_w /= len(steps)
        if steps:
            self.milliwatts = (total + len(steps) // 2) // len(steps)
        if bus_load is not None and on_buses is not None:
            if not steps:
                add_per_bus(self.metered_w(), self.bus_starts, on_buses)
            add_mean_load(on_buses, max(len(steps), 1), device.kvar_per_kw, bus_load)
            if device.reactive_var is not None:
                live_var = device.reactive_var if outage.live is None else device.reactive_var * outage.live
                add_per_bus(live_var, self.bus_starts, bus_load[1])

    def expected_milliwatts(self, now: Moment, periods: range, planned_w: FloatArray | None) -> IntArray:
        """A plan by the minute, or for want of one the device's forecast."""
        calendar = self.calendar
        if planned_w is not None:
            by_minute_w = np.repeat(planned_w, calendar.period_minutes)
        else:
            now_ms = max(now.time_ms, calendar.clock.start_ms)
            minutes_ms = np.arange(calendar.start_ms(periods.start), calendar.start_ms(periods.stop), MINUTE_MS)
            coming = self.device.forecast_w(now_ms, minutes_ms[minutes_ms > now_ms - MINUTE_MS])
            by_minute_w = np.concatenate([np.full(len(minutes_ms) - len(coming), coming[0]), coming])
        return np.rint(1000 * by_minute_w).astype(np.int64)
