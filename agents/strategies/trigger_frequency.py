"""Primary reserve from on/off stores that are each given a trigger frequency (Biegel et al., 2013).

Before each delivery period the meters report their stores. The VPP picks the cheapest that can bear a trigger, so that
their steps follow the droop line, and declares the baseline that results. A chosen device is on while the frequency is
at or above its trigger; the others keep to their thermostats. docs/models/frequency-reserves.md has the equations.
"""

from collections.abc import Iterator
from datetime import timedelta
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from gridflock.agents.devices.on_off import OnOff
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.planning import comfort_map
from gridflock.agents.strategies.planning.comfort_map import SAMPLE_MS, SEQUENCES, ComfortMap, Droop
from gridflock.agents.strategies.planning.staircase import UNUSED, Allocation, Portfolio, Stairs
from gridflock.agents.strategies.planning.triggers import Triggers
from gridflock.agents.strategy import Capacity, CentralControl, Feedback, Fleet, LocalControl, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import Duration, Parameters, Period, Spread, format_duration, parameter, spread, to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import FCR, FCR_D, FCR_N, Demand, DroopTerms

_LARGEST_MILP = 2000  # devices
_LONGEST_LOCKOUT_MS = 20 * MINUTE_MS
_SAMPLE = 20_000  # bids and baselines of larger fleets are worked out on about this many devices
_SLICES, _DRAINS = 10, 4  # of the cost curve; and how many levels of a day's drain the largest volume is found for


class TriggerParameters(Parameters):
    method: Literal["heuristic", "milp"] = parameter("heuristic", "How devices are chosen; the MILP takes up to 2,000")
    every: Period | None = parameter(None, "How often they are chosen anew; left out, once a delivery period")
    check_every: Period = parameter("5min", "How often meters say whether they still serve, and the lost are replaced")
    reserve_share: float = parameter(0.7, "Reserve on offer over the largest volume", low=0, high=1)
    fee_eur_h: Spread = spread((0, 0.05), "What an owner gets for a trigger (pi)", unit="EUR/h", low=0, high=1000)
    flat_rate_share: float = parameter(0.25, "Share of the owners who get no such fee", low=0, high=1)
    tolerance_hz: float = parameter(0.01, "How far the staircase may lie from the line", unit="Hz", low=0.0005, high=1)
    spacing_hz: float = parameter(0.002, "Distance between possible triggers (delta)", unit="Hz", low=0.0005, high=1)
    hysteresis_hz: float = parameter(0.0, "Distance between switching on and off", unit="Hz", low=0, high=1)
    confidence: float = parameter(0.99, "Share of the past that a device must have borne (alpha)", low=0.5, high=1)
    headroom: float = parameter(0.0, "Share of a store that is kept clear at each end", low=0, high=0.45)
    endurance: Duration = parameter("0s", "How long a chosen device must also bear full activation, up to `every`")
    record_mhz: list[float] = parameter([], "Deviation of frequency before the run, a value every 10 s", unit="mHz")
    learn_after: Period = parameter("24h", "How much frequency, given or measured, takes the assumed one's place")
    assumed_hz: float = parameter(0.0156, "Standard deviation of the assumed frequency", unit="Hz", low=0, high=1)
    assumed_time: Period = parameter("5min", "Its correlation time")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.spacing_hz > self.tolerance_hz:
            raise ValueError("spacing_hz must not be above tolerance_hz, or the staircase has no room in the band")
        if self.hysteresis_hz > self.tolerance_hz:
            raise ValueError("hysteresis_hz must not be above tolerance_hz, or devices switch far from the line")
        if (furthest_mhz := max(map(abs, self.record_mhz), default=0)) > 5000:
            raise ValueError(f"record_mhz holds {furthest_mhz:,.0f}; it takes deviations from the nominal frequency")
        if self.record_mhz and (length := len(self.record_mhz) * timedelta(milliseconds=SAMPLE_MS)) < self.learn_after:
            raise ValueError(f"record_mhz lasts only {format_duration(length)}; give more, or shorten learn_after")
        return self

    def every_ms(self, period_ms: int) -> int:
        """How long an allocation lasts."""
        return period_ms if self.every is None else to_ms(self.every)


class Offer(NamedTuple):
    """What the meters report before each allocation."""

    stores: Columns  # households, and then a `Portfolio`
    logs: Columns  # each block's first household, and the frequency since the last offer


class Orders(NamedTuple):
    """What the VPP tells them."""

    afresh: bool  # all earlier triggers lapse
    until_ms: int
    triggers: Columns  # households in rising order, and their triggers in Hz


def _unpack(stores: Columns) -> tuple[IntArray, Portfolio]:
    ids, *columns = stores
    if np.any(ids[1:] <= ids[:-1]):  # a market's gate may have asked in the same tick
        ids, first = np.unique(ids, return_index=True)
        columns = [column[first] for column in columns]
    return ids, Portfolio._make(column if column.dtype == bool else column.astype(float) for column in columns)


class _Local(LocalControl):
    device: OnOff
    report_bytes, offer_bytes = 1, 22

    def __init__(self, parameters: TriggerParameters, device: OnOff, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self._triggers = Triggers(device, parameters.hysteresis_hz)
        self._every_ms, self._check_ms = parameters.every_ms(calendar.period_ms), to_ms(parameters.check_every)
        ids, share = device.cohort.ids.astype(float), parameters.flat_rate_share
        paid = np.floor((ids + 1) * share) == np.floor(ids * share)
        self._fee_eur_h = (device.cohort.uniform("fee", parameters.fee_eur_h) * paid).astype(np.float32)
        self._served_h = np.zeros(len(ids), dtype=np.float32)
        self._lost = np.zeros(0, dtype=np.int64)
        self._log_hz: list[float] = []
        self._next_ms, self._until_ms, self._offered = calendar.clock.start_ms, 0, 0

    def _stores(self, ahead_ms: int) -> Columns:
        """The devices as they will be a little later."""
        device, cohort = self.device, self.device.cohort
        now = cohort.clock.moment(self._next_ms, cohort.step_ms)
        now = now._replace(local_ms=now.local_ms + ahead_ms)  # the habits are those of the coming hour
        capacity_kwh, rating_kw, drain_kw = (
            device.store_j() / 3.6e6,
            device.rating_w / 1000,
            device.holding_w(now) / 1000,
        )
        stored_kwh = device.charge() * capacity_kwh
        gained_kwh = (device.on * rating_kw - drain_kw) * (ahead_ms / HOUR_MS)
        stored_kwh = np.clip(stored_kwh + gained_kwh, np.minimum(stored_kwh, 0), np.maximum(stored_kwh, capacity_kwh))
        broken = ~device.free(now._replace(elapsed_ms=now.elapsed_ms + _LONGEST_LOCKOUT_MS + cohort.step_ms))
        stored_kwh[broken], drain_kw[broken] = capacity_kwh[broken], 0.0  # as a store that will draw nothing
        numbers = stored_kwh, capacity_kwh, rating_kw, drain_kw, self._fee_eur_h
        return Columns((cohort.ids, *(one.astype(np.float32) for one in numbers), device.on, device.free(now)))

    def describe(self) -> Columns:
        return self._stores(0)

    def offer(self, now: Moment, period: int) -> Offer | None:
        if now.elapsed_ms < 0 or (now.time_ms + now.step_ms - self.calendar.origin_ms) % self._every_ms:
            return None  # it is the balancing market that asks
        self._offered = len(self._log_hz)
        logs = Columns((self.device.cohort.ids[:1], np.array([self._log_hz], dtype=np.float32)))
        return Offer(self._stores(now.step_ms), logs)

    def _check(self) -> None:
        cohort = self.device.cohort
        if len(lost := self._triggers.check(cohort.clock.moment(self._next_ms, cohort.step_ms))):
            self._lost = np.append(self._lost, lost)
            self._served_h[lost] -= (self._until_ms - self._next_ms) / HOUR_MS
            self.panel.add("dropout_count", len(lost))

    def receive(self, now: Moment, content: Orders, heard: BoolArray) -> None:
        if content.afresh:
            self._check()
            self._triggers.clear()
            self._lost, self._log_hz, self._offered = self._lost[:0], self._log_hz[self._offered :], 0
        ids, (chosen, triggers_hz), self._until_ms = self.device.cohort.ids, content.triggers, content.until_ms
        ours = slice(np.searchsorted(chosen, ids[0]), np.searchsorted(chosen, ids[-1], "right"))
        if len(members := np.searchsorted(ids, chosen[ours])):
            self._triggers.add(members, triggers_hz[ours])
            self._served_h[members] += (self._until_ms - now.time_ms) / HOUR_MS

    def control(self, now: Moment, mains: Mains) -> None:
        _, step_ms, elapsed_ms, _ = now
        if samples := (elapsed_ms + step_ms - 1) // SAMPLE_MS - (elapsed_ms - 1) // SAMPLE_MS:
            self._log_hz += [mains.deviation_hz] * samples
        if now.begins(self._check_ms):
            self._check()
        self._triggers.step(now, mains, self.panel)
        self._next_ms = now.time_ms + step_ms

    def reports_at(self, now: Moment) -> bool:
        return now.begins(self._check_ms)

    def report(self, now: Moment, heard: BoolArray) -> Columns:
        return Columns((self.device.cohort.ids[self._lost[heard[self._lost]]],))

    def close(self, now: Moment, period: int) -> None:
        if self._next_ms == self.calendar.clock.end_ms:
            self._check()
        if self._served_h.any():
            self.panel.reward("reserve fees", self._served_h * self._fee_eur_h.astype(float))
            self._served_h[:] = 0


class _Standing:
    """The allocation in force."""

    def __init__(
        self, ids: IntArray, portfolio: Portfolio, allocation: Allocation, start_ms: int, until_ms: int
    ) -> None:
        self.ids, self.portfolio, self.start_ms, self.until_ms = ids, portfolio, start_ms, until_ms
        self.volume_kw, self.places = allocation.volume_kw, allocation.places
        self.spare = self.places == UNUSED
        self.warned = False

    def baseline_kw(self, slots: int) -> FloatArray:
        """By the minute: the devices that rest on, and what the thermostats of those without a trigger will do."""
        portfolio, spare = self.portfolio, np.flatnonzero(self.spare)
        edges_ms = np.arange(self.start_ms - self.start_ms % MINUTE_MS, self.until_ms + MINUTE_MS, MINUTE_MS)
        hours = np.maximum(edges_ms - self.start_ms, 0) / HOUR_MS
        sample = portfolio.part(spare[:: len(spare) // _SAMPLE + 1])
        swing_kw = np.diff(sample.drawn_kwh(hours[:, None]).sum(axis=1)) / np.diff(hours) - sample.drain_kw.sum()
        steady_kw = portfolio.rating_kw[~self.spare & (self.places < slots)].sum() + portfolio.drain_kw[spare].sum()
        return steady_kw + swing_kw * len(spare) / max(len(sample.on), 1)


class _Central(CentralControl):
    def __init__(self, parameters: TriggerParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._every_ms = parameters.every_ms(calendar.period_ms)
        self._past_hz = np.array(parameters.record_mhz, dtype=np.float32) / 1000
        self._enough: int | None = None  # samples from which a map is learnt; known once there is a desk
        self._learnt: ComfortMap | None = None
        self._unlearnt = 0  # samples since then
        self._at_start: Columns | None = None
        self._standing: _Standing | None = None
        self._asked_ms: int | None = None
        self._steered = False  # until then, the meters' forecast is the better baseline
        self._bid: tuple[list[float], Capacity] | None = None

    def _droop(self) -> Droop:
        terms, parameters = self.desk.terms, self.parameters
        assert isinstance(terms, DroopTerms)
        return Droop(terms.deadband_hz, terms.full_hz, parameters.tolerance_hz, parameters.spacing_hz, terms.symmetric)

    def _take_history(self) -> int:
        """A history is learnt at once, whatever `learn_after` says. The fleet's own record takes its place."""
        history_hz, least = self.desk.outlook.past_deviation_hz(), 2 * self._every_ms // SAMPLE_MS
        if history_hz is not None and not len(self._past_hz):
            if len(history_hz) >= least:
                self._past_hz = history_hz[-SEQUENCES * self._every_ms // SAMPLE_MS :].astype(np.float32)
                return least
            self.desk.warn("cannot learn from inputs.frequency_history, which is shorter than two allocations")
        return to_ms(self.parameters.learn_after) // SAMPLE_MS

    def _comfort(self) -> ComfortMap:
        """Learnt again whenever a tenth of the past, or a day of it, is new."""
        self._enough = self._enough or self._take_history()
        parameters, samples, past_hz = self.parameters, self._every_ms // SAMPLE_MS, self._past_hz
        if len(past_hz) < self._enough:
            process = parameters.assumed_hz, parameters.assumed_time.total_seconds()
            return comfort_map.assumed(self._droop(), parameters.confidence, samples, *process)
        if self._learnt is None or self._unlearnt >= min(len(past_hz) / 10, 24 * HOUR_MS / SAMPLE_MS):
            sequences_hz = comfort_map.cut_sequences(past_hz[-SEQUENCES * samples :], samples)
            self._learnt, self._unlearnt = comfort_map.learn(sequences_hz, self._droop(), parameters.confidence), 0
            self.desk.record("learnt_map_count", 1)
        return self._learnt

    def _stairs(self, portfolio: Portfolio, left_ms: int) -> Stairs:
        own = self.parameters
        needs = left_ms / self._every_ms, own.headroom, min(to_ms(own.endurance), left_ms) / HOUR_MS
        return Stairs(portfolio, self._comfort(), self._droop(), *needs)

    def _cheapest(self, stairs: Stairs, volume_kw: float) -> Allocation | None:
        if self.parameters.method == "heuristic":
            return stairs.greedy(volume_kw)
        if (found := stairs.optimal(volume_kw)) is None and (found := stairs.greedy(volume_kw)) is not None:
            self.desk.record("failed_solve_count", 1)
        return found

    def _largest(self, stairs: Stairs, most_kw: float = np.inf) -> Allocation:
        found = stairs.largest_optimal(most_kw) if self.parameters.method == "milp" else None
        return found or stairs.largest_greedy(most_kw)

    def _costs_eur_mw_h(self, stairs: Stairs, volume_kw: float) -> FloatArray | None:
        """What each slice of a volume adds. Small volumes may have no staircase, as one device is too high a step."""
        volumes_kw = np.linspace(0, volume_kw, _SLICES + 1)
        found = [one for one in (self._cheapest(stairs, kw) for kw in volumes_kw.tolist()) if one]
        if not volume_kw or len(found) < 2:
            return None
        known_kw, costs_eur_h = np.array([one[:2] for one in found]).T
        added = np.diff(np.interp(np.minimum(volumes_kw, known_kw[-1]), known_kw, costs_eur_h))
        added[volumes_kw[1:] > known_kw[-1]] = added.max()
        return np.sort(np.maximum(added, 0)) * 1000 * _SLICES / volume_kw

    def capacity(self, baseline_kw: FloatArray, description: Columns) -> Capacity:
        """The stores are taken to be as full in each period as they are now, with drains that follow the forecast."""
        if self._standing is None:
            self._at_start = description
        whole = _unpack(description)[1]
        portfolio = whole.part(slice(None, None, self.size // _SAMPLE + 1 | 1))
        drains = np.round(baseline_kw.mean(axis=1) / max(whole.drain_kw.sum(), 1e-9), 3)
        if self._bid is not None and self._bid[0] == [self.desk.outlook.now_ms, *drains.tolist()]:
            return self._bid[1]
        levels = np.unique(np.quantile(drains, np.linspace(0, 1, _DRAINS)))
        stairs = [
            self._stairs(portfolio._replace(drain_kw=level * portfolio.drain_kw), self._every_ms) for level in levels
        ]
        volumes_kw, middle = [self._largest(one).volume_kw for one in stairs], len(levels) // 2
        limit_kw = np.interp(drains, levels, volumes_kw) * self.size / len(portfolio.on)
        # Hour after hour, no more can rest on than the fleet drains, and no more off than it leaves idle.
        limit_kw, share = np.minimum(limit_kw, baseline_kw.mean(axis=1)), self.parameters.reserve_share
        if self._droop().symmetric:
            limit_kw = np.clip(whole.rating_kw.sum() - baseline_kw.mean(axis=1), 0, limit_kw)
        if not limit_kw.any():
            every = format_duration(timedelta(milliseconds=self._every_ms))
            self.desk.warn(f"has too few devices that can stay on, and off, for {every}; a shorter `every` may help")
        self.desk.record("largest_reserve_kw", limit_kw.mean())
        typical_kw = min(volumes_kw[middle], limit_kw.max() * len(portfolio.on) / self.size)
        bid = Capacity(share * limit_kw, limit_kw, self._costs_eur_mw_h(stairs[middle], share * typical_kw))
        self._bid = [self.desk.outlook.now_ms, *drains.tolist()], bid
        return bid

    def _order(self, afresh: bool, ids: IntArray, allocation: Allocation, start_ms: int, until_ms: int) -> None:
        chosen, until_ms = allocation.places != UNUSED, min(until_ms, self.calendar.clock.end_ms)
        triggers_hz = self._droop().triggers_hz.ravel()[allocation.places[chosen]]
        self.desk.instruct(Orders(afresh, until_ms, Columns((ids[chosen], triggers_hz))))
        self.desk.record("allocated_count" if afresh else "replacement_count", len(triggers_hz))
        self.desk.record("allocated_fees_eur", allocation.cost_eur_h * (until_ms - start_ms) / HOUR_MS)

    def _allocate(self, start_ms: int, stores: Columns) -> None:
        calendar, desk, (ids, portfolio) = self.calendar, self.desk, _unpack(stores)
        period, until_ms = calendar.period_at(start_ms), start_ms + self._every_ms
        until_ms -= (until_ms - calendar.origin_ms) % self._every_ms
        sold_kw, stairs = float(desk.commitment.reserve[period]), self._stairs(portfolio, until_ms - start_ms)
        allocation = self._cheapest(stairs, sold_kw) or self._largest(stairs, sold_kw)
        if allocation.volume_kw < 0.995 * sold_kw:
            desk.warn(
                f"finds no staircase of triggers for its reserve of {sold_kw:,.0f} kW, and holds "
                f"{allocation.volume_kw:,.0f} kW"
            )
        desk.record("allocated_kw", allocation.volume_kw)
        self._standing = standing = _Standing(ids, portfolio, allocation, start_ms, until_ms)
        self._order(True, ids, allocation, start_ms, until_ms)
        self._steered |= allocation.volume_kw > 0
        if self._steered:
            self._declare(period, standing)

    def _declare(self, period: int, standing: _Standing) -> None:
        calendar, desk, start_ms = self.calendar, self.desk, standing.start_ms
        # `desk.declare` takes one value a period, and the devices without a trigger swing within it.
        minutes, first = calendar.period_minutes, (start_ms - calendar.start_ms(period)) // MINUTE_MS
        baseline_kw, coming_kw = (
            desk.commitment.baseline[period * minutes :][:minutes].copy(),
            standing.baseline_kw(len(self._droop().line)),
        )
        baseline_kw[first : first + len(coming_kw)] = coming_kw
        desk.enter(period, baseline_kw)
        desk.fix_baseline(period, 1)

    def _replace(self, now: Moment, standing: _Standing, lost_ids: IntArray) -> None:
        """Fill the gaps from the cheapest devices without a trigger, as their thermostats should have left them."""
        lost, places = np.searchsorted(standing.ids, lost_ids), standing.places
        if not len(lost := lost[places[lost] != UNUSED]):
            return
        places[lost], whole, slots = UNUSED, standing.portfolio, len(self._droop().line)
        spare = np.flatnonzero(standing.spare)
        spare = spare[:: len(spare) // (_SAMPLE + 20 * len(lost)) + 1]
        portfolio, hours = whole.part(spare), (now.time_ms - standing.start_ms) / HOUR_MS
        stored_kwh = portfolio.stored_kwh + portfolio.drawn_kwh(hours) - portfolio.drain_kw * hours
        stairs = self._stairs(portfolio._replace(stored_kwh=stored_kwh), standing.until_ms - now.time_ms)
        standing_kw = np.bincount(places + 1, whole.rating_kw, 2 * slots + 1)[1:].astype(float).reshape(2, slots)
        added, mended = stairs.mend(standing.volume_kw, standing_kw)
        places[spare], standing.spare[spare] = added.places, added.places == UNUSED
        if np.any(added.places != UNUSED):
            self._order(False, standing.ids[spare], added, now.time_ms, standing.until_ms)
        if not mended and not standing.warned:
            standing.warned = True
            self.desk.warn("has lost devices that it cannot replace, and holds less than its reserve for a while")

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> None:
        if self._at_start is not None:
            self._allocate(now.time_ms, self._at_start)
            self._at_start = None
        standing, next_ms = self._standing, now.time_ms + now.step_ms
        assert standing is not None
        if feedback is not None and feedback.measured_ms > standing.start_ms and len(feedback.content[0]):
            self._replace(now, standing, feedback.content[0])
        if next_ms == standing.until_ms < self.calendar.clock.end_ms:
            self._asked_ms = next_ms
            self.desk.ask_offers(self.calendar.period_at(next_ms))

    def bids(self, period: int, offer: Offer) -> None:
        if self._asked_ms is not None:
            log_hz = offer.logs[1][np.argmin(offer.logs[0])]
            longest = max(SEQUENCES * self._every_ms, to_ms(self.parameters.learn_after)) // SAMPLE_MS
            self._past_hz, self._unlearnt = np.append(self._past_hz, log_hz)[-longest:], self._unlearnt + len(log_hz)
            self._allocate(self._asked_ms, offer.stores)
            self._asked_ms = None


@register
class TriggerFrequency(Strategy):
    """Chosen devices are each on above a trigger frequency, so that together they follow a droop line."""

    name = "trigger-frequency"
    suits = (OnOff,)
    products = (FCR, FCR_N, FCR_D)
    Parameters = TriggerParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterator[str]:
        parameters = fleet.strategy_parameters
        assert isinstance(parameters, TriggerParameters)
        every_ms = parameters.every_ms(period_ms)
        if every_ms % MINUTE_MS or every_ms % step_ms or period_ms % every_ms:
            yield f"{cls.name}.every must be whole minutes and whole steps, and divide the delivery period"
        if to_ms(parameters.learn_after) < 2 * every_ms:
            yield f"{cls.name}.learn_after must be at least twice as long as an allocation lasts"
        if parameters.method == "milp" and fleet.size > _LARGEST_MILP:
            yield f'the MILP takes up to {_LARGEST_MILP:,} devices, not {fleet.size:,}; set method = "heuristic"'
