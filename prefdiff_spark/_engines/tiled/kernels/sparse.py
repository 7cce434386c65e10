"""Compressed sparse rows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel

ONES = np.empty(0, np.float32)  # stands for values that are all 1


class Sparse(NamedTuple):
    """Row r holds entries[starts[r]:starts[r + 1]]."""

    starts: np.ndarray  # int64
    entries: np.ndarray  # uint32, or uint16 where that is enough
    values: np.ndarray = ONES  # float32

    @staticmethod
    def of(lengths: np.ndarray, entries: np.ndarray) -> "Sparse":
        return Sparse(offsets(lengths), entries)

    @staticmethod
    def singles(entries: np.ndarray) -> "Sparse":
        return Sparse(np.arange(len(entries) + 1), entries)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.uint32), self.lengths)

    def between(self, first: int, end: int) -> "Sparse":
        starts = self.starts[first : end + 1]
        own = slice(starts[0], starts[-1])
        return Sparse(starts - starts[0], self.entries[own], self.values[own])

    def beside(self, other: "Sparse") -> "Sparse":
        """Each row's entries, and then the other's."""
        if not len(other.entries):
            return self
        places = np.repeat(self.starts[1:], other.lengths)
        return Sparse(self.starts + other.starts, np.insert(self.entries, places, other.entries))


def offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))


def batches(costs: np.ndarray, limit: float) -> list[tuple[int, int]]:
    """Even runs of consecutive rows that cost at most `limit` together, or are a single row."""
    total, cuts = offsets(costs), [0]
    # Full runs and remainders by turns would give every other task the full ones.
    runs = max(-(-total[-1] // max(limit, 1)), 1)
    limit = min(limit, total[-1] // runs + costs.max(initial=0))
    while (first := cuts[-1]) < len(costs):
        cuts.append(max(first + 1, int(total.searchsorted(total[first] + int(limit), "right")) - 1))
    return list(pairwise(cuts))


@inline
def span(starts: np.ndarray, row: int) -> range:
    # Unsigned, so that indexing needs no test for negative values.
    return range(np.uint64(starts[row]), np.uint64(starts[row + 1]))


def holders(matrix: Sparse, columns: np.ndarray, width: int) -> Sparse:
    """For each of these columns, out of `width`, the rows that hold it, in rising order."""
    slots = np.full(width, len(columns), np.uint32)
    slots[columns] = np.arange(len(columns))
    return transpose(matrix, slots, len(columns))


@kernel
def transpose(matrix: Sparse, slots: np.ndarray, count: int) -> Sparse:
    """Column c becomes row slots[c], and is left out if that is `count`."""
    starts = np.zeros(count + 2, np.int64)
    for column in matrix.entries:
        if slots[column] < count:
            starts[slots[column] + 2] += 1
    for slot in range(count):
        starts[slot + 2] += starts[slot + 1]
    rows = np.empty(starts[-1], np.uint32)
    for row in range(len(matrix.starts) - 1):
        for at in span(matrix.starts, row):
            slot = slots[matrix.entries[at]]
            if slot < count:
                rows[starts[slot + 1]] = row
                starts[slot + 1] += 1
    return Sparse(starts[:-1], rows, matrix.values[:0])


@kernel
def row_sums(matrix: Sparse, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(matrix.starts) - 1)
    for row in range(len(sums)):
        total = 0.0
        for at in span(matrix.starts, row):
            total += values[matrix.entries[at]]
        sums[row] = total
    return sums
