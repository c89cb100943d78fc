"""Smart meters: they measure their households, and run the local half of each fleet's strategy."""

from collections.abc import Sequence

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.access import Access, Parcel, Way
from gridflock.agents.billing import Bills
from gridflock.agents.circuit import Circuit, Sample
from gridflock.agents.household import Block, HouseholdBlock
from gridflock.agents.meter_errors import Delay, MeterErrors
from gridflock.agents.metering import total_milliwatts
from gridflock.agents.panel import Panel
from gridflock.agents.protocol import BusLoad, Command, Draw, Mains, Report
from gridflock.agents.strategies.thermostat import Thermostat
from gridflock.agents.strategy import Fleet, LocalControl
from gridflock.agents.supply import Outage
from gridflock.agents.surroundings import Surroundings
from gridflock.agents.terminal import Terminal
from gridflock.engine.agent import Agent
from gridflock.engine.arrays import BoolArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.host import Host
from gridflock.engine.links import Link
from gridflock.engine.messages import HEADER_BYTES, Message, Service, bytes_each, size_bytes
from gridflock.markets.calendar import Calendar
from gridflock.markets.tariffs import Board, Tariff

SURVEY_MS = MINUTE_MS
_UPDATE_MS = 4 * HOUR_MS  # how far ahead a device is asked to renew its forecast, at the least


class MeterBlock(Agent):
    """The meters of one block of households.

    The link to the grid agent stands for one link per household, so each household's losses are drawn here.
    """

    rebuilt = ("link",)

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
        way: Way | None,
        power_flow_ms: int | None,
        sample: Sample,
        tariff: Tariff | None,
        errors: MeterErrors,
    ) -> None:
        super().__init__(model, address)
        self.block, self.calendar, self.link, self.power_flow_ms = block, calendar, link, power_flow_ms
        self.households = HouseholdBlock(model, block, fleets, surroundings)
        self._fleets = len(fleets)
        self._sample_ms = sample.every_ms
        self._dark = False  # whether any of its households is on an open feeder
        self._delay = Delay(ticks) if (ticks := errors.delay_steps(calendar.clock.step_ms)) else None
        self._access = way and Access(way, block, model.stream.of("links"), calendar.clock.step_ms)
        self.circuits: dict[str, Circuit] = {}
        devices = self.households.devices
        self._boards = {fleet.aggregator: Board(calendar) for fleet in fleets if fleet.name in devices}
        self._bills: dict[str, Bills] = {}
        for aggregator, board in self._boards.items() if tariff else ():
            assert tariff is not None
            ids = [devices[f.name].cohort.ids for f in fleets if f.aggregator == aggregator and f.name in devices]
            customers = np.isin(np.arange(block.first, block.end), np.concatenate(ids))
            self._bills[aggregator] = Bills(block.first, customers, tariff, board)
        self._netted_by_step = list(self._bills.values()) if tariff and tariff.netting == "step" else []
        peers: dict[type, list[LocalControl]] = {}
        for position, fleet in sorted(enumerate(fleets), key=lambda entry: entry[1].device.turn):
            if fleet.name in devices:
                bills = self._bills.get(fleet.aggregator)
                board, stream = self._boards[fleet.aggregator], model.stream.of("meters")
                outage = Outage(devices[fleet.name], fleet.lost_load_eur_kwh)
                panel = Panel(fleet.name, devices, board, tariff, bills, errors, stream, outage, block.population)
                self.circuits[fleet.name] = circuit = Circuit(
                    position, fleet, devices[fleet.name], panel, bills, calendar, block, sample
                )
                circuit.local.peers = peers.setdefault(fleet.strategy, [])
                circuit.local.peers.append(circuit.local)
                if self._access and fleet.strategy is not Thermostat:
                    circuit.terminal, circuit.reports = (
                        Terminal(fleet, circuit.local, self._access, circuit.traffic),
                        False,
                    )
        last_turn = max(
            (f.device.turn for f in fleets if f.name in devices and f.strategy is not Thermostat), default=0
        )
        for device in devices.values():
            if device.turn < last_turn and device.cohort.step_ms < calendar.clock.step_ms:
                device.tick_w = np.zeros(len(device.cohort), dtype=np.float32)
        self._wired = [circuit for circuit in self.circuits.values() if circuit.terminal]

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        mains = None
        for message in mail:
            if isinstance(message, Mains):
                mains = message
            elif isinstance(message, Command):
                if circuit := self.circuits.get(message.fleet):
                    self._command(now, circuit, message)
            elif isinstance(message, say.Request):
                self._answer(now, message)
            elif isinstance(message, say.Voltages):
                self.households.sockets.feel(message.vm_pu)
            elif isinstance(message, say.Blackout):
                self._cut_off(now, message.dead)
        if mains is not None:
            self._step(now, mains)

    def _command(self, now: Moment, circuit: Circuit, command: Command) -> None:
        if circuit.terminal and command.service is Service.REAL_TIME:
            circuit.terminal.post(now, command, self.model.records)
            return
        heard = self._carry(now, circuit, type(command), HEADER_BYTES + (each := bytes_each(command.content)))
        if self._access:
            self._count_beyond(circuit, type(command), each, command.content)
        circuit.local.receive(now, command.content, heard)

    def _cut_off(self, now: Moment, dead: BoolArray) -> None:
        own = dead[self.block.first_bus :][: len(self.block.bus_starts) - 1]
        for circuit in self.circuits.values():
            circuit.panel.outage.cut_off(now, np.repeat(own, np.diff(circuit.bus_starts)))
            circuit.milliwatts = total_milliwatts(circuit.metered_w())  # at once, also between its steps
        self._dark = bool(own.any())

    def _answer(self, now: Moment, request: say.Request) -> None:
        circuits = [self.circuits[fleet] for fleet in request.fleets if fleet in self.circuits]
        if circuits:
            largest = max(circuits, key=lambda circuit: len(circuit.everyone))
            self._count(type(request), len(largest.everyone), request.size_bytes, len(largest.everyone))
            self._count_beyond(largest, type(request), request.size_bytes - HEADER_BYTES)
        for circuit in circuits:
            if isinstance(request, say.PlanRequest):
                self._boards[circuit.aggregator].enter(request.first, request.price_eur_mwh)
                self._plan(now, circuit, request.about)
            elif isinstance(request, say.PriceNotice):
                self._boards[circuit.aggregator].notices[request.about] = request.notice
            elif isinstance(request, say.UpdateRequest):
                self._update(now, circuit, request.about)
            elif (offer := circuit.local.offer(now, request.about)) is not None:
                self._tell(circuit, say.Offer, request.about, offer, circuit.local.offer_bytes)

    def _step(self, now: Moment, mains: Mains) -> None:
        time_ms, step_ms, elapsed_ms, _ = now
        seen = mains if self._delay is None else self._delay.late(mains)
        milliwatts = [0] * self._fleets
        buses = len(self.block.bus_starts) - 1
        flow_due = self.power_flow_ms is not None and now.begins(self.power_flow_ms)
        bus_load = np.zeros((2, buses), dtype=np.int64) if flow_due else None
        usual = not (flow_due or self._dark)
        for circuit in self._wired:
            assert circuit.terminal is not None
            circuit.terminal.begin(now)
            usual &= circuit.terminal.released is None
        for circuit in self.circuits.values():
            if circuit.step_ms == step_ms and usual:  # by far the most common
                circuit.local.control(now, seen)
                circuit.device.step(now, mains)
                circuit.milliwatts = circuit.device.milliwatts()
            elif flow_due or elapsed_ms % circuit.step_ms == 0:
                circuit.advance(now, mains, seen, bus_load)
            milliwatts[circuit.position] = circuit.milliwatts
            circuit.microjoules += circuit.milliwatts * step_ms
            if circuit.bills and circuit.step_ms >= step_ms:
                circuit.bills.register(circuit.device.cohort.ids, circuit.metered_w(), step_ms / 1000)
            if circuit.sampled and now.begins(self._sample_ms):
                self._record_sample(now, circuit)
            if circuit.reports and circuit.local.reports_at(now):
                heard = self._carry(now, circuit, Report, HEADER_BYTES + circuit.local.report_bytes)
                meters = len(heard) if heard is circuit.everyone else int(np.count_nonzero(heard))
                if meters and (content := circuit.local.report(now, heard)) is not None:
                    self.send("up", Report(circuit.name, now.time_ms + now.step_ms, meters, content, circuit.adds_up))
        for circuit in self._wired:
            assert circuit.terminal is not None
            for report in circuit.terminal.reports(now, circuit.adds_up, self.model.records):
                self.send("up", report)
        for bills in self._netted_by_step:
            bills.split()
        self.send("up", Draw(tuple(milliwatts)))
        if bus_load is not None:
            self.send("up", BusLoad(self.block.first_bus, *bus_load))
        end_ms = time_ms + step_ms
        last = end_ms == self.calendar.clock.end_ms
        if last or (end_ms - self.calendar.origin_ms) % self.calendar.period_ms == 0:
            self._close(now, self.calendar.period_at(time_ms))
        if last or (elapsed_ms + step_ms) % SURVEY_MS == 0:
            self._survey(end_ms)
        for aggregator, bills in self._bills.items() if last else ():
            self.record("bills", end_ms, aggregator, *(column.tobytes() for column in bills.columns()))
        for circuit in self.circuits.values() if last else ():
            numbers = circuit.device.cohort.ids.astype(np.int64).tobytes()
            for name, values in (circuit.device.outcomes() | circuit.local.outcomes()).items():
                self.record("homes", end_ms, circuit.name, name, numbers, np.asarray(values, dtype=float).tobytes())

    def _close(self, now: Moment, period: int) -> None:
        """Send a period's readings, and what the households and their aggregators owe each other."""
        billed = set()
        for circuit in self.circuits.values():
            circuit.local.close(now, period)
            for name, count in zip(("message_count", "byte_count"), circuit.traffic, strict=True):
                if count:
                    circuit.panel.add(name, count)
            circuit.traffic[:] = 0, 0
            self._tell(circuit, say.Reading, period, circuit.microjoules, 8)
            self._tell_status(circuit, now.time_ms + now.step_ms)
            owed_eur = {item: -eur for item, eur in circuit.panel.rewards_eur.items()}
            circuit.microjoules, circuit.panel.rewards_eur = 0, {}
            if circuit.bills and circuit.aggregator not in billed:
                billed.add(circuit.aggregator)
                owed_eur |= circuit.bills.close(period)
            for item, eur in owed_eur.items():  # these travel with the reading
                self.send("up", say.Charge(circuit.name, period, len(circuit.everyone), round(eur * 1e9), item=item))

    def _plan(self, now: Moment, circuit: Circuit, day: int) -> None:
        periods = self.calendar.periods_of(day)
        milliwatts = circuit.expected_milliwatts(now, periods, circuit.local.plan(now, day))
        self._tell(circuit, say.Plan, day, say.Forecast(milliwatts, circuit.local.describe()), 4 * len(periods))
        self._tell_status(circuit, max(now.time_ms, self.calendar.clock.start_ms))

    def _tell_status(self, circuit: Circuit, time_ms: int) -> None:
        if circuit.status is not None:
            content = circuit.status(circuit.device, self.calendar.clock.moment(time_ms, circuit.step_ms))
            self._tell(circuit, say.Status, time_ms, content, size_bytes(content))

    def _update(self, now: Moment, circuit: Circuit, period: int) -> None:
        calendar, planned_w = self.calendar, circuit.local.update(now, period)
        plans = type(circuit.local).plan is not LocalControl.plan
        if planned_w is None and (plans or circuit.device.forecast_is_final):
            self.send("up", say.Update(circuit.name, period, 0, np.zeros(0, dtype=np.int64)))  # no meter says anything
            return
        running = calendar.running(now.time_ms)
        periods = range(running, max(period + 1, min(running + _UPDATE_MS // calendar.period_ms, calendar.periods)))
        milliwatts = circuit.expected_milliwatts(now, periods, planned_w)
        self._tell(circuit, say.Update, period, milliwatts, 4 * len(milliwatts) // calendar.period_minutes)

    def _record_sample(self, now: Moment, circuit: Circuit) -> None:
        device, metered_w = circuit.device, circuit.metered_w()
        for i, temperature_c in zip(circuit.sampled, device.temperatures_of(circuit.sampled).tolist(), strict=True):
            power_w = float(metered_w[i])
            self.record("devices", now.time_ms, int(device.cohort.ids[i]), circuit.name, power_w, temperature_c)

    def _survey(self, time_ms: int) -> None:
        for circuit in self.circuits.values():
            device = circuit.device
            if (survey := device.survey()) is not None:
                self.record("comfort", time_ms, circuit.name, len(device.cohort), device.switchings, *survey)
                device.switchings = 0
            lost = circuit.panel.outage.tally(time_ms - self.calendar.clock.start_ms)
            for name, value in (device.tally() | lost | circuit.panel.figures).items():
                self.record("figures", time_ms, circuit.name, name, value)
            circuit.panel.figures = {}

    def _tell(self, circuit: Circuit, kind: type[say.FromMeters], about: int, content: object, size: int) -> None:
        """Send something that is sure to arrive from every meter of a fleet, and takes `size` bytes from each."""
        meters = len(circuit.everyone)
        self._count(kind, meters, HEADER_BYTES + size, meters)
        self._count_beyond(circuit, kind, size, content)
        self.send("up", kind(circuit.name, about, meters, content))

    def _carry(self, now: Moment, circuit: Circuit, kind: type[Message], size: int) -> BoolArray:
        """Draw which of a fleet's meters a message gets through to or from, and count it."""
        heard, cohort = circuit.everyone, circuit.device.cohort
        if self.link.loss and kind.service is Service.REAL_TIME:
            heard = cohort.stream.of(f"loss of {kind.__name__}").uniform(cohort.ids, now.index) >= self.link.loss
        if (live := circuit.panel.outage.live) is not None and kind.service is Service.REAL_TIME:
            heard = heard & live
        arrived = len(heard) if heard is circuit.everyone else int(np.count_nonzero(heard))
        self._count(kind, len(heard), size, arrived)
        circuit.traffic[0] += len(heard)
        circuit.traffic[1] += len(heard) * size
        return heard

    def _count_beyond(self, circuit: Circuit, kind: type[Message], each: int, content: object = None) -> None:
        """Count an assured message on any further levels. Without its content, it is the same for every meter."""
        if self._access:
            parcel = Parcel(kind.__name__, False, each, each if content is None else size_bytes(content))
            self._access.count_beyond(circuit.device.cohort.ids, parcel, self.model.records)

    def _count(self, kind: type[Message], sent: int, size: int, arrived: int) -> None:
        late = arrived if self.link.latency_ticks and kind.service is Service.REAL_TIME else 0
        self.model.records.count(self.link.level, kind.__name__, sent, sent * size, sent - arrived, late)
