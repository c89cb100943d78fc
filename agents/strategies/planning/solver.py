"""Linear and mixed-integer programmes, by HiGHS. Work is limited by nodes and never by time, so that results repeat."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.engine.arrays import BoolArray, FloatArray


class Programme(NamedTuple):
    """Minimise cost @ x subject to lowest_rows <= matrix @ x <= highest_rows and lowest <= x <= highest."""

    cost: FloatArray
    matrix: Any  # dense or sparse
    lowest_rows: FloatArray
    highest_rows: FloatArray
    lowest: FloatArray
    highest: FloatArray
    whole: BoolArray | None = None  # which variables are integers


class Solution(NamedTuple):
    """The best point found."""

    x: FloatArray
    cost: float
    bound: float  # no point costs less
    reduced_costs: FloatArray  # of a linear programme


def solve(programme: Programme, *, nodes: int = 1000, gap: float = 1e-4) -> Solution | None:
    """None if no feasible point is found. Branching ends at this relative gap, or after this many nodes."""
    import highspy

    matrix = sparse.csc_array(programme.matrix)
    model: Any = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = programme.cost, programme.lowest, programme.highest
    model.row_lower_, model.row_upper_ = programme.lowest_rows, programme.highest_rows
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    mixed = programme.whole is not None and bool(programme.whole.any())
    if programme.whole is not None and mixed:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[whole] for whole in programme.whole.tolist()]
    highs = highspy.Highs()
    for option, value in (("output_flag", False), ("threads", 1), ("mip_max_nodes", nodes), ("mip_rel_gap", gap)):
        highs.setOptionValue(option, value)
    highs.passModel(model)
    highs.run()
    info, found = highs.getInfo(), highs.getSolution()
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if not (feasible if mixed else highs.getModelStatus() == highspy.HighsModelStatus.kOptimal):
        return None
    cost = float(info.objective_function_value)
    return Solution(np.array(found.col_value), cost, info.mip_dual_bound if mixed else cost, np.array(found.col_dual))


def gap_percent(cost: float, bound: float) -> float:
    """How far a cost may be above the best, as a share of its size."""
    return 100 * max(cost - bound, 0.0) / max(abs(cost), abs(bound), 1e-9)
