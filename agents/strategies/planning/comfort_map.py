"""Which trigger frequencies a store can bear, learnt from recorded frequency (Biegel et al., 2013).

A store that is on while the deviation is at or above its trigger gains p H(t) - v t, with H its time on so far. Over
the sequences that are not outliers, H lies between two envelopes. The most that the store gains, and loses, is p times
a convex function of v / p. That is tabled, so that a device costs a few look-ups; interpolation errs on the safe side.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel
from gridflock.engine.clock import HOUR_MS
from gridflock.engine.streams import Stream

SAMPLE_MS = 10_000  # between the values of a sequence
SEQUENCES = 1000
UP, DOWN = 0, 1  # sides: a device that rests on and stops at low frequency, and one that rests off
_DUTIES = np.linspace(0, 1, 65)
_SPANS = 6  # there are tables for each sixth of the sequences' length


class Droop(NamedTuple):
    """The line that a staircase of triggers is to follow, and the slots that it is built in."""

    deadband_hz: float
    full_hz: float
    tolerance_hz: float  # the staircase may lie this far to either side of the line
    spacing_hz: float  # between slots, or a little less so that the last one lies at `full_hz`
    symmetric: bool = True

    @property
    def line(self) -> FloatArray:
        """The share of the volume that the line asks for at each slot."""
        return np.linspace(0, 1, max(math.ceil((self.full_hz - self.deadband_hz) / self.spacing_hz - 1e-9), 1) + 1)

    @property
    def triggers_hz(self) -> FloatArray:
        """A row per side, a column per slot."""
        return np.outer([-1, 1], np.round(self.deadband_hz + self.line * (self.full_hz - self.deadband_hz), 9))

    @property
    def band(self) -> tuple[FloatArray, FloatArray]:
        """The least and the most of the volume that the devices up to each slot may hold."""
        line, slack = self.line, self.tolerance_hz / (self.full_hz - self.deadband_hz)
        return np.append(line[1:] - slack, 1.0), np.append(line[:-1] + slack, np.inf)


class ComfortMap(NamedTuple):
    """The most that a store gains and loses, in hours of its rating: by span of time, side, slot and v / p."""

    gain_h: FloatArray
    loss_h: FloatArray


def drawn_sequences(stream: Stream, count: int, samples: int, deviation_hz: float, time_s: float) -> FloatArray:
    """Rows of a stationary Ornstein-Uhlenbeck deviation, with its standard deviation and correlation time."""
    memory = math.exp(-SAMPLE_MS / 1000 / time_s)
    values = deviation_hz * stream.normal(np.arange(count * samples)).reshape(samples, count)
    for k in range(1, samples):
        values[k] = memory * values[k - 1] + math.sqrt(1 - memory**2) * values[k]
    return np.ascontiguousarray(values.T)


def cut_sequences(record_hz: FloatArray, samples: int) -> FloatArray:
    """Rows that begin at even distances in a record. They overlap if it is short."""
    starts = np.unique(np.linspace(0, len(record_hz) - samples, SEQUENCES).astype(int))
    return record_hz[starts[:, None] + np.arange(samples)]


def envelopes(sequences_hz: FloatArray, trigger_hz: float, confidence: float) -> tuple[IntArray, IntArray]:
    """The least and the most samples on, up to each sample, without the sequences furthest from the mean duty."""
    count, samples = sequences_hz.shape
    elapsed, rests_on = np.arange(1, samples + 1), trigger_hz < 0
    called = (sequences_hz >= trigger_hz) != rests_on
    crossing = called.any(axis=1)  # the others are all alike, and at most triggers are nearly all
    away = np.cumsum(called[crossing], axis=1, dtype=np.int16)
    duty = away / elapsed.astype(np.float32)
    mean = duty.sum(axis=0) / count
    distance, kept = np.full(count, np.sum(mean**2)), np.zeros(count, dtype=bool)
    distance[crossing] = np.sum((duty - mean) ** 2, axis=1)
    kept[np.argsort(distance, kind="stable")[: count - int(count * (1 - confidence) + 1e-9)]] = True
    most = away[kept[crossing]].max(axis=0, initial=0)
    least = np.zeros_like(most) if (kept & ~crossing).any() else away[kept[crossing]].min(axis=0)
    return (elapsed - most, elapsed - least) if rests_on else (least, most)


def learn(sequences_hz: FloatArray, droop: Droop, confidence: float) -> ComfortMap:
    """The map of a product's slots. A slot counts as no easier to bear than any further out."""
    samples, triggers_hz = sequences_hz.shape[1], droop.triggers_hz
    drained = np.outer(np.arange(1, samples + 1), _DUTIES)
    ends = -(-samples * np.arange(1, _SPANS + 1) // _SPANS) - 1
    tables = np.zeros((2, _SPANS, *triggers_hz.shape, len(_DUTIES)))
    seen: dict[float, FloatArray] = {}
    lowest_hz, highest_hz = sequences_hz.min() - 1e-6, sequences_hz.max() + 1e-6
    for (side, slot), trigger_hz in np.ndenumerate(triggers_hz):
        like_hz = float(min(max(trigger_hz, lowest_hz), highest_hz))  # all triggers beyond the extremes are alike
        if like_hz not in seen:
            least, most = envelopes(sequences_hz, like_hz, confidence)
            moves = np.array([most[:, None] - drained, drained - least[:, None]])
            seen[like_hz] = np.maximum.accumulate(moves, axis=1)[:, ends]
        tables[:, :, side, slot] = seen[like_hz]
    tables = np.maximum.accumulate(np.maximum(tables, 0)[:, :, :, ::-1], axis=3)[:, :, :, ::-1]
    return ComfortMap(*np.ascontiguousarray(tables * (SAMPLE_MS / HOUR_MS)))


@lru_cache(maxsize=8)
def assumed(droop: Droop, confidence: float, samples: int, deviation_hz: float, time_s: float) -> ComfortMap:
    """The map of an Ornstein-Uhlenbeck frequency. It is a constant of the model, the same for every seed."""
    sequences_hz = drawn_sequences(Stream(0).of("comfort map"), SEQUENCES, samples, deviation_hz, time_s)
    return learn(sequences_hz, droop, confidence)


@kernel
def _innermost(
    gain_h: FloatArray, loss_h: FloatArray, room_h: FloatArray, stored_h: FloatArray, duty: FloatArray, out: IntArray
) -> None:
    slots, duties = gain_h.shape
    for i in range(len(out)):
        d = min(int(duty[i] * (duties - 1)), duties - 2)
        part, low, high, slot = duty[i] * (duties - 1) - d, 0, slots, slots - 1
        while low < high:  # a bisection that begins with the last slot, which most cannot bear
            gain = gain_h[slot, d] + part * (gain_h[slot, d + 1] - gain_h[slot, d])
            loss = loss_h[slot, d] + part * (loss_h[slot, d + 1] - loss_h[slot, d])
            if gain <= room_h[i] and loss <= stored_h[i]:
                high = slot
            else:
                low = slot + 1
            slot = (low + high) // 2
        out[i] = low


def innermost_slots(
    comfort: ComfortMap, room_h: FloatArray, stored_h: FloatArray, duty: FloatArray, share: float = 1.0
) -> IntArray:
    """For each side and store, the first slot that it bears for a share of the map's time; past the last if none.

    Its room and content are in hours of its rating, and `duty` is v / p.
    """
    span, out = min(max(math.ceil(share * _SPANS - 1e-9), 1), _SPANS) - 1, np.empty((2, len(duty)), dtype=np.int16)
    for side in (UP, DOWN):
        tables = np.array(comfort.gain_h[span, side]), np.array(comfort.loss_h[span, side])
        _innermost(*tables, room_h, stored_h, np.clip(duty, 0.0, 1.0), out[side])
    return out
