"""Counter-based random numbers: each draw is a pure function of (seed, purpose, entity, counter).

No generator holds state, so a draw is the same whichever process makes it and whatever was drawn before. The mixers
use the constants of SplitMix64 (Steele, Lea and Flood, 2014) and of MurmurHash3's finaliser (Appleby, 2011).
"""

import math
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
from scipy.special import ndtri

from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel


@kernel
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def step_key(key: int, counter: int) -> np.uint64:
    """The key that all entities share for one counter value."""
    return _mix(np.uint64(key) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15))


@kernel
def uniform_of(key: int, entity: int, counter: int) -> float:
    """One draw from the open interval (0, 1), for use in kernels."""
    bits = _mix(step_key(key, counter) ^ _mix(np.uint64(entity) + np.uint64(0x9E3779B97F4A7C15)))
    return (float(bits >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def normal_of(key: int, entity: int, counter: int) -> float:
    """One standard normal draw, for use in kernels. It uses up the counters `counter` and `counter + 1`."""
    radius = math.sqrt(-2.0 * math.log(uniform_of(key, entity, counter)))
    return radius * math.cos(2.0 * math.pi * uniform_of(key, entity, counter + 1))


@kernel
def bits_of(shared: np.uint64, entity: np.uint32) -> np.uint32:
    """32 random bits from a `step_key`. All in 32-bit arithmetic, so that a loop over entities vectorises."""
    x = np.uint32(np.uint32(entity ^ np.uint32(shared)) * np.uint32(0x9E3779B1))
    x = np.uint32(np.uint32(x ^ (x >> np.uint32(16)) ^ np.uint32(shared >> np.uint64(32))) * np.uint32(0x85EBCA6B))
    x = np.uint32(np.uint32(x ^ (x >> np.uint32(13))) * np.uint32(0xC2B2AE35))
    return np.uint32(x ^ (x >> np.uint32(16)))


@kernel
def bits_below(probability: float) -> np.uint32:
    """The bound below which `bits_of` falls with this probability."""
    return np.uint32(min(max(probability, 0.0) * 2.0**32, 2.0**32 - 1))


@kernel
def _uniforms(key: int, entities: IntArray, counter: int) -> FloatArray:
    out = np.empty(len(entities))
    for i in range(len(entities)):
        out[i] = uniform_of(key, entities[i], counter)
    return out


@kernel
def _ranks(key: int, entities: IntArray, count: int) -> IntArray:
    half = 1
    while 1 << 2 * half < count:
        half += 1
    mask = (1 << half) - 1
    keys = [step_key(key, turn) for turn in range(6)]
    out = np.empty(len(entities), np.int64)
    for i in range(len(entities)):
        x = np.int64(entities[i])
        while True:  # a Feistel network permutes 4**half values; walk on until one is in range
            left, right = x >> half, x & mask
            for shared in keys:
                left, right = right, left ^ (np.int64(bits_of(shared, np.uint32(right))) & mask)
            x = left << half | right
            if x < count:
                break
        out[i] = x
    return out


@dataclass(frozen=True)
class Stream:
    """The draws for one purpose. `Stream(seed).of("fridges").of("band")` names one; `key` goes into kernels."""

    key: int

    def of(self, purpose: str) -> "Stream":
        """An independent stream for a narrower purpose."""
        return Stream(int.from_bytes(blake2b(f"{self.key}/{purpose}".encode(), digest_size=8).digest()) >> 1)

    def uniform(self, entities: IntArray, counter: int = 0) -> FloatArray:
        """One draw from (0, 1) per entity."""
        return _uniforms(self.key, entities, counter)

    def normal(self, entities: IntArray, counter: int = 0) -> FloatArray:
        """One standard normal draw per entity."""
        return ndtri(self.uniform(entities, counter))

    def choose(self, entities: IntArray, chosen: int, count: int) -> BoolArray:
        """Which of these entities are among exactly `chosen`, picked at random from entities 0 to `count` - 1."""
        if chosen >= count:
            return np.ones(len(entities), dtype=bool)
        return _ranks(self.key, entities, count) < chosen
