"""Read single weights from columns of the transfer matrix, for the items that are listed.

`columns` has a row for each of some items α, with w(α, β) for every item β. `scratch` is by item,
and all 0 before and after.
"""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR, row_length, row_range
from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.rows import Rows
from prefdiff_spark._engines.tiled.kernels.top_k import TopK, key_of, replace_key


@kernel
def sum_over_earlier(
    columns: Rows,
    entries_by_column: CSR,
    user_of_entry: np.ndarray,
    listed: CSR,
    scratch: np.ndarray,
) -> np.ndarray:
    """By entry of the lists: the summed weights of the items listed before it, if it has a column.

    entries_by_column   columns × the positions in `listed.indices` of that column's item
    user_of_entry       by such position
    listed              users × items, best first
    """
    sums = np.zeros(len(listed.indices))
    for column in range(len(columns.lengths)):
        if row_length(entries_by_column.indptr, column) == 0:
            continue
        weights = _as_dense(columns, column, scratch)
        for at in row_range(entries_by_column.indptr, column):
            entry = entries_by_column.indices[at]
            list_start = listed.indptr[user_of_entry[entry]]
            total = 0.0
            for earlier in range(np.uint64(list_start), np.uint64(entry)):
                total += weights[listed.indices[earlier]]
            sums[entry] = total
        _clear_scratch(columns, column, scratch)
    return sums


@kernel
def largest_terms(
    columns: Rows,
    pairs_indptr: np.ndarray,
    user_of_pair: np.ndarray,
    start: CSR,
    tie_index: np.ndarray,
    terms: TopK,
    scratch: np.ndarray,
) -> None:
    """For pairs of a user and a listed item, the largest terms of the sum that is their score.

    pairs_indptr   the pairs of column c are those from pairs_indptr[c] to pairs_indptr[c + 1]
    user_of_pair   by pair
    start          users × items: the resource that each seen item starts with
    tie_index      by item
    terms          a row for each pair, which receives the seen items and their terms
    """
    keys = terms.keys
    for column in range(len(columns.lengths)):
        if row_length(pairs_indptr, column) == 0:
            continue
        weights = _as_dense(columns, column, scratch)
        for pair in range(pairs_indptr[column], pairs_indptr[column + 1]):
            first = terms.indptr[pair]
            end = terms.indptr[pair + 1]
            for at in row_range(start.indptr, user_of_pair[pair]):
                item = start.indices[at]
                term = weights[item] * start.data[at] if start.has_data else weights[item]
                key = key_of(np.float32(term), tie_index[item])
                if key > keys[first] and term != 0:
                    replace_key(keys, first, end, first, key)
        _clear_scratch(columns, column, scratch)


@kernel
def _as_dense(rows: Rows, row: int, scratch: np.ndarray) -> np.ndarray:
    """A row by item. A sparse one is written to the scratch."""
    first = rows.starts[row]
    end = first + rows.lengths[row]
    if rows.is_dense[row]:
        return rows.data[first:end]
    for at in range(first, end):
        scratch[rows.indices[at]] = rows.data[at]
    return scratch


@kernel
def _clear_scratch(rows: Rows, row: int, scratch: np.ndarray) -> None:
    if not rows.is_dense[row]:
        for at in range(rows.starts[row], rows.starts[row] + rows.lengths[row]):
            scratch[rows.indices[at]] = 0
