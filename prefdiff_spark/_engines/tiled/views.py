"""Ranked blocks as the columns of the tables that `Ranking` promises."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.arrow_batches import binary_array, ids_at
from prefdiff_spark._engines.tiled.items import Catalogue
from prefdiff_spark._engines.tiled.kernels.heaps import Heaps, sort
from prefdiff_spark._engines.tiled.kernels.lookups import largest_terms, sum_over_earlier
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, holders, offsets
from prefdiff_spark._engines.tiled.plan import Plan
from prefdiff_spark._engines.tiled.stages import Blocks
from prefdiff_spark._engines.tiled.task import Task
from prefdiff_spark._engines.tiled.tile import Ranked, Tile
from prefdiff_spark._method.equations import item_cf

Columns = Iterator[dict[str, Any]]


def lists(plan: Plan, ranked: Blocks) -> Columns:
    for trial, block, listed in _decoded(Task(plan), ranked):
        yield _rows(plan, trial, block, listed, slice(None))


def neighbours(plan: Plan, ranked: Blocks) -> Columns:
    """The lists of single items, a row for each, without their zeros."""
    for trial, block, (starts, entries, weights) in _decoded(Task(plan), ranked):
        ends = 4 * offsets(weights > 0)[starts]
        yield {
            "group": trial,
            "item": plan.catalogue.numbers(block.users),
            "to": binary_array(ends, entries[weights > 0]),
            "weights": binary_array(ends, weights[weights > 0]),
        }


def placements(plan: Plan, catalogues: Sequence[int], listed_only: bool, ranked: Blocks) -> Columns:
    task = Task(plan)
    for trial, block, listed in _decoded(task, ranked):
        asked, users = block.asked, block.asked.owners
        _, in_lists, in_asked = np.intersect1d(_pairs(listed), _pairs(asked), True, True)
        in_lists, in_asked = np.sort(in_lists), in_asked[np.argsort(in_lists)]
        hits = Sparse.of(np.bincount(users[in_asked], minlength=len(block.held)), in_lists)
        rank, hit = np.zeros((2, len(users)), np.int32)
        rank[in_asked], hit[in_asked] = _ranks(listed)[in_lists], _ranks(hits)
        unheld = catalogues[trial] - block.held[users]
        balance = block.leads - unheld * np.sign(asked.values) if plan.ranking_score else np.nan
        own = in_asked if listed_only else slice(None)
        yield {
            "trial": trial,
            "user": ids_at(block.users, users[own]),
            "held": block.held[users[own]],
            "asked": asked.lengths[users[own]],
            "degree": task.items(trial).degree[asked.entries[own]].astype(np.int64),
            "ranking_score": ((unheld + 1 + balance) / 2 / unheld)[own],
            "rank": pa.array(rank[own], mask=rank[own] == 0),
            "hit": pa.array(hit[own], mask=hit[own] == 0),
        }


def tally(plan: Plan, tops: Sequence[int], ranked: Blocks) -> Columns:
    task = Task(plan)
    for trial, blocks in groupby(_decoded(task, ranked), lambda found: found[0]):
        times = np.zeros((len(tops), len(plan.catalogue)), np.int64)
        popularity, users = np.zeros(len(tops)), 0
        for _, block, listed in blocks:
            users, owners, ranks = (
                users + int((block.held > 0).sum()),
                listed.owners,
                _ranks(listed),
            )
            for at, top in enumerate(tops):
                items = listed.entries[within := (ranks <= top) & (block.held > 0)[owners]]
                times[at] += np.bincount(items, minlength=times.shape[1])
                lengths = np.minimum(listed.lengths, top)[owners[within]]
                popularity[at] += (task.items(trial).degree[items] / lengths).sum()
        for at, top in enumerate(tops if users else ()):
            items = np.append(np.flatnonzero(times[at]), -1).astype(np.int32)
            yield {
                "trial": trial,
                "top": top,
                "item": pa.array(items, mask=items < 0),
                "times": times[at][items] * (items >= 0),
                "users": users * (items < 0),
                "popularity": popularity[at] * (items < 0),
            }


def similarity(
    plan: Plan, tops: Sequence[int], task: int, graph: Blocks, ranked: Blocks
) -> Columns:
    """Each task takes a share of a split's items, whose cosines serve all its trials."""
    own, scratch = Task(plan, task, graph), np.zeros(len(plan.catalogue))
    splits = defaultdict(list)
    for trial, (split, _) in enumerate(plan.trials):
        splits[split].append(trial)
    for trials in splits.values():
        # Where there are more trials than tasks, sharing out the trials repeats less.
        share = slice(task, None, plan.tasks)
        trials, share = (
            (trials, share) if len(trials) < plan.tasks else (trials[share], slice(None))
        )
        items = _listed_items(own, ranked, trials)[share].copy()
        for first, end, columns in own.transfer(trials[0], item_cf()).columns(items, True):
            for trial, block, listed in _decoded(own, ranked, trials):
                entries = holders(Sparse.singles(listed.entries), items[first:end], len(scratch))
                owners, found = listed.owners, entries.entries
                sums = sum_over_earlier(columns, entries, owners, listed, scratch)[found]
                users, total = owners[found], np.zeros(len(tops))
                for at, top in enumerate(tops):
                    length = np.minimum(listed.lengths, top)
                    weight = 2 * (block.held > 0) / np.maximum(length * (length - 1), 1)
                    total[at] = (sums * weight[users])[found - listed.starts[users] < top].sum()
                yield {"trial": trial, "top": np.array(tops, np.int32), "similarity": total}


def lists_with_reasons(
    plan: Plan, task: int, graph: Blocks, ranked: Blocks, targets: Blocks | None = None
) -> Columns:
    """Each task takes a share of the listed items, and writes their rows of the lists."""
    own, scratch = Task(plan, task, graph, targets), np.zeros(len(plan.catalogue))
    for each, trial in ((one, number) for one in plan.passes for number in one.trials):
        order = own.rules(trial)[0].order
        items, places = _listed_items(own, ranked, [trial])[task :: plan.tasks], np.argsort(order)
        for first, end, columns in own.transfer(trial).columns(items.copy(), long_runs=True):
            for users, (_, block, listed) in zip(
                own.blocks(each), _decoded(own, ranked, [trial]), strict=True
            ):
                entries = holders(Sparse.singles(listed.entries), items[first:end], len(scratch))
                owners, start = listed.owners[entries.entries], Tile(own, trial, users).start
                heaps = Heaps.empty(np.minimum(block.held[owners], plan.explain))
                largest_terms(columns, entries.starts, owners, start, places, heaps, scratch)
                sort(heaps)
                starts, reasons, parts = heaps.decode()
                terms = [ids_at(plan.catalogue.ids, order[reasons]), pa.array(parts)]
                because = pa.StructArray.from_arrays(terms, ["item", "contribution"])
                rows = _rows(plan, trial, block, listed, entries.entries)
                yield rows | {"because": pa.ListArray.from_arrays(starts.astype(np.int32), because)}


def with_ids(catalogue: Catalogue, batches: Iterable[pa.RecordBatch]) -> Columns:
    for rows in batches:
        columns = dict(zip(rows.schema.names, rows.columns, strict=True))
        yield columns | {"item": ids_at(catalogue.ids, rows["item"])}


def _decoded(
    task: Task, ranked: Blocks, trials: Sequence[int] | None = None
) -> Iterator[tuple[int, Ranked, Sparse]]:
    """Each block with its lists: item numbers, best first, and their scores."""
    for trial in sorted({trial for trial, _ in ranked}) if trials is None else trials:
        for block in ranked.of(trial):
            listed = block.heaps.decode()
            yield trial, block, listed._replace(entries=task.rules(trial)[0].order[listed.entries])


def _rows(plan: Plan, trial: int, block: Ranked, listed: Sparse, own: Any) -> dict[str, Any]:
    return {
        "trial": trial,
        "user": ids_at(block.users, listed.owners[own]),
        "item": ids_at(plan.catalogue.ids, listed.entries[own]),
        "rank": _ranks(listed)[own],
        "score": listed.values[own],
    }


def _listed_items(task: Task, ranked: Blocks, trials: Sequence[int]) -> np.ndarray:
    marks = np.zeros(len(task.plan.catalogue), bool)
    for _, _, listed in _decoded(task, ranked, trials):
        marks[listed.entries] = True
    return np.flatnonzero(marks).astype(np.uint32)


def _ranks(listed: Sparse) -> np.ndarray:
    first = np.repeat(listed.starts[:-1], listed.lengths)
    return (np.arange(1, len(first) + 1) - first).astype(np.int32)


def _pairs(table: Sparse) -> np.ndarray:
    return table.owners.astype(np.int64) << 32 | table.entries
