"""Compressed sparse rows, and the decorator that compiles every kernel."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        cached = numba.njit(function, cache=True, error_model="numpy")
        # For code in a zip, numba picks a folder under HOME without trying it.
        folder = Path(str(cached.stats.cache_path))
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
        return cached
    except (RuntimeError, OSError):  # no writable folder for the compiled code
        return numba.njit(function, error_model="numpy")


inline = numba.njit(inline="always")


class Sparse(NamedTuple):
    """Row r holds entries[starts[r]:starts[r + 1]]."""

    starts: np.ndarray  # int64
    entries: np.ndarray  # uint32

    @staticmethod
    def of(lengths: np.ndarray, entries: np.ndarray) -> "Sparse":
        return Sparse(offsets(lengths), entries.astype(np.uint32, copy=False))

    @staticmethod
    def singles(entries: np.ndarray) -> "Sparse":
        return Sparse.of(np.ones(len(entries), np.int64), entries)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.uint32), self.lengths)

    def take(self, rows: np.ndarray) -> "Sparse":
        """The rows where a mask is true."""
        return Sparse.of(self.lengths[rows], self.entries[np.repeat(rows, self.lengths)])

    def between(self, first: int, end: int) -> "Sparse":
        starts = self.starts[first : end + 1]
        return Sparse(starts - starts[0], self.entries[starts[0] : starts[-1]])


def offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))


def batches(costs: np.ndarray, limit: float) -> list[tuple[int, int]]:
    """Runs of consecutive rows that cost at most `limit` together, or are a single row."""
    total, cuts = offsets(costs), [0]
    while (first := cuts[-1]) < len(costs):
        cuts.append(max(first + 1, int(total.searchsorted(total[first] + int(limit), "right")) - 1))
    return list(pairwise(cuts))


@inline
def span(starts: np.ndarray, row: int) -> range:
    # Unsigned, so that indexing needs no test for negative values.
    return range(np.uint64(starts[row]), np.uint64(starts[row + 1]))


@kernel
def transpose(matrix: Sparse, columns: int) -> Sparse:
    """For each column, the rows that hold it, in rising order."""
    starts = np.zeros(columns + 2, np.int64)
    for column in matrix.entries:
        starts[column + 2] += 1
    for column in range(columns):
        starts[column + 2] += starts[column + 1]
    rows = np.empty(len(matrix.entries), np.uint32)
    for row in range(len(matrix.starts) - 1):
        for at in span(matrix.starts, row):
            slot = matrix.entries[at] + 1
            rows[starts[slot]] = row
            starts[slot] += 1
    return Sparse(starts[:-1], rows)


@kernel
def row_sums(matrix: Sparse, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(matrix.starts) - 1)
    for row in range(len(sums)):
        total = 0.0
        for at in span(matrix.starts, row):
            total += values[matrix.entries[at]]
        sums[row] = total
    return sums


@kernel
def add_to_columns(matrix: Sparse, values: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(values)):
        for at in span(matrix.starts, row):
            sums[matrix.entries[at]] += values[row]
