"""Convex quadratic programmes, by Clarabel. Work is limited by iterations and never by time, so that results repeat."""

from typing import Any

import numpy as np

from gridflock.engine.arrays import FloatArray

_ITERATIONS = 60
_TOLERANCE = 1e-2  # by which a limit may be broken; the solver's own is relative, and grows with the cost


def minimise(
    curvature: Any, slope: FloatArray, rows: Any, bounds: FloatArray, equalities: int = 0
) -> FloatArray | None:
    """The x that minimises x @ curvature @ x / 2 + slope @ x subject to rows @ x <= bounds; None if none is found.

    The first `equalities` rows hold exactly. Both matrices are in CSC form, and `curvature` is the upper triangle.
    The limits must leave some x.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.direct_solve_method = False, _ITERATIONS, "qdldl"  # on one thread
    settings.tol_infeas_rel = 0.0  # the test takes the large cost of a target out of reach for infeasibility
    cones = [clarabel.ZeroConeT(equalities)] * (equalities > 0) + [clarabel.NonnegativeConeT(len(bounds) - equalities)]
    for careful in (False, True):  # refining doubles the time, and only such a target needs it
        settings.iterative_refinement_enable = careful
        solution = clarabel.DefaultSolver(curvature, slope, rows, bounds, cones, settings).solve()
        x, almost = np.array(solution.x), careful and solution.status == clarabel.SolverStatus.AlmostSolved
        if (almost or solution.status == clarabel.SolverStatus.Solved) and np.all(rows @ x <= bounds + _TOLERANCE):
            return x
    return None
