"""The VPP's plans for its portfolio: one for each day-ahead order, and updates on a receding horizon.

A plan's power becomes the baseline of the units and of each dispatched fleet, which the aggregator buys or sells. Past
the intraday gate a baseline is final: a fleet keeps to it, and the units leave it only at the price of an imbalance.
"""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from gridflock.agents.desk import Desk
from gridflock.agents.devices.power_node import Node
from gridflock.agents.strategies.dispatch.fleet_battery import Battery, fleet_node
from gridflock.agents.strategies.dispatch.lines import Bundles
from gridflock.agents.strategies.dispatch.programme import Breach
from gridflock.agents.strategies.dispatch.schedule import FINAL, Scheduler, Situation, imbalance_prices
from gridflock.agents.strategies.dispatch.settings import Contract
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import DAY_MS, to_datetime
from gridflock.engine.errors import InputError
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar

_REGULATING = 1.2, 0.8  # the regulating prices that are expected, over the spot price, as in Koch's example
_MOST_MODELS = 6


def horizon_of(contract: Contract, period_ms: int) -> tuple[int, int]:
    """How many periods a plan covers, and how many lie between plans."""
    settings = contract.settings
    return to_ms(settings.horizon) // period_ms, to_ms(settings.every) // period_ms if settings.every else 1


def _battery(desk: Desk) -> Battery:
    return Battery(*map(round, desk.status))


class Planner:
    """Arrays have a row per node, the units and then the fleets, and a column per period of the run."""

    desk: Desk  # the units', from before the first plan

    rebuilt = ("_models", "_bundles")

    def __init__(self, contract: Contract, calendar: Calendar) -> None:
        self.contract, self.calendar = contract, calendar
        self.units = len(contract.nodes)
        self._fleets: list[Node] = []  # as their first status describes them
        size, periods = self.units + len(contract.settings.fleets), self.calendar.periods
        self.external_mw, self.power_mw = np.zeros((size, periods)), np.full((size, periods), np.nan)
        self.stored_mwh = np.zeros((size, periods + 1))  # at each period's start: as planned, or as reported
        self.stored_mwh[: self.units] = [[node.initial_mwh] for node in contract.nodes]
        self.net_mw = np.full(periods, np.nan)
        self._ordered_mw, self._ordered_mwh = np.full(periods, np.nan), np.zeros((size, periods))
        self._ordered_until = 0  # those two are the day-ahead plans' net import, and their levels at the periods' ends
        self._models: dict[tuple[int, bool, bool], Scheduler] = {}
        self._bundles: Bundles | None = None

    @property
    def _desks(self) -> list[Desk]:
        return [self.desk.outlook.desks[name] for name in self.contract.settings.fleets]

    def hear_fleets(self, period: int) -> None:
        """Take the fleets' states at the start of a period, and record how far they are from the plan."""
        charges, fresh = self.contract.settings.fleet_charge, not self._fleets
        for i, desk in enumerate(self._desks, self.units):
            battery = _battery(desk)
            if fresh:
                self._fleets.append(fleet_node(desk.fleet, battery, desk.mw_per_kw, charges))
            size_mwh, charge = self._fleets[i - self.units].capacity_mwh, battery.stored_j / max(battery.capacity_j, 1)
            if period > self.calendar.simulated_periods.start:
                planned = self.stored_mwh[i, period] / size_mwh
                desk.record("planned_charge_percent", 100 * planned)
                desk.record("charge_error_percent", 100 * abs(planned - charge))
            self.stored_mwh[i, period : None if fresh else period + 1] = charge * size_mwh

    def correct(self, period: int, units: IntArray, stored_mwh: FloatArray, until: int) -> None:
        """Take states that came too late for a period's plan, and move the planned ones with them up to the next."""
        planned_mwh, nodes = self.stored_mwh[units, period : until + 1], [self.contract.nodes[i] for i in units]
        lowest, highest = np.transpose([[(node.lowest_mwh, node.highest_mwh) for node in nodes]])
        moved_mwh = planned_mwh + stored_mwh[:, None] - planned_mwh[:, :1]
        self.stored_mwh[units, period : until + 1] = np.clip(moved_mwh, lowest, highest)

    def record_update(self, period: int) -> None:
        """How far the units' stores are from the day-ahead plan at the start of a period."""
        sizes_mwh = np.array([node.capacity_mwh for node in self.contract.nodes])
        if period > self.calendar.simulated_periods.start and len(stores := np.flatnonzero(sizes_mwh)):
            apart_mwh = self.stored_mwh[stores, period] - self._ordered_mwh[stores, period - 1]
            self.desk.record("update_percent", 100 * np.abs(apart_mwh).sum() / sizes_mwh.sum())

    def _repeated(self, first: int, count: int, known_until: int) -> IntArray:
        """Adjoining periods, with those from `known_until` on replaced by the same time of an earlier day."""
        periods, day = np.arange(first, first + count), DAY_MS // self.calendar.period_ms
        return np.maximum(periods + day * np.minimum((known_until - 1 - periods) // day, 0), 0)

    def _peak_mw(self, first: int) -> float:
        """The highest net import of the month so far: as metered, and since then as planned."""
        calendar, desks = self.calendar, self.desk.outlook.desks.values()
        local = to_datetime(calendar.start_ms(first)).astimezone(ZoneInfo(calendar.clock.timezone))
        month_ms = round(1000 * datetime(local.year, local.month, 1, tzinfo=local.tzinfo).timestamp())
        past = slice(max(calendar.period_at(month_ms), calendar.simulated_periods.start), first)
        metered_mw = np.sum([desk.metered_kw[past] * desk.mw_per_kw for desk in desks], axis=0)
        return float(np.fmax.reduce(np.where(np.isnan(metered_mw), self.net_mw[past], metered_mw), initial=-math.inf))

    def _fleet_mw(self, first: int, count: int, closed: int) -> FloatArray:
        """Enter the fleets' demand, and return how little and how much each may draw."""
        reach, periods = self.contract.settings.fleet_reach, slice(first, first + count)
        known, limits = self._repeated(first, count, self.desk.outlook.planned_until), []
        for i, (desk, node) in enumerate(zip(self._desks, self._fleets, strict=True), self.units):
            usual_mw = desk.forecast_kw(int(known.min()), int(np.ptp(known)) + 1)[known - known.min()] * desk.mw_per_kw
            self.external_mw[i, periods], band_mw = -usual_mw, desk.commitment.reserve[periods] * desk.mw_per_kw
            least_mw = np.minimum(np.maximum((1 - reach) * usual_mw, band_mw), usual_mw)
            most_mw = np.minimum(usual_mw + reach * (node.draw_mw - usual_mw), node.draw_mw - band_mw)
            most_mw = np.maximum(most_mw, usual_mw)
            if closed:
                least_mw[:closed] = most_mw[:closed] = desk.expected_kw(first, closed) * desk.mw_per_kw
            limits.append((least_mw, most_mw))
        return np.array(limits)

    def _bound(self, first: int, count: int, closed: int, updating: bool) -> BoolArray:
        """The periods in which leaving the position is an imbalance."""
        keeps = updating and (self.contract.settings.objective == "balancing" or not self.contract.intraday)
        return np.arange(count) < max(closed, keeps * (self._ordered_until - first))

    def _trade(self, first: int, closed: int, bound: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The position, and the prices of buying beyond it and of selling."""
        outlook, settings = self.desk.outlook, self.contract.settings
        spot, position_mw = (
            outlook.spot_eur_mwh(first, len(bound)),
            np.nan_to_num(self._ordered_mw[first:][: len(bound)]),
        )
        position_mw[:closed] = outlook.bought_kw[first : first + closed] * outlook.mw_per_kw
        short, long = imbalance_prices(np.abs(spot), *(share * np.abs(spot) for share in _REGULATING))
        half = settings.spread_eur_mwh / 2
        return position_mw, spot + np.maximum(short * bound, half), spot + np.minimum(long * bound, -half)

    def _situation(self, nodes: list[Node], first: int, count: int, closed: int, updating: bool) -> Situation:
        outlook, settings, periods = self.desk.outlook, self.contract.settings, slice(first, first + count)
        known = self._repeated(first, count, outlook.planned_until)
        others = [
            desk for desk in outlook.desks.values() if desk is not self.desk and desk.fleet not in settings.fleets
        ]
        others_kw = [desk.expected_kw(int(known.min()), int(np.ptp(known)) + 1)[known - known.min()] for desk in others]
        fleet_mw, bound = self._fleet_mw(first, count, closed), self._bound(first, count, closed, updating)
        line_mw: FloatArray = np.zeros((0, 2, count))
        if self._bundles is not None:
            fixed_mw = -self.external_mw[:, periods] * np.array([[node.kind == "load"] for node in nodes])
            line_mw = self._bundles.bounds_mw(first, sum(others_kw, np.zeros(count)) / 1000, fixed_mw)
        before_mw = np.append(self.power_mw[:, first - 1], self.net_mw[first - 1])
        return Situation(
            self.stored_mwh[:, first],
            before_mw if first > self.calendar.simulated_periods.start else before_mw * np.nan,
            self.external_mw[:, periods],
            sum((kw * desk.mw_per_kw for kw, desk in zip(others_kw, others, strict=True)), np.zeros(count)),
            *self._trade(first, closed, bound),
            self._peak_mw(first) if settings.objective in ("peak-shaving", "capacity-firming") else -math.inf,
            fleet_mw,
            self._ordered_mwh[:, self._repeated(first, count, self._ordered_until)],
            line_mw,
            bool(bound[-1]),
        )

    def _scheduler(self, nodes: list[Node], first: int, count: int, updating: bool) -> Scheduler:
        settings, lines = self.contract.settings, self.contract.lines
        if lines is not None and self._bundles is None:
            weights = [1 / (1000 * desk.mw_per_kw) for desk in self._desks]
            self._bundles = Bundles(lines, weights, np.array([node.band_mw for node in nodes]))
        updating &= bool(settings.update_eur_h)
        key = count, updating, (continuing := first > self.calendar.simulated_periods.start)
        if key not in self._models:
            if len(self._models) == _MOST_MODELS:
                self._models.clear()
            shifts = np.zeros((0, len(nodes))) if self._bundles is None else self._bundles.shifts
            hours = self.calendar.period_h
            self._models[key] = Scheduler(
                nodes, settings, count, hours, shifts, updating=updating, continuing=continuing
            )
        return self._models[key]

    def plan(self, first: int, count: int, closed: int = 0, ordering: int = 0) -> None:
        """Plan some periods, of which the first `closed` are past their gate, or the first `ordering` to be ordered."""
        nodes, count = [*self.contract.nodes, *self._fleets], min(count, self.calendar.simulated_periods.stop - first)
        closed, periods = min(closed, count), slice(first, first + count)
        scheduler = self._scheduler(nodes, first, count, not ordering)
        situation = self._situation(nodes, first, count, closed, not ordering)
        if (schedule := scheduler.plan(situation)) is None:  # the last plan stands; without one, units run themselves
            self.desk.record("failed_solve_count", 1)
            return
        if schedule.breaches:
            self._complain(schedule.breaches, first, count)
        self.power_mw[:, periods] = schedule.power_mw
        self.stored_mwh[:, first + 1 : first + count + 1] = schedule.stored_mwh
        self.net_mw[periods] = situation.other_mw + schedule.power_mw.sum(axis=0)
        if ordering := min(ordering, count):
            self._ordered_until = until = first + ordering
            self._ordered_mw[first:until] = self.net_mw[first:until]
            self._ordered_mwh[:, first:until] = schedule.stored_mwh[:, :ordering]
        powers_mw = [schedule.power_mw[: self.units].sum(axis=0), *schedule.power_mw[self.units :]]
        for desk, mw in zip([self.desk, *self._desks], powers_mw, strict=True):
            if len(open_mw := mw[closed : self.desk.outlook.planned_until - first]):
                desk.declare(first + closed, open_mw / desk.mw_per_kw)

    def _complain(self, breaches: list[Breach], first: int, count: int) -> None:
        """Name the first limit that must be broken. An end charge that is out of reach never ends the run."""
        hard = [breach for breach in breaches if breach.limit.weight > FINAL]
        limit, _, position, excess = min(hard or breaches, key=lambda breach: breach.position)
        what, size = limit.label, f"{abs(excess):,.4g}" if abs(excess) < 1000 else f"{abs(excess):,.0f}"
        by = f"is missed by {size} {'MWh' if ' charge of ' in what else 'MW'}"
        if what == "balance":
            key, side = ("import_mw", "missing") if excess > 0 else ("export_mw", "left over")
            most_mw = abs(self.contract.settings.exchange_mw[excess > 0])
            what, by = "the power balance", f"has {size} MW {side} at dispatch.{key} = {most_mw:g}"
        elif what.startswith("line ") and self._bundles is not None:
            what = f"the limit of {self._bundles.tightest(int(what.split()[1]), position, excess > 0)}"
        start = to_datetime(self.calendar.start_ms(first + (position if hard else count - 1)))
        text = f"{what} {by} in the period from {start:%Y-%m-%d %H:%M} UTC"
        if hard and self.contract.settings.infeasible == "stop":
            raise InputError(
                f'the portfolio is infeasible: {text}; change the units, or set dispatch.infeasible = "warn"'
            )
        self.desk.record("infeasible_plan_count", 1)
        self.desk.warn(f"has no feasible plan: {text}")
