"""Text cells grouped by shape, which is the text with every digit written as 0.

A column of millions of stamps or numbers has a handful of shapes. Each shape is understood once, by a regular
expression, and the digits of all its cells are then picked out by position.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gridflock.engine.arrays import IntArray

_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)


def shape_of(text: str) -> str:
    return text.translate(_ZEROED)


@dataclass(frozen=True)
class Group:
    """The cells of one shape: their rows in the column, and their UTF-8 bytes with one cell to a row."""

    shape: str
    rows: IntArray | slice
    octets: NDArray[np.uint8]

    def offset(self, position: int) -> int:
        """The byte at which a character of the shape begins."""
        return len(self.shape[:position].encode())

    def integers(self, span: tuple[int, int]) -> IntArray:
        """The number that the digits in one span of the shape spell, for each cell; 0 for an empty span."""
        total: IntArray = np.zeros(len(self.octets), np.int32 if span[1] - span[0] < 10 else np.int64)
        for column in range(self.offset(span[0]), self.offset(span[1])):
            total *= 10
            total += self.octets[:, column] & 15
        return total

    def text(self, index: int) -> str:
        return self.octets[index].tobytes().decode()


def strings(cells: Sequence[str]) -> pa.Array:
    return pa.array(cells, pa.string())


def by_shape(cells: pa.Array) -> Iterator[Group]:
    """Split a column of text into its shapes."""
    if not len(cells):
        return
    cells = cells.cast(pa.string()).fill_null("")
    _, offset_buffer, data_buffer = cells.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    raw = data_buffer[int(offsets[0]) : int(offsets[-1])].to_pybytes() if data_buffer else b""
    offsets = offsets - offsets[0]
    data, zeroed = np.frombuffer(raw, np.uint8), raw.translate(_ZEROED)
    width = int(offsets[1])
    if (np.diff(offsets) == width).all() and zeroed == zeroed[:width] * len(cells):
        yield Group(zeroed[:width].decode(), slice(None), data.reshape(len(cells), width))
        return
    coded = pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), pa.py_buffer(zeroed)).dictionary_encode()
    codes = coded.indices.to_numpy()
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(coded.dictionary.to_pylist(), members, strict=True):
        windows = np.lib.stride_tricks.sliding_window_view(data, len(shape.encode()))
        yield Group(shape, rows, windows[offsets[rows]])
