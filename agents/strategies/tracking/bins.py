"""The Markov bin model of a thermostatic population (Koch, 2012, chapter 4; Liu, 2016, chapters 3 and 4).

A state is (off or on, control steps until it is free, bin of the mass's temperature, bin of charge), and x holds each
state's share of the installed power. An input moves a share from a free state to the other status. Then all drift:

    x' = A (x + B u)        0 <= u <= F x

With one bin of mass and no steps of lockout this is Koch's model; with more of either, one of Liu's two.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridflock.engine.arrays import FloatArray


class Bins(NamedTuple):
    """How finely a population is told apart."""

    charge: int
    mass: int = 1
    lock_steps: int = 0  # a longer lockout counts as this long

    @property
    def cells(self) -> int:
        """The pairs of temperature bins. There are twice as many inputs: first to switch on, then off."""
        return self.mass * self.charge

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the states: status, steps until free, and cell."""
        return 2, self.lock_steps + 1, self.cells


class Motion(NamedTuple):
    """How the mean device moves. Charge c and the mass's temperature m are in bands, from the middle of the band.

    dc/dt = (off_per_s or on_per_s) - leak_per_s c + from_mass_per_s m
    dm/dt = to_mass_per_s c - mass_leak_per_s m
    """

    off_per_s: float = 0.0
    on_per_s: float = 0.0
    leak_per_s: float = 0.0
    lockout_off_s: float = 0.0
    lockout_on_s: float = 0.0
    from_mass_per_s: float = 0.0
    to_mass_per_s: float = 0.0
    mass_leak_per_s: float = 0.0


class Model(NamedTuple):
    """Sparse matrices."""

    bins: Bins
    drift: Any  # A
    switch: Any  # B
    free: Any  # F


def _spread(rate_per_s: FloatArray, leak_per_s: float, step_s: float) -> FloatArray:
    """Where the devices of each bin are a step later, if they lie evenly in it.

    `rate_per_s` has a row per case and a column per edge. The result has a row per case, a row per bin of origin, and a
    column per destination, of which the first and the last are below and above the band.
    """
    count = rate_per_s.shape[1] - 1
    span_s = -np.expm1(-leak_per_s * step_s) / leak_per_s if leak_per_s else step_s
    moved = (np.arange(count + 1) + count * span_s * rate_per_s)[..., None]
    below = np.clip((np.arange(count + 1) - moved[:, :-1]) / np.maximum(np.diff(moved, axis=1), 1e-9), 0, 1)
    return np.diff(below, prepend=0, append=1)


def _kept(spread: FloatArray) -> FloatArray:
    """Count what has left the band in the bin at that end."""
    kept = spread[..., 1:-1].copy()
    kept[..., 0] += spread[..., 0]
    kept[..., -1] += spread[..., -1]
    return kept


def model_of(motion: Motion, bins: Bins, step_s: float) -> Model:
    """The model for control steps of one length. A device that reaches its limit switches, if it is free by then."""
    charge_edges, mass_edges = (np.linspace(-0.5, 0.5, count + 1) for count in (bins.charge, bins.mass))
    charges, masses = ((edges[1:] + edges[:-1])[:, None] / 2 for edges in (charge_edges, mass_edges))
    mass_rate = motion.to_mass_per_s * charges - motion.mass_leak_per_s * mass_edges
    mass = _kept(_spread(mass_rate, motion.mass_leak_per_s, step_s))

    def cells(charge: FloatArray) -> Any:
        return sparse.csr_array(np.einsum("mcd,cmn->ndmc", charge, mass).reshape(bins.cells, bins.cells))

    stages = bins.lock_steps + 1
    locked_for = [min(round(seconds / step_s), stages - 1) for seconds in (motion.lockout_off_s, motion.lockout_on_s)]

    def between(status: int, later: Any, was: int, earlier: Any) -> Any:
        places = np.broadcast_arrays(status * stages + np.atleast_1d(later), was * stages + np.atleast_1d(earlier))
        return sparse.csr_array((np.ones(len(places[0])), tuple(places)), shape=(2 * stages, 2 * stages))

    parts, moves, every, soon_free = [], [], np.arange(stages), np.arange(min(stages, 2))
    for on, rate_per_s in enumerate((motion.off_per_s, motion.on_per_s)):
        rate = rate_per_s - motion.leak_per_s * charge_edges + motion.from_mass_per_s * masses
        spread, end = _spread(rate, motion.leak_per_s, step_s), -on
        leaving = np.zeros((bins.mass, bins.charge, bins.charge))
        leaving[..., end] = spread[..., end]
        tripping = between(1 - on, locked_for[1 - on], on, soon_free) - between(on, 0, on, soon_free)
        parts += [sparse.kron(between(on, np.maximum(every - 1, 0), on, every), cells(_kept(spread)), "csr")]
        parts += [sparse.kron(tripping, cells(leaving), "csr")]
        moves += [between(1 - on, locked_for[1 - on], on, 0) - between(on, 0, on, 0)]
    same, free = sparse.eye(bins.cells), sparse.csr_array(np.eye(2 * stages)[::stages])
    switch = sparse.kron((moves[0] + moves[1]) @ free.T, same, "csr")
    return Model(
        bins, sparse.csr_array(sum(parts)), sparse.csr_array(switch), sparse.csr_array(sparse.kron(free, same))
    )


def stationary(model: Model) -> FloatArray:
    """The shares at which an uncontrolled population settles."""
    from scipy.sparse.linalg import spsolve

    # A trace of forgetting makes the answer unique, also where some states cannot be reached.
    states, forgetting = model.drift.shape[0], 1e-9
    shares = spsolve(sparse.csc_array(sparse.eye(states) - (1 - forgetting) * model.drift), np.ones(states))
    return shares / shares.sum()
