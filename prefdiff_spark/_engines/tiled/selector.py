"""From scores to the top K of a block of users, for one trial."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.kernels.csr import CSR, positions_of, rows_with
from prefdiff_spark._engines.tiled.kernels.lists import Lists, offer_probes
from prefdiff_spark._engines.tiled.kernels.panels import score_pairs
from prefdiff_spark._engines.tiled.kernels.select_from_panels import select_from_panels
from prefdiff_spark._engines.tiled.kernels.select_from_rows import RowScratch, select_from_rows
from prefdiff_spark._engines.tiled.kernels.top_k import EMPTY, TopK, sort_heaps
from prefdiff_spark._engines.tiled.task_data import TaskData
from prefdiff_spark._engines.tiled.transfer import RowBatch
from prefdiff_spark._engines.tiled.user_block import UserBlock


class RankedBlock(NamedTuple):
    """The lists of a block of users, and how their probe items scored."""

    users: pa.Array  # their ids
    n_seen: np.ndarray  # by user
    segment: np.ndarray  # by user
    top_k: TopK
    probe: CSR  # users × items, with the scores as data
    net_above: np.ndarray  # by probe, as in `kernels.ranks`. Kept only for `Plan.ranking_score`.


class ShardLists(NamedTuple):
    """The best of one item shard, on their way to the user block's `RankedBlock`."""

    users: np.ndarray  # for each key, the user's row in the block
    keys: np.ndarray
    net_above: np.ndarray  # what the shard's items add to the block's


class Selector:
    """Keeps the best items that it is shown for each user of a block, in `ranked`.

    `seed_thresholds` has a key for each user that their final list is known to reach.
    """

    def __init__(
        self,
        data: TaskData,
        trial: int,
        block: UserBlock,
        seed_thresholds: np.ndarray | None = None,
    ) -> None:
        plan = data.plan
        self._plan = plan
        self._n_items = len(plan.catalogue)
        self._constraints = data.constraints(trial)
        self.start = block.start(data.start_half_life(trial))
        self._excluded = block.excluded
        if not plan.keep_seen:
            self._excluded = block.seen.joined_by_row(block.excluded)
        if seed_thresholds is None:
            seed_thresholds = np.full(len(block.users), EMPTY)
        self._seed_thresholds = seed_thresholds

        lengths = data.list_lengths(trial)[block.segment]
        if plan.probe_only:
            lengths = np.minimum(lengths, block.probe.lengths)
        n_probes = len(block.probe.indices)
        self.ranked = RankedBlock(
            users=block.users,
            n_seen=block.seen.lengths,
            segment=block.segment,
            top_k=TopK.empty(lengths),
            probe=block.probe.with_data(np.zeros(n_probes, np.float32)),
            net_above=np.zeros(n_probes if plan.ranking_score else 0, np.int32),
        )

    def add_rows(
        self, batch: RowBatch, sink: np.ndarray, unreached_sum: float, scratch: RowScratch
    ) -> None:
        """By paths: show some users all their scores. Probe items are offered by `offer_probes`."""
        select_from_rows(
            rows=batch.rows,
            first_user=batch.first,
            sink=sink,
            unreached_sum=unreached_sum,
            excluded=self._excluded,
            probe=self.ranked.probe,
            net_above=self.ranked.net_above,
            count_ranks=self._plan.ranking_score,
            fill_lists=not self._plan.probe_only,
            lists=self._lists,
            constraints=self._constraints,
            scratch=scratch,
        )

    def add_panels(self, panels: np.ndarray, items: np.ndarray) -> None:
        """By panels: show all users the scores of one item block."""
        if self._plan.probe_only:
            self.score_probes(panels, items)
            self.offer_probes(items)
            return
        select_from_panels(
            panels=panels,
            items=items,
            start=self.start,
            excluded_users=rows_with(items, self._excluded, self._n_items),
            seen_are_excluded=not self._plan.keep_seen,
            probe=self.ranked.probe,
            net_above=self.ranked.net_above,
            count_ranks=self._plan.ranking_score,
            lists=self._lists,
            constraints=self._constraints,
        )

    def score_probes(self, panels: np.ndarray, items: np.ndarray) -> None:
        """Fill in the scores of the probe items that are in this item block."""
        probe = self.ranked.probe
        probes_by_column = positions_of(items, probe.indices, self._n_items)
        score_pairs(panels, self.start, probes_by_column, probe.row_of_entry, probe.data)

    def offer_probes(self, scored_items: np.ndarray) -> None:
        """Offer each user those of their probe items that are among these."""
        is_scored = np.zeros(self._n_items, bool)
        is_scored[scored_items] = True
        offer_probes(self._lists, self._constraints, self.ranked.probe, self._excluded, is_scored)

    def shard_lists(self) -> ShardLists:
        indptr, keys = self.ranked.top_k
        filled = np.flatnonzero(keys != EMPTY)
        users = indptr.searchsorted(filled, "right") - 1
        return ShardLists(users.astype(np.uint32), keys[filled], self.ranked.net_above)

    def finished(self) -> RankedBlock:
        sort_heaps(self.ranked.top_k)
        return self.ranked

    @property
    def _lists(self) -> Lists:
        return Lists(self.ranked.top_k, self.ranked.segment, self._seed_thresholds)
