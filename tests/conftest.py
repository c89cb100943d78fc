import gc
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imported packages hold a million objects, which the collector would otherwise walk again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared_data(root):
    folder = root.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data files (../shared/data) are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def devices_of():
    """The device objects of one fleet in an in-process simulation, a block at a time."""

    def find(simulation, fleet):
        agents = simulation._driver.conductor.handles[0].host.by_address.values()
        return [agent.circuits[fleet].device for agent in agents if fleet in getattr(agent, "circuits", ())]

    return find


@pytest.fixture(scope="session")
def copy_state():
    """Put an in-process twin into the state of the original, by way of what a checkpoint would hold."""
    from gridflock.engine.state import dump_state, load_state

    def copy(original, twin, modules=()):
        hosts = [simulation._driver.conductor.handles[0].host for simulation in (original, twin)]
        for address, agent in hosts[0].by_address.items():
            load_state(dump_state(agent, modules), hosts[1].by_address[address], modules)
        twin._driver.tick = original._driver.tick

    return copy


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and return its status, standard output and standard error."""
    from gridflock.cli import main

    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
