"""The seed round, which keeps the shuffle from growing with the number of item shards.

Left alone, each shard would emit K items for every user. So the likeliest items are scored first.
The Kth best of those is the user's threshold, and the shards then emit only what beats it.

    graph               build_seed_columns  → the seed items' columns of the transfer matrix
    columns, targets    rank_seed_items     → for each user block, its lists and their thresholds
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from prefdiff_spark._blocks.arrow_batches import Part
from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._engines.tiled.kernels.panels import fill_panels, new_panels, panel_bytes
from prefdiff_spark._engines.tiled.kernels.simd import PANEL_WIDTH
from prefdiff_spark._engines.tiled.plan import Plan, Share, Shares
from prefdiff_spark._engines.tiled.selector import Selector
from prefdiff_spark._engines.tiled.task_data import TaskData

POPULAR_PER_SLOT = 4  # times K of the most popular items: most users have not seen K of them
SAMPLE_ONE_IN = 64  # of the other items; about 64 K of all items can then beat a threshold
TASKS_PER_BUILDING_TASK = 2  # there are few columns to build, and each task must index the graph

LISTS_PART = 0  # the merge starts from a block's first part
THRESHOLDS_PART = 1


def count_building_tasks(plan: Plan) -> int:
    return math.ceil(plan.n_tasks / TASKS_PER_BUILDING_TASK)


def is_seed_item(plan: Plan, n_listable: int) -> np.ndarray:
    """For each listable item, most popular first. The seed items' panels must fit one task."""
    index = np.arange(n_listable)
    wanted = (index < POPULAR_PER_SLOT * plan.top) | (index % SAMPLE_ONE_IN == 0)
    column_bytes = panel_bytes(len(plan.catalogue)) // PANEL_WIDTH
    most = plan.budget.panels // column_bytes - PANEL_WIDTH  # the last panel may be nearly empty
    return wanted & (wanted.cumsum() <= most)


def deal_seed_users(plan: Plan) -> Shares:
    """Each task takes one user shard of each seeded pass. The first shard goes round the tasks."""
    n_tasks = plan.n_tasks
    seeded = plan.seeded_passes
    return [
        [Share(pass_, 0, (task - turn) % n_tasks, n_tasks) for turn, pass_ in enumerate(seeded)]
        for task in range(n_tasks)
    ]


def build_seed_columns(plan: Plan, n_tasks: int, task: int, graph: LocalTable) -> Iterator[Part]:
    """Each task builds every nth column. Its part has batches of items, with their columns."""
    data = TaskData(plan, graph)
    for pass_ in plan.seeded_passes:
        trial = pass_.trials[0]
        items = np.ascontiguousarray(_seed_items(data, trial)[task::n_tasks])
        batches = data.scoring_matrix(trial).columns(items)
        columns = [(items[first:end], rows.compact_copy()) for first, end, rows in batches]
        yield Part(trial, task, 0, columns)


def rank_seed_items(
    plan: Plan, shares: Shares, task: int, columns: LocalTable, targets: LocalTable
) -> Iterator[Part]:
    """Each user block's lists from the seed items alone, and the least key of each list."""
    data = TaskData(plan, targets=targets)
    for share in shares[task]:
        trials = share.of.trials
        n_panels = math.ceil(len(_seed_items(data, trials[0])) / PANEL_WIDTH)
        panels = new_panels(n_panels, len(plan.catalogue))
        items = np.empty(0, np.uint32)
        for batch_items, rows in chain.from_iterable(columns.parts_in(trials[0])):
            fill_panels(panels, len(items), rows)
            items = np.append(items, batch_items)
        for trial, number, block in data.user_shard_by_trial(share):
            selector = Selector(data, trial, block)
            selector.add_panels(panels, items)
            yield Part(trial, number, LISTS_PART, selector.ranked)
            yield Part(trial, number, THRESHOLDS_PART, selector.ranked.top_k.least_keys())


def _seed_items(data: TaskData, trial: int) -> np.ndarray:
    items = data.listable_items(trial)
    return items[is_seed_item(data.plan, len(items))]
