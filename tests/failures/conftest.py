import shutil

import pytest

import gridflock

from .support import write_case


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="session")
def undisturbed(case, tmp_path_factory):
    return gridflock.run(case, out=tmp_path_factory.mktemp("undisturbed"), workers=0, report=False)


@pytest.fixture(scope="session")
def _cut_off(case, tmp_path_factory):
    with gridflock.Simulation(case, out=tmp_path_factory.mktemp("cut-off"), workers=0) as simulation:
        simulation.run_until("30min")
    return simulation.folder


@pytest.fixture
def cut_off(_cut_off, tmp_path):
    """A run that stopped at 30 min, with its checkpoints of 21 and 28 min."""
    return shutil.copytree(_cut_off, tmp_path / "run")


@pytest.fixture(scope="session")
def notices(undisturbed):
    """What every run of the case prints first."""
    return "".join(f"{notice}\n" for notice in undisturbed.summary["notices"])
