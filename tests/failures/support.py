"""What the tests of failures and of clusters share: one small case, and ways to disturb a command."""

import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

from gridflock.experiments.folder import TABLES

GRIDFLOCK = [sys.executable, "-m", "gridflock"]
LONGEST_S = 300  # only ends a test that would hang


def write_case(folder):
    """The case with its input files; returns the scenario's path."""
    import pandapower as pp

    shutil.copytree(Path(__file__).with_name("case"), folder, dirs_exist_ok=True)
    net = pp.create_empty_network()
    grid, *buses = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, grid)
    pp.create_transformer(net, grid, buses[0], "0.63 MVA 20/0.4 kV")
    pp.create_line(net, *buses, 0.05, "NAYY 4x150 SE")
    pp.create_loads(net, buses, 0.05)
    pp.to_json(net, str(folder / "network.json"))
    hours = pd.date_range("2024-01-17", periods=72, freq="h")
    rows = [f"{hour:%Y-%m-%d %H:%M},{20 + 7 * ((number + 1) % 24)}.5\n" for number, hour in enumerate(hours)]
    (folder / "prices.csv").write_text("time,price EUR/MWh\n" + "".join(rows))
    return folder / "case.toml"


def assert_same_results(folder, reference):
    """The same digest, and files that hold the same rows. Returns the summary."""
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["complete"]
    assert summary["digest"] == reference.digest
    for name in TABLES:
        pd.testing.assert_frame_equal(
            pd.read_parquet(folder / f"{name}.parquet"), reference.table(name), check_exact=True
        )
    left = {path.name for path in folder.iterdir()} - {"report.html"}
    assert left == {path.name for path in reference.folder.iterdir()}
    return summary


def wait_until(condition, what):
    deadline = time.monotonic() + LONGEST_S
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)


class Command:
    """A running command. All that it starts inherits a mark, so that orphans too are known as its own."""

    def __init__(self, words, env=None, cwd=None):
        self._mark, self.err = uuid.uuid4().hex, ""
        environment = os.environ | {"GRIDFLOCK_TEST_MARK": self._mark} | (env or {})
        self.process = subprocess.Popen(
            list(map(str, words)),
            env={name: str(value) for name, value in environment.items() if value is not None},
            cwd=cwd,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        )

    def expect(self, pattern):
        """Read standard error up to the next line that matches."""
        while select.select([self.process.stderr], [], [], LONGEST_S)[0]:
            self.err += (line := self.process.stderr.readline().decode())
            if found := re.search(pattern, line):
                return found
            if not line:
                break
        pytest.fail(f"no {pattern!r} in:\n{self.err}")

    def go_on(self):
        """End a pause of the case's strategy."""
        self.process.stdin.write(b"\n")

    def finish(self):
        """Wait for the end, and return the exit status."""
        out, err = self.process.communicate(timeout=LONGEST_S)
        self.out, self.err = out.decode(), self.err + err.decode()
        assert "Traceback" not in self.err, self.err
        return self.process.returncode

    def family(self):
        """The living processes that it started, itself included."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("GRIDFLOCK_TEST_MARK") == self._mark and process.status() != "zombie":
                    found.append(process)
        return found

    def homes(self):
        """The temporary folders of its Ray."""
        homes = {Path(actor.environ()["HOME"]) for actor in self.actors()}
        return {home for home in homes if home.name.startswith("gridflock-")}

    def actors(self):
        return [process for process in self.family() if is_actor(process)]

    def kill(self):
        """End all of them at once."""
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            pipe.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()


def is_actor(process):
    with suppress(psutil.Error):
        return "".join(process.cmdline()[:1]).startswith("ray::HostActor")
    return False


class Namespaces:
    """New namespaces, which last until `close` or the end of the tests' process. `prefix` runs a command in them."""

    def __init__(self, *kinds, within=None):
        if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
            pytest.skip("namespaces need unshare, nsenter (util-linux) and ip (iproute2)")
        stranger = os.geteuid() != 0
        start = [*within.prefix, "unshare"] if within else ["unshare", *["--map-root-user"] * stranger]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._holder = subprocess.Popen([*start, *kinds, "sh", "-c", "echo; exec cat"], **pipes)
        if not self._holder.stdout.readline():
            pytest.skip(f"namespaces cannot be made here: {self._holder.communicate()[1].decode().strip()}")
        self.pid = self._holder.pid
        self.prefix = ["nsenter", f"--target={self.pid}", *kinds, *["--user", "--preserve-credentials"] * stranger]

    def run(self, script):
        """Run shell commands that set the namespaces up."""
        done = subprocess.run([*self.prefix, "sh", "-ec", script], capture_output=True, text=True)
        if done.returncode:
            pytest.skip(f"namespaces cannot be set up here: {done.stderr.strip()}")

    def path(self, path):
        """A path of the mount namespace, as the tests can reach it."""
        return Path(f"/proc/{self.pid}/root{path}")

    def close(self):
        self._holder.communicate()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()


def traced(log):
    """The start of a command that logs where it and all its children bind, connect and send."""
    if not shutil.which("strace"):
        pytest.skip("strace is not installed")
    calls = "trace=bind,connect,sendto,sendmmsg"
    return ["strace", "-f", "--seccomp-bpf", "-qq", "-s", "64", "-e", calls, "-e", "signal=none", "-o", log]


def addresses(log, *calls):
    """The internet addresses in those calls."""
    lines = [line for line in log.read_text().splitlines() if line.split()[1].startswith(calls)]
    found = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', "\n".join(lines))
    return {address.removeprefix("::ffff:") for address in found}
