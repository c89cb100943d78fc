"""A convex quadratic programme that is built once from named blocks, and solved again with new bounds and slopes.

Clarabel starts afresh in each solve, from a scaling that is fixed by the structure. So a result depends on its own data
alone, and a resumed run repeats it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.planning import solver
from gridflock.engine.arrays import FloatArray, IntArray

Term = tuple[FloatArray | float, IntArray]  # a factor, and the variable that it multiplies in each row
_MARGIN = 1e-7  # of the scale: what a widened limit gets on top


class Limit(NamedTuple):
    """What a block of rows stands for, and the cost of breaking it if something must be broken. At 0 it never is."""

    label: str = ""
    weight: float = 0.0
    tolerance: float = 0.0  # by how much it may be broken without a word


FIRM = Limit()


class Breach(NamedTuple):
    """A limit that no solution keeps."""

    limit: Limit
    row: int
    position: int  # in its block
    excess: float  # above the upper bound, or if negative below the lower


class Programme:
    """Minimise slope @ x + the sum of the squares, with each row from `lowest` to `highest`.

    Blocks are arrays of indices. Every variable has a row of its own, for its bounds. Between solves `slope`, `lowest`,
    `highest` and `targets` may change, but a bound stays finite or infinite, and an equality stays one.
    """

    def __init__(self, scale: float) -> None:
        self._scale, self._size = scale, 0
        self._entries: list[list[tuple[FloatArray, IntArray, IntArray]]] = [[], []]  # of the rows, and of the squares
        self._limits: list[tuple[int, Limit]] = []
        self._equal: list[bool] = []
        self._weights: list[float] = []
        self.slope, self.lowest, self.highest, self.targets = (np.zeros(0) for _ in range(4))
        self._solver: Any = None

    def variables(self, count: int, lowest: float, highest: float, limit: Limit = FIRM) -> tuple[IntArray, IntArray]:
        """Add variables. Returns them, and the rows of their bounds."""
        block, self._size = np.arange(self._size, self._size + count), self._size + count
        self.slope = np.append(self.slope, np.zeros(count))
        return block, self.rows(count, [(1.0, block)], lowest, highest, limit)

    def _enter(self, side: int, rows: IntArray, terms: Sequence[Term]) -> None:
        for factor, columns in terms:
            self._entries[side].append((np.zeros(len(columns)) + factor, rows[len(rows) - len(columns) :], columns))

    def rows(
        self, count: int, terms: Sequence[Term], lowest: float, highest: float, limit: Limit, *, equal: bool = False
    ) -> IntArray:
        """Add rows. A term with fewer variables than rows is missing from the first ones."""
        rows = np.arange(len(self.lowest), len(self.lowest) + count)
        self._limits.append((len(self.lowest), limit))
        self._equal += [equal] * count
        self.lowest, self.highest = np.append(self.lowest, [lowest] * count), np.append(self.highest, [highest] * count)
        self._enter(0, rows, terms)
        return rows

    def squares(self, weights: FloatArray, terms: Sequence[Term]) -> IntArray:
        """Add weight x (the terms - a target)² to the cost. Returns the places in `targets`."""
        rows = np.arange(len(self.targets), len(self.targets) + len(weights))
        self.targets = np.append(self.targets, np.zeros(len(weights)))
        self._weights += weights.tolist()
        self._enter(1, rows, terms)
        return rows

    def _matrix(self, side: int, height: int) -> Any:
        if not self._entries[side]:
            return sparse.csr_array((height, self._size))
        values, rows, columns = map(np.concatenate, zip(*self._entries[side], strict=True))
        return sparse.csr_array((values, (rows, columns)), (height, self._size))

    def _build(self) -> None:
        import clarabel

        self._rows, squared = self._matrix(0, len(self.lowest)), self._matrix(1, len(self.targets))
        self._pull = sparse.csr_array(squared.T * (2 * np.array(self._weights)))
        equal = np.array(self._equal)
        self._upper = np.append(np.flatnonzero(equal), np.flatnonzero(~equal & np.isfinite(self.highest)))
        self._lower = np.flatnonzero(~equal & np.isfinite(self.lowest))
        stacked = sparse.vstack([self._rows[self._upper], -self._rows[self._lower]], format="csc")
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.presolve_enable, settings.direct_solve_method = False, False, "qdldl"
        cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(stacked.shape[0] - int(equal.sum()))]
        curvature = sparse.triu(self._scale * self._pull @ squared, format="csc")
        neutral = np.full(self._size, 100.0), stacked, np.ones(stacked.shape[0])
        self._solver = clarabel.DefaultSolver(curvature, *neutral, cones, settings)

    def solve(self) -> FloatArray | None:
        """The best point; None if there is none, or it is not found."""
        import clarabel

        if self._solver is None:
            self._build()
        bounds = np.append(self.highest[self._upper], -self.lowest[self._lower]) / self._scale
        self._solver.update(q=(self.slope - self._pull @ self.targets).tolist(), b=bounds.tolist())
        solution = self._solver.solve()
        if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        return self._scale * np.array(solution.x)

    def widen(self) -> list[Breach]:
        """Move the limits by the least weighted sum that leaves a solution, and tell which were moved."""
        starts = [start for start, _ in self._limits]
        blocks = np.searchsorted(starts, np.arange(len(self.lowest)), "right") - 1
        weights = np.array([limit.weight for _, limit in self._limits])[blocks]
        soft = np.flatnonzero(weights)
        weights = weights[soft] * (1 + 1e-3 / (1 + soft - np.array(starts)[blocks[soft]]))  # as late as can be
        give = sparse.csr_array((np.ones(len(soft)), (soft, np.arange(len(soft)))), (len(self.lowest), len(soft)))
        lowest = np.append(np.full(self._size, -np.inf), np.zeros(2 * len(soft)))
        cost = np.concatenate([np.zeros(self._size), weights, weights])
        rows = sparse.hstack([self._rows, -give, give]), self.lowest / self._scale, self.highest / self._scale
        found = solver.solve(solver.Programme(cost, *rows, lowest, np.full(len(cost), np.inf)))
        if found is None:
            return []
        breaches = []
        for row, excess in zip(soft.tolist(), np.subtract(*found.x[self._size :].reshape(2, -1)).tolist(), strict=True):
            start, limit = self._limits[blocks[row]]
            if abs(excess) > 10 * _MARGIN + limit.tolerance / self._scale:
                breaches.append(Breach(limit, row, row - start, self._scale * excess))
            if self._equal[row]:
                self.lowest[row] = self.highest[row] = self.highest[row] + self._scale * excess
            elif excess:
                (self.highest if excess > 0 else self.lowest)[row] += self._scale * (excess + np.sign(excess) * _MARGIN)
        return breaches
