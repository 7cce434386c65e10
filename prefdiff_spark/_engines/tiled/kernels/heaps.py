"""Top lists. A key is one int64 that sorts as a list does: the score's bits, then a tie-break.

The tie-break is LAST less the item's place in the order of ties.
"""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, offsets

EMPTY = np.iinfo(np.int64).min
LAST = 2**32 - 1


class Heaps(NamedTuple):
    """Row r keeps its best keys in keys[starts[r]:starts[r + 1]], the least of them first."""

    starts: np.ndarray
    keys: np.ndarray

    @staticmethod
    def empty(lengths: np.ndarray) -> "Heaps":
        starts = offsets(lengths)
        return Heaps(starts, np.full(starts[-1], EMPTY))

    def decode(self) -> Sparse:
        """Each row's places, best first, with their scores as values. Needs `sort` first."""
        starts, keys = _best_first(self)
        bits = (keys >> 32).astype(np.int32)
        scores = np.where(bits < 0, bits ^ 0x7FFFFFFF, bits).view(np.float32)
        return Sparse(starts, ~keys.astype(np.uint32), scores)


@inline
def key_of(score: np.float32, tie: int) -> np.int64:
    bits = np.int64(np.float32(score + np.float32(0)).view(np.int32))  # −0 + 0 is 0
    return (bits ^ 0x7FFFFFFF if bits < 0 else bits) << 32 | np.int64(tie)


@inline
def score_of(key: np.int64) -> np.float32:
    """NaN for EMPTY, so that no score is below it."""
    bits = key >> 32
    return np.int32(bits ^ 0x7FFFFFFF if bits < 0 else bits).view(np.float32)


@inline
def place_of(key: np.int64) -> np.int64:
    return LAST - (key & LAST)


@kernel
def replace(keys: np.ndarray, start: int, end: int, at: int, key: np.int64) -> None:
    """Put a larger key in the place of keys[at]."""
    while 2 * at - start + 1 < end:
        child = 2 * at - start + 1
        if child + 1 < end:
            child += keys[child + 1] < keys[child]
        if key <= keys[child]:
            break
        keys[at] = keys[child]
        at = child
    keys[at] = key


@kernel
def sort(heaps: Heaps) -> None:
    """Rising keys are still a heap."""
    starts, keys = heaps
    for row in range(len(starts) - 1):
        heap = keys[starts[row] : starts[row + 1]].copy()
        for left in range(len(heap) - 1, -1, -1):
            keys[starts[row + 1] - 1 - left] = heap[0]
            replace(heap, 0, left, 0, heap[left])


@kernel
def _best_first(heaps: Heaps) -> Heaps:
    starts, keys, count = np.zeros_like(heaps.starts), np.empty_like(heaps.keys), 0
    for row in range(len(starts) - 1):
        for at in range(heaps.starts[row + 1] - 1, heaps.starts[row] - 1, -1):
            keys[count] = heaps.keys[at]
            count += heaps.keys[at] != EMPTY
        starts[row + 1] = count
    return Heaps(starts, keys[:count])


@inline
def lead_over(score: np.float32, rivals: np.ndarray, count: int) -> np.integer:
    """Rivals above a score less rivals below it, beyond what they would give at score 0."""
    lead = np.int32(0)
    for at in range(count):
        lead = np.int32(lead + np.int32(rivals[at] > score) - np.int32(rivals[at] < score))
    return lead + count * (np.int64(score > 0) - np.int64(score < 0))
