"""Top lists. A key is one int64 that sorts as a list does: the score's bits, then a tie-break.

The tie-break is LAST − position for an item that may be listed, and 0 for one that may not.
"""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, inline, kernel, offsets, span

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

    def decode(self) -> tuple[Sparse, np.ndarray]:
        """Each row's positions, best first, and their scores."""
        starts, keys = _in_order(self)
        bits = (keys >> 32).astype(np.int32)
        scores = np.where(bits < 0, bits ^ 0x7FFFFFFF, bits).view(np.float32)
        return Sparse(starts, ~keys.astype(np.uint32)), scores


@inline
def key_of(score: np.float32, tie: int) -> np.int64:
    bits = np.int64(np.float32(score + np.float32(0)).view(np.int32))  # −0 + 0 is 0
    return (bits ^ 0x7FFFFFFF if bits < 0 else bits) << 32 | np.int64(tie)


@inline
def score_of(key: np.int64) -> np.float32:
    """NaN for EMPTY, so that no score is below it."""
    bits = key >> 32
    return np.int32(bits ^ 0x7FFFFFFF if bits < 0 else bits).view(np.float32)


@kernel
def offer(keys: np.ndarray, start: int, end: int, key: int) -> None:
    if start == end or key <= keys[start]:
        return
    at = start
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
def merge(heaps: Heaps, other: Heaps) -> None:
    for row in range(len(heaps.starts) - 1):
        for at in span(other.starts, row):
            offer(heaps.keys, heaps.starts[row], heaps.starts[row + 1], other.keys[at])


@kernel
def offer_asked(
    heaps: Heaps, asked: Sparse, scores: np.ndarray, hidden: Sparse, ties: np.ndarray
) -> None:
    for row in range(len(heaps.starts) - 1):
        seen = hidden.starts[row]
        for at in span(asked.starts, row):
            item = asked.entries[at]
            while seen < hidden.starts[row + 1] and hidden.entries[seen] < item:
                seen += 1
            if ties[item] and (seen == hidden.starts[row + 1] or hidden.entries[seen] != item):
                key = key_of(scores[at], ties[item])
                offer(heaps.keys, heaps.starts[row], heaps.starts[row + 1], key)


@kernel
def _in_order(heaps: Heaps) -> Heaps:
    starts, keys = np.zeros_like(heaps.starts), np.empty_like(heaps.keys)
    for row in range(len(starts) - 1):
        heap = heaps.keys[heaps.starts[row] : heaps.starts[row + 1]].copy()
        starts[row + 1] = starts[row]
        for key in heap:
            starts[row + 1] += key != EMPTY
        for left in range(len(heap) - 1, -1, -1):
            keys[starts[row] + left] = heap[0]
            heap[0] = EMPTY
            offer(heap, 0, left, heap[left])
    return Heaps(starts, keys[: starts[-1]])


@inline
def lead_over(score: np.float32, rivals: np.ndarray, count: int) -> np.integer:
    """Rivals above a score less rivals below it, beyond what they would give at score 0."""
    lead = np.int32(0)
    for at in range(count):
        lead = np.int32(lead + np.int32(rivals[at] > score) - np.int32(rivals[at] < score))
    return lead + count * (np.int64(score > 0) - np.int64(score < 0))
