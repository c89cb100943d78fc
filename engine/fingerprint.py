"""What two processes must have in common to give the same numbers, or to share saved state."""

import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

_FOLDERS = ("engine", "grid", "markets", "agents", "experiments")
_PACKAGES = ("gridflock", "numba", "numpy", "pandapower", "scipy")
_SOURCE = "gridflock source"


@cache
def fingerprint() -> dict[str, str]:
    """The versions of the packages that compute, and a hash of gridflock's source, which changes between releases."""
    digest = hashlib.sha256()
    for folder in _FOLDERS:
        root = Path(str(files(f"gridflock.{folder}")))
        for path in sorted(root.rglob("*.py")):
            if "report" not in path.relative_to(root).parts:
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return {package: version(package) for package in _PACKAGES} | {_SOURCE: digest.hexdigest()[:16]}


def differences(theirs: Mapping[str, str]) -> str:
    """How another fingerprint differs from this process's, in words; empty if it does not."""
    return "; ".join(
        f"{name} {theirs.get(name, 'unknown')} there, {ours} here"
        for name, ours in fingerprint().items()
        if theirs.get(name) != ours
    )
