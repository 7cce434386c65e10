"""Read single weights from columns of the transfer matrix, for the items that are listed."""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.heaps import LAST, Heaps, key_of, replace
from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.paths import Rows
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, span


@kernel
def _dense(columns: Rows, row: int, scratch: np.ndarray, keep: int) -> np.ndarray:
    """A column by item. A sparse one is written to the scratch, and wiped by keep = 0."""
    start, length = columns.starts[row], columns.lengths[row]
    if length == len(scratch):
        return columns.values[start : start + length]
    for at in range(start, start + length):
        scratch[columns.items[at]] = columns.values[at] * keep
    return scratch


@kernel
def sum_over_earlier(
    columns: Rows, entries_of: Sparse, owners: np.ndarray, lists: Sparse, scratch: np.ndarray
) -> np.ndarray:
    """For each listed item that has a column, the weights of the items listed before it."""
    sums = np.zeros(len(lists.entries))
    for row in range(len(columns.lengths)):
        if entries_of.starts[row] < entries_of.starts[row + 1]:
            column = _dense(columns, row, scratch, 1)
            for at in span(entries_of.starts, row):
                entry, total = entries_of.entries[at], 0.0
                for earlier in range(np.uint64(lists.starts[owners[entry]]), np.uint64(entry)):
                    total += column[lists.entries[earlier]]
                sums[entry] = total
            _dense(columns, row, scratch, 0)
    return sums


@kernel
def largest_terms(
    columns: Rows,
    starts: np.ndarray,
    users: np.ndarray,
    held: Sparse,
    places: np.ndarray,
    heaps: Heaps,
    scratch: np.ndarray,
) -> None:
    """Heap n, for n in span(starts, row), takes that column's weights of users[n]'s items."""
    keys = heaps.keys
    for row in range(len(columns.lengths)):
        if starts[row] < starts[row + 1]:
            column = _dense(columns, row, scratch, 1)
            for heap in range(starts[row], starts[row + 1]):
                start, end = heaps.starts[heap], heaps.starts[heap + 1]
                for at in span(held.starts, users[heap]):
                    item = held.entries[at]
                    term = column[item] * held.values[at] if len(held.values) else column[item]
                    key = key_of(np.float32(term), LAST - places[item])
                    if key > keys[start] and term != 0:
                        replace(keys, start, end, start, key)
            _dense(columns, row, scratch, 0)
