"""The programme of a group of offices that hold reserve (Vrettos, 2016, eqs. 9.24, 9.40-9.42 and 9.44).

With loads h and reserves r as shares of each rating P, and the compressor's state d:

    minimise  sum(price P h) - worth sum(R) + penalty sum(s)      subject to
    d lowest <= h - r_up,     h + r_down <= d,     sum(P r) = R in each hour of a product's block,
    low - s <= room(h - w r) <= high + s   at the end of each cell, for every admitted signal w

The source turns the last line into a dual programme, or a row per sample. Here a row is added only for a signal that
breaks the present solution, until none does, so all four methods are one small programme. With all reserves given, it
is a building's own predictive control.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gridflock.agents.strategies.buildings.activations import Adversary, Spent
from gridflock.agents.strategies.buildings.prospects import CELLS_AN_HOUR, Horizon, Prospect
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray

Symmetry = Literal["building", "pool", "none", "up-only"]
TOLERANCE_K = 0.02  # by which a signal may break a solution without getting a row
_PENALTY = 300.0  # a kelvin for an hour, against an hour at full load and the highest price
_LEAST_PRICE = 1e-3  # of the highest: what holding reserve costs even when energy is free
_ROUNDS = 60
# Strong branching, restarts and the searches of neighbourhoods double the time, and find no better schedule.
_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off", "mip_rel_gap": 0.01, "mip_pscost_minreliable": 0}
_OPTIONS |= {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}
_OPTIONS |= {"mip_allow_restart": False}
_NONE = np.zeros(0, dtype=np.int64)


class Rules(NamedTuple):
    """What holds for all the offices of a fleet."""

    margin_k: float = 0.0  # by which plans keep inside the band
    run_h: float = 0.0  # the compressor's shortest run and rest
    rest_h: float = 0.0
    nodes: int = 20


class Sale(NamedTuple):
    """The hours whose reserve is open. Hours of one block have one total."""

    hours: slice
    block_of: IntArray  # numbered from 0
    shift_of: IntArray  # likewise; in the hours of one shift, each office has one share
    worth_eur_mw_h: float
    symmetry: Symmetry


class Schedule(NamedTuple):
    """A row per office, and a column per hour."""

    load: FloatArray
    reserves: FloatArray  # up, then down
    energy_eur: float
    breach_k: FloatArray  # how far the worst admitted signal takes each room outside its band


class _Columns(NamedTuple):
    load: IntArray
    slack: IntArray
    up: IntArray
    down: IntArray  # the same as `up`, if each building is symmetric
    running: IntArray  # empty without a minimum load


class Programme:
    """`held` are the reserves that are given, as in a `Schedule`. It is solved from where it last was."""

    def __init__(
        self,
        offices: Sequence[Prospect],
        horizon: Horizon,
        adversary: Adversary,
        price_eur_mwh: FloatArray,
        held: FloatArray,
        rules: Rules,
        sale: Sale | None = None,
        spent: Spent | None = None,
    ) -> None:
        import highspy

        self._highs: Any = highspy.Highs()
        for option, value in (_OPTIONS | {"mip_max_nodes": rules.nodes}).items():
            self._highs.setOptionValue(option, value)
        self.offices, self._adversary, self._rules, self._spent = offices, adversary, rules, spent or Spent()
        self._sale = sale = sale or Sale(slice(0, 0), _NONE, _NONE, 0.0, "building")
        self._held, self._hour_of, self._hour_h = held.copy(), horizon.hour_of, horizon.hour_h
        self._held[:, :, sale.hours] = 0
        self._eur_kw = price_eur_mwh * self._hour_h / 1000
        self._unit_kw = float(np.mean([office.rating_kw for office in offices]))
        self._unit_eur_mwh = max(float(abs(price_eur_mwh).max()), abs(sale.worth_eur_mw_h), 1.0)
        self._responses = [office.response_k() for office in offices]
        self._holdings = [office.holding(horizon) for office in offices]
        self._loads = [response @ holding for response, holding in zip(self._responses, self._holdings, strict=True)]
        self._shift_of = sale.shift_of if len(offices) > 1 else sale.block_of
        self._shifts = np.zeros((len(self._hour_h), self._shift_of.max(initial=-1) + 1))  # a row per hour
        self._shifts[np.arange(len(self._hour_h))[sale.hours], self._shift_of] = 1
        # Each one's reserves, and what is known for them.
        self._margins: list[tuple[FloatArray, FloatArray]] = [(np.zeros(0), np.zeros(0))] * len(offices)
        self._columns = [self._office(number, price_eur_mwh) for number in range(len(offices))]
        self._totals = self._product()
        self._x = np.zeros(0)
        whole_hours = (horizon.cells + 1) % CELLS_AN_HOUR == 0
        for number, office in enumerate(offices):
            width_k, guess = office.high_c - office.low_c, self._held[:, number].copy()
            ends = np.flatnonzero((width_k == width_k.min()) & whole_hours)
            guess[:, sale.hours] = 0.5
            self._guard(number, ends, self._worst(number, ends, guess), np.ones((2, len(ends)), dtype=bool))

    def _variables(self, cost: FloatArray, lowest: Any = 0.0, highest: Any = 1.0) -> IntArray:
        first, count, none = self._highs.getNumCol(), len(cost), np.zeros(0, dtype=np.int32)
        self._highs.addCols(count, cost, lowest + np.zeros(count), highest + np.zeros(count), 0, none, none, [])
        return np.arange(first, first + count, dtype=np.int32)

    def _rows(self, parts: Sequence[tuple[IntArray, FloatArray]], lowest: Any = -np.inf, highest: Any = np.inf) -> None:
        """Add rows, given as some columns and a matrix for each."""
        columns, matrix = np.concatenate([part[0] for part in parts]), np.hstack([part[1] for part in parts])
        if count := len(matrix):
            rows, places = np.nonzero(abs(matrix) > 1e-8)
            starts, zeros = np.searchsorted(rows, np.arange(count)), np.zeros(count)
            self._highs.addRows(
                count, lowest + zeros, highest + zeros, len(rows), starts, columns[places], matrix[rows, places]
            )

    def _office(self, number: int, price_eur_mwh: FloatArray) -> _Columns:
        office, sale, (up, down) = self.offices[number], self._sale, self._held[:, number]
        weight, one, opened = office.rating_kw / self._unit_kw * self._hour_h, np.eye(len(up)), self._shifts.shape[1]
        holds = up + down > 0
        least = np.minimum(up + office.lowest * holds, 1 - down)
        load = self._variables(weight * (price_eur_mwh / self._unit_eur_mwh + _LEAST_PRICE), least, 1 - down)
        slack = self._variables(np.full(len(up), _PENALTY), 0.0, np.inf)
        ups = self._variables(np.zeros(opened))
        downs = ups if sale.symmetry == "building" else self._variables(np.zeros(opened), 0, sale.symmetry != "up-only")
        offered = self._shifts
        if office.lowest > 0 or max(self._rules.run_h, self._rules.rest_h) > 1:
            running = self._compressor(office, holds)
            self._rows([(load, one), (ups, -offered), (running, -max(float(office.lowest), 0.01) * one)], lowest=0.0)
            self._rows([(load, one), (downs, offered), (running, -one)], highest=0.0)
        else:
            running = load[:0]
            self._rows([(load, one[sale.hours]), (ups, -offered[sale.hours])], lowest=0.0)
            self._rows([(load, one[sale.hours]), (downs, offered[sale.hours])], highest=1.0)
        return _Columns(load, slack, ups, downs, running)

    def _compressor(self, office: Prospect, holds: BoolArray) -> IntArray:
        """Its state in each hour, with its starts and stops. It runs wherever a reserve is given."""
        count = len(holds)
        locked = np.cumsum(self._hour_h) - self._hour_h / 2 < office.locked_s / 3600
        running = self._variables(
            np.zeros(count), holds | (locked & (office.on > 0)), holds | ~locked | (office.on > 0)
        )
        run_h, rest_h = (max(math.ceil(hours), 1) for hours in (self._rules.run_h, self._rules.rest_h))
        if max(run_h, rest_h) > 1:
            starts, stops, one = self._variables(np.zeros(count)), self._variables(np.zeros(count)), np.eye(count)
            was = office.on * one[0]
            self._rows([(running, one - np.eye(count, k=-1)), (starts, -one), (stops, one)], was, was)
            self._rows([(starts, np.tri(count) - np.tri(count, k=-run_h)), (running, -one)], highest=0.0)
            self._rows([(stops, np.tri(count) - np.tri(count, k=-rest_h)), (running, one)], highest=1.0)
        return running

    def _product(self) -> IntArray:
        """The totals of each block, which are closed for now: a row for up, and one for down if that differs."""
        sale, totals = self._sale, []
        member = (sale.block_of[:, None] == np.unique(sale.block_of)).astype(float)
        income = sale.worth_eur_mw_h / self._unit_eur_mwh * (self._hour_h[sale.hours] @ member)
        member = member[np.unique(self._shift_of, return_index=True)[1]]
        for side in ("up", "down") if sale.symmetry in ("pool", "none") else ("up",):
            if side == "up" or sale.symmetry == "none":
                totals.append(self._variables(-income / (1 + (sale.symmetry == "none")), 0.0, 0.0))
            shares = [
                (getattr(columns, side), office.rating_kw / self._unit_kw * np.eye(len(member)))
                for office, columns in zip(self.offices, self._columns, strict=True)
            ]
            self._rows([*shares, (totals[-1], -member)], 0.0, 0.0)
        return np.array(totals)

    def open(self, most_kw: FloatArray | float = math.inf) -> None:
        """Let it hold reserve in the hours of the sale, up to a total in each block: the mean of up and down."""
        sides, blocks = self._totals.shape
        self._bound(self._totals.ravel(), 0.0, np.inf)
        self._rows([(total, np.eye(blocks)) for total in self._totals], highest=sides * most_kw / self._unit_kw)

    def _bound(self, columns: IntArray, lowest: Any, highest: Any) -> None:
        zeros = np.zeros(len(columns))
        self._highs.changeColsBounds(len(columns), columns, lowest + zeros, highest + zeros)

    def _in_cells(self, number: int, reserves: FloatArray) -> FloatArray:
        return np.column_stack([self.offices[number].present[1:], reserves]) @ self._holdings[number].T

    def _worst(self, number: int, ends: IntArray, reserves: FloatArray) -> FloatArray:
        """What a unit of reserve in each cell adds at these ends: by warmest and coldest signal, and up and down."""
        response = self._responses[number][ends]
        up, down = self._in_cells(number, reserves)
        if not (up.any() or down.any()):
            return np.zeros((2, 2, *response.shape))
        signals = self._adversary.worst(response, ends, up, down, self._spent)
        return -response * np.stack([np.maximum(signals, 0), np.minimum(signals, 0)], axis=1)

    def _guard(self, number: int, ends: IntArray, effects_k: FloatArray, chosen: BoolArray) -> None:
        """Add the rows that keep the room in its band under some of these signals."""
        office, columns = self.offices[number], self._columns[number]
        given = np.column_stack([office.present[1:], self._held[:, number]])
        for sign, edge_c, effect_k, rows in zip((1, -1), (office.high_c, office.low_c), effects_k, chosen, strict=True):
            these = ends[rows]
            loads, (up, down) = self._loads[number][these], effect_k[:, rows] @ self._holdings[number]
            fixed_c = office.free_c[these] + loads[:, 0] * office.present[0] + up @ given[0] + down @ given[1]
            up, down = sign * up[:, 1:] @ self._shifts, sign * down[:, 1:] @ self._shifts
            parts = (
                [(columns.up, up + down)] if columns.up is columns.down else [(columns.up, up), (columns.down, down)]
            )
            slack = -np.eye(len(columns.slack))[self._hour_of[these]]
            room_k = sign * (edge_c[these] - fixed_c) - self._rules.margin_k
            self._rows([(columns.load, sign * loads[:, 1:]), (columns.slack, slack), *parts], highest=room_k)

    def _reserves(self, number: int) -> FloatArray:
        reserves, columns = self._held[:, number].copy(), self._columns[number]
        opened = self._x[np.array([columns.up, columns.down])][:, self._shift_of]
        reserves[:, self._sale.hours] = opened * (opened > 1e-6)
        return reserves

    def _margins_k(self, number: int, ends: IntArray, reserves: FloatArray) -> FloatArray:
        """How far the worst signals warm and cool the room at these ends."""
        known, margins_k = self._margins[number]
        if not np.array_equal(known, reserves):
            margins_k = np.full((2, len(self._hour_of)), np.nan)
            self._margins[number] = reserves, margins_k
        if len(new := ends[np.isnan(margins_k[0, ends])]):
            moved_k = np.einsum("sdec,dc->se", self._worst(number, new, reserves), self._in_cells(number, reserves))
            margins_k[:, new] = moved_k * [[1], [-1]]
        return margins_k[:, ends]

    def _attack(self, number: int) -> tuple[float, bool]:
        """The worst breach of the solution. Each hour's worst gets a row, if the solution has not allowed for it."""
        office, columns, reserves = self.offices[number], self._columns[number], self._reserves(number)
        room_c = office.free_c + self._loads[number] @ np.append(office.present[0], self._x[columns.load])
        beyond_k, in_cells = np.array([room_c - office.high_c, office.low_c - room_c]), self._in_cells(number, reserves)
        furthest_k = abs(self._responses[number]) @ in_cells.max(axis=0)
        if not len(ends := np.flatnonzero(beyond_k.max(axis=0) + furthest_k + self._rules.margin_k > 0)):
            return 0.0, False
        beyond_k = beyond_k[:, ends] + self._margins_k(number, ends, reserves)
        hours = self._hour_of[ends]
        excess_k = beyond_k + self._rules.margin_k - self._x[columns.slack][hours]
        begins = np.diff(hours, prepend=-1) > 0
        peaks_k = np.maximum.reduceat(excess_k, np.flatnonzero(begins), axis=1)[:, np.cumsum(begins) - 1]
        chosen = (excess_k > TOLERANCE_K) & (excess_k == peaks_k)
        if broken := bool((some := chosen.any(axis=0)).any()):
            self._guard(number, ends[some], self._worst(number, ends[some], reserves), chosen[:, some])
        return max(float(beyond_k.max()), 0.0), broken

    def _run(self) -> bool:
        import highspy

        self._highs.run()
        if found := self._highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self._x = np.array(self._highs.getSolution().col_value)
        return bool(found)

    def _settle(self) -> Schedule | None:
        for _ in range(_ROUNDS):
            if not self._run():
                return None
            breaches_k, broken = zip(*map(self._attack, range(len(self.offices))), strict=True)
            if not any(broken):
                break
        load = np.clip([self._x[columns.load] for columns in self._columns], 0, 1)
        reserves = np.stack([self._reserves(number) for number in range(len(load))], axis=1)
        energy_eur = sum(one.rating_kw * (self._eur_kw @ own) for one, own in zip(self.offices, load, strict=True))
        return Schedule(load * (load > 1e-6), reserves, float(energy_eur), np.array(breaches_k))

    def solve(self, whole: slice = slice(0, 0)) -> Schedule | None:
        """None if the solver fails. In the hours `whole`, each compressor runs or rests, and is then kept to that."""
        schedule = self._settle()
        binary = np.concatenate([columns.running[whole] for columns in self._columns])
        if schedule is None or not len(binary) or np.allclose(self._x[binary], np.round(self._x[binary]), atol=1e-6):
            return schedule
        self._highs.changeColsIntegrality(len(binary), binary, np.ones(len(binary), dtype=np.uint8))
        if not self._run():
            return None
        self._highs.changeColsIntegrality(len(binary), binary, np.zeros(len(binary), dtype=np.uint8))
        self._bound(binary, *[np.round(self._x[binary])] * 2)
        return self._settle()
