"""Sum a history's rows of a table, in float32 vector lanes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse

LANES = 64  # in a row of float32
WORDS = 16  # in a row of uint32, each the upper halves of two floats: lanes n and n + WORDS
# Float32 sums of this many terms are within 1e-4 of the truth, however they round.
RUN = 1024
AHEAD = 24  # links


@kernel
def on_cache_lines(memory: np.ndarray) -> np.ndarray:
    """All but 16 of these 4-byte cells, starting where a cache line does."""
    skip = -np.int64(memory.ctypes.data) % 64 // 4
    return memory[skip : len(memory) - 16 + skip]


@inline
def sum_rows(table: np.ndarray, held: Sparse, user: int, out: np.ndarray) -> None:
    start, end = held.starts[user], held.starts[user + 1]
    if end - start > RUN:
        sum_long(table, held, start, end, out)
    elif len(held.values):
        _sum_run(table, held.entries, held.values, start, end, out)  # type: ignore[call-arg]
    else:
        _sum_run(table, held.entries, None, start, end, out)  # type: ignore[call-arg]


@kernel
def sum_long(table: np.ndarray, held: Sparse, start: int, end: int, out: np.ndarray) -> None:
    total = np.zeros(len(out))
    for first in range(start, end, RUN):
        last = min(first + RUN, end)
        if len(held.values):
            _sum_run(table, held.entries, held.values, first, last, out)  # type: ignore[call-arg]
        else:
            _sum_run(table, held.entries, None, first, last, out)  # type: ignore[call-arg]
        for lane in range(len(out)):
            total[lane] += out[lane]
    for lane in range(len(out)):
        out[lane] = total[lane]


def emit_prefetch(builder: Any, address: Any) -> None:
    """Ask for memory before it is needed: the tables outgrow a core's own cache."""
    word, byte = ir.IntType(32), ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
    read, keep, data = word(0), word(3), word(1)
    builder.call(function, [builder.bitcast(address, byte), read, keep, data])


@intrinsic
def _sum_run(_: Any, table: Any, items: Any, values: Any, start: Any, end: Any, out: Any) -> Any:
    """out = Σ values × table[items], from start to end. A plain loop would sum in memory."""
    halves, word = table.dtype == types.uint32, ir.IntType(32)
    floats = ir.VectorType(ir.FloatType(), 2 * WORDS if halves else LANES)
    stored = ir.VectorType(word, WORDS) if halves else floats

    def widened(builder: Any, row: Any) -> Any:
        """A lower half stays behind its upper one, which can only raise it."""
        lower = builder.shl(row, ir.Constant(stored, [16] * WORDS))
        lanes = ir.Constant(ir.VectorType(word, 2 * WORDS), list(range(2 * WORDS)))
        return builder.bitcast(builder.shuffle_vector(row, lower, lanes), floats)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def array(at: int) -> Any:
            return context.make_array(signature.args[at])(context, builder, arguments[at])

        def place(link: Any) -> Any:
            item = builder.zext(builder.load(builder.gep(links.data, [link])), link.type)
            return builder.gep(rows, [item])

        rows, links = builder.bitcast(array(0).data, stored.as_pointer()), array(1)
        total = cgutils.alloca_once(builder, floats)
        builder.store(ir.Constant(floats, None), total)
        start, end = arguments[3:5]
        with cgutils.for_range(builder, end, start=start) as loop:
            if halves:  # every user is summed in turn, so this may reach into the next
                ahead = builder.add(loop.index, end.type(AHEAD))
                inside = builder.icmp_signed("<", ahead, links.nitems)
                emit_prefetch(builder, place(builder.select(inside, ahead, start)))
            row = builder.load(place(loop.index), align=4)
            row = widened(builder, row) if halves else row
            if values != types.none:
                value = builder.load(builder.gep(array(2).data, [loop.index]))
                one = builder.insert_element(ir.Constant(floats, None), value, word(0))
                everywhere = ir.Constant(ir.VectorType(word, floats.count), None)
                row = builder.fmul(row, builder.shuffle_vector(one, one, everywhere))
            builder.store(builder.fadd(builder.load(total), row), total)
        target = builder.bitcast(array(5).data, floats.as_pointer())
        builder.store(builder.load(total), target, align=4)

    return types.void(table, items, values, types.int64, types.int64, out), generate
