"""A probe item's rank among all the items that its user has not seen, without sorting them.

Of n such items, let n_above score more than the probe and n_below less. Those in between tie with
it, and share the ranks from n_above + 1 to n − n_below. The middle one is

    (n + 1 + n_above − n_below) / 2

Most items score 0, and are never visited. So we start from the case that all n score 0, in which
n_above − n_below is −n · sign(the probe's score), and `net_above` counts the difference from that.
An item at 0 adds nothing to it, and the counts of different item blocks add up.
"""

import numpy as np

from prefdiff_spark._engines.tiled.kernels.jit import inline


@inline
def count_net_above(probe_score: np.float32, scores: np.ndarray, n_scores: int) -> int:
    """What the first `n_scores` add to a probe's `net_above`. Excluded items must score 0."""
    # In int32, eight scores fit a vector register.
    above_less_below = np.int32(0)
    for at in range(n_scores):
        above = np.int32(scores[at] > probe_score)
        below = np.int32(scores[at] < probe_score)
        above_less_below = np.int32(above_less_below + above - below)
    sign = np.int64(probe_score > 0) - np.int64(probe_score < 0)
    if_all_were_zero = -n_scores * sign
    return int(above_less_below - if_all_were_zero)


def middle_ranks(
    probe_scores: np.ndarray, net_above: np.ndarray, n_unseen: np.ndarray
) -> np.ndarray:
    """Each array has a value for each probe."""
    above_less_below = net_above - n_unseen * np.sign(probe_scores)
    return (n_unseen + 1 + above_less_below) / 2
