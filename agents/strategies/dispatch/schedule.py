"""The receding-horizon schedule of a portfolio of power nodes (Koch, 2012, sections 6.3 and 6.4).

It minimises the nodes' costs and the objective's, subject to each node's balance and limits, the power balance at the
connection, and DC flows. Net import is a position that is already bought, plus what is bought and less what is sold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.agents.devices.power_node import Node
from gridflock.agents.strategies.dispatch.programme import FIRM, Breach, Limit, Programme, Term
from gridflock.agents.strategies.dispatch.settings import DispatchSettings
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import HOUR_MS
from gridflock.engine.parameters import to_ms

FLEET = "fleet"  # the kind of a node that stands for one
FINAL = 1.0  # the weight of an end charge, which is given up before any other limit
_LEVEL, _RAMP, _LINE, _BALANCE = 1e2, 1e3, 1e4, 1e5
_MARGIN_EUR_MWH_H = 10_000.0  # for a state of charge that leaves its margins, which no price should pay for
_FINAL_TOLERANCE = 0.01  # of the capacity: forecast errors in the last periods leave such misses
_NOTHING = 1e-6  # of the portfolio's scale


class Situation(NamedTuple):
    """What a plan starts from. Arrays have a row per node, a column per period, or both."""

    stored_mwh: FloatArray
    before_mw: FloatArray  # each node's power in the period before, and last the net import; NaN if there is none
    external_mw: FloatArray
    other_mw: FloatArray  # what the rest of the VPP draws
    position_mw: FloatArray
    buy_eur_mwh: FloatArray
    sell_eur_mwh: FloatArray
    peak_mw: float  # the month's highest net import so far, or -inf
    fleet_mw: FloatArray  # the least and the most that each of the last nodes, the fleets, may draw
    reference_mwh: FloatArray  # the day-ahead plan's
    line_mw: FloatArray  # the least and the most that the nodes may add to each flow
    bound: bool = False  # whether the last period's trade is final, so that the reference stands for the end charge


class Schedule(NamedTuple):
    """A row per node and a column per period."""

    power_mw: FloatArray  # drawn; negative if fed in
    stored_mwh: FloatArray  # at the period's end
    breaches: list[Breach]


def imbalance_prices(spot: FloatArray, up: FloatArray, down: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What being short costs and being long earns beyond the spot price, in Switzerland (equations 6.50 and 6.51)."""
    return 0.65 * up - 0.35 * spot, 0.35 * down - 0.65 * spot


class _Blocks:
    """One node's variables, rows and squares, by what they are."""

    def __init__(self) -> None:
        self.x: dict[str, IntArray] = {}
        self.rows: dict[str, IntArray] = {}
        self.power: list[Term] = []


class Scheduler:
    """Plans of one length. `shifts` has a row per limited flow: what a MW drawn by each node adds to it.

    If it is `updating`, it keeps near the day-ahead plan. Unless it is `continuing`, there is no period before.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        settings: DispatchSettings,
        count: int,
        hours: float,
        shifts: FloatArray,
        *,
        updating: bool,
        continuing: bool,
    ) -> None:
        self.nodes, self.settings, self.count, self.hours = nodes, settings, count, hours
        self.scale = max(max(node.feed_mw, node.draw_mw) for node in nodes) or 1.0
        self._programme = model = Programme(self.scale)
        self._ramping = np.append(float(continuing), np.ones(count - 1)) / hours
        self._updating, self._blocks = updating, [_Blocks() for _ in nodes]
        for node, blocks in zip(nodes, self._blocks, strict=True):
            self._add_power(node, blocks)
            if node.capacity_mwh:
                self._add_store(node, blocks)
        self._net, _ = model.variables(count, -math.inf, math.inf)
        self._bought, self._sold = (model.variables(count, 0.0, math.inf)[0] for _ in range(2))
        terms: list[Term] = [(1.0, self._net), (-1.0, self._bought), (1.0, self._sold)]
        self._position = model.rows(count, terms, 0.0, 0.0, FIRM, equal=True)
        terms = [(1.0, self._net), *((-sign, x) for blocks in self._blocks for sign, x in blocks.power)]
        self._balance = model.rows(count, terms, 0.0, 0.0, FIRM, equal=True)
        lowest, highest = settings.exchange_mw
        model.rows(count, terms[:1], lowest, highest, Limit("balance", _BALANCE), equal=lowest == highest)
        self._lines = []
        for k, row in enumerate(shifts):
            shares = zip(row, self._blocks, strict=True)
            terms = [(sign * share, x) for share, blocks in shares if share for sign, x in blocks.power]
            self._lines.append(model.rows(count, terms, 0.0, 0.0, Limit(f"line {k}", _LINE)))
        if settings.objective in ("peak-shaving", "capacity-firming"):  # the lowest export is the highest import
            peak, self._peak = model.variables(1, 0.0, math.inf)
            model.rows(count, [(1.0, self._net), (-1.0, peak.repeat(count))], -math.inf, 0.0, FIRM)
            model.slope[peak] = settings.peak_eur_mw
        elif settings.objective == "ramp-reduction":
            changes: list[Term] = [(1.0, self._net), (-1.0, self._net[:-1])]
            self._net_ramps = model.squares(settings.ramp_eur_h_mw2 * self._ramping, changes)
        self._standing = model.lowest.copy(), model.highest.copy()

    def _add_power(self, node: Node, blocks: _Blocks) -> None:
        model, count, x, rows = self._programme, self.count, blocks.x, blocks.rows
        if node.kind == "load":
            return
        lowest = node.least_mw + node.band_mw * (not (node.feed_mw and node.draw_mw))
        saved = node.waste_eur_mwh * (not node.capacity_mwh)  # without a store, what it does not move is wasted
        for name, sign, most_mw in (("fed", -1.0, node.feed_mw), ("drawn", 1.0, node.draw_mw)):
            if most_mw:
                x[name], rows[name] = model.variables(count, lowest, most_mw - node.band_mw)
                model.slope[x[name]] = self.hours * (node.cost_eur_mwh * (sign < 0) - saved)
                blocks.power.append((sign, x[name]))
        if node.is_plant and node.feed_mw:
            changes: list[Term] = [(1.0, x["fed"]), (-1.0, x["fed"][:-1])]
            if (reach_mw := node.ramp_mw_h * self.hours) < node.feed_mw:
                limit = Limit(f"the ramp limit of {node.name}", _RAMP)
                rows["ramp"] = model.rows(count, changes, -reach_mw, reach_mw, limit)
            if node.ramp_eur_h_mw2:
                rows["ramping"] = model.squares(node.ramp_eur_h_mw2 * self._ramping, changes)

    def _add_store(self, node: Node, blocks: _Blocks) -> None:
        """Levels are counted from the one at the start, which keeps a large reservoir's numbers small."""
        model, count, x, rows = self._programme, self.count, blocks.x, blocks.rows
        (kept, gain), hard = node.decay(self.hours), node.kind != FLEET
        bounds = (node.lowest_mwh, node.highest_mwh) if hard else (-math.inf, math.inf)
        level, rows["level"] = model.variables(count, *bounds, Limit(f"the range of charge of {node.name}", _LEVEL))
        x["level"] = level
        terms: list[Term] = [(1.0, level), (-kept, level[:-1])]
        terms += [(-gain * node.into_store(float(sign)), one) for sign, one in blocks.power]
        if node.peak_mw and hard:
            x["wasted"], rows["wasted"] = model.variables(count, 0.0, 0.0)
            model.slope[x["wasted"]] = self.hours * node.waste_eur_mwh
            terms.append((math.copysign(gain, node.peak_mw), x["wasted"]))
        rows["balance"] = model.rows(count, terms, 0.0, 0.0, FIRM, equal=True)
        if hard:
            limit = Limit(f"the end charge of {node.name}", FINAL, _FINAL_TOLERANCE * node.capacity_mwh)
            rows["final"] = model.rows(1, [(1.0, level[-1:])], node.final_mwh, math.inf, limit)
        if node.band_mw or not hard:  # calls and tracking errors can leave it outside these, so they are no hard limits
            band_mwh = node.band_mw * to_ms(self.settings.endurance) / HOUR_MS
            lowest = node.lowest_mwh - (node.into_store(-band_mwh) if node.feed_mw else -node.into_store(band_mwh))
            highest = node.highest_mwh - (node.into_store(band_mwh) if node.draw_mw else -node.into_store(-band_mwh))
            outside, _ = model.variables(count, 0.0, math.inf)
            model.slope[outside] = self.hours * _MARGIN_EUR_MWH_H
            rows["above"] = model.rows(count, [(1.0, level), (1.0, outside)], lowest, math.inf, FIRM)
            rows["below"] = model.rows(count, [(1.0, level), (-1.0, outside)], -math.inf, highest, FIRM)
            if not hard:
                model.lowest[rows["above"][-1]] = node.final_mwh
        for name, eur_h in (("comfort", node.comfort_eur_h), ("update", self.settings.update_eur_h * self._updating)):
            if eur_h:
                rows[name] = model.squares(np.full(count, eur_h * self.hours / node.capacity_mwh**2), [(1.0, level)])

    def _enter_node(self, i: int, situation: Situation) -> None:
        model, node, rows = self._programme, self.nodes[i], self._blocks[i].rows
        external_mw, fed_mw = situation.external_mw[i], -situation.before_mw[i]
        if node.capacity_mwh:
            (kept, gain), start_mwh = node.decay(self.hours), situation.stored_mwh[i]
            change_mwh = (1 - kept) * (node.rest_mwh - start_mwh) + gain * external_mw
            model.lowest[rows["balance"]] = model.highest[rows["balance"]] = change_mwh
            if situation.bound:
                model.lowest[rows["above" if node.kind == FLEET else "final"][-1]] = situation.reference_mwh[i, -1]
            for name in rows.keys() & {"level", "final", "above", "below"}:
                model.lowest[rows[name]] -= start_mwh
                model.highest[rows[name]] -= start_mwh
            for name, target_mwh in (("comfort", node.final_mwh), ("update", situation.reference_mwh[i])):
                if name in rows:
                    model.targets[rows[name]] = target_mwh - start_mwh
        if node.kind == FLEET:
            model.lowest[rows["drawn"]], model.highest[rows["drawn"]] = situation.fleet_mw[i - len(self.nodes)]
        elif node.peak_mw and rows:
            name = "wasted" if node.capacity_mwh else "fed" if node.feed_mw else "drawn"
            model.highest[rows[name]] = np.abs(external_mw)
        if "ramp" in rows:
            first = rows["ramp"][0]
            model.lowest[first] = 0.0 if math.isnan(fed_mw) else model.lowest[first] + fed_mw
            model.highest[first] = node.feed_mw if math.isnan(fed_mw) else model.highest[first] + fed_mw
        if "ramping" in rows:
            model.targets[rows["ramping"][0]] = np.nan_to_num(fed_mw)

    def _enter(self, situation: Situation) -> FloatArray:
        """Returns the power of the plain loads, about which there is nothing to decide."""
        model, objective = self._programme, self.settings.objective
        model.lowest[:], model.highest[:] = self._standing
        for i in range(len(self.nodes)):
            self._enter_node(i, situation)
        fixed_mw = -situation.external_mw * np.array([[node.kind == "load"] for node in self.nodes])
        model.lowest[self._position] = model.highest[self._position] = situation.position_mw
        model.lowest[self._balance] = model.highest[self._balance] = situation.other_mw + fixed_mw.sum(axis=0)
        model.slope[self._bought] = self.hours * situation.buy_eur_mwh
        model.slope[self._sold] = -self.hours * situation.sell_eur_mwh
        for rows, (lowest_mw, highest_mw) in zip(self._lines, situation.line_mw, strict=True):
            model.lowest[rows], model.highest[rows] = lowest_mw, highest_mw
        if objective in ("peak-shaving", "capacity-firming"):
            floor_mw = situation.other_mw.min() - sum(node.feed_mw for node in self.nodes)
            model.lowest[self._peak] = max(situation.peak_mw, 0.0 if objective == "peak-shaving" else floor_mw)
        elif objective == "ramp-reduction":
            model.targets[self._net_ramps[0]] = np.nan_to_num(situation.before_mw[-1])
        return fixed_mw

    def _forbid_both_ways(self, x: FloatArray) -> bool:
        """Where a store charges and discharges at once, which burns energy, leave it only its net direction."""
        found = False
        for node, blocks in zip(self.nodes, self._blocks, strict=True):
            if node.feed_mw and node.draw_mw:
                fed, drawn = x[blocks.x["fed"]], x[blocks.x["drawn"]]
                rows = np.where(drawn > fed, blocks.rows["fed"], blocks.rows["drawn"])
                both = (np.minimum(fed, drawn) > _NOTHING * self.scale) & (self._programme.highest[rows] > 0)
                self._programme.highest[rows[both]] = 0.0
                found |= bool(both.any())
        return found

    def plan(self, situation: Situation) -> Schedule | None:
        """The best schedule, or if there is none the best of those that break least. None if the solver fails."""
        model, power_mw, breaches = self._programme, self._enter(situation), []
        while True:
            if (x := model.solve()) is None:
                breaches += model.widen()
                if (x := model.solve()) is None:
                    return None
            if not self._forbid_both_ways(x):
                break
        stored_mwh = np.zeros_like(power_mw) + situation.stored_mwh[:, None]
        for i, blocks in enumerate(self._blocks):
            power_mw[i] += sum(sign * x[one] for sign, one in blocks.power)
            stored_mwh[i] += x[blocks.x["level"]] if "level" in blocks.x else 0.0
        power_mw[np.abs(power_mw) < _NOTHING * self.scale / 10] = 0.0
        return Schedule(power_mw, stored_mwh, breaches)
