import pytest

import gridflock
from gridflock.engine.private_ray import private_ray


@pytest.fixture(scope="module", autouse=True)
def one_ray_for_all():
    with private_ray():
        yield


def test_two_workers_give_the_digest_of_the_main_job_in_process(morning, morning_overrides):
    results = gridflock.run("vpp-day", overrides=morning_overrides, workers=2)
    assert (results.summary["workers"], results.digest) == (2, morning.digest)


def test_an_actor_for_every_agent_gives_the_same_digest_over_poor_links(morning_overrides):
    overrides = morning_overrides | {"time.duration": "20min", "links.latency": "1s", "links.loss": 0.05}
    spread = gridflock.run("vpp-day", overrides=overrides, workers=2, placement="spread")
    assert spread.digest == gridflock.run("vpp-day", overrides=overrides, workers=0).digest


def test_one_network_with_one_substation_splits_over_workers():
    overrides = {"time.duration": "5min", "network.source": "pandapower:case33bw", "households.count": 2000}
    overrides["households.block_size"] = 300
    here, there = (gridflock.run("vpp-day", overrides=overrides, workers=workers) for workers in (0, 2))
    assert here.network.grid_agent.nunique() == 1
    assert (there.summary["workers"], there.digest) == (2, here.digest)


def test_the_mesa_household_pauses_when_frequency_falls_on_ray_too(root):
    here, there = (gridflock.run(root / "examples/dishwasher.toml", workers=workers) for workers in (0, 2))
    assert (there.summary["workers"], there.digest) == (2, here.digest)
    power_kw = here.timeseries["dishes.power_kw"]
    assert power_kw[120:135].min() < 0.3 * power_kw[:120].mean()


def test_the_own_strategy_keeps_its_cap_on_ray_too(root):
    path = root / "examples/peak_cap.toml"
    here, there = (gridflock.run(path, workers=workers) for workers in (0, 2))
    assert (there.summary["workers"], there.digest) == (2, here.digest)
    uncontrolled = gridflock.run(path, overrides={"fleets.tanks.strategy": "thermostat"}, workers=0)
    assert here.timeseries["tanks.power_kw"].max() < 1.1 * 2000 * 0.95 < uncontrolled.timeseries["tanks.power_kw"].max()
