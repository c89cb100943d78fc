"""Hosts as Ray actors.

Ray places, starts and ends the actors. The calls of each tick go over one authenticated connection per actor,
because an ordinary Ray call takes longer than a whole tick of most runs (see docs/performance.md).
"""

import pickle
import secrets
import socket
import traceback
from collections.abc import Callable
from multiprocessing.connection import Client, Connection, Listener
from types import ModuleType
from typing import Any

from gridflock.engine.errors import InputError, RunError
from gridflock.engine.host import Blueprint, Host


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
        return self._listener.address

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
                except Exception:
                    reply = _pack((None, RunError(traceback.format_exc().rstrip())))
                connection.send_bytes(reply)

    def build(self, prepare: Callable[[], None], blueprint: bytes) -> Host:
        prepare()
        return Host(pickle.loads(blueprint))


class RayHandle:
    """The driver's side of one actor."""

    def __init__(self, ray: ModuleType, name: str) -> None:
        self.name = name
        self._ray = ray
        self._key = secrets.token_bytes(32)
        self._actor = ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(HostActor).remote()
        self._address = self._actor.listen.remote(self._key)
        self._connection: Connection | None = None

    def build(self, prepare: Callable[[], None], blueprint: Blueprint) -> None:
        """Connect, and ask for the host to be built. `prepare` runs first, to load code that the blueprint names."""
        address = self._ray.get(self._address)
        self._actor.serve.remote()
        self._connection = _without_delay(Client(address, authkey=self._key))
        self.ask("build", prepare, _pack(blueprint))

    def ask(self, method: str, *arguments: Any) -> None:
        assert self._connection is not None
        try:
            self._connection.send_bytes(_pack((method, arguments)))
        except OSError as error:
            raise self._lost() from error

    def answer(self) -> Any:
        assert self._connection is not None
        try:
            result, failure = pickle.loads(self._connection.recv_bytes())
        except (EOFError, OSError) as error:
            raise self._lost() from error
        if failure is not None:
            raise failure
        return result

    def _lost(self) -> RunError:
        return RunError(f"the Ray actor of {self.name} died")

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._ray.kill(self._actor)
