"""Panels: dense columns of the transfer matrix, PANEL_WIDTH of them side by side.

A panel is items × PANEL_WIDTH, in float32: panel[β, column] is w(α, β) for that column's item α.
So the sum of the rows of a user's seen items is that user's scores for all the panel's items.
An item block's panels are one array, and its column c is panels[c // WIDTH, :, c % WIDTH].
"""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR, row_range
from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.rows import Rows
from prefdiff_spark._engines.tiled.kernels.simd import PANEL_WIDTH, aligned_zeros, sum_rows


def panel_bytes(n_items: int) -> int:
    return n_items * PANEL_WIDTH * np.dtype(np.float32).itemsize


def new_panels(n_panels: int, n_items: int) -> np.ndarray:
    return aligned_zeros((n_panels, n_items, PANEL_WIDTH), np.float32)


@kernel
def fill_panels(panels: np.ndarray, first_column: int, columns: Rows) -> None:
    """Lay the rows of `columns` into the panels' columns from `first_column` on, which are 0."""
    for row in range(len(columns.lengths)):
        panel, column = divmod(first_column + row, PANEL_WIDTH)
        first = columns.starts[row]
        if columns.is_dense[row]:
            for item in range(columns.lengths[row]):
                panels[panel, item, column] = columns.data[first + item]
        else:
            for at in range(first, first + columns.lengths[row]):
                panels[panel, columns.indices[at], column] = columns.data[at]


@kernel
def score_pairs(
    panels: np.ndarray,
    start: CSR,
    pairs_by_column: CSR,
    user_of_pair: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Score single pairs of user and item, to the same bits as when a whole panel is scored.

    start                   users × items
    pairs_by_column         the panels' columns × the numbers of the pairs with that item
    user_of_pair, scores    by pair
    """
    panel_scores = np.empty(PANEL_WIDTH, np.float32)
    for column in range(len(pairs_by_column.indptr) - 1):
        panel = panels[column // PANEL_WIDTH]
        for at in row_range(pairs_by_column.indptr, column):
            pair = pairs_by_column.indices[at]
            sum_rows(panel, start, user_of_pair[pair], panel_scores)
            scores[pair] = panel_scores[column % PANEL_WIDTH]
