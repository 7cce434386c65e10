"""Sum rows of the transfer matrix for 64 listed items at once, in float32 vector lanes.

A panel is catalogue × LANES: panel[β, lane] is w(α, β) for that lane's item α.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from prefdiff_spark._engines.tiled.kernels.heaps import Heaps, key_of, lead_over, offer, score_of
from prefdiff_spark._engines.tiled.kernels.paths import Rows
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, inline, kernel, span

LANES = 64
HALF = LANES // 2
# Float32 sums of this many terms are within 1e-4 of the truth, however they round.
RUN = 1024


def new_panels(count: int, catalogue: int) -> np.ndarray:
    """Zeros, with each row on whole cache lines."""
    size = count * catalogue * LANES
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(count, catalogue, LANES)


@intrinsic
def _sum_run(_typing: Any, panel: Any, items: Any, start: Any, end: Any, out: Any) -> Any:
    """out = Σ panel[items[start:end]]. A plain loop would keep the sum in memory, not registers."""
    floats = ir.VectorType(ir.FloatType(), LANES)
    stored = ir.VectorType(ir.IntType(32), HALF) if panel.dtype == types.uint32 else floats

    def widened(builder: Any, row: Any) -> Any:
        if stored is floats:
            return row
        low = builder.shl(row, ir.Constant(stored, [16] * HALF))
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(range(LANES)))
        return builder.bitcast(builder.shuffle_vector(row, low, lanes), floats)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(at: int) -> Any:
            return context.make_array(signature.args[at])(context, builder, arguments[at]).data

        rows, indices = builder.bitcast(data(0), stored.as_pointer()), data(1)
        total = cgutils.alloca_once(builder, floats)
        builder.store(ir.Constant(floats, None), total)
        start, end = arguments[2:4]
        with cgutils.for_range(builder, end, start=start) as loop:
            item = builder.zext(builder.load(builder.gep(indices, [loop.index])), end.type)
            row = widened(builder, builder.load(builder.gep(rows, [item]), align=4))
            builder.store(builder.fadd(builder.load(total), row), total)
        builder.store(builder.load(total), builder.bitcast(data(4), floats.as_pointer()), align=4)

    return types.void(panel, items, types.int64, types.int64, out), generate


@inline
def _score(panel: np.ndarray, items: np.ndarray, start: int, end: int, out: np.ndarray) -> None:
    if end - start <= RUN:
        _sum_run(panel, items, start, end, out)  # type: ignore[call-arg]
    else:
        _score_long(panel, items, start, end, out)


@kernel
def _score_long(
    panel: np.ndarray, items: np.ndarray, start: int, end: int, out: np.ndarray
) -> None:
    total = np.zeros(LANES)
    for first in range(start, end, RUN):
        _sum_run(panel, items, first, min(first + RUN, end), out)  # type: ignore[call-arg]
        for lane in range(LANES):
            total[lane] += out[lane]
    for lane in range(LANES):
        out[lane] = total[lane]


@kernel
def fill(panels: np.ndarray, first: int, columns: Rows) -> None:
    """Lay columns of the transfer matrix into zeroed lanes, from lane number `first` on."""
    catalogue = panels.shape[1]
    for block in range(0, catalogue, 128):  # a block of each panel stays in the cache
        for row in range(len(columns.lengths)):
            lane = panels[(first + row) // LANES, :, (first + row) % LANES]
            start, length = columns.starts[row], columns.lengths[row]
            if length == catalogue:
                for item in range(block, min(block + 128, catalogue)):
                    lane[item] = columns.values[start + item]
            elif block == 0:
                for at in range(start, start + length):
                    lane[columns.items[at]] = columns.values[at]


@kernel
def score_asked(
    panels: np.ndarray,
    stripe: np.ndarray,
    held: Sparse,
    entries_of: Sparse,
    owners: np.ndarray,
    asked_scores: np.ndarray,
) -> None:
    """Score the asked items of a stripe, by the very sums that `scan` compares them with."""
    scores = np.empty(LANES, np.float32)
    for column, item in enumerate(stripe):
        panel = panels[column // LANES]
        for at in span(entries_of.starts, item):
            entry = entries_of.entries[at]
            user = owners[entry]
            _score(panel, held.entries, held.starts[user], held.starts[user + 1], scores)
            asked_scores[entry] = scores[column % LANES]


@kernel
def scan(
    panels: np.ndarray,
    stripe: np.ndarray,
    held: Sparse,
    hidden_from: Sparse,
    asked_starts: np.ndarray,
    asked_scores: np.ndarray,
    leads: np.ndarray,
    heaps: Heaps,
    ties: np.ndarray,
) -> None:
    """Offer a stripe's items to every user, and count leads if there is room for that."""
    starts, keys = heaps
    everyone = np.arange(len(held.starts) - 1)
    scores, lane_ties = np.empty(LANES, np.float32), np.empty(LANES, np.int64)
    floors = np.empty(len(everyone), np.float32)  # what it takes to enter each list
    for user in everyone:
        floors[user] = score_of(keys[starts[user]])
    open_lanes = np.empty(len(everyone), np.int64)  # a bit for each item that may enter
    entered = len(held.entries)  # links of the users whose lists took from the last panel
    for number in range(len(panels)):
        panel, items = panels[number], stripe[number * LANES : (number + 1) * LANES]
        open_lanes[:] = -1 if len(items) == LANES else (1 << len(items)) - 1
        for lane, item in enumerate(items):
            lane_ties[lane] = ties[item]
            for at in span(hidden_from.starts, item):
                open_lanes[hidden_from.entries[at]] &= ~(1 << lane)
        quiet = not len(leads) and 2 * entered + 8 * len(panel) < len(held.entries)
        entered = 0
        for user in _contenders(panel, held, floors, open_lanes) if quiet else everyone:
            _score(panel, held.entries, held.starts[user], held.starts[user + 1], scores)
            lanes = open_lanes[user]
            if len(leads):
                for lane in range(LANES):
                    scores[lane] = scores[lane] if lanes >> lane & 1 else 0
                for at in span(asked_starts, user):
                    leads[at] += lead_over(asked_scores[at], scores, LANES)
            lanes &= _reaching(scores, floors[user])
            if lanes:
                entered += held.starts[user + 1] - held.starts[user]
            while lanes:
                lane = trailing_zeros(lanes)  # type: ignore[call-arg]
                lanes &= lanes - 1
                offer(keys, starts[user], starts[user + 1], key_of(scores[lane], lane_ties[lane]))
                floors[user] = score_of(keys[starts[user]])


@kernel
def _contenders(
    panel: np.ndarray, held: Sparse, floors: np.ndarray, open_lanes: np.ndarray
) -> np.ndarray:
    """The users whose lists the panel could enter, told from weights rounded up to 16 bits.

    Those fit the cache twice as well. Summed in the same order, they never give less.
    """
    memory = np.empty(len(panel) * HALF + 16, np.uint32)
    skip = -np.int64(memory.ctypes.data) % 64 // 4
    ceilings = memory[skip : skip + len(panel) * HALF].reshape(len(panel), HALF)
    bits = panel.view(np.uint32)
    for item in range(len(panel)):
        for lane in range(HALF):
            high, low = _rounded_up(bits[item, lane]), _rounded_up(bits[item, lane + HALF])
            ceilings[item, lane] = high << 16 | low
    bounds, found, count = np.empty(LANES, np.float32), np.empty(len(floors), np.int64), 0
    for user in range(len(floors)):
        _score(ceilings, held.entries, held.starts[user], held.starts[user + 1], bounds)
        found[count] = user
        count += open_lanes[user] & _reaching(bounds, floors[user]) != 0
    return found[:count]


@inline
def _rounded_up(bits: np.uint32) -> np.uint32:
    return np.uint32((bits & 0x7FFFFFFF) + 0xFFFF) >> 16


@inline
def _reaching(scores: np.ndarray, floor: np.float32) -> np.int64:
    lanes = np.int64(0)
    for lane in range(LANES):
        lanes |= np.int64(not scores[lane] < floor) << lane
    return lanes


@kernel
def push(held: Sparse, relay: np.ndarray, resource: np.ndarray, total: np.ndarray) -> None:
    """Both steps for several dense vectors (catalogue × lanes) at once: the second pass."""
    lanes = resource.shape[1]
    amount = np.empty(lanes)
    for user in range(len(relay)):
        amount[:] = 0
        for at in span(held.starts, user):
            item = held.entries[at]
            for lane in range(lanes):
                amount[lane] += resource[item, lane]
        for at in span(held.starts, user):
            item = held.entries[at]
            for lane in range(lanes):
                total[item, lane] += amount[lane] * relay[user]
