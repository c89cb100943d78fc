"""The one place where Ray is started.

With its defaults Ray asks cloud metadata addresses for its provider, even with usage statistics and the dashboard
off, and listens on the machine's outside address. Started here, it connects and listens on loopback alone.
"""

import logging
import os
import secrets
import shutil
import site
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from gridflock.engine.errors import RunError

_LOOPBACK_ONLY = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
_OBJECT_STORE_BYTES = 100 * 2**20  # hosts talk over their own connections, so Ray's store stays all but empty
_users = 0
_home: Path | None = None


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


def _forget_token(ray: ModuleType) -> None:
    """Ray keeps the first token that it reads for the life of the process, and each cluster has its own."""
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


def _start(home: Path) -> None:
    # Ray looks up its cloud provider only when this file is missing from HOME.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    inherited = {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        # One host is one core; a thread pool in each would only fight over them.
        "OMP_NUM_THREADS": "1",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),  # keeps the machine's other users out
    }
    import ray
    from ray._private import ray_constants

    if ray_constants.ENABLE_RAY_CLUSTER:
        raise RunError(
            "Ray was imported before gridflock could confine it to this machine. "
            f"Set {_LOOPBACK_ONLY}=0 before importing ray, or start Ray yourself before the run."
        )
    with _environment(inherited):
        _forget_token(ray)
        ray.init(
            address="local",
            num_cpus=0,  # no idle worker processes: hosts reserve no CPU, and the caller chose their number
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            _temp_dir=str(home),
        )


@contextmanager
def private_ray(address: str | None = None) -> Iterator[ModuleType]:
    """Ray, running for as long as any run needs it. A Ray that the caller started is used and left running."""
    global _users, _home
    with _environment({"RAY_USAGE_STATS_ENABLED": "0", _LOOPBACK_ONLY: "0"}):
        import ray

        if not ray.is_initialized():
            # Ray's socket paths must stay under about 100 characters.
            parent = tempfile.gettempdir()
            _home = Path(tempfile.mkdtemp(prefix="gridflock-", dir=parent if len(parent) < 20 else "/tmp"))
            try:
                _start(_home)
            except BaseException:
                _stop(ray)
                raise
    _users += 1
    try:
        yield ray
    finally:
        _users -= 1
        if not _users:
            _stop(ray)


def _stop(ray: ModuleType) -> None:
    global _home
    if _home is not None:
        ray.shutdown(wait_for_processes=True)
        _forget_token(ray)
        shutil.rmtree(_home, ignore_errors=True)
        _home = None
