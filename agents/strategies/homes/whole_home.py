"""The cheapest plan for all devices behind one meter (Vrettos, 2016, chapter 2, with net flows in place of its 14).

The devices' models are laid side by side, and the meter's reading is one more state. Its cost has a kink at zero,
between the prices of exports and imports.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.agents.strategies.homes.staged_qp import MOST_STEPS, Stages, solve
from gridflock.engine.arrays import FloatArray

_NEGLIGIBLE_KW = 1e-3
_GENTLE_ROUNDS = 2  # in which only the periods that have a clash get a direction


class Part(NamedTuple):
    """One device in each of some homes. Two inputs are opposed: they move its last state in opposite directions."""

    stages: Stages
    signs: tuple[int, ...]  # of its inputs at the meter


class Plans(NamedTuple):
    """NaN for a home whose solve failed."""

    inputs_kw: list[FloatArray]  # for each part: by home, period and input
    cost_eur: FloatArray  # the objective


def join(parts: Sequence[Part], rest_kw: FloatArray, buy_eur_kw: FloatArray, sell_eur_kw: FloatArray) -> Stages:
    """The problem of homes with these parts, whose other devices draw `rest_kw`. Prices are for a kW over a period.

    Exports count at no more than the price of imports, or the problem would not be convex.
    """
    inputs, states = sum(len(part.signs) for part in parts), sum(part.stages.drift.shape[2] for part in parts)
    home, u, x = Stages.empty(len(rest_kw), len(buy_eur_kw), inputs, states + 1), 0, 0
    for stages, signs in parts:
        own_u, own_x = slice(u, u := u + len(signs)), slice(x, x := x + stages.drift.shape[2])
        columns = [*range(own_u.start, u), *range(inputs + own_x.start, inputs + x)]
        home.moves[:, :, own_x, columns], home.drift[..., own_x] = stages.moves, stages.drift
        home.moves[..., -1, own_u] = signs
        for whole, own in zip(home[2:], stages[2:], strict=True):
            whole[..., columns] = own
    sell_eur_kw = np.minimum(sell_eur_kw, buy_eur_kw)
    home.drift[..., -1] = rest_kw
    home.slope[..., -1], home.penalty[..., -1] = (buy_eur_kw + sell_eur_kw) / 2, (buy_eur_kw - sell_eur_kw) / 2
    return home


def cheapest(
    parts: Sequence[Part],
    rest_kw: FloatArray,
    buy_eur_kw: FloatArray,
    sell_eur_kw: FloatArray,
    most_steps: int = MOST_STEPS,
) -> Plans:
    """Plans in which no opposed inputs run at once.

    Wasting energy pays at a negative price, and the convex problem allows it. Where a plan does so, the input with the
    smaller effect is barred in that period and the home is solved again. The last round gives every period a direction.
    """
    home = join(parts, rest_kw, buy_eur_kw, sell_eur_kw)
    ends = np.cumsum([len(part.signs) for part in parts]).tolist()
    pairs = [(part, slice(end - 2, end)) for part, end in zip(parts, ends, strict=True) if len(part.signs) == 2]
    z = solve(home, most_steps)
    for done in range(_GENTLE_ROUNDS + 1 if pairs else 0):
        clashes = [z[..., pair].min(axis=2) > _NEGLIGIBLE_KW for _, pair in pairs]
        if not (again := np.any(clashes, axis=(0, 2))).any():
            break
        for (part, pair), clash in zip(pairs, clashes, strict=True):
            weaker = np.abs(part.stages.moves[..., -1, :2] * z[..., pair]).argmin(axis=2)
            barred = clash if done < _GENTLE_ROUNDS else again[:, None] & (home.high[..., pair].min(axis=2) > 0)
            home.high[..., pair][barred[..., None] & (weaker[..., None] == np.arange(2))] = 0.0
        z[again] = solve(Stages(*(column[again] for column in home)), most_steps)
    inputs_kw = np.minimum(z, home.high)[..., : ends[-1]]
    inputs_kw[inputs_kw <= _NEGLIGIBLE_KW] = 0.0
    return Plans(np.split(inputs_kw, ends[:-1], axis=2), home.cost(z))
