"""Which loads' bids an aggregator takes against its own imbalance (Alahäivälä, 2017, equations 3.15-3.27).

    minimise  w (cost of the imbalance left + sum(price |q| x))  +  (1 - w) cost of the later imbalances,   x in {0, 1}

Each imbalance is split into its short and its long part, so that both cost by their size. The linear relaxation leaves
at most one bid per period fractional, so only the bids that are nearest to the margin go into the integer programme.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridflock.agents.strategies.planning.solver import Programme, gap_percent, solve
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray


class Selection(NamedTuple):
    """Costs are in EUR/MWh times kW."""

    taken: BoolArray
    cost: float
    gap_percent: float  # from the bound that no selection can beat


def select_bids(
    premium_eur_mwh: FloatArray,
    change_kw: FloatArray,
    short_kw: FloatArray,
    imbalance_eur_mwh: FloatArray,
    weight: float,
    *,
    core: int = 40,
    nodes: int = 50,
    gap: float = 0.005,
) -> Selection | None:
    """`change_kw` has a row per bid and a column per period, the first being that of the regulation.

    `short_kw` is each period's imbalance without any bid. The two rows of `imbalance_eur_mwh` are the costs of being
    short and long. None if the solver fails.
    """
    bids, periods = change_kw.shape
    weights = np.append(weight, np.full(periods - 1, 1 - weight))
    bid_costs, imbalance_costs = weight * premium_eur_mwh * np.abs(change_kw[:, 0]), weights * imbalance_eur_mwh
    effect = sparse.csc_array(change_kw.T * (weights > 0)[:, None])

    def programme(free: IntArray | slice, left_kw: FloatArray, whole: bool) -> Programme:
        count, unit = len(bid_costs[free]), sparse.eye_array(periods)
        is_bid = np.arange(count + 2 * periods) < count
        cost, matrix = np.append(bid_costs[free], imbalance_costs), sparse.hstack([-effect[:, free], unit, -unit])
        return Programme(cost, matrix, left_kw, left_kw, 0.0 * is_bid, np.where(is_bid, 1, np.inf), is_bid & whole)

    def cost_of(taken: BoolArray) -> float:
        left_kw = short_kw + effect @ taken
        return float(bid_costs[taken].sum() + np.sum(imbalance_costs * np.maximum([left_kw, -left_kw], 0)))

    if (relaxed := solve(programme(slice(None), short_kw, False))) is None:
        return None
    taken, bound = relaxed.x[:bids] > 0.5, relaxed.bound
    if gap_percent(cost_of(taken), bound) > 100 * gap:
        fractional = np.abs(relaxed.x[:bids] - taken) > 1e-9
        doubt = np.where(fractional, -1.0, np.abs(relaxed.reduced_costs[:bids]))
        free, better = np.argsort(doubt, kind="stable")[: max(core, int(fractional.sum()))], taken.copy()
        better[free] = False
        if exact := solve(programme(free, short_kw + effect @ better, True), nodes=nodes, gap=gap):
            better[free] = exact.x[: len(free)] > 0.5
            taken = min(taken, better, key=cost_of)
            bound = max(bound, exact.bound) if len(free) == bids else bound
    return Selection(taken, cost_of(taken), gap_percent(cost_of(taken), bound))
