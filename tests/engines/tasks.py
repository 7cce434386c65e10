"""The tiled engine's tasks, run in this process on integer ids, with no Spark."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.contract import Trial
from prefdiff_spark._engines.tiled import scoring, views
from prefdiff_spark._engines.tiled.packing import bundle, unite
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, in_pieces
from prefdiff_spark._engines.tiled.plan import Budget, Plan
from prefdiff_spark._method.method import scorer


def packed(kind, held, asked=None, shards=1):
    """Parcels of shards, from 0/1 matrices."""
    marks = np.stack([held, np.zeros_like(held) if asked is None else asked])
    roles, users, items = np.nonzero(marks)
    rows = pa.table({"user": users, "code": roles << 32 | items})
    bundles = list(bundle(shards, len(rows) // 3, rows.to_batches(20)))
    return list(unite(kind, delivered(bundles))) if bundles else []


def delivered(parcels, task=0):
    """In pieces, out of order, and cut into batches in the middle of parcels."""
    table = pa.Table.from_batches([in_pieces(parcel, 256) for parcel in parcels[::-1]])
    table = table.append_column("task", pa.array([task] * len(table)))
    return table.combine_chunks().to_batches(7)[::-1]


def _lists(_plan, inbox):
    return views.lists(inbox)


class Run:
    def __init__(self, dense, method, *, stripes, shards=1, budget=2**24, parcels=(), **fields):
        self.plan = replace(
            Plan(
                trials=[Trial(0, scorer(method))],
                stripes=[stripes],
                block_links=[10**9],
                tasks=1,
                seconds=0,
                catalogue=len(dense.items),
                budget=Budget(budget),
                top=5,
                own_targets=False,
                askers_only=False,
                asked_only=False,
                filtered=False,
                truncated=False,
                keep_seen=False,
                explain=0,
                ranking_score=False,
            ),
            **fields,
        )
        self.parcels = [*packed(Kind.GRAPH, dense.a, dense.probe, shards), *parcels]
        if self.plan.ranking_score:
            self.parcels += self.in_every_task(scoring.score_asked)
        self.ranked = list(scoring.merge_stripes(delivered(self.in_every_task(scoring.rank))))

    def in_every_task(self, work):
        tasks = range(self.plan.tasks)
        return [p for task in tasks for p in work(self.plan, delivered(self.parcels, task))]

    def view(self, view, *arguments):
        tasks = [0] if view in (_lists, views.placements) else range(self.plan.tasks)
        inboxes = (Inbox(delivered(self.parcels + self.ranked, task)) for task in tasks)
        parts = [part for inbox in inboxes for part in view(self.plan, *arguments, inbox)]
        tables = [{k: v for k, v in part.items() if not isinstance(v, int)} for part in parts]
        return pa.concat_tables(map(pa.table, tables)).to_pandas()

    def lists(self):
        table = self.view(_lists).sort_values(["user", "rank"], ignore_index=True)
        return table.rename(columns={"number": "item"})
