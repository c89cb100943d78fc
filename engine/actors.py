"""Hosts as Ray actors.

Ray places, starts and ends the actors. The calls of each tick go over one authenticated connection per actor,
because an ordinary Ray call takes longer than a whole tick of most runs (see docs/performance.md).
"""

import logging
import os
import pickle
import secrets
import selectors
import socket
from collections.abc import Callable
from multiprocessing.connection import Client, Connection, Listener
from types import ModuleType
from typing import Any

from gridflock.engine.errors import HostLost, InputError, RunError, blame
from gridflock.engine.host import Blueprint, Host

_LOOK_S = 0.5
_FIRST_WARNING_S = 30.0
_START_S = 600.0  # an actor may have to compile every kernel before it first answers
_log = logging.getLogger("gridflock")


def _without_delay(connection: Any) -> Connection:
    with socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate:
        duplicate.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _pack(value: Any) -> bytes:
    """Protocol 5 keeps arrays read-only. Classes from a script or notebook travel whole."""
    from ray import cloudpickle

    return cloudpickle.dumps(value, protocol=5)


class HostActor:
    """The actor's side: builds its host, then answers calls until the connection closes."""

    def listen(self, key: bytes) -> Any:
        import ray

        self._listener = Listener((ray.util.get_node_ip_address(), 0), authkey=key)
        return self._listener.address, os.getpid()

    def serve(self) -> None:
        with self._listener as listener:
            connection = _without_delay(listener.accept())
        target: Any = self
        with connection:
            while True:
                try:
                    request = connection.recv_bytes()
                except (EOFError, OSError):
                    return
                try:
                    method, arguments = pickle.loads(request)
                    result = getattr(target, method)(*arguments)
                    if isinstance(result, Host):
                        target, result = result, None
                    reply = _pack((result, None))
                except (InputError, RunError) as error:
                    reply = _pack((None, error))
                except Exception as error:
                    reply = _pack((None, blame(error, "a Ray actor failed")))
                connection.send_bytes(reply)

    def build(self, prepare: Callable[[], None], blueprint: bytes) -> Host:
        prepare()
        return Host(pickle.loads(blueprint))


class RayHandle:
    """The driver's side of one actor. An actor that is silent for `patience_s` counts as lost."""

    def __init__(self, ray: ModuleType, name: str, patience_s: float, strategy: Any = "SPREAD") -> None:
        self.name = name
        self._ray, self._patience_s = ray, patience_s
        self._key = secrets.token_bytes(32)
        self._actor = ray.remote(num_cpus=0, scheduling_strategy=strategy)(HostActor).remote()
        self._call = self._actor.listen.remote(self._key)  # the latest Ray call, which fails if the actor dies
        self._connection: Connection | None = None

    def build(self, prepare: Callable[[], None], blueprint: Blueprint) -> None:
        """Connect, and ask for the host to be built. `prepare` runs first, to load code that the blueprint names."""
        try:
            address, process = self._ray.get(self._call, timeout=max(self._patience_s, _START_S))
            self.name += f" (process {process} on {address[0]})"
            self._call = self._actor.serve.remote()
            self._connection = _without_delay(Client(address, authkey=self._key))
        except (self._ray.exceptions.RayError, OSError, EOFError) as error:
            raise HostLost(f"the Ray actor of {self.name} did not start: {error}") from error
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._connection, selectors.EVENT_READ)
        self.ask("build", prepare, _pack(blueprint))
        self._allowed_s = max(self._patience_s, _START_S)

    def ask(self, method: str, *arguments: Any) -> None:
        assert self._connection is not None
        self._allowed_s = self._patience_s
        try:
            self._connection.send_bytes(_pack((method, arguments)))
        except OSError as error:
            raise self._lost() from error

    def answer(self) -> Any:
        assert self._connection is not None
        if not self._selector.select(_LOOK_S):
            self._wait()
        try:
            result, failure = pickle.loads(self._connection.recv_bytes())
        except (EOFError, OSError) as error:
            raise self._lost() from error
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
                raise HostLost(f"the Ray actor of {self.name} stalled: it gave no answer for {waited_s:.0f} s")
            if waited_s >= warn_s:
                _log.warning("waiting for the Ray actor of %s, which has been silent for %.0f s", self.name, waited_s)
                warn_s *= 2

    def _lost(self) -> HostLost:
        return HostLost(f"the Ray actor of {self.name} died")

    def close(self) -> None:
        if self._connection is not None:
            self._selector.close()
            self._connection.close()
        self._ray.kill(self._actor)
