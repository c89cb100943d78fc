"""Opening a file through its compression or archive, within limits on size and nesting."""

import bz2
import gzip
import hashlib
import io
import lzma
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import IO, Any

from gridflock.engine.errors import InputError
from gridflock.experiments.inputs.findings import listing, refuse

MAX_FILE_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_DOCUMENT_BYTES = 512 * 2**20  # of a format that is held in memory whole
MAX_EXPANSION = 500  # unpacked over packed size, once it is past _ALWAYS_BYTES
MAX_ROWS = 150_000_000
MAX_PACKINGS = 3
MAX_MEMBERS = 10_000
PIECE_BYTES = 2**22
_ALWAYS_BYTES = 64 * 2**20

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)
_NOT_DATA = ("__macosx/*", ".*", "*/.*", "*readme*", "*licen[cs]e*", "*.pdf", "*.htm*", "*.md", "metadaten_*")


@dataclass(frozen=True)
class Content:
    """The bytes of one file, however they are packed. Each call of `opener` starts again from the first byte."""

    name: str
    opener: Callable[[], AbstractContextManager[IO[bytes]]]
    limit: int  # of its size, in bytes
    packed: bool = False

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.opener() as stream:
                yield stream
        except _DAMAGE as error:
            reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise refuse("path", f"cannot read {self.name}: {reason}") from None

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def pieces(self) -> Iterator[bytes]:
        size = 0
        with self.open() as stream:
            while piece := stream.read(PIECE_BYTES):
                size += len(piece)
                check_size(f"{self.name}, unpacked,", size, self.limit)
                yield piece

    def whole(self) -> bytes:
        """All bytes, for the formats that cannot be read in pieces."""
        buffer = io.BytesIO()
        for piece in self.pieces():
            buffer.write(piece)
            check_size(self.name, buffer.tell(), MAX_DOCUMENT_BYTES)
        return buffer.getvalue()


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise refuse("path", f"{name} has more than the limit of {MAX_ROWS:,} rows; cut it to the period that you need")


def check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise refuse(
            "path", f"{name} is larger than the limit of {limit // 2**20:,} MiB; cut it to the period that you need"
        )


def file_sha256(path: str) -> str:
    digest = hashlib.sha256()
    for piece in _on_disk(path).pieces():
        digest.update(piece)
    return digest.hexdigest()


def unpack(path: str, member: str | None) -> list[Content]:
    """The file itself, or the chosen members of an archive in the order of their names."""
    return _unpack(_on_disk(path), member, 0)


def _on_disk(path: str) -> Content:
    file = Path(path)
    try:
        if not file.is_file():
            raise refuse("path", f"{path} {'is not a file' if file.exists() else 'does not exist'}")
        size = file.stat().st_size
    except OSError as error:
        raise refuse("path", f"cannot read {path}: {error.strerror}") from None
    check_size(file.name, size, MAX_FILE_BYTES)
    limit = min(max(MAX_EXPANSION * size, _ALWAYS_BYTES), MAX_UNPACKED_BYTES)
    return Content(file.name, lambda: file.open("rb"), limit)


def _unpack(content: Content, member: str | None, depth: int) -> list[Content]:
    if depth > MAX_PACKINGS:
        raise refuse("path", f"{content.name} is packed more than {MAX_PACKINGS} times over; unpack it first")
    head = content.head(8)
    for mark, decompress in _DECOMPRESSORS.items():
        if head.startswith(mark):
            inner = Content(content.name, partial(_decompressed, content, decompress), content.limit, packed=True)
            if content.limit <= MAX_DOCUMENT_BYTES:  # measured in a moment, before any time goes into its rows
                deque(inner.pieces(), maxlen=0)
            return _unpack(inner, member, depth + 1)
    if not head.startswith((b"PK\3\4", b"PK\5\6")):
        return [content]
    with content.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    names = sorted(entry.filename for entry in entries)
    size = sum(entry.file_size for entry in entries)
    if len(entries) > MAX_MEMBERS:
        raise refuse("path", f"{content.name} holds more than the limit of {MAX_MEMBERS:,} files")
    if any(entry.flag_bits & 1 for entry in entries):
        raise refuse("path", f"{content.name} is protected by a password; unpack it first")
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise refuse("path", f"{content.name} is an .ods or .xlsb workbook; save it as .xlsx or CSV")
    workbook = "[Content_Types].xml" in names
    check_size(
        f"{content.name}, unpacked,", size, min(content.limit, MAX_DOCUMENT_BYTES) if workbook else content.limit
    )
    if workbook:
        return [content]
    chosen = _choose_members(content.name, names, member)
    members = [
        Content(f"{name} in {content.name}", partial(_member, content, name), content.limit, packed=True)
        for name in chosen
    ]
    return [leaf for inner in members for leaf in _unpack(inner, None, depth + 1)]


def _choose_members(archive: str, names: list[str], member: str | None) -> list[str]:
    if member in names:
        return [member]
    names = [name for name in names if not any(fnmatch(name.lower(), pattern) for pattern in _NOT_DATA)]
    if not names:
        raise refuse("path", f"{archive} holds no data file")
    chosen = [name for name in names if member is None or fnmatch(name, member) or Path(name).name == member]
    if not chosen or (member is None and len(chosen) > 1):
        raise _which_member(archive, names)
    return chosen


def _which_member(archive: str, names: list[str]) -> InputError:
    return refuse("member", f'say which file of {archive} to read, or join several as "*.csv": {listing(names)}')


@contextmanager
def _decompressed(content: Content, decompress: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    with content.open() as stream, decompress(stream) as inner:
        yield inner


@contextmanager
def _member(content: Content, name: str) -> Iterator[IO[bytes]]:
    with content.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(name) as inner:
        yield inner
