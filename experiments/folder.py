"""A run's folder: its files, and writing them so that a crash leaves either the old one or the new."""

import errno
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from gridflock.engine.errors import InputError, RunError

FORMAT = 1
SCENARIO, SUMMARY, NETWORK, REPORT = "scenario.toml", "summary.json", "network.json", "report.html"
PARTS, CHECKPOINTS = "parts", "checkpoints"  # exist only until the run is complete
TABLES = (
    "timeseries",
    "network",
    "buses",
    "comfort",
    "devices",
    "figures",
    "trades",
    "delivery",
    "ledger",
    "settlement",
    "bills",
    "withheld",
    "homes",
    "messages",
    "log",
)
SWEEP = "sweep.json"  # marks the folder of a sweep
_UNFINISHED = ".unfinished"
# In the order of their removal, so that a half-cleared folder never passes for a run.
_FILES = (SCENARIO, SUMMARY, NETWORK, REPORT, *(f"{table}.parquet" for table in TABLES))


def _sync(path: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def writing(path: Path, *, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes its name only once it is whole. A durable one also outlasts a power cut."""
    unfinished = path.with_name(path.name + _UNFINISHED)
    try:
        path.parent.mkdir(exist_ok=True)
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        unfinished.replace(path)
        if durable:
            _sync(path.parent)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise RunError(
            f"{path} cannot be written: {'the disk is full' if full else error.strerror or error}"
        ) from error
    finally:
        with suppress(OSError):
            unfinished.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a whole text file."""
    with writing(path) as file:
        file.write(text.encode())


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write summary.json."""
    write_text(folder / SUMMARY, json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """Read summary.json, or say why this is not a run's folder."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder} is not the folder of a run: {SUMMARY} cannot be read ({error.strerror})") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}); run {folder / SCENARIO} again") from error
    if not isinstance(summary, dict) or type(summary.get("format")) is not int or "complete" not in summary:
        raise InputError(f"{path} is not the summary of a gridflock run")
    if summary["format"] > FORMAT:
        raise InputError(f"{folder} has format {summary['format']}, and this gridflock reads {FORMAT}; upgrade it")
    return summary


def refuse_unless_free(folder: Path, force: bool) -> None:
    """Make sure that a new run would destroy nothing here that the user has not given up."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    if (folder / SWEEP).is_file():  # `compare` and `report` would go on reading the sweep
        raise InputError(f"{folder} holds a sweep, which only another sweep can replace; name another folder")
    if not force and folder.is_dir() and any(not entry.name.endswith(_UNFINISHED) for entry in folder.iterdir()):
        raise InputError(f"{folder} is not empty; name another folder, or replace the run in it with --force")


def refuse_to_replace(folder: Path, inputs: Iterable[str]) -> None:
    """Make sure that none of a run's input files is one that the run would write."""
    written = {(folder / name).resolve() for name in _FILES}
    for path in inputs:
        if Path(path).resolve() in written:
            raise InputError(f"{path} is an input of this run, and its results would replace it; name another folder")


def part_files(folder: Path, table: str) -> list[Path]:
    """The parts of a table that an unfinished run has written, in order."""
    return sorted((folder / PARTS).glob(f"{table}-[0-9]*.parquet"))


def clear_working_files(folder: Path) -> None:
    """Remove what only an unfinished run needs, and no file of anyone else's."""
    for name, patterns in ((CHECKPOINTS, ["tick-*.zip*"]), (PARTS, [f"{table}-[0-9]*.parquet*" for table in TABLES])):
        for pattern in patterns:
            for path in (folder / name).glob(pattern):
                path.unlink()
        with suppress(OSError):
            (folder / name).rmdir()


def clear(folder: Path) -> None:
    """Remove a run's own files. Anything else stays."""
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    clear_working_files(folder)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. The claim ends with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made ({error.strerror}); name another folder") from error
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(descriptor)


def fresh_folder(name: str) -> Path:
    """Make runs/NAME, or the first of runs/NAME-2, runs/NAME-3, ... that does not exist."""
    number = 1
    while True:
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        try:
            folder.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError):
                folder.mkdir()
                return folder
        except OSError as error:
            raise InputError(f"{folder} cannot be made ({error.strerror}); name a folder with --out") from error
        number += 1


def remove(folder: Path) -> None:
    """Remove a temporary folder."""
    shutil.rmtree(folder, ignore_errors=True)
