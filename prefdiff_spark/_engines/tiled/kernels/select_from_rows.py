"""Choose the top K by paths, where one row holds all of a user's sums."""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR, row_length, row_range
from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.lists import Constraints, Lists, heap_of, mark_row, offer
from prefdiff_spark._engines.tiled.kernels.ranks import count_net_above
from prefdiff_spark._engines.tiled.kernels.rows import Rows
from prefdiff_spark._engines.tiled.kernels.simd import all_below
from prefdiff_spark._engines.tiled.kernels.top_k import EMPTY, key_of, score_of

_LEAST_POSITIVE = np.finfo(np.float32).smallest_subnormal
# Scores that four vector comparisons can pass over together. Without that, scoring Gowalla through
# 21 sinks, as tuning does, takes 1.17 times as long.
_STRIDE = 32


class RowScratch(NamedTuple):
    """Memory that serves one row after another. Each array is as long as the catalogue."""

    scores: np.ndarray  # by item; all 0 between rows
    is_excluded: np.ndarray  # by item; all False between rows
    sparse_scores: np.ndarray  # a sparse row's scores, side by side
    all_items: np.ndarray  # 0, 1, 2, ...: the items of a dense row

    @staticmethod
    def of(n_items: int) -> "RowScratch":
        return RowScratch(
            scores=np.zeros(n_items, np.float32),
            is_excluded=np.zeros(n_items, bool),
            sparse_scores=np.zeros(n_items, np.float32),
            all_items=np.arange(n_items, dtype=np.uint32),
        )


@kernel
def select_from_rows(
    rows: Rows,
    first_user: int,
    sink: np.ndarray,
    unreached_sum: float,
    excluded: CSR,
    probe: CSR,
    net_above: np.ndarray,
    count_ranks: bool,
    fill_lists: bool,
    lists: Lists,
    constraints: Constraints,
    scratch: RowScratch,
) -> None:
    """Turn each row's sums into scores, and hand those to the probes, the ranks and the list.

    rows               some users × items: sums before the sink, none of them negative
    first_user         the user of row 0, in the block that the other arguments cover
    sink               by item
    unreached_sum      of an item that a row lacks: 0, or 1 where the sink is the popularity
    excluded           users × items
    probe              users × items; its data receives the probes' scores
    net_above          by probe; written if `count_ranks`
    """
    scores = scratch.scores
    is_excluded = scratch.is_excluded
    for row in range(len(rows.lengths)):
        user = first_user + row
        _write_scores(rows, row, sink, scores)
        for at in row_range(probe.indptr, user):
            probe.data[at] = scores[probe.indices[at]]
        for at in row_range(excluded.indptr, user):
            scores[excluded.indices[at]] = 0
        items, item_scores = _reached(rows, row, scratch)

        if count_ranks:
            for at in row_range(probe.indptr, user):
                net_above[at] = count_net_above(probe.data[at], item_scores, len(item_scores))
        if fill_lists and row_length(lists.top_k.indptr, user) > 0:
            _offer_positive(items, item_scores, lists, constraints, user)
            if heap_of(lists, user)[0] == EMPTY:
                mark_row(excluded, user, is_excluded, True)
                _fill_up(scores, is_excluded, sink, unreached_sum, lists, constraints, user)
                mark_row(excluded, user, is_excluded, False)
        _clear_scores(rows, row, scores)


@kernel
def _write_scores(rows: Rows, row: int, sink: np.ndarray, scores: np.ndarray) -> None:
    items = rows.indices[rows.starts[row] :]
    sums = rows.data[rows.starts[row] :]
    if rows.is_dense[row]:
        for item in range(len(scores)):
            scores[item] = sums[item] * sink[item]
    else:
        for at in range(rows.lengths[row]):
            scores[items[at]] = sums[at] * sink[items[at]]


@kernel
def _clear_scores(rows: Rows, row: int, scores: np.ndarray) -> None:
    if rows.is_dense[row]:
        scores[:] = 0
    else:
        for item in rows.indices[rows.starts[row] : rows.starts[row] + rows.lengths[row]]:
            scores[item] = 0


@kernel
def _reached(rows: Rows, row: int, scratch: RowScratch) -> tuple[np.ndarray, np.ndarray]:
    """The items that a row has, and their scores."""
    if rows.is_dense[row]:
        return scratch.all_items, scratch.scores
    items = rows.indices[rows.starts[row] : rows.starts[row] + rows.lengths[row]]
    for at in range(len(items)):
        scratch.sparse_scores[at] = scratch.scores[items[at]]
    return items, scratch.sparse_scores[: len(items)]


@kernel
def _offer_positive(
    items: np.ndarray, scores: np.ndarray, lists: Lists, constraints: Constraints, user: int
) -> None:
    """Offer items[n] at scores[n]. Those at 0, which the excluded ones are among, stay out."""
    heap = heap_of(lists, user)
    threshold = _LEAST_POSITIVE
    for first in range(0, len(scores), _STRIDE):
        end = min(first + _STRIDE, len(scores))
        if end - first == _STRIDE and all_below(scores, first, _STRIDE, threshold):
            continue
        for at in range(first, end):
            if scores[at] >= threshold and constraints.is_listable[items[at]]:
                key = key_of(scores[at], constraints.tie_index[items[at]])
                offer(lists, constraints, user, key)
                if heap[0] != EMPTY:
                    threshold = score_of(heap[0])


@kernel
def _fill_up(
    scores: np.ndarray,
    is_excluded: np.ndarray,
    sink: np.ndarray,
    unreached_sum: float,
    lists: Lists,
    constraints: Constraints,
    user: int,
) -> None:
    """Offer the allowed items that nothing reached, in the tie order, until the list is full."""
    heap = heap_of(lists, user)
    allowed = constraints.allowed
    for at in row_range(allowed.indptr, lists.segment[user]):
        tie_index = allowed.indices[at]
        item = constraints.tie_order[tie_index]
        if scores[item] == 0 and not is_excluded[item]:
            score = np.float32(unreached_sum * sink[item])
            offer(lists, constraints, user, key_of(score, tie_index))
            if heap[0] != EMPTY:
                return
