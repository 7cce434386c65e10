"""Ranked blocks as the columns of the tables that `Ranking` promises."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.kernels.heaps import Heaps
from prefdiff_spark._engines.tiled.kernels.lookups import largest_terms, sum_over_earlier
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, transpose
from prefdiff_spark._engines.tiled.matrix import Transfer
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind
from prefdiff_spark._engines.tiled.plan import Plan
from prefdiff_spark._engines.tiled.scoring import Ranked, Task
from prefdiff_spark._method.equations import item_cf

Columns = Iterator[dict[str, Any]]


def lists(inbox: Inbox) -> Columns:
    for trial, ranked in _each_ranked(inbox):
        listed, scores = ranked.heaps.decode()
        yield {
            "trial": trial,
            "user": ranked.users.take(listed.owners),
            "number": ranked.numbers[listed.entries].astype(np.int32),
            "rank": _ranks(listed),
            "score": scores,
        }


def placements(plan: Plan, inbox: Inbox) -> Columns:
    for trial, ranked in _each_ranked(inbox):
        listed, asked, users = ranked.heaps.decode()[0], ranked.asked, ranked.asked.owners
        _, in_asked, in_lists = np.intersect1d(_pairs(asked), _pairs(listed), True, True)
        order = np.argsort(in_lists)
        in_asked, in_lists = in_asked[order], in_lists[order]
        hits = Sparse.of(np.bincount(users[in_asked], minlength=len(ranked.held)), in_lists)
        rank, hit = np.zeros((2, len(users)), np.int32)
        rank[in_asked], hit[in_asked] = _ranks(listed)[in_lists], _ranks(hits)
        unheld = plan.catalogue - ranked.held[users]
        balance = ranked.leads - unheld * np.sign(ranked.scores) if plan.ranking_score else np.nan
        yield {
            "trial": trial,
            "user": ranked.users.take(users),
            "held": ranked.held[users],
            "asked": asked.lengths[users],
            "degree": ranked.degrees,
            "ranking_score": (unheld + 1 + balance) / 2 / unheld,
            "rank": pa.array(rank, mask=rank == 0),
            "hit": pa.array(hit, mask=hit == 0),
        }


def exposure(plan: Plan, tops: Sequence[int], pooled: bool, inbox: Inbox) -> Columns:
    task = Task(plan, inbox)
    for trial, *others in [task.trials()] if pooled else [[trial] for trial in task.trials()]:
        if not task.takes_next_tile():
            continue
        graph = task.graph(trial)
        times = np.zeros((len(tops), plan.catalogue), np.int64)
        popularity, users = np.zeros(len(tops)), 0
        for listed in _lists_of_linked_users(task, trial, *others):
            users += len(listed.lengths)
            ranks, lengths = _ranks(listed), listed.lengths[listed.owners]
            for at, top in enumerate(tops):
                items = listed.entries[within := ranks <= top]
                times[at] += np.bincount(items, minlength=plan.catalogue)
                popularity[at] += (graph.degrees[items] / np.minimum(lengths[within], top)).sum()
        for at, top in enumerate(tops):
            counts, items = np.unique(times[at][times[at] > 0], return_counts=True)
            nothing = np.zeros(len(counts), np.int64)
            yield {
                "trial": trial,
                "top": top,
                "times": np.append(counts, 0),
                "items": np.append(items, 0),
                "users": np.append(nothing, users),
                "popularity": np.append(nothing, popularity[at]),
            }


def similarity(plan: Plan, tops: Sequence[int], inbox: Inbox) -> Columns:
    """Each task takes a share of a split's items, whose cosines serve all its trials."""
    task, scratch = Task(plan, inbox), np.zeros(plan.catalogue)
    for _, group in groupby(task.trials(), lambda trial: plan.trials[trial].split):
        trials = list(group)
        # Where there are more trials than tasks, sharing out the trials repeats less.
        shared = len(trials) < plan.tasks
        if not shared:
            trials = trials[inbox.task :: plan.tasks]
        items = _listed_items(task, trials)[slice(inbox.task, None, plan.tasks) if shared else ...]
        cosines = Transfer(task.graph(trials[0]), item_cf())
        for first, end, columns in cosines.columns(items, long_runs=True):
            for trial in trials:
                total = np.zeros(len(tops))
                for listed in _lists_of_linked_users(task, trial):
                    entries, users = _entries_of(items[first:end], listed, plan), listed.owners
                    sums = sum_over_earlier(columns, entries, users, listed, scratch)
                    found = entries.entries
                    ranks = found - listed.starts[users[found]]
                    for at, top in enumerate(tops):
                        length = np.minimum(listed.lengths, top)
                        share = 2 / np.maximum(length * (length - 1), 1)
                        total[at] += (sums[found] * share[users[found]])[ranks < top].sum()
                yield {"trial": trial, "top": np.array(tops, np.int32), "similarity": total}


def lists_with_reasons(plan: Plan, inbox: Inbox) -> Columns:
    """Each task takes a share of the listed items, and writes their rows of the lists."""
    task, scratch = Task(plan, inbox), np.zeros(plan.catalogue)
    catalogue = pa.Table.from_batches(inbox.each(Kind.IDS)).sort_by("number")
    for trial in task.trials():
        graph, transfer = task.graph(trial), task.transfer(trial)
        assert transfer
        ids = catalogue["item"].combine_chunks().take(graph.positions.numbers)
        items = _listed_items(task, [trial])[inbox.task :: plan.tasks]
        for first, end, columns in transfer.columns(items, long_runs=True):
            for block, ranked in zip(
                task.blocks(trial), inbox.each(Kind.RANKED, trial), strict=True
            ):
                listed, scores = ranked.heaps.decode()
                starts, found = _entries_of(items[first:end], listed, plan)
                users = listed.owners[found]
                heaps = Heaps.empty(np.minimum(ranked.held[users], plan.explain))
                largest_terms(columns, starts, users, block.held, heaps, scratch)
                reasons, contributions = heaps.decode()
                terms = pa.StructArray.from_arrays(
                    [ids.take(reasons.entries), pa.array(contributions)],
                    ["item", "contribution"],
                )
                yield {
                    "trial": trial,
                    "user": ranked.users.take(users),
                    "item": ids.take(listed.entries[found]),
                    "rank": _ranks(listed)[found],
                    "score": scores[found],
                    "because": pa.ListArray.from_arrays(reasons.starts.astype(np.int32), terms),
                }


def _each_ranked(inbox: Inbox) -> Iterator[tuple[int, Ranked]]:
    for trial in inbox.groups(Kind.RANKED):
        for ranked in inbox.each(Kind.RANKED, trial):
            yield trial, ranked


def _lists_of_linked_users(task: Task, *trials: int) -> Iterator[Sparse]:
    for trial in trials:
        for ranked in task.inbox.each(Kind.RANKED, trial):
            yield ranked.heaps.decode()[0].take(ranked.held > 0)


def _listed_items(task: Task, trials: Sequence[int]) -> np.ndarray:
    listed = np.zeros(task.plan.catalogue, bool)
    for trial in trials:
        for ranked in task.inbox.each(Kind.RANKED, trial):
            listed[ranked.heaps.decode()[0].entries] = True
    return np.flatnonzero(listed)


def _entries_of(items: np.ndarray, listed: Sparse, plan: Plan) -> Sparse:
    """Where in the lists each of these items stands."""
    rows = np.full(plan.catalogue, len(items), np.uint32)
    rows[items] = np.arange(len(items))
    return transpose(Sparse.singles(rows[listed.entries]), len(items) + 1).between(0, len(items))


def _ranks(listed: Sparse) -> np.ndarray:
    first = np.repeat(listed.starts[:-1], listed.lengths)
    return (np.arange(1, len(first) + 1) - first).astype(np.int32)


def _pairs(table: Sparse) -> np.ndarray:
    return table.owners.astype(np.int64) << 32 | table.entries
