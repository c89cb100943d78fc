"""Convex quadratic programmes, by Clarabel. Work is limited by iterations and never by time, so that results repeat."""

from typing import Any

import numpy as np

from gridflock.engine.arrays import FloatArray

_ITERATIONS = 60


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
    settings.iterative_refinement_enable = False  # it doubles the time
    cones = [clarabel.ZeroConeT(equalities)] * (equalities > 0) + [clarabel.NonnegativeConeT(len(bounds) - equalities)]
    solution = clarabel.DefaultSolver(curvature, slope, rows, bounds, cones, settings).solve()
    x = np.array(solution.x)
    found = solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
    return x if found and np.isfinite(x).all() else None
