"""The one place where Ray is started.

With its defaults Ray asks cloud metadata addresses for its provider, even with usage statistics and the dashboard
off, reports that statistics are off, finds its own address by aiming a socket at a public name server, and listens
on the machine's outside address. Started here it does none of that: on its own it connects and listens on loopback
alone, and in a cluster it talks to the cluster's nodes alone.
"""

import logging
import os
import secrets
import signal
import site
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from gridflock.engine import sweeper
from gridflock.engine.errors import InputError, Problem, RunError

_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # no URL, so that a report fails before it opens a socket
    # Whatever part of Ray is not told its address then takes loopback. Nodes are told, so clusters work all the same.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_AUTH_MODE": "token",
}
_OBJECT_STORE_BYTES = 100 * 2**20  # hosts talk over their own connections, so Ray's store stays all but empty
_HEAD_SETTINGS = {
    "enable_worker_prestart": False,
    "enable_metrics_collection": False,
    # A node that has vanished is given up after about 20 s, and not after more than a minute.
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 3000,
}


@dataclass(frozen=True)
class Seat:
    """A node's place in a cluster. The default is a cluster of one node, which only this process can use."""

    own_address: str = "127.0.0.1"
    head: str | None = None  # ADDRESS:PORT to join; without it this node is the head
    port: int = 0  # where a head listens; 0 is any free port
    token: str = field(default_factory=lambda: secrets.token_hex(32), repr=False)


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _new_home(stack: ExitStack) -> Path:
    """A folder for one node. It goes, with all the node's processes, when the stack closes or this process dies."""
    parent = tempfile.gettempdir()  # Ray's socket paths must stay under about 100 characters
    home = Path(tempfile.mkdtemp(prefix="gridflock-", dir=parent if len(parent) < 16 else "/tmp"))
    command = [sys.executable, "-P", sweeper.__file__, str(home)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True)
    stack.callback(process.communicate, b"\n")
    # Ray looks up its cloud provider only when this file is missing from HOME.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


@contextmanager
def _confined(seat: Seat, stack: ExitStack) -> Iterator[Path]:
    """The environment that Ray's processes inherit, and their home folder."""
    home = _new_home(stack)
    inherited = {
        sweeper.MARK: str(home),
        "SPT_NOENV": "1",  # or Ray overwrites the environment with the process's title
        "HOME": str(home),
        "TMPDIR": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "OMP_NUM_THREADS": "1",  # one host is one core; a thread pool in each would only fight over them
        "RAY_AUTH_TOKEN": seat.token,
        "RAY_worker_niceness": "0",  # at Ray's 15, any other busy program holds up one host, and so all of them
        "RAY_idle_worker_killing_time_threshold_ms": "60000",  # a sweep's next task finds its imports done
        "RAY_worker_maximum_startup_concurrency": str(os.cpu_count() or 1),
    }
    with _environment(_PRIVATE | inherited):
        yield home


def _import_ray() -> Any:
    with _environment(_PRIVATE):
        import ray
    return ray


def _forget_token(ray: Any) -> None:
    """Ray keeps the first token that it reads for the life of the process, and each cluster has its own."""
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


def _start_node(ray: Any, seat: Seat, cores: int, home: Path, stack: ExitStack) -> Any:
    from ray._private import ray_constants
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class BareNode(Node):
        def start_api_server(self, **_: Any) -> None:
            """Without a dashboard, this process would only gather usage statistics and delay the start."""

    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False  # in case the caller imported Ray first
    _forget_token(ray)
    stack.callback(_forget_token, ray)
    if not ray._private.authentication.authentication_utils.is_token_auth_enabled():
        raise RunError("Ray was imported with token authentication off; unset RAY_AUTH_MODE")
    parameters = RayParams(
        node_ip_address=seat.own_address,
        gcs_address=seat.head,
        gcs_server_port=None if seat.head else seat.port,
        num_cpus=cores,
        num_gpus=0,
        object_store_memory=_OBJECT_STORE_BYTES,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        temp_dir=str(home / "ray"),  # Ray opens this folder to all users; the one around it stays closed
        _system_config={} if seat.head else dict(_HEAD_SETTINGS),
    )
    node = BareNode.__new__(BareNode)  # in two steps, so that Ctrl-C in the middle finds the processes to end
    stack.callback(_end_processes, node)
    node.__init__(parameters, head=seat.head is None, shutdown_at_exit=False, spawn_reaper=True)  # type: ignore[misc]
    return node


def _end_processes(node: Any) -> None:
    if getattr(node, "all_processes", None):  # a node that leaves in good order tells its head
        node.kill_all_processes(check_alive=False, allow_graceful=not node.head, wait=True)


@contextmanager
def _explained(ray: Any, seat: Seat) -> Iterator[None]:
    try:
        yield
    except ray.exceptions.AuthenticationError as error:
        advice = "set RAY_AUTH_TOKEN to the cluster's token; a cluster without token authentication cannot be used"
        raise InputError([Problem("", f"the cluster at {seat.head} refused the token; {advice}")]) from error
    except RunError:
        raise
    except Exception as error:
        what = f"the cluster at {seat.head} cannot be joined" if seat.head else "Ray did not start"
        raise RunError(f"{what}: {str(error).strip()}") from error


@contextmanager
def private_node(seat: Seat, cores: int) -> Iterator[Any]:
    """Ray's processes of one node. They end with this block, or with this process if that is killed."""
    ray = _import_ray()
    with ExitStack() as stack:
        with _explained(ray, seat), _confined(seat, stack) as home:
            node = _start_node(ray, seat, cores, home, stack)
        yield node


def _connect(ray: Any, seat: Seat, stack: ExitStack) -> None:
    """A driver needs a node on its own machine. Ours has no cores: on a cluster, no host is placed on it."""
    with _explained(ray, seat), _confined(seat, stack) as home, ExitStack() as afterwards:
        node = _start_node(ray, seat, 0, home, stack)
        # Ray would replace the program's handlers with its own, and print news of its processes to standard output.
        afterwards.callback(setattr, sys, "excepthook", sys.excepthook)
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is not None:
            afterwards.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        stack.callback(setattr, ray._private.worker, "_worker_logs_enabled", True)
        ray._private.worker._worker_logs_enabled = False
        stack.callback(ray.shutdown)
        ray.init(
            address=node.gcs_address,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _node_ip_address=seat.own_address,
            _temp_dir=node.get_temp_dir_path(),
        )


_users = 0
_head: str | None = None
_running = ExitStack()


@contextmanager
def private_ray(seat: Seat | None = None) -> Iterator[ModuleType]:
    """Ray, running for as long as any run needs it. Without a seat, one that the caller started is used as it is."""
    global _users, _head
    ray, head = _import_ray(), seat.head if seat else None
    if ray.is_initialized() and head != _head:
        wanted = f"the cluster at {head}" if head else "a private Ray"
        raise RunError(f"this process already uses another Ray, so it cannot use {wanted}; end that one first")
    _users += 1
    try:
        if not ray.is_initialized():
            _head = head
            _connect(ray, seat or Seat(), _running)
        yield ray
    finally:
        _users -= 1
        if not _users:
            _head = None
            _running.close()
