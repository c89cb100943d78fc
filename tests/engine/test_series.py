from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.engine.parameters import format_duration, parse_duration
from gridflock.engine.series import Series


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=9), st.integers(1, 7), st.integers(-9, 40), st.integers(1, 9))
def test_means_keep_the_integral_on_any_grid(values, step, start, length):
    series = Series(3, step, np.array(values))
    by_millisecond = np.array([series.at(start + k) for k in range(4 * length)])
    assert series.means(start, length, 4) == pytest.approx(by_millisecond.reshape(4, -1).mean(axis=1), abs=1e-9)
    assert series.mean(start, length) == pytest.approx(by_millisecond[:length].mean(), abs=1e-9)


@given(st.integers(0, 10**11))
def test_durations_read_back_as_they_were_written(milliseconds):
    assert parse_duration(format_duration(timedelta(milliseconds=milliseconds))) == timedelta(milliseconds=milliseconds)


@pytest.mark.parametrize("text", ["5", 5, "5m", "-1s", "0.5ms", "", "1 hour"])
def test_a_duration_without_a_known_unit_is_refused(text):
    with pytest.raises(ValueError, match="expected"):
        parse_duration(text)
