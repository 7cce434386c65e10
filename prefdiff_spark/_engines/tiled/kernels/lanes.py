"""Sum a history's rows of a table, in float32 vector lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, inline, kernel

LANES = 64  # in a row of float32
WORDS = 16  # in a row of uint32, each the upper halves of two floats: lanes n and n + WORDS
# Float32 sums of this many terms are within 1e-4 of the truth, however they round.
RUN = 1024


@kernel
def on_cache_lines(memory: np.ndarray) -> np.ndarray:
    """All but 16 of these 4-byte cells, starting where a cache line does."""
    skip = -np.int64(memory.ctypes.data) % 64 // 4
    return memory[skip : len(memory) - 16 + skip]


@inline
def sum_rows(table: np.ndarray, held: Sparse, user: int, out: np.ndarray) -> None:
    start, end = held.starts[user], held.starts[user + 1]
    if end - start <= RUN:
        _sum_run(table, held.entries, start, end, out)  # type: ignore[call-arg]
    else:
        sum_long(table, held.entries, start, end, out)


@kernel
def sum_long(table: np.ndarray, items: np.ndarray, start: int, end: int, out: np.ndarray) -> None:
    total = np.zeros(len(out))
    for first in range(start, end, RUN):
        _sum_run(table, items, first, min(first + RUN, end), out)  # type: ignore[call-arg]
        for lane in range(len(out)):
            total[lane] += out[lane]
    for lane in range(len(out)):
        out[lane] = total[lane]


@intrinsic
def _sum_run(_typing: Any, table: Any, items: Any, start: Any, end: Any, out: Any) -> Any:
    """out = Σ table[items[start:end]]. A plain loop would keep the sum in memory, not registers."""
    halves, word = table.dtype == types.uint32, ir.IntType(32)
    floats = ir.VectorType(ir.FloatType(), 2 * WORDS if halves else LANES)
    stored = ir.VectorType(word, WORDS) if halves else floats

    def widened(builder: Any, row: Any) -> Any:
        """A lower half stays behind its upper one, which can only raise it."""
        lower = builder.shl(row, ir.Constant(stored, [16] * WORDS))
        lanes = ir.Constant(ir.VectorType(word, 2 * WORDS), list(range(2 * WORDS)))
        return builder.bitcast(builder.shuffle_vector(row, lower, lanes), floats)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(at: int) -> Any:
            return context.make_array(signature.args[at])(context, builder, arguments[at]).data

        rows, indices = builder.bitcast(data(0), stored.as_pointer()), data(1)
        total = cgutils.alloca_once(builder, floats)
        builder.store(ir.Constant(floats, None), total)
        start, end = arguments[2:4]
        with cgutils.for_range(builder, end, start=start) as loop:
            item = builder.zext(builder.load(builder.gep(indices, [loop.index])), end.type)
            row = builder.load(builder.gep(rows, [item]), align=4)
            row = widened(builder, row) if halves else row
            builder.store(builder.fadd(builder.load(total), row), total)
        builder.store(builder.load(total), builder.bitcast(data(4), floats.as_pointer()), align=4)

    return types.void(table, items, types.int64, types.int64, out), generate
