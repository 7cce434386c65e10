"""Prove, at a quarter of the memory traffic, that nothing in a panel enters a user's list.

A ceiling is the larger weight of two lanes, rounded up to 16 bits. Rounding is monotonic, so
ceilings summed in the order of the weights never give less than either lane's score.
"""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.lanes import WORDS, on_cache_lines, sum_rows
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse


@kernel
def contenders(
    panel: np.ndarray, hidden: np.ndarray, held: Sparse, floors: np.ndarray
) -> np.ndarray:
    """The users whose floor a score could reach. No holder may list the `hidden` lanes' items."""
    memory = on_cache_lines(np.empty((len(panel) + 1) * WORDS, np.uint32))
    ceilings, bits = memory.reshape(len(panel), WORDS), panel.view(np.uint32)
    _round_up(bits, ceilings)
    for lane, item in enumerate(hidden):  # its large weight on itself reaches only its holders
        row = bits[item : item + 1].copy()
        row[0, lane] = 0
        _round_up(row, ceilings[item : item + 1])
    bounds = np.empty(2 * WORDS, np.float32)
    found, count = np.empty(len(floors), np.int64), 0
    for user in range(len(floors)):
        sum_rows(ceilings, held, user, bounds)
        reached = False
        for lane in range(2 * WORDS):
            reached |= not bounds[lane] < floors[user]
        found[count] = user
        count += reached
    return found[:count]


@kernel
def _round_up(bits: np.ndarray, ceilings: np.ndarray) -> None:
    for row in range(len(bits)):
        for word in range(WORDS):
            upper = _ceiling(bits[row, word], bits[row, word + WORDS])
            lower = _ceiling(bits[row, word + 2 * WORDS], bits[row, word + 3 * WORDS])
            ceilings[row, word] = upper << 16 | lower


@inline
def _ceiling(one: np.uint32, other: np.uint32) -> np.uint32:
    """Without their signs, floats' bits sort as their sizes do."""
    larger = max(np.uint32(one & 0x7FFFFFFF), np.uint32(other & 0x7FFFFFFF))
    return np.uint32(larger + 0xFFFF) >> 16
