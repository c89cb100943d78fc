"""An aggregator's two-stage stochastic programme (Alahäivälä, 2017, equations 3.38-3.56).

The first stage is the purchase, or once that is made the coming period's adjustment and bids. In each scenario the
second stage adjusts the heating and regulates it in the scenario's direction; what is left is an imbalance. The air
stays within a band round the houses' own plan, with the adjustments alone and with the regulation too. The customers
pay their tariff, and get it back for what they are made to use beyond their plan.

In the source each scenario has adjustments of its own, made in the knowledge of its whole day. No hourly decision can
do that, so a purchase that counts on it loses money. Unless asked otherwise, all scenarios share their adjustments.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridflock.agents.strategies.planning.solver import Programme, solve
from gridflock.engine.arrays import FloatArray

_RELUCTANCE = 0.005  # of the price (the source's beta): at equal prices, trading goes before an imbalance


class Situation(NamedTuple):
    """What is known for some adjoining periods. Power is in kW."""

    spot_eur_mwh: FloatArray
    retail_eur_mwh: FloatArray
    planned_kw: FloatArray  # by the houses
    rating_kw: float
    response_k_kw: FloatArray  # of the air, in each period from one in which a kW more was drawn
    drift_k: FloatArray  # the air's distance from the plan if nothing more is done
    band_k: float
    fixed_kw: FloatArray  # the aggregator's other demand; a row per scenario
    premium_eur_mwh: FloatArray  # of the regulating price over the day-ahead price; a row per scenario
    one_price: bool
    hindsight: bool = False  # each scenario has adjustments of its own


class Decision(NamedTuple):
    """Profit is in EUR/MWh times kW."""

    purchase_kw: FloatArray
    adjustment_kw: float  # these three are for the first period
    up_kw: float
    down_kw: float
    expected_profit: float


def decide(situation: Situation, purchase_kw: FloatArray | None, first_is_due: bool = False) -> Decision | None:
    """Maximise the expected profit, with the purchase free if none is given. None if the solver fails.

    If the first period is due, what is done in it cannot depend on the scenario.
    """
    spot, retail, planned_kw, rating_kw, response, drift_k, band_k, fixed_kw, premium, one_price, hindsight = situation
    scenarios, count = premium.shape
    cells, more = scenarios * count, -np.sign(premium).ravel()  # regulation draws more when the premium is negative

    def each(values: FloatArray) -> FloatArray:
        return np.tile(values, scenarios)

    unit, turn = sparse.eye_array(cells), sparse.diags_array(more)
    warms = sparse.kron(sparse.eye_array(scenarios), linalg.toeplitz(response, np.zeros(count)))
    bought = sparse.kron(np.ones((scenarios, 1)), sparse.eye_array(count))
    # Columns: the purchase; and for each scenario and period the adjustment, regulation, long, short and extra use.
    rows = [
        [bought, -unit, None, -unit, unit, None],
        [None, warms, None, None, None, None],
        [None, warms, warms @ turn, None, None, None],
        [None, unit, turn, None, None, None],
        [None, -unit, -turn, None, None, unit],
    ]
    needed_kw, room_kw = (fixed_kw + planned_kw).ravel(), each(np.maximum(rating_kw - planned_kw, 0))
    cool_k, warm_k = each(np.minimum(-band_k - drift_k, 0)), each(np.maximum(band_k - drift_k, 0))
    lowest_rows = [needed_kw, cool_k, cool_k, -each(planned_kw), np.zeros(cells)]
    highest_rows = [needed_kw, warm_k, warm_k, room_kw, np.full(cells, np.inf)]
    firsts, sides = count * np.arange(scenarios), np.sign(premium[:, 0])
    alike = [firsts + k for k in range(int(first_is_due) if hindsight else count)]
    alike += [cells + firsts[sides == side] for side in (1, -1) if first_is_due]
    if alike:
        pairs = np.hstack([[group[:-1], group[1:]] for group in alike])
        ties = sparse.eye_array(2 * cells, format="csr")
        ties = (ties[pairs[0]] - ties[pairs[1]]).tocsc()
        rows.append([None, ties[:, :cells], ties[:, cells:], None, None, None])
        lowest_rows, highest_rows = ([*bounds, np.zeros(pairs.shape[1])] for bounds in (lowest_rows, highest_rows))
    reluctance = each(_RELUCTANCE * np.abs(spot) + 0.01)
    long_price = each(spot) + (premium if one_price else np.minimum(premium, 0)).ravel() - reluctance
    short_price = each(spot) + (premium if one_price else np.maximum(premium, 0)).ravel() + reluctance
    regulating = more * (each(retail - spot) - premium.ravel())
    gains = each(retail), regulating, long_price, -short_price, -each(np.maximum(retail, 0))
    mean_kw = needed_kw.reshape(scenarios, count).mean(axis=0)
    least_kw, most_kw = (mean_kw - planned_kw, mean_kw + room_kw[:count]) if purchase_kw is None else [purchase_kw] * 2
    best = solve(
        Programme(
            np.append(spot, -np.concatenate(gains) / scenarios),
            sparse.block_array(rows),
            np.concatenate(lowest_rows),
            np.concatenate(highest_rows),
            np.concatenate([least_kw, -each(planned_kw), np.zeros(4 * cells)]),
            np.concatenate([most_kw, room_kw, rating_kw * np.abs(more), np.full(3 * cells, np.inf)]),
        )
    )
    if best is None:
        return None
    regulation_kw = best.x[count + cells + firsts]
    up_kw, down_kw = (float(regulation_kw[sides == side].max(initial=0.0)) for side in (1, -1))
    return Decision(best.x[:count], float(best.x[count]), up_kw, down_kw, float(retail @ mean_kw) - best.cost)
