"""Smart meters: they measure their households, and run the local half of each fleet's strategy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.agents.device import Device, Surroundings
from gridflock.agents.household import Block, HouseholdBlock
from gridflock.agents.metering import add_mean_load, add_per_bus
from gridflock.agents.protocol import (
    BusLoad,
    Command,
    DayAhead,
    Draw,
    Forecast,
    FromMeters,
    Mains,
    Offer,
    OfferRequest,
    Plan,
    Reading,
    Report,
)
from gridflock.agents.strategy import Fleet, LocalControl, Strategy
from gridflock.engine.agent import Agent
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import MINUTE_MS, Moment
from gridflock.engine.host import Host
from gridflock.engine.links import Link
from gridflock.engine.messages import HEADER_BYTES, Message, Service
from gridflock.markets.calendar import Calendar

SURVEY_MS = MINUTE_MS


class Sample(NamedTuple):
    """The households whose devices are recorded one by one, and how often."""

    households: IntArray
    every_ms: int


class _Circuit:
    """One fleet's devices in a block, with their local control and their energy register."""

    # Each tick reads these for every block; slots keep them together in memory.
    __slots__ = (
        "adds_up",
        "bus_starts",
        "device",
        "everyone",
        "local",
        "microjoules",
        "milliwatts",
        "name",
        "position",
        "reports",
        "sampled",
        "step_ms",
    )

    def __init__(
        self, position: int, fleet: Fleet, device: Device, calendar: Calendar, block: Block, sample: Sample
    ) -> None:
        self.position = position
        self.name = fleet.name
        self.device = device
        self.local = fleet.strategy.Local(fleet.strategy_parameters, device, calendar)
        self.adds_up = fleet.strategy.merge is Strategy.merge
        self.reports = type(self.local).reports_at is not LocalControl.reports_at
        self.step_ms = device.cohort.step_ms
        self.everyone = np.ones(len(device.cohort), dtype=bool)
        self.everyone.flags.writeable = False
        self.bus_starts = np.searchsorted(device.cohort.ids, block.bus_starts)
        self.sampled = np.flatnonzero(np.isin(device.cohort.ids, sample.households)).tolist()
        self.milliwatts = 0
        self.microjoules = 0


class MeterBlock(Agent):
    """The meters of one block of households.

    The link to the grid agent stands for one link per household, so each household's losses are drawn here.
    """

    def __init__(
        self,
        model: Host,
        address: str,
        *,
        block: Block,
        fleets: tuple[Fleet, ...],
        surroundings: Surroundings,
        calendar: Calendar,
        link: Link,
        power_flow_ms: int | None,
        sample: Sample,
    ) -> None:
        super().__init__(model, address)
        self.block, self.calendar, self.link, self.power_flow_ms = block, calendar, link, power_flow_ms
        self.households = HouseholdBlock(model, block, fleets, surroundings)
        self._fleets = len(fleets)
        self._sample_ms = sample.every_ms
        self.circuits = {
            fleet.name: _Circuit(position, fleet, self.households.devices[fleet.name], calendar, block, sample)
            for position, fleet in enumerate(fleets)
            if fleet.name in self.households.devices
        }

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        mains = None
        for message in mail:
            if isinstance(message, Mains):
                mains = message
            elif isinstance(message, Command):
                if circuit := self.circuits.get(message.fleet):
                    heard = self._carry(now, circuit, type(message), message.size_bytes)
                    circuit.local.receive(now, message.content, heard)
            else:
                households = self.block.end - self.block.first
                self._count(type(message), households, message.size_bytes, households)
                for circuit in self.circuits.values():
                    if isinstance(message, DayAhead):
                        self._plan(now, circuit, message)
                    elif isinstance(message, OfferRequest):
                        self._tell(circuit, Offer, message.period, circuit.local.offer(now, message.period), 4 * 4)
        if mains is not None:
            self._step(now, mains)

    def _step(self, now: Moment, mains: Mains) -> None:
        time_ms, step_ms, elapsed_ms, _ = now
        milliwatts = [0] * self._fleets
        buses = len(self.block.bus_starts) - 1
        flow_due = self.power_flow_ms is not None and now.begins(self.power_flow_ms)
        bus_load = np.zeros((2, buses), dtype=np.int64) if flow_due else None
        for circuit in self.circuits.values():
            if circuit.step_ms == step_ms and not flow_due:  # by far the most common
                circuit.local.control(now, mains)
                circuit.device.step(now, mains)
                circuit.milliwatts = circuit.device.milliwatts()
            elif flow_due or elapsed_ms % circuit.step_ms == 0:
                self._advance(now, mains, circuit, bus_load)
            milliwatts[circuit.position] = circuit.milliwatts
            circuit.microjoules += circuit.milliwatts * step_ms
            if circuit.sampled and now.begins(self._sample_ms):
                self._record_sample(now, circuit)
            if circuit.reports and circuit.local.reports_at(now):
                heard = self._carry(now, circuit, Report, HEADER_BYTES + circuit.local.report_bytes)
                meters = len(heard) if heard is circuit.everyone else int(np.count_nonzero(heard))
                if meters and (content := circuit.local.report(now, heard)) is not None:
                    self.send("up", Report(circuit.name, now.time_ms + now.step_ms, meters, content, circuit.adds_up))
        self.send("up", Draw(tuple(milliwatts)))
        if bus_load is not None:
            self.send("up", BusLoad(self.block.first_bus, *bus_load))
        end_ms = time_ms + step_ms
        last = end_ms == self.calendar.clock.end_ms
        if last or (elapsed_ms + step_ms) % SURVEY_MS == 0:
            self._survey(end_ms)
        if last or (end_ms - self.calendar.origin_ms) % self.calendar.period_ms == 0:
            for circuit in self.circuits.values():
                self._tell(circuit, Reading, self.calendar.period_at(now.time_ms), circuit.microjoules, 8)
                circuit.microjoules = 0

    def _advance(self, now: Moment, mains: Mains, circuit: _Circuit, bus_load: IntArray | None) -> None:
        """Take one fleet through a tick, which may hold several of its steps or none."""
        device, control = circuit.device, circuit.local.control
        steps = self.calendar.clock.steps(now, circuit.step_ms) if now.elapsed_ms % circuit.step_ms == 0 else ()
        total, on_buses = 0, None if bus_load is None else np.zeros(bus_load.shape[1], np.int64)
        for step in steps:
            control(step, mains)
            device.step(step, mains)
            total += device.milliwatts()
            if on_buses is not None:
                add_per_bus(device.power_w, circuit.bus_starts, on_buses)
        if steps:
            circuit.milliwatts = (total + len(steps) // 2) // len(steps)
        if bus_load is not None and on_buses is not None:
            if not steps:
                add_per_bus(device.power_w, circuit.bus_starts, on_buses)
            add_mean_load(on_buses, max(len(steps), 1), device.kvar_per_kw, bus_load)

    def _plan(self, now: Moment, circuit: _Circuit, prices: DayAhead) -> None:
        calendar = self.calendar
        periods = calendar.periods_of(prices.day)
        planned_w = circuit.local.plan(prices.day, prices.price_eur_mwh)
        if planned_w is not None:
            by_minute_w: FloatArray = np.repeat(planned_w, calendar.period_minutes)
        else:
            now_ms = max(now.time_ms, calendar.clock.start_ms)
            minutes_ms = np.arange(calendar.start_ms(periods.start), calendar.start_ms(periods.stop), MINUTE_MS)
            coming = circuit.device.forecast_w(now_ms, minutes_ms[minutes_ms > now_ms - MINUTE_MS])
            by_minute_w = np.pad(coming, (len(minutes_ms) - len(coming), 0), mode="edge")
        forecast = Forecast(np.rint(1000 * by_minute_w).astype(np.int64), circuit.local.describe())
        self._tell(circuit, Plan, prices.day, forecast, 4 * len(periods))

    def _record_sample(self, now: Moment, circuit: _Circuit) -> None:
        device = circuit.device
        for i, temperature_c in zip(circuit.sampled, device.temperatures_of(circuit.sampled).tolist(), strict=True):
            power_w = float(device.power_w[i])
            self.record("devices", now.time_ms, int(device.cohort.ids[i]), circuit.name, power_w, temperature_c)

    def _survey(self, time_ms: int) -> None:
        for circuit in self.circuits.values():
            device = circuit.device
            if (survey := device.survey()) is not None:
                self.record("comfort", time_ms, circuit.name, len(device.cohort), device.switchings, *survey)
                device.switchings = 0

    def _tell(self, circuit: _Circuit, kind: type[FromMeters], about: int, content: object, bytes_each: int) -> None:
        """Send something that is sure to arrive from every meter of a fleet."""
        if content is not None:
            meters = len(circuit.everyone)
            self._count(kind, meters, HEADER_BYTES + bytes_each, meters)
            self.send("up", kind(circuit.name, about, meters, content))

    def _carry(self, now: Moment, circuit: _Circuit, kind: type[Message], bytes_each: int) -> BoolArray:
        """Draw which of a fleet's meters a message gets through to or from, and count it."""
        heard, cohort = circuit.everyone, circuit.device.cohort
        arrived = len(heard)
        if self.link.loss and kind.service is Service.REAL_TIME:
            heard = cohort.stream.of(f"loss of {kind.__name__}").uniform(cohort.ids, now.index) >= self.link.loss
            arrived = int(np.count_nonzero(heard))
        self._count(kind, len(heard), bytes_each, arrived)
        return heard

    def _count(self, kind: type[Message], sent: int, bytes_each: int, arrived: int) -> None:
        late = arrived if self.link.latency_ticks and kind.service is Service.REAL_TIME else 0
        self.model.records.count(self.link.level, kind.__name__, sent, sent * bytes_each, sent - arrived, late)
