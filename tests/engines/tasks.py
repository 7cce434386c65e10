"""The tiled engine's stages, run in this process on integer ids, with no Spark."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.contract import Eligibility, Trial
from prefdiff_spark._engines.degrees import summed_in
from prefdiff_spark._engines.tiled import packing, scoring, views
from prefdiff_spark._engines.tiled.arrow_batches import to_batches
from prefdiff_spark._engines.tiled.items import Catalogue, Items, Shelves
from prefdiff_spark._engines.tiled.plan import Budget, Pass, Plan
from prefdiff_spark._engines.tiled.stages import unpack
from prefdiff_spark._links.rows import DAY, Role
from prefdiff_spark._method.method import scorer
from prefdiff_spark._method.weights import Diffusion
from tests.dense import power


def emitted(outputs):
    return pa.Table.from_batches(batch for out in outputs for batch in to_batches(out, 256))


def delivered(task=None, **tables):
    """Each table's rows out of order, and cut into batches in the middle of objects."""
    batches = []
    for name, outs in tables.items():
        if outs:
            rows = emitted(outs[::-1]).combine_chunks()
            for part in rows.to_batches(23)[::-1]:
                more = {} if task is None else {"task": [task] * len(part)}
                batches.append(pa.record_batch({name: part.to_struct_array(), **more}))
    return batches


def run(work, tasks=None, **tables):
    names = [name for name in tables if tables[name] is not None]
    numbers = [None] if tasks is None else range(tasks)
    return [out for n in numbers for out in work(**unpack(delivered(n, **tables), names))]


class Run:
    """`shelves` (shelves × items, the open one first) go with a `shelf` for each user."""

    def __init__(
        self, dense, method, *, blocks=1, budget=2**24, barred=None, shelves=None, shelf=None,
        groups=None, cap=0, wide=False, stripes=0, owners=1, teams=1, head=False, **fields,
    ):  # fmt: skip
        ids, weights = np.arange(len(dense.items)), scorer(method)
        # Numbers owe nothing to degrees, and must change no result.
        links = np.random.default_rng(blocks).permutation(ids)
        self.catalogue = catalogue = Catalogue(pa.table({"item": ids, "links": links}))
        catalogue.dtype = np.uint32 if wide else catalogue.dtype
        summed = summed_in([weights.relay] if isinstance(weights, Diffusion) else [])
        own = Shelves(Eligibility(cap=cap), catalogue)
        if shelves is not None:
            own.names = pa.array(["", *map(str, range(1, len(shelves)))])
            own._stock = np.nonzero(shelves[:, catalogue.ranks])
        if cap:
            own._groups = np.array([-1 if g is None else g for g in groups], np.int32)[
                catalogue.ranks
            ]
        plan = Plan(
            trials=[Trial(0, weights)],
            passes=[Pass([0], 10**9, stripes, owners, teams, head)],
            tasks=1,
            budget=Budget.of(budget),
            catalogue=catalogue,
            items={0: self._items(dense, method)},
            shelves=own,
            summed=summed,
            top=5,
            by_trial=False,
            keep_seen=False,
            asked_only=False,
            explain=0,
            ranking_score=False,
        )
        self.plan = plan = replace(plan, **fields)
        self.histories = self._histories(dense, barred, shelf, blocks)
        sums = [self._sums(dense, method, rows, summed[0]) for rows in self.histories if summed]
        work = partial(packing.blocks, catalogue, own.names)
        self.graph = run(work, histories=self.histories, sums=sums or None)
        self.parts = self._parts(head)
        self.ranked = run(partial(scoring.merge, plan), parts=self.parts)

    def _parts(self, head):
        plan, graph, first, floors, asked = self.plan, self.graph, [], None, None
        if head:
            columns = run(partial(scoring.build_head, plan), plan.tasks, graph=graph)
            first = run(partial(scoring.rank_head, plan), plan.tasks, head=columns, targets=graph)
            floors = run(scoring.floors, ranked=first)
        if plan.ranking_score:
            asked = run(partial(scoring.score_asked, plan), plan.tasks, graph=graph)
        work = partial(scoring.rank, plan)
        return first + run(work, plan.tasks, graph=graph, floors=floors, asked_scores=asked)

    def _items(self, dense, method):
        k_u, order, weights = dense.a.sum(1), self.catalogue.ranks, scorer(method)
        over = summed_in([weights.source] if isinstance(weights, Diffusion) else [])
        trends = {method.parameters.get("half_life", -1): dense.trend(method)[order]}
        sums = {term: (power(k_u, term.power) @ dense.a)[order] for term in over}
        return Items(dense.degree[order], (k_u @ dense.a)[order], trends, sums)

    def _sums(self, dense, method, rows, term):
        m = dense.a @ (power(dense.degree, term.power) * dense.trend(method))
        sums = [[value or 1.0] for value in m[rows["user"].to_numpy()]]
        return {"group": 0, "block": rows["block"], "seat": rows["seat"], "sums": pa.array(sums)}

    def _histories(self, dense, barred, shelf, blocks):
        marks = np.zeros((len(Role), *dense.a.shape))
        marks[Role.HELD], marks[Role.ASKED], marks[Role.KNOWN, :, 0] = dense.a, dense.probe, 1
        marks[Role.BARRED] = 0 if barred is None else barred
        roles, users, items = np.nonzero(marks)
        rows = {"user": users, "item": items, "kind": roles.astype(np.int32)}
        rows["time"] = (dense.days[users, items] * DAY).astype(np.int64)
        if (dense.starts != dense.a).any():
            rows["weight"] = dense.starts[users, items].astype(np.float32)
        batches = pa.table(rows).to_batches(20)
        bundles = list(packing.bundle(self.catalogue, blocks, len(users) // 3, batches))
        found = run(partial(packing.histories, self.catalogue, False), bundles=bundles)
        for own in found if shelf is not None else ():
            own["shelf"] = pa.array([str(n or "") for n in shelf[own["user"].to_numpy()]])
        return found

    def view(self, view, *arguments, everywhere=False):
        more = {"tasks": self.plan.tasks, "graph": self.graph} if everywhere else {}
        parts = run(partial(view, self.plan, *arguments), ranked=self.ranked, **more)
        return emitted(parts).to_pandas()

    def lists(self):
        return self.view(views.lists).sort_values(["user", "rank"], ignore_index=True)
