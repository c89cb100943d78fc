import pytest

import gridflock

# The main job, for the hour around its disturbance.
MORNING = {
    "time.start": "2024-01-17T04:50:00Z",
    "time.duration": "80min",
    "events.0.at": "10min",
}


@pytest.fixture(scope="session")
def morning_overrides():
    return MORNING


@pytest.fixture(scope="session")
def morning(tmp_path_factory):
    return gridflock.run("vpp-day", out=tmp_path_factory.mktemp("morning"), overrides=MORNING, workers=0)
