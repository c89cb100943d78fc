"""Level 1: a day's reserve of a pool of offices (Vrettos, 2016, section 9.4).

The offices are tied together only by the product, which asks for one total throughout a block of hours. So the pool is
split into groups that each hold a constant total. The work then grows as the pool does, and what is lost is the help
that a building could have had from another group.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.agents.strategies.buildings.activations import Admitted, Adversary
from gridflock.agents.strategies.buildings.prospects import Horizon, Prospect
from gridflock.agents.strategies.buildings.reserve_programme import Programme, Rules, Sale
from gridflock.engine.arrays import FloatArray


class Task(NamedTuple):
    """All that a day's scheduling starts from."""

    offices: Prospect  # a row each
    horizon: Horizon
    admitted: Admitted
    price_eur_mwh: FloatArray  # by the hour
    held: FloatArray  # the reserves before the sale: up and down, a row per office and a column per hour
    rules: Rules
    sale: Sale
    day: slice  # the hours that are bid for; the rest of the sale only looks ahead


class Pooled(NamedTuple):
    """Loads and reserves are as in `Task.held`."""

    load: FloatArray
    reserves: FloatArray
    cost_eur_mw_h: float  # of the energy that the reserve adds
    unmet_k: FloatArray  # how far each office would leave its band even without the sale
    failures: int  # groups that offer nothing, as the solver failed


def groups_of(count: int, size: int) -> list[range]:
    """Runs of neighbours, as even as they can be and none larger than `size`."""
    groups = math.ceil(count / size)
    return [range(count * number // groups, count * (number + 1) // groups) for number in range(groups)]


def totals_kw(reserves: FloatArray, rating_kw: FloatArray) -> FloatArray:
    """The pool's reserve in each hour: a row for up, and one for down."""
    return np.einsum("dih,i->dh", reserves, rating_kw)


def sold_kw(totals: FloatArray, sale: Sale) -> FloatArray:
    """What the market counts of those."""
    return totals[0] if sale.symmetry == "up-only" else totals.mean(axis=0)


def _solve(task: Task, groups: list[range], most_kw: Sequence[FloatArray | float]) -> Pooled:
    adversary, (_, count, hours) = Adversary(task.admitted, task.horizon), task.held.shape
    load, reserves, unmet_k, added_eur, failures = np.zeros((count, hours)), task.held.copy(), np.zeros(count), 0.0, 0
    for group, cap_kw in zip(groups, most_kw, strict=True):
        offices, held = [task.offices.row(number) for number in group], task.held[:, group]
        programme = Programme(offices, task.horizon, adversary, task.price_eur_mwh, held, task.rules, task.sale)
        without = programme.solve()
        programme.open(cap_kw)
        schedule = programme.solve(task.day)
        failures += schedule is None
        if without is not None:
            schedule, unmet_k[group] = schedule or without, without.breach_k
            added_eur += schedule.energy_eur - without.energy_eur
        if schedule is not None:
            load[group], reserves[:, group] = schedule.load, schedule.reserves
    kwh = (sold_kw(totals_kw(reserves, task.offices.rating_kw), task.sale) * task.horizon.hour_h)[task.sale.hours].sum()
    cost = float(np.clip(1000 * added_eur / kwh, 0, max(task.sale.worth_eur_mw_h, 0))) if kwh else 0.0
    return Pooled(load, reserves, cost, unmet_k, failures)


def schedule_pool(task: Task, group_size: int, most_kw: float = math.inf) -> Pooled:
    """The reserve that pays best. Where it is more than `most_kw`, each group gives up the same share of its own."""
    rating_kw, sale = task.offices.rating_kw, task.sale
    groups = groups_of(len(rating_kw), group_size)
    pooled = _solve(task, groups, [most_kw] * len(groups))
    firsts = sale.hours.start + np.unique(sale.block_of, return_index=True)[1]
    by_block_kw = np.array([sold_kw(totals_kw(pooled.reserves[:, g], rating_kw[g]), sale)[firsts] for g in groups])
    if len(groups) == 1 or np.all(by_block_kw.sum(axis=0) <= most_kw):
        return pooled
    return _solve(task, groups, list(by_block_kw * most_kw / np.maximum(by_block_kw.sum(axis=0), max(most_kw, 1e-9))))
