"""Scoring by panels: a task builds its item shard's columns, and shows them to its user shard."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prefdiff_spark._blocks.arrow_batches import Part
from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._blocks.spool import Extent, Spool
from prefdiff_spark._engines.tiled.kernels.panels import fill_panels, new_panels
from prefdiff_spark._engines.tiled.kernels.simd import PANEL_WIDTH
from prefdiff_spark._engines.tiled.plan import PanelsPass, Share
from prefdiff_spark._engines.tiled.seeding import is_seed_item
from prefdiff_spark._engines.tiled.selector import Selector
from prefdiff_spark._engines.tiled.task_data import TaskData


class ItemBlock(NamedTuple):
    """As many columns of the transfer matrix as fit the budget. The next one overwrites them."""

    number: int  # among all of the pass's
    items: np.ndarray
    panels: np.ndarray
    is_last: bool  # of its item shard


def score_by_panels(
    data: TaskData, share: Share, thresholds: LocalTable, probe_scores: LocalTable
) -> Iterator[Part]:
    """For each user block, the best of the share's items.

    A block's lists wait on disk from one item block to the next, so ever fewer items enter them.
    """
    pass_ = share.of
    assert isinstance(pass_, PanelsPass)
    waiting: dict[tuple[int, int], tuple[Spool, Extent]] = {}  # by trial and user block
    for item_block in _item_blocks(data, pass_, share.item_shard):
        spool = Spool()  # a new file, so that the last one is freed once it has been read
        for trial, number, block in data.user_shard_by_trial(share):
            selector = Selector(data, trial, block, next(thresholds.parts(trial, number), None))
            if (trial, number) in waiting:
                earlier_spool, extent = waiting.pop((trial, number))
                selector.ranked = earlier_spool.load(extent)
            if data.plan.ranking_score and pass_.n_item_blocks == 1:
                selector.score_probes(item_block.panels, item_block.items)
            for probes, scores in probe_scores.parts(trial, number):
                selector.ranked.probe.data[probes] = scores
            selector.add_panels(item_block.panels, item_block.items)
            if item_block.is_last:
                yield Part(trial, number, *_output(selector, pass_, share.item_shard))
            else:
                waiting[trial, number] = spool, spool.store(selector.ranked)


def score_probes(data: TaskData, share: Share) -> Iterator[Part]:
    """For each tile, its probes that score other than 0: their positions, and their scores."""
    pass_ = share.of
    assert isinstance(pass_, PanelsPass)
    for item_block in _item_blocks(data, pass_, share.item_shard):
        for trial, number, block in data.user_shard_by_trial(share):
            selector = Selector(data, trial, block)
            selector.score_probes(item_block.panels, item_block.items)
            scores = selector.ranked.probe.data
            probes = np.flatnonzero(scores).astype(np.uint32)
            yield Part(trial, number, item_block.number, (probes, scores[probes]))


def _output(selector: Selector, pass_: PanelsPass, item_shard: int) -> tuple[int, object]:
    """A part's number and content. Part 0 is a `RankedBlock`, and all others are `ShardLists`."""
    if pass_.seeded or item_shard > 0:  # part 0 comes from the seed round, or from shard 0
        return 1 + item_shard, selector.shard_lists()
    if pass_.n_item_shards > 1:  # the merge will sort the lists
        return 0, selector.ranked
    return 0, selector.finished()


def _item_blocks(data: TaskData, pass_: PanelsPass, item_shard: int) -> Iterator[ItemBlock]:
    """A shard has every nth item, and so an equal share of the costly, popular ones.

    Its items go from popular to rare. Thresholds then rise early, and the items that share an
    upper bound are alike.
    """
    items = data.listable_items(pass_.trials[0])
    if pass_.seeded:
        items = items[~is_seed_item(data.plan, len(items))]
    n_panels = math.ceil(len(items) / (pass_.n_item_blocks * PANEL_WIDTH))
    panels = new_panels(n_panels, len(data.plan.catalogue))
    transfer = data.scoring_matrix(pass_.trials[0])
    shard_items = np.ascontiguousarray(items[item_shard :: pass_.n_item_shards])
    n_blocks = pass_.n_item_blocks // pass_.n_item_shards
    for index, block_items in enumerate(np.array_split(shard_items, n_blocks)):
        panels[:] = 0
        for batch in transfer.columns(block_items):
            fill_panels(panels, batch.first, batch.rows)
        number = index * pass_.n_item_shards + item_shard
        yield ItemBlock(number, block_items, panels, is_last=index == n_blocks - 1)
