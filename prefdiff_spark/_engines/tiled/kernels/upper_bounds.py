"""Prove, at a quarter of the memory traffic, that nothing in a panel enters a user's list.

A bound is the larger weight of two columns, rounded up to a float's upper 16 bits. Rounding is
monotonic, so bounds summed in the order of the weights never give less than either score.

Without the bounds, summing `20m`'s panels takes 1.75 times as long.
"""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR
from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.simd import (
    BOUND_WORDS,
    N_BOUNDS,
    aligned_zeros,
    all_below,
    sum_rows,
)


def new_bounds(n_items: int) -> np.ndarray:
    return aligned_zeros((n_items, BOUND_WORDS), np.uint32)


@kernel
def fill_bounds(panel: np.ndarray, bounds: np.ndarray) -> None:
    """From items × PANEL_WIDTH weights, to items × BOUND_WORDS words of two bounds each."""
    bits = panel.view(np.uint32)
    for item in range(len(bits)):
        for word in range(BOUND_WORDS):
            upper = _bound(bits[item, word], bits[item, word + BOUND_WORDS])
            lower = _bound(bits[item, word + 2 * BOUND_WORDS], bits[item, word + 3 * BOUND_WORDS])
            bounds[item, word] = (upper << 16) | lower


@kernel
def leave_out_own_weights(panel: np.ndarray, items: np.ndarray, bounds: np.ndarray) -> None:
    """Bound again without the weight of each column's item on itself.

    That weight is large, and reaches only users who have seen the item. So this is sound where
    seen items are excluded. Without it, summing `20m`'s panels takes 1.45 times as long.
    """
    for column, item in enumerate(items):
        row = panel[item : item + 1].copy()
        row[0, column] = 0
        fill_bounds(row, bounds[item : item + 1])


@kernel
def users_in_reach(bounds: np.ndarray, start: CSR, thresholds: np.ndarray) -> np.ndarray:
    """The users whose threshold some score from the panel might reach.

    bounds       items × BOUND_WORDS
    start        users × items
    thresholds   by user, float32
    """
    upper_bounds = np.empty(N_BOUNDS, np.float32)
    users = np.empty(len(thresholds), np.int64)
    n_users = 0
    for user in range(len(thresholds)):
        sum_rows(bounds, start, user, upper_bounds)
        if not all_below(upper_bounds, 0, N_BOUNDS, thresholds[user]):
            users[n_users] = user
            n_users += 1
    return users[:n_users]


@inline
def _bound(one: np.uint32, other: np.uint32) -> np.uint32:
    """From two floats' bits. Without their signs, those sort as the floats' sizes do."""
    larger = max(np.uint32(one & 0x7FFFFFFF), np.uint32(other & 0x7FFFFFFF))
    return np.uint32(larger + 0xFFFF) >> 16  # rounded up
