import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gridflock.engine.streams import Stream, bits_of, step_key


@given(st.integers(0, 2**63 - 1), st.integers(1, 3000), st.floats(0, 1), st.floats(0, 1))
def test_choosing_gives_exactly_that_many_however_the_entities_are_cut(seed, count, share, cut):
    stream, everyone, chosen = Stream(seed).of("x"), np.arange(count), round(share * count)
    whole = stream.choose(everyone, chosen, count)
    assert whole.sum() == chosen
    parts = [stream.choose(part, chosen, count) for part in np.split(everyone, [int(cut * count)])]
    assert np.array_equal(np.concatenate(parts), whole)


def test_draws_are_uniform_and_independent_across_purposes_seeds_counters_and_neighbours():
    ids, stream = np.arange(100_001), Stream(1).of("a")
    draws = stream.uniform(ids)
    assert stats.kstest(draws, "uniform").pvalue > 1e-3
    for other in (
        Stream(1).of("b").uniform(ids),
        Stream(2).of("a").uniform(ids),
        stream.uniform(ids, 1),
        np.roll(draws, 1),
    ):
        assert abs(np.corrcoef(draws, other)[0, 1]) < 4 / np.sqrt(len(ids))


def test_rare_events_from_the_quick_bits_are_binomial_over_entities_and_over_steps():
    keys = [np.uint64(step_key(Stream(3).of("a").key, step)) for step in range(400)]
    hits = np.array([[bits_of(key, entity) < 2**32 / 20 for entity in np.arange(400, dtype=np.uint32)] for key in keys])
    assert hits.mean() == pytest.approx(0.05, abs=0.002)
    for axis in (0, 1):
        assert hits.sum(axis=axis).var() == pytest.approx(400 * 0.05 * 0.95, rel=0.25)
