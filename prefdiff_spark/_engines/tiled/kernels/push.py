"""Both steps over every link, for several dense vectors at once, in float64 vector lanes.

Each lane adds what `spread` would, in the same order, so the two agree to the bit.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.lanes import emit_prefetch, on_cache_lines
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse

VECTORS = 8  # an item's share of them fills one cache line


def new_vectors(catalogue: int) -> np.ndarray:
    cells = on_cache_lines(np.zeros(2 * catalogue * VECTORS + 16, np.float32))
    return cells.view(np.float64).reshape(catalogue, VECTORS)


@kernel
def push(
    held: Sparse, relay: np.ndarray, resource: np.ndarray, total: np.ndarray, slots: np.ndarray
) -> None:
    """An item's resource is at its slot. Items with none share one, which stays cached."""
    for user, weight in enumerate(relay):
        items = held.entries[held.starts[user] : held.starts[user + 1]]
        _through_user(items, weight, resource, total, slots)  # type: ignore[call-arg]


@intrinsic
def _through_user(
    _typing: Any, items: Any, weight: Any, resource: Any, total: Any, slots: Any
) -> Any:
    """total[items] += weight × Σ resource[slots[items]]. A plain loop takes three times as long."""
    lanes = ir.VectorType(ir.DoubleType(), VECTORS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def array(at: int) -> Any:
            return context.make_array(signature.args[at])(context, builder, arguments[at])

        def number(table: Any, at: Any) -> Any:
            return builder.zext(builder.load(builder.gep(table.data, [at])), at.type)

        def row(table: Any, at: Any) -> Any:
            return builder.gep(builder.bitcast(table.data, lanes.as_pointer()), [at])

        held, source, target, slot = array(0), array(2), array(3), array(4)
        gathered = cgutils.alloca_once_value(builder, ir.Constant(lanes, None))
        with cgutils.for_range(builder, held.nitems) as loop:
            item = number(held, loop.index)
            emit_prefetch(builder, row(target, item))
            term = builder.load(row(source, number(slot, item)), align=8)
            builder.store(builder.fadd(builder.load(gathered), term), gathered)
        weights = ir.Constant(lanes, None)
        for lane in range(VECTORS):
            weights = builder.insert_element(weights, arguments[1], ir.IntType(32)(lane))
        amount = builder.fmul(builder.load(gathered), weights)
        with cgutils.for_range(builder, held.nitems) as loop:
            place = row(target, number(held, loop.index))
            builder.store(builder.fadd(builder.load(place, align=8), amount), place, align=8)

    return types.void(items, types.float64, resource, total, slots), generate
