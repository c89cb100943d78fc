"""Hosts as Ray actors.

Ray places, starts and ends the actors. The calls of each tick go over one authenticated connection per actor,
because an ordinary Ray call takes longer than a whole tick of most runs (see docs/performance.md).
"""

import io
import logging
import os
import pickle
import secrets
import select
import selectors
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout, suppress
from multiprocessing import AuthenticationError
from multiprocessing.connection import Connection, answer_challenge, deliver_challenge
from types import ModuleType
from typing import Any

from gridflock.engine.cluster import Node, pinned_to
from gridflock.engine.errors import HostLost, InputError, RunError, blame
from gridflock.engine.fingerprint import differences, fingerprint
from gridflock.engine.host import Blueprint, Host

_LOOK_S = 0.5
_AWAKE_S = 0.02
_FIRST_WARNING_S = 30.0
_START_S = 600.0  # an actor may have to compile every kernel before it first answers
_HANDSHAKE_S = 30.0
_SAME_EVERYWHERE = "install the same gridflock and packages on every machine"
_log = logging.getLogger("gridflock")


def _limit(connection: Connection, seconds: float) -> None:
    """Let a read or write that makes no progress for this long raise a `BlockingIOError`; 0 is no limit."""
    windows = sys.platform == "win32"
    limit = struct.pack("L", int(seconds * 1e3)) if windows else struct.pack("ll", *divmod(int(seconds * 1e6), 10**6))
    with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            duplicate.setsockopt(socket.SOL_SOCKET, option, limit)


def _authenticated(link: socket.socket, key: bytes, *, calling: bool) -> Connection:
    """Each side proves that it has the key, which travelled through Ray, before either unpickles anything."""
    link.setblocking(True)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection = Connection(link.detach())
    _limit(connection, _HANDSHAKE_S)
    for step in (answer_challenge, deliver_challenge) if calling else (deliver_challenge, answer_challenge):
        step(connection, key)
    _limit(connection, 0)
    return connection


def _stay_awake(connection: Connection, seconds: float) -> None:
    """Poll for the next request for a moment before sleeping on it.

    A virtual machine's idle core is halted, and the hypervisor tends to wake it on the real core of the waker. The
    workers then take turns on one real core.
    """
    until_s = time.perf_counter() + seconds
    while seconds and not select.select([connection], [], [], 0)[0] and time.perf_counter() < until_s:
        getattr(os, "sched_yield", int)()


def pack(value: Any) -> bytes:
    """Protocol 5 keeps arrays read-only. Classes from a script or notebook travel whole, which is slower."""
    with suppress(pickle.PicklingError, AttributeError):
        if b"__main__" not in (data := pickle.dumps(value, protocol=5)):
            return data
    from ray import cloudpickle

    return cloudpickle.dumps(value, protocol=5)


class HostActor:
    """The actor's side: builds its host, then answers calls until the connection closes."""

    def fingerprint(self) -> dict[str, str]:
        """Asked of an actor of any version, so this method stays as it is."""
        return fingerprint()

    def listen(self) -> tuple[tuple[str, int], int]:
        import ray

        self._listener = socket.create_server((ray.util.get_node_ip_address(), 0))
        return self._listener.getsockname(), os.getpid()

    def _accept(self, key: bytes) -> Connection:
        with self._listener as listener:
            while True:
                link, _ = listener.accept()
                with suppress(AuthenticationError, EOFError, OSError):
                    return _authenticated(link, key, calling=False)

    def serve(self, key: bytes, awake_s: float) -> None:
        target: Any = self
        printed = io.StringIO()  # by a user's code; it goes to the driver with the next answer
        with self._accept(key) as connection, redirect_stdout(printed), redirect_stderr(printed):
            while True:
                try:
                    _stay_awake(connection, awake_s)
                    request = connection.recv_bytes()
                except (EOFError, OSError):
                    return
                try:
                    method, arguments = pickle.loads(request)
                    result = getattr(target, method)(*arguments)
                    if isinstance(result, Host):
                        target, result = result, None
                    reply = pack((result, None, printed.getvalue()))
                except (InputError, RunError) as error:
                    reply = pack((None, error, printed.getvalue()))
                except Exception as error:
                    reply = pack((None, blame(error, self._failed()), printed.getvalue()))
                if printed.tell():
                    printed.truncate(printed.seek(0))
                connection.send_bytes(reply)

    def _failed(self) -> str:
        import ray

        return f"the Ray actor in process {os.getpid()} on {ray.util.get_node_ip_address()} failed"

    def build(self, prepare: Callable[[], None], blueprint: bytes) -> Host:
        prepare()
        return Host(pickle.loads(blueprint))


def _judge_code(ray: ModuleType, node: Node, its_fingerprint: Any, allowed_s: float) -> None:
    try:
        found = differences(ray.get(its_fingerprint, timeout=allowed_s))
    except ray.exceptions.RayError as error:
        causes = [line for line in str(error).splitlines() if line.startswith(("ModuleNotFound", "ImportError"))]
        if not causes:
            raise
        raise RunError(f"node {node.address} cannot load gridflock ({causes[-1]}); {_SAME_EVERYWHERE}") from error
    if found:
        raise RunError(f"node {node.address} has another version ({found}); {_SAME_EVERYWHERE}")


def refuse_other_code(ray: ModuleType, nodes: list[Node]) -> None:
    """Make sure that each node would give the numbers that this process gives."""
    task = ray.remote(num_cpus=0)(lambda: fingerprint())
    for node, answer in [(node, task.options(scheduling_strategy=pinned_to(node)).remote()) for node in nodes]:
        try:
            _judge_code(ray, node, answer, _START_S)
        except ray.exceptions.RayError as error:
            cause = str(error).strip().partition("\n")[0]
            raise RunError(f"node {node.address} does not run tasks ({cause})") from error


class RayHandle:
    """The driver's side of one actor. An actor that is silent for `patience_s` counts as lost."""

    def __init__(self, ray: ModuleType, name: str, patience_s: float, node: Node | None = None) -> None:
        self.name = name
        self._ray, self._patience_s, self._node = ray, patience_s, node
        self._allowed_s = max(patience_s, _START_S)
        strategy = pinned_to(node) if node else "SPREAD"
        self._actor = ray.remote(num_cpus=0, scheduling_strategy=strategy)(HostActor).remote()
        self._fingerprint = self._actor.fingerprint.remote() if node else None
        self._call = self._actor.listen.remote()  # the latest Ray call, which fails if the actor dies
        self._connection: Connection | None = None
        self._selector = selectors.DefaultSelector()

    def build(self, prepare: Callable[[], None], blueprint: Blueprint, *, own_core: bool = False) -> None:
        """Connect, and ask for the host to be built. `prepare` runs first, to load code that the blueprint names."""
        key = secrets.token_bytes(32)
        try:
            if self._node:
                _judge_code(self._ray, self._node, self._fingerprint, self._allowed_s)
            address, process = self._ray.get(self._call, timeout=self._allowed_s)
            self.name += f" (process {process} on {address[0]})"
            self._call = self._actor.serve.remote(key, _AWAKE_S * own_core)
            self._connection = _authenticated(socket.create_connection(address, _HANDSHAKE_S), key, calling=True)
        except (self._ray.exceptions.RayError, OSError, EOFError) as error:
            cause = str(error).strip().partition("\n")[0] or "it closed the connection"
            raise HostLost(f"the Ray actor of {self.name} did not start ({cause})") from error
        _limit(self._connection, self._patience_s)
        self._selector.register(self._connection, selectors.EVENT_READ)
        self.ask("build", prepare, pack(blueprint))
        self._allowed_s = max(self._patience_s, _START_S)

    def ask(self, method: str, *arguments: Any) -> None:
        assert self._connection is not None
        self._allowed_s = self._patience_s
        try:
            self._connection.send_bytes(pack((method, arguments)))
        except OSError as error:
            raise self._lost(stalled=isinstance(error, BlockingIOError)) from error

    def answer(self) -> Any:
        assert self._connection is not None
        if not self._selector.select(_LOOK_S):
            self._wait()
        try:
            reply = self._connection.recv_bytes()
        except (EOFError, OSError) as error:
            raise self._lost(stalled=isinstance(error, BlockingIOError)) from error
        result, failure, printed = pickle.loads(reply)
        if printed:
            sys.stderr.write(printed)
        if failure is not None:
            raise failure
        return result

    def _wait(self) -> None:
        """A machine that vanishes closes no connection, so ask Ray about the actor while waiting."""
        waited_s, warn_s = _LOOK_S, min(_FIRST_WARNING_S, self._allowed_s / 2)
        while not self._selector.select(_LOOK_S):
            waited_s += _LOOK_S
            if self._ray.wait([self._call], timeout=0)[0]:
                raise self._lost()
            if waited_s >= self._allowed_s:
                raise self._lost(stalled=True)
            if waited_s >= warn_s:
                _log.warning("waiting for the Ray actor of %s, which has been silent for %.0f s", self.name, waited_s)
                warn_s *= 2

    def _lost(self, *, stalled: bool = False) -> HostLost:
        fate = f"stalled, with no answer for {self._allowed_s:g} s" if stalled else "died"
        return HostLost(f"the Ray actor of {self.name} {fate}")

    def close(self) -> None:
        self._selector.close()
        if self._connection is not None:
            self._connection.close()
        if self._ray.is_initialized():  # at the program's exit, Ray may have gone first
            self._ray.kill(self._actor)
