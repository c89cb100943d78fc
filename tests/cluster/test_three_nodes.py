"""The commands of docker-compose.yml on a head and two workers. The tests share the cluster, and leave it whole."""

import re
import shutil
import signal

import pytest

import gridflock

from ..failures.support import addresses, assert_same_results, write_case
from .containers import ADDRESSES, Containers


@pytest.fixture(scope="module")
def cluster(root, tmp_path_factory):
    work = write_case(tmp_path_factory.mktemp("work")).parent
    with Containers() as containers:
        containers.create(root, work, tmp_path_factory.mktemp("scratch"))
        containers.nodes = containers.up("head") | containers.up("worker-1", "worker-2")
        yield containers


def stop(node):
    """As `docker stop` does. The command's own process is the one below strace."""
    (own,) = [process for process in node.family() if process.ppid() == node.process.pid]
    own.send_signal(signal.SIGTERM)
    return node.finish()


def assert_private(cluster):
    used = set().union(*(addresses(log, "connect", "send") for log in cluster.logs))
    assert ADDRESSES["head"] in used
    assert used <= {*ADDRESSES.values(), "127.0.0.1", "::1"}


def test_a_run_spreads_over_the_workers_and_outlives_one(cluster):
    undisturbed = gridflock.run(cluster.work / "case.toml", workers=0)
    assert not list(cluster.spaces["worker-1"].path(cluster.work).iterdir())
    run = cluster.start("run", PAUSE_AT_S=1000)
    run.expect("on 2 Ray workers, packed, over 2 nodes of the cluster at head:6379")
    run.expect("paused")
    assert [len(node.actors()) for node in (*cluster.nodes.values(), run)] == [0, 1, 1, 0]

    cluster.spaces["worker-2"].run("ip link set eth0 down")  # first, so that no connection is closed in good order
    cluster.nodes["worker-2"].kill()
    run.go_on()
    run.expect("paused")
    assert [len(cluster.nodes[name].actors()) for name in ("head", "worker-1")] == [0, 2]
    assert run.finish() == 0
    assert not run.family()
    (incident,) = assert_same_results(cluster.work / "runs" / "case", undisturbed)["incidents"]
    lost = re.escape(ADDRESSES["worker-2"])
    story = rf"the Ray actor of worker 2 \(process \d+ on {lost}\) died; the run went back to 14min and carried on"
    assert re.fullmatch(rf"at \w+, {story} without node {lost}", incident)
    assert incident in run.out
    assert_private(cluster)

    cluster.spaces["worker-2"].run("ip link set eth0 up; rm -r /mnt/*")
    cluster.nodes |= cluster.up("worker-2")


def test_a_wrong_token_is_refused(cluster):
    run = cluster.start("run", RAY_AUTH_TOKEN="not the cluster's")
    assert run.finish() == 2
    assert f"error: the cluster at {ADDRESSES['head']}:6379 refused the token; set RAY_AUTH_TOKEN" in run.err


def test_other_code_on_the_nodes_is_refused(cluster, root, tmp_path):
    shutil.copytree(root / "gridflock", tmp_path / "gridflock")
    with (tmp_path / "gridflock" / "agents" / "vpp.py").open("a") as file:
        file.write("# another version\n")
    run = cluster.start("run", PYTHONPATH=tmp_path)
    assert run.finish() == 1
    assert re.search(rf"error: node {ADDRESSES['worker-1']} has another version \(gridflock source \w+ there", run.err)


def test_sigterm_ends_a_node_with_all_its_processes(cluster):
    node = cluster.nodes["worker-2"]
    assert len(node.family()) > 3
    assert stop(node) == 0
    assert node.err == f"ready: node {ADDRESSES['worker-2']} of the cluster at {ADDRESSES['head']}:6379, with 1 core\n"
    assert not node.family()
    assert not list(cluster.spaces["worker-2"].path("/mnt").iterdir())
    assert_private(cluster)
    cluster.nodes |= cluster.up("worker-2")
