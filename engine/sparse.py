"""For kernels that visit only the few entities with something due: alarms, finding them, and fetching their rows."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from gridflock.engine.arrays import IntArray, kernel

CACHE_LINE = 64
_LONGEST_SLEEP = 2**16 - 1


def aligned_rows(count: int, row: np.dtype[Any]) -> Any:
    """Zeroed records that each begin on a cache line."""
    raw = np.zeros(count * row.itemsize + CACHE_LINE, dtype=np.uint8)
    first = -raw.ctypes.data % CACHE_LINE
    return raw[first : first + count * row.itemsize].view(row)


def scratch(count: int) -> tuple[IntArray, IntArray]:
    """The `flags` and `found` that `marked` works with."""
    return np.zeros(-(-count // 64) * 64, dtype=np.uint8), np.zeros(count, dtype=np.int32)


@kernel
def alarm(index: int, steps: float) -> np.uint16:
    """What equals `np.uint16` of the step's index again after this many steps, rounded down; at least the next."""
    return np.uint16((index + int(min(max(steps, 1.0), _LONGEST_SLEEP))) & _LONGEST_SLEEP)


@intrinsic
def prefetch(_: Any, rows: Any, position: Any) -> Any:
    """Begin to load a row, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        pointer, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        function = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), pointer)
        call = cgutils.get_or_insert_function(builder.module, function, "llvm.prefetch.p0")
        builder.call(call, [address, whole(0), whole(3), whole(1)])
        return context.get_dummy_value()

    return types.void(rows, position), emit


@kernel
def marked(flags: IntArray, found: IntArray, rows: Any) -> IntArray:
    """The positions of the flags that are 1, as a part of `found`. Their rows are on the way into the cache."""
    words, count = flags.view(np.uint64), 0
    for first in range(0, len(words), 8):
        bits = np.uint64(0)
        for k in range(8):  # the product gathers a word's eight flags in its top byte
            bits |= (words[first + k] * np.uint64(0x0102040810204080) >> np.uint64(56)) << np.uint64(8 * k)
        while bits:
            found[count] = position = 8 * first + np.int64(trailing_zeros(bits))
            prefetch(rows, position)
            count += 1
            bits &= bits - np.uint64(1)
    return found[:count]
