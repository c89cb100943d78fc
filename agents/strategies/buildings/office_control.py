"""Levels 2 and 3 in each office: its predictive control, and following the signal (Vrettos, 2016, sections 9.5-9.6)."""

import math
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.office import Office
from gridflock.agents.protocol import Mains
from gridflock.agents.strategies.buildings.activations import Admitted, Adversary, Spent
from gridflock.agents.strategies.buildings.handover import SLIGHT
from gridflock.agents.strategies.buildings.hierarchy_terms import HierarchyParameters, hours_of
from gridflock.agents.strategies.buildings.prospects import Horizon, Prospect, prospects
from gridflock.agents.strategies.buildings.reserve_programme import Programme
from gridflock.agents.strategy import LocalControl
from gridflock.engine.arrays import BoolArray, FloatArray
from gridflock.engine.clock import HOUR_MS, MINUTE_MS, Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar

# The source gives no gains. These are stable for dead times and lags of up to 3 s each; longer ones lower them.
_PROPORTIONAL, _INTEGRAL_PER_S, _TUNED_FOR_S = 0.3, 0.1, 7.0
_LONGEST_TRACKED_MS = 5000  # within longer steps, the loop would have settled
_WINDUP = 0.03  # of the rating: a larger error is a ramp limit or a start, which no correction helps


class Shares(NamedTuple):
    """Each office's reserves from an hour on, as shares of its rating."""

    hour: int
    rows: Columns  # the households, and for each up and down by the hour


class Baseline(NamedTuple):
    """What a block of offices will draw while the signal is zero."""

    by_minute_kw: FloatArray  # in the running hour
    by_hour_kw: FloatArray  # after it


class OfficeControl(LocalControl):
    """Loads and reserves are shares of each rating. A `level` has rows for the load, and the reserves up and down."""

    parameters: HierarchyParameters
    device: Office
    offer_bytes = 4 * (60 + 48)

    def __init__(self, parameters: HierarchyParameters, device: Office, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        size = len(device.cohort)
        self._admitted, self._day = Admitted(), -1  # the last day that has been described
        self._description: Columns | None = None
        self._reserves = np.zeros((2, size, hours_of(calendar, calendar.days - 1).stop))
        self._handover, self._window_ms = parameters.handover(device.parameters), to_ms(parameters.window)
        self._planned_ms: int | None = None
        self._from, self._to = np.zeros((2, 3, size))
        self._from[0] = self._to[0] = self._reference = device.plants.means[0].copy()
        self._baseline = Baseline(np.full(60, np.nan), np.zeros(0))
        self._signal, self._integral, self._signal_h, self._heard_h = np.zeros((4, size))
        loop_s = device.parameters.power_delay_s[1] + device.parameters.power_lag_s[1] + device.cohort.step_ms / 1000
        self._gain = min(_TUNED_FOR_S / loop_s, 1.0)
        self._tracks = parameters.tracking and device.cohort.step_ms <= _LONGEST_TRACKED_MS

    def _level(self, time_ms: int, step_ms: int) -> FloatArray:
        if self._planned_ms is None:
            return self._to
        lowest = self.device.plants.lowest
        return self._handover.level(self._from, self._to, lowest, time_ms - self._planned_ms, step_ms)

    def _look_ahead(self, now_ms: int) -> tuple[Horizon, Prospect]:
        horizon = Horizon.through(self.calendar, self.device.parameters, now_ms, self._day)
        late_s = (self._handover.start_ms + self._handover.ramp_ms / 2) / 1000
        return horizon, prospects(self.device, self.calendar, horizon, self._level(now_ms, 1).T, late_s)

    def plan(self, now: Moment, day: int) -> None:
        """Each day is scheduled once, when it is first asked about."""
        self._description = None
        if day > self._day:
            self._day = day
            _, offices = self._look_ahead(max(now.time_ms, self.calendar.clock.start_ms))
            self._description = Columns((self.device.cohort.ids, *offices))

    def describe(self) -> Columns | None:
        description, self._description = self._description, None
        return description

    def receive(self, now: Moment, content: Any, heard: BoolArray) -> None:
        if isinstance(content, Admitted):
            self._admitted = content
        elif isinstance(content, Shares):
            ids, reserves = content.rows
            ours = reserves[np.searchsorted(ids, self.device.cohort.ids)].transpose(1, 0, 2)
            self._reserves[:, :, content.hour : content.hour + ours.shape[2]] = ours
        else:
            self._signal[heard] = content

    def offer(self, now: Moment, period: int) -> Baseline | None:
        """Not balancing power, but the new baseline."""
        if now.elapsed_ms < 0 or period != self.calendar.running(now.time_ms):
            return None
        return self._baseline if self._replan(now) else None

    def _replan(self, now: Moment) -> bool:
        """Plan if that is due, and tell whether it is."""
        due = self.parameters.plans_at(now, self.calendar)
        if due and self._planned_ms != now.time_ms:
            if (now.time_ms - self.calendar.origin_ms) % self._window_ms == 0:
                self._signal_h[:] = self._heard_h[:] = 0
            horizon, offices = self._look_ahead(now.time_ms)
            held = np.zeros((2, len(self._signal), len(horizon.hours)))
            coming = self._reserves[:, :, horizon.hours.start : horizon.hours.stop]
            held[:, :, : coming.shape[2]] = coming
            self._from = np.array(offices.present.T, dtype=np.float64)
            if self._planned_ms is None:
                self._from[1:] = offices.present.T[1:] = held[:, :, 0]
            load = self._cheapest(horizon, offices, held)
            self._to, self._planned_ms = np.array([load[:, 0], *held[:, :, 0]]), now.time_ms
            self._declare(horizon, load)
        return due

    def _cheapest(self, horizon: Horizon, offices: Prospect, held: FloatArray) -> FloatArray:
        """If the solver fails, an office keeps its load, as far as its reserve lets it."""
        price = horizon.hourly(self.panel.prices(*horizon.periods(self.calendar)).buy_eur_mwh)
        adversary, rules = Adversary(self._admitted, horizon), self.parameters.rules(self.device.parameters)
        load = np.clip(offices.present[:, :1], held[0] + offices.lowest[:, None] * held.any(axis=0), 1 - held[1])
        whole = slice(0, math.ceil(max(rules.run_h, rules.rest_h, 1)))
        for number, spent in enumerate(map(Spent, self._signal_h, self._heard_h)):
            own = held[:, number : number + 1]
            programme = Programme([offices.row(number)], horizon, adversary, price, own, rules, spent=spent)
            if (schedule := programme.solve(whole)) is None:
                self.panel.add("failed_solve_count", 1)
            else:
                load[number] = schedule.load[0]
                self.panel.add("infeasible_plan_count", schedule.breach_k[0] > self.device.parameters.comfort_margin_k)
        return load

    def _declare(self, horizon: Horizon, load: FloatArray) -> None:
        rating_kw, into_ms = self.device.rating_w / 1000, horizon.now_ms % HOUR_MS
        by_hour_kw, since_ms = (load * rating_kw[:, None]).sum(axis=0), np.arange(0, HOUR_MS, MINUTE_MS) - into_ms
        moving = np.clip(since_ms, 0, math.ceil(self._handover.whole_ms)) + self.calendar.origin_ms + horizon.now_ms
        times_ms, which = np.unique(moving, return_inverse=True)
        new_kw = np.array([(self._level(ms, MINUTE_MS)[0] * rating_kw).sum() for ms in times_ms.tolist()])[which]
        kept = (since_ms <= -MINUTE_MS) & ~np.isnan(self._baseline.by_minute_kw)
        by_minute_kw = np.where(kept, self._baseline.by_minute_kw, new_kw)
        self._baseline = Baseline(by_minute_kw, by_hour_kw[1:])

    def control(self, now: Moment, mains: Mains) -> None:
        self._replan(now)
        device, signal, (load, up, down) = self.device, self._signal, self._level(now.time_ms, now.step_ms)
        order = reference = load - signal * np.where(signal > 0, up, down)
        heard_h = (self._to[1] > 0) * (now.step_ms / HOUR_MS)
        self._signal_h += signal * heard_h
        self._heard_h += heard_h
        if self._tracks:
            error, lowest = self._reference - device.power_w / device.rating_w, device.plants.lowest
            steered = (reference > 0) & (reference >= lowest)
            added = self._gain * _INTEGRAL_PER_S * now.step_s * error
            self._integral = np.clip(self._integral + added, -_WINDUP, _WINDUP) * (steered & (abs(error) < _WINDUP))
            corrected = reference + self._gain * _PROPORTIONAL * error + self._integral
            order, self._reference = np.where(steered, np.maximum(corrected, lowest + 1e-9), reference), reference
        if self._handover.start_ms and now.step_ms <= MINUTE_MS:  # below its minimum load, it starts or stops
            order = np.where(load < device.plants.lowest - SLIGHT, device.plants.lowest * (self._to[0] > 0), order)
        device.order_w[:] = order * device.rating_w
