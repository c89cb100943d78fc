import numpy as np
import pytest
from scipy import signal

from gridflock.engine.filters import LowPass, low_pass


def test_at_one_second_it_is_the_digital_chebyshev_filter():
    times_s = np.arange(900.0)
    values = np.sin(2 * np.pi * times_s / 200) + 0.3 * np.sin(2 * np.pi * times_s / 30)
    expected = signal.lfilter(*signal.cheby1(3, 0.5, 1 / 40, fs=1), values)
    assert low_pass(values, 40, 1) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("step_s", [0.1, 4, 60, 900])
def test_a_longer_step_gives_the_means_of_a_shorter_one(step_s):
    values = np.cos(np.arange(30.0))
    fine = low_pass(np.repeat(values, 10), 40, step_s / 10)
    assert low_pass(values, 40, step_s) == pytest.approx(fine.reshape(-1, 10).mean(axis=1), abs=1e-9)


@pytest.mark.parametrize(("period_s", "step_s"), [(40, 0.05), (40, 3600), (7200, 4)])
def test_a_constant_passes_whole_and_a_third_of_the_period_late(period_s, step_s):
    passed = low_pass(np.ones(max(round(15 * period_s / step_s), 2)), period_s, step_s)
    assert passed[-1] == pytest.approx(1)
    # The tabulated polynomial of this filter is s^3 + 1.2529 s^2 + 1.5349 s + 0.7157.
    assert (1 - passed).sum() * step_s == pytest.approx(1.5349 / 0.7157 * period_s / (2 * np.pi), rel=1e-3)


def test_a_period_of_nothing_is_refused():
    with pytest.raises(ValueError, match="must be positive"):
        LowPass(0, 1)
