"""Ray clusters: joining one, what its nodes offer, and serving as one of them."""

import logging
import os
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from gridflock.engine.errors import InputError, Problem, RunError
from gridflock.engine.private_ray import Seat, private_node, private_ray

_ANSWER_S = 5.0
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"  # RFC 9113, section 3.4
_HTTP2_SETTINGS = b"\4"
_log = logging.getLogger("gridflock")


class Node(NamedTuple):
    """One machine of a cluster."""

    id: str
    address: str
    cores: int
    memory_bytes: int


def split_address(text: str, key: str) -> tuple[str, int]:
    """The host and port of HOST:PORT."""
    host, _, port = text.rpartition(":")
    if not host or any(mark in host for mark in ":/ ") or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError([Problem(key, f"expected the head's HOST:PORT, such as 10.0.0.5:6379; found {text!r}")])
    return host, int(port)


def _token() -> str:
    """The cluster's token, from where Ray itself would take it."""
    if token := os.environ.get("RAY_AUTH_TOKEN", "").strip():
        return token
    path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")
    with suppress(OSError, UnicodeError):
        if token := path.read_text().strip():
            return token
    raise InputError(
        f"a cluster needs a token, and neither RAY_AUTH_TOKEN nor {path} holds one; "
        "set the same one on every machine (`openssl rand -hex 32` makes one)"
    )


def _greet(host: str, port: int) -> tuple[str, str]:
    """This machine's address as a Ray server sees it, and the server's. Raises an `OSError` if none answers there.

    Ray itself would keep trying for minutes.
    """
    with socket.socket() as probe:
        probe.settimeout(_ANSWER_S)
        probe.connect((host, port))
        if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
            probe.sendall(_HTTP2_GREETING)
            if probe.recv(9)[3:4] != _HTTP2_SETTINGS:
                raise OSError("what answers there is not Ray's head")
        return probe.getsockname()[0], probe.getpeername()[0]


def _reason(error: OSError | UnicodeError) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in {_ANSWER_S:.0f} s"
    return "unknown host" if isinstance(error, socket.gaierror | UnicodeError) else error.strerror or str(error)


def _seat_under(address: str, key: str) -> Seat:
    (host, port), token = split_address(address, key), _token()
    try:
        own, head = _greet(host, port)
    except (OSError, UnicodeError) as error:
        advice = "check the address, and that the head is running"
        raise RunError(f"the cluster at {address} cannot be reached ({_reason(error)}); {advice}") from error
    return Seat(own, f"{head}:{port}", token=token)


def _seat_at_head(address: str) -> Seat:
    (host, port), token = split_address(address, "--head"), _token()
    try:
        own = socket.gethostbyname(host)
        if own == "0.0.0.0":
            raise InputError([Problem("--head", "give the address at which the other machines reach this one")])
        socket.create_server((own, port)).close()
    except (OSError, UnicodeError) as error:
        reason = _reason(error).partition(" (")[0]
        raise InputError([Problem("--head", f"this machine cannot listen at {address} ({reason})")]) from error
    return Seat(own, port=port, token=token)


@contextmanager
def joined_cluster(address: str) -> Iterator[ModuleType]:
    """Ray, connected to the cluster whose head is at HOST:PORT."""
    with private_ray(_seat_under(address, "address")) as ray:
        yield ray


def serve_as_node(address: str, *, head: bool, cores: int) -> None:
    """Be the head at this address, or one of its workers, until interrupted."""
    seat = _seat_at_head(address) if head else _seat_under(address, "--join")
    with private_node(seat, cores) as node:
        Path(node.get_temp_dir_path()).with_name("ready").touch()  # for a container's health check
        role = "the head of" if head else f"node {seat.own_address} of"
        _log.info("ready: %s the cluster at %s, with %d core%s", role, node.gcs_address, cores, "s" * (cores != 1))
        while not (ended := node.dead_processes()):
            time.sleep(0.5)
        cause = "" if head else f"; is the head at {address} still running?"
        raise RunError(f"Ray's {ended[0][0]} process ended with status {ended[0][1].returncode}{cause}")


def _answers(node: dict[str, Any]) -> bool:
    try:
        _greet(node["NodeManagerAddress"], node["NodeManagerPort"])
    except OSError:
        return False
    return True


def live_nodes(ray: ModuleType) -> list[Node]:
    """The nodes that have cores and answer. Ray lists a dead one as alive for some time."""
    listed = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU", 0) >= 1]
    with ThreadPoolExecutor(64) as pool:
        answering = [node for node, answers in zip(listed, pool.map(_answers, listed), strict=True) if answers]
    if not answering:
        silent = ", ".join(node["NodeManagerAddress"] for node in listed)
        found = f"no answer from {silent}" if silent else "add one with `gridflock node --join`"
        raise RunError(f"the cluster has no live node with cores; {found}")
    nodes = [
        Node(n["NodeID"], n["NodeManagerAddress"], int(n["Resources"]["CPU"]), int(n["Resources"].get("memory", 0)))
        for n in answering
    ]
    return sorted(nodes, key=lambda node: (node.address, node.id))


def by_turns(nodes: list[Node]) -> list[Node]:
    """Each node once per core, taking turns, so that few actors are spread and many fill the nodes evenly."""
    return [node for core in range(max(node.cores for node in nodes)) for node in nodes if node.cores > core]


def pinned_to(node: Node) -> Any:
    """The scheduling strategy that puts an actor or task on this node, or fails if the node has died."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node.id, soft=False)
