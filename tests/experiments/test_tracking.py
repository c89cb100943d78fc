import numpy as np
import pytest

from gridflock.engine.clock import Clock
from gridflock.engine.streams import Stream
from gridflock.experiments.profiles import Profile, profile_series
from gridflock.experiments.tracking import pjm_score

SECONDS = np.arange(0, 7200, 2)
ASKED = np.sin(2 * np.pi * SECONDS / 1200)


def test_the_score_takes_size_and_delay_apart():
    assert pjm_score(ASKED, ASKED, 2) == pytest.approx((1, 1, 1))
    assert pjm_score(ASKED, 0.75 * ASKED, 2) == pytest.approx((1, 1, 0.75))
    late = pjm_score(ASKED, np.sin(2 * np.pi * (SECONDS - 60) / 1200), 2)
    assert late == pytest.approx((1, 0.8, 1 - 2 * np.sin(np.pi * 60 / 1200)), abs=1e-3)
    assert pjm_score(ASKED, 0 * ASKED, 2) == (0, 0, 0)
    assert pjm_score(0 * ASKED, ASKED, 2) is None


@pytest.mark.parametrize(
    ("shape", "rms"),
    [
        ("steps", 0.5**0.5),
        ("sine", 0.5**0.5),
        ("two-sines", 0.26**0.5),
        ("triangle", 3**-0.5),
        ("levels", 3**-0.5),
        ("noise", 1 / 3),
    ],
)
def test_a_profile_waits_and_then_has_its_shapes_mean_and_size(shape, rms):
    profile = Profile(shape=shape, period="40s", size=0.5, after="100s")
    values = profile_series(profile, Clock(0, 1000, 100_100), Stream(1)).values / 0.5
    assert not values[:100].any()
    assert (values.mean(), values.std()) == pytest.approx((0, rms), abs=0.03)
    assert abs(values).max() <= 1
