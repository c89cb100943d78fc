"""Workers that die, stall or fail. These tests share one private Ray."""

import re
import shutil

import psutil
import pytest

import gridflock
from gridflock.engine.private_ray import private_ray

from .support import assert_same_results, is_actor, wait_until

ACTOR = r"the Ray actor of worker \d \(process {} on 127\.0\.0\.1\)"


@pytest.fixture(scope="module", autouse=True)
def _ray(undisturbed):  # which has compiled the kernels, so that no actor is silent for that
    with private_ray():
        yield


def actors(count):
    """This process's actors, once those of earlier runs have gone."""
    wait_until(lambda: sum(map(is_actor, psutil.Process().children(recursive=True))) == count, f"{count} actors")
    return list(filter(is_actor, psutil.Process().children(recursive=True)))


def test_a_run_goes_back_after_a_death_and_after_a_stall(case, undisturbed, tmp_path, caplog):
    with gridflock.Simulation(case, out=tmp_path / "run", workers=2, patience="6s") as simulation:
        simulation.run_until("10min")
        (dead := actors(2)[0]).kill()
        simulation.run_until("30min")
        (stalled := actors(2)[1]).suspend()
        simulation.run_until("45min")
        actors(2)
        shutil.copytree(tmp_path / "run", tmp_path / "copy")
        simulation.finish(report=False)
    death, stall = assert_same_results(tmp_path / "run", undisturbed)["incidents"]
    assert re.fullmatch(f"at 10min, {ACTOR.format(dead.pid)} died; the run went back to 7min and carried on", death)
    name = ACTOR.format(stalled.pid)
    assert re.fullmatch(f"at 30min, {name} stalled, with no answer for 6 s; the run went back to 28min .*", stall)
    assert re.search(f"waiting for {name}, which has been silent", caplog.text)

    gridflock.resume(tmp_path / "copy", workers=0, report=False)
    assert assert_same_results(tmp_path / "copy", undisturbed)["incidents"] == [death, stall, "resumed at 42min"]


def test_a_run_from_one_process_resumes_on_three_workers(cut_off, undisturbed):
    gridflock.resume(cut_off, workers=3, report=False)
    summary = assert_same_results(cut_off, undisturbed)
    assert (summary["workers"], summary["incidents"]) == (3, ["resumed at 28min"])


def test_what_a_strategy_prints_and_raises_on_a_worker_reaches_the_user(case, capsys):
    faults = {"fleets.own.rota": {"fail_at_s": 600, "greeting": "hello from a meter"}}
    with pytest.raises(gridflock.RunError) as caught:
        gridflock.run(case, overrides=faults, workers=1)
    heading, place, line = str(caught.value).splitlines()
    assert heading == "meters 000000.00000 failed at 2024-01-17 23:25:00 UTC: ZeroDivisionError: the rota is empty"
    assert re.fullmatch(r'  File ".*own_models.py", line \d+, in control', place)
    assert line.strip() == 'raise ZeroDivisionError("the rota is empty")'
    assert capsys.readouterr().err.count("hello from a meter") == 4  # once in each block


def test_a_worker_that_always_dies_ends_the_run(case):
    with pytest.raises(gridflock.RunError, match=r"worker 1 .* died; gave up after 3 tries"):
        gridflock.run(case, overrides={"network": None, "fleets.own.rota.crash_at_s": 60}, workers=1)
