"""The command on its private Ray: interrupted, killed, beside another, and watched."""

import ctypes
import os
import signal
import sys

import numba
import numpy as np
import psutil
import pytest

import gridflock
from gridflock.agents.devices.fridge import Fridge

from .support import GRIDFLOCK, LONGEST_S, Command, Namespaces, addresses, assert_same_results, traced, wait_until


def running(case, out):
    return [*GRIDFLOCK, "run", case, "--out", out, "--workers", "1", "--quiet"]


def test_ctrl_c_ends_one_run_cleanly_and_spares_the_one_beside_it(case, notices, undisturbed, tmp_path):
    pause = {"PAUSE_AT_S": 1000}
    with Command(running(case, tmp_path / "a"), pause) as one, Command(running(case, tmp_path / "b"), pause) as other:
        one.expect("paused")
        other.expect("paused")
        (home,) = one.homes()
        assert home.stat().st_mode & 0o077 == 0  # closed to other users
        os.killpg(one.process.pid, signal.SIGINT)  # as a terminal does
        one.process.wait(LONGEST_S)
        assert not one.family()
        assert not home.exists()
        assert one.finish() == 1
        assert (
            one.err
            == f"{notices}paused\ninterrupted\nto go on from the last checkpoint: gridflock resume {tmp_path / 'a'}\n"
        )
        assert other.finish() == 0
        assert not other.family()
    assert other.err == f"{notices}paused\n"  # Ray itself says nothing
    assert other.out.startswith("case ")
    assert assert_same_results(tmp_path / "b", undisturbed)["incidents"] == []
    gridflock.resume(tmp_path / "a", workers=0, report=False)
    assert assert_same_results(tmp_path / "a", undisturbed)["incidents"] == ["resumed at 14min"]


def test_ctrl_c_ends_a_wait_though_a_library_has_made_waits_restart(case, tmp_path):
    program = "import signal, sys, gridflock.cli; signal.siginterrupt(signal.SIGINT, False)\n"
    program += "sys.exit(gridflock.cli.main())"
    words = [sys.executable, "-c", program, "run", case, "--out", tmp_path, "--workers", "0", "--quiet"]
    with Command(words, {"PAUSE_AT_S": 0}) as command:
        command.expect("paused")
        wait_until(lambda: psutil.Process(command.process.pid).status() == "sleeping", "the wait")
        command.process.send_signal(signal.SIGINT)
        assert command.process.wait(LONGEST_S) == 1
        command.expect("interrupted")


def test_ctrl_c_inside_a_kernel_is_not_blamed_on_the_agent(case, monkeypatch):
    send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))

    @numba.njit
    def interrupted(number):
        send(number)
        return np.zeros(1), np.zeros(1)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with gridflock.Simulation(case, overrides={"network": None}, workers=0) as simulation:
            monkeypatch.setattr(Fridge, "step", lambda *_: interrupted(int(signal.SIGINT)))
            with pytest.raises(KeyboardInterrupt) as caught:
                simulation.step()
    finally:
        signal.signal(signal.SIGINT, before)
    assert "SystemError" in str(caught.value.__context__)


def test_sigterm_while_ray_starts_and_then_sigkill_leave_no_process(case, notices, undisturbed, tmp_path):
    with Command(running(case, tmp_path)) as command:
        wait_until(lambda: len(command.family()) > 4, "Ray's first processes")
        command.process.terminate()
        assert command.finish() == 1
        assert command.err.startswith(f"{notices}interrupted\n")
        assert not command.family()

    with Command([*GRIDFLOCK, "resume", tmp_path, "--workers", "1"], {"PAUSE_AT_S": 2000}) as command:
        command.expect("paused")
        (home,) = command.homes()
        command.process.kill()
        assert command.finish() == -signal.SIGKILL  # returns once the sweeper, too, has closed standard error
        assert not command.family()
        assert not home.exists()

    gridflock.resume(tmp_path, workers=0, report=False)
    assert assert_same_results(tmp_path, undisturbed)["incidents"] == ["resumed at 0s", "resumed at 28min"]


def test_a_local_run_connects_and_listens_on_loopback_alone(case, undisturbed, tmp_path):
    log = tmp_path / "calls"
    with Namespaces("--net") as machine:
        machine.run(
            "ip link set lo up; ip link add eth0 type veth peer name eth1; ip link set eth0 up; ip link set eth1 up;"
            "ip address add 10.77.0.1/24 dev eth0"
        )
        stray = "import socket; socket.create_server(('', 0)); socket.socket().connect_ex(('10.77.0.1', 9))"
        with Command([*machine.prefix, *traced(log), sys.executable, "-c", stray]) as command:
            assert command.finish() == 0
        assert (addresses(log, "bind"), addresses(log, "connect")) == ({"0.0.0.0"}, {"10.77.0.1"})

        # A program that has imported Ray already, with its defaults, is the harder case.
        program = "import sys, ray, gridflock; gridflock.run(sys.argv[1], out=sys.argv[2], workers=1, report=False)"
        with Command([*machine.prefix, *traced(log), sys.executable, "-c", program, case, tmp_path / "run"]) as command:
            assert command.finish() == 0
    assert_same_results(tmp_path / "run", undisturbed)
    assert addresses(log, "bind") - {"::1"} == {"127.0.0.1"}
    assert addresses(log, "connect", "send") - {"::1"} == {"127.0.0.1"}


def test_the_source_starts_ray_in_one_place(root):
    folders = ("gridflock", "experiments", "agents", "markets", "grid", "engine")
    files = {path.resolve() for folder in folders for path in (root / folder).rglob("*.py")}
    starts = [path for path in files for _ in range(path.read_text().count("ray.init" + "("))]
    assert starts == [root / "engine" / "private_ray.py"]
