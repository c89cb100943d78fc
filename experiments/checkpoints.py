"""Checkpoints: a zip file with a manifest and one entry per agent, so that any number of workers can resume it."""

import json
import zipfile
from pathlib import Path
from typing import Any

from gridflock.engine.conductor import Conductor
from gridflock.engine.fingerprint import differences, fingerprint
from gridflock.engine.state import StateError
from gridflock.experiments.folder import CHECKPOINTS, writing

FORMAT = 1
_MANIFEST = "manifest.json"
_KEPT = 2


def newest_first(folder: Path) -> list[Path]:
    """The checkpoints of a run."""
    return sorted((folder / CHECKPOINTS).glob("tick-*.zip"), reverse=True)


def save(folder: Path, conductor: Conductor, tick: int, manifest: dict[str, Any]) -> None:
    """Write the state before this tick, one agent at a time. Raises a `StateError` if an agent's cannot be saved."""
    with writing(folder / CHECKPOINTS / f"tick-{tick:012}.zip") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps({"format": FORMAT, "code": fingerprint(), "tick": tick} | manifest))
        for address in conductor.placement:
            state = conductor.call("save", address)
            if isinstance(state, StateError):
                raise state
            archive.writestr(address, state)
    for old in newest_first(folder)[_KEPT:]:
        old.unlink()


def read_manifest(path: Path) -> dict[str, Any]:
    """Check a whole checkpoint and return its manifest. Raises a `StateError` that says why it is of no use."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            # Saved state means something only to the very code that saved it. Other code starts the run again.
            found = differences(manifest["code"]) if manifest["format"] == FORMAT else f"format {manifest['format']}"
            if found:
                raise StateError(f"was written by another version ({found})")
            if archive.testzip() is not None:
                raise StateError("is damaged")
    except StateError:
        raise
    except Exception as error:  # a damaged zip file fails in many ways
        raise StateError("is damaged") from error
    return manifest


def restore(path: Path, conductor: Conductor, tick: int) -> None:
    """Put newly built agents into the saved state. After a `StateError` they are fit for nothing."""
    with zipfile.ZipFile(path) as archive:
        for address in conductor.placement:
            if address not in archive.NameToInfo:
                raise StateError(f"has no state of {address}")
            if failure := conductor.call("restore", address, tick, archive.read(address)):
                raise StateError(f"cannot be restored: {failure}")
