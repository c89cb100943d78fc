"""How well a fleet follows a regulation signal, by PJM's performance score (as in Vrettos, 2016, chapter 10)."""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray

SAMPLE_S, _LONGEST_DELAY_S, _HOUR_S, _SHORTEST_S = 10, 300, 3600, 600


class Score(NamedTuple):
    """Each part is from 0 to 1. The pass mark of their mean is 0.75."""

    correlation: float
    delay: float
    precision: float


def _hour(asked: FloatArray, given: FloatArray) -> Score:
    correlations = []
    for lag in range(_LONGEST_DELAY_S // SAMPLE_S + 1):
        early, late = asked[: len(asked) - lag], given[lag:]
        spread = early.std() * late.std()
        correlations.append(np.mean((early - early.mean()) * (late - late.mean())) / spread if spread else 0.0)
    best = int(np.argmax(correlations))
    precision = 1 - np.abs(given - asked).mean() / np.abs(asked).mean()
    follows = correlations[best] > 0
    return Score(max(correlations[best], 0.0), (1 - best * SAMPLE_S / _LONGEST_DELAY_S) * follows, max(precision, 0.0))


def pjm_score(asked: FloatArray, given: FloatArray, row_s: float) -> Score | None:
    """The mean over the hours in which the request moves; None if there is none, or rows are longer than a minute.

    Both series are distances from the baseline, so precision is the mean error over the mean size of the request.
    """
    edges_s = np.arange(0, len(asked) * row_s + 1e-9, SAMPLE_S)
    times_s = np.arange(len(asked) + 1) * row_s
    asked, given = (np.diff(np.interp(edges_s, times_s, np.append(0, np.cumsum(one)))) for one in (asked, given))
    hours = [slice(first, first + _HOUR_S // SAMPLE_S) for first in range(0, len(asked), _HOUR_S // SAMPLE_S)]
    scores = [
        _hour(asked[hour], given[hour])
        for hour in hours
        if len(asked[hour]) * SAMPLE_S >= _SHORTEST_S and asked[hour].std() > 1e-6 * np.abs(asked[hour]).mean()
    ]
    return Score(*np.mean(scores, axis=0).tolist()) if scores and row_s <= 60 else None
