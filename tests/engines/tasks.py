"""The tiled engine's stages, run in this process on integer ids, with no Spark."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from prefdiff_spark._blocks.arrow_batches import to_batches
from prefdiff_spark._blocks.stages import unstack
from prefdiff_spark._engines.contract import Trial
from prefdiff_spark._engines.degrees import summed_in
from prefdiff_spark._engines.tiled import packing, scoring, seeding
from prefdiff_spark._engines.tiled.items import Catalogue, ItemVectors
from prefdiff_spark._engines.tiled.kernels.lists import NO_GROUP
from prefdiff_spark._engines.tiled.plan import Budget, PanelsPass, PathsPass, Plan, deal
from prefdiff_spark._engines.tiled.segments import Segments
from prefdiff_spark._engines.tiled.user_block import user_blocks
from prefdiff_spark._engines.tiled.views.lists import lists
from prefdiff_spark._links.rows import DAY, Role
from prefdiff_spark._method.method import scorer
from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._runtime.sharing import Shared
from tests.dense import power

NO_SEGMENTS = Shared(Segments(pa.array([""])))
BY_PATHS = PathsPass([0], n_user_blocks=1, max_block_size=10**9)


def by_panels(item_blocks=1, item_shards=1, user_shards=1, seeded=False):
    return PanelsPass([0], item_blocks, item_shards, user_shards, seeded)


def emitted(outputs):
    return pa.Table.from_batches(batch for out in outputs for batch in to_batches(out, 256))


def delivered(task=None, **tables):
    """Each table's rows out of order, and cut into batches in the middle of objects."""
    batches = []
    for name, outputs in tables.items():
        if outputs:
            rows = emitted(outputs[::-1]).combine_chunks()
            for batch in rows.to_batches(23)[::-1]:
                columns = {name: batch.to_struct_array()}
                if task is not None:
                    columns["task"] = [task] * len(batch)
                batches.append(pa.record_batch(columns))
    return batches


def run_stage(work, n_tasks=None, **tables):
    """In one task, or with `n_tasks` in each of so many, which all get the whole tables."""
    names = [name for name in tables if tables[name] is not None]
    tasks = [None] if n_tasks is None else range(n_tasks)
    return [out for task in tasks for out in work(**unstack(delivered(task, **tables), names))]


def score(plan, graph):
    """The parts that reach the merge, after whatever rounds the plan needs."""
    n_tasks = plan.n_tasks
    seed_lists = []
    thresholds = probe_scores = None
    if plan.seeded_passes:
        work = partial(seeding.build_seed_columns, plan, n_tasks)
        columns = run_stage(work, n_tasks, graph=graph)
        work = partial(seeding.rank_seed_items, plan, seeding.deal_seed_users(plan))
        seeded = run_stage(work, n_tasks, columns=columns, targets=graph)
        seed_lists = [part for part in seeded if part.number == seeding.LISTS_PART]
        thresholds = [part for part in seeded if part.number == seeding.THRESHOLDS_PART]
    if passes := scoring.passes_with_probe_round(plan):
        work = partial(scoring.score_probes, plan, deal(passes, n_tasks))
        probe_scores = run_stage(work, n_tasks, graph=graph)
    work = partial(scoring.score, plan, deal(plan.passes, n_tasks))
    tables = {"graph": graph, "thresholds": thresholds, "probe_scores": probe_scores}
    return seed_lists + run_stage(work, n_tasks, **tables)


def plan_for(method, pass_, catalogue, item_vectors, task_memory=2**24, top=5, **fields):
    weights = scorer(method)
    plan = Plan(
        trials=[Trial(0, weights)],
        passes=[pass_],
        n_tasks=1,
        budget=Budget.of(task_memory),
        catalogue=catalogue,
        item_vectors=Shared({0: item_vectors}),
        segments=NO_SEGMENTS,
        factors=Shared({}),
        tops=[top],
        targets_by_trial=False,
        keep_seen=False,
        probe_only=False,
        explain=0,
        ranking_score=False,
    )
    return replace(plan, **fields)


class Job:
    """All the stages, on a `Dense` graph. Further keywords are fields of the plan.

    `allowed` (segments × items, the open one first) goes with a `segment` for each user.
    """

    def __init__(
        self, dense, method, pass_=BY_PATHS, *, n_blocks=1, excluded=None, allowed=None,
        segment=None, groups=None, cap=0, wide=False, **fields,
    ):  # fmt: skip
        ids = np.arange(len(dense.items))
        # Here item indices owe nothing to degrees, and must change no result.
        links = np.random.default_rng(n_blocks).permutation(ids)
        self.catalogue = Catalogue(pa.table({"item": ids, "links": links}))
        if wide:
            self.catalogue.index_dtype = np.uint32
        segments = Shared(self._segments(allowed, groups, cap))
        vectors = self._item_vectors(dense, method)
        self.plan = plan_for(method, pass_, self.catalogue, vectors, segments=segments, **fields)

        histories = self._histories(dense, excluded, segment, n_blocks)
        work = partial(user_blocks, self.catalogue, segments)
        self.graph = run_stage(work, histories=histories)
        self.parts = score(self.plan, self.graph)
        self.ranked = run_stage(partial(scoring.merge, self.plan), parts=self.parts)

    def view(self, view, *arguments):
        outputs = run_stage(partial(view, self.plan, *arguments), ranked=self.ranked)
        return emitted(outputs).to_pandas()

    def view_in_every_task(self, view):
        n_tasks = self.plan.n_tasks
        work = partial(view, self.plan, n_tasks)
        return emitted(run_stage(work, n_tasks, ranked=self.ranked, graph=self.graph)).to_pandas()

    def lists(self):
        return self.view(lists).sort_values(["user", "rank"], ignore_index=True)

    def _segments(self, allowed, groups, cap):
        by_index = self.catalogue.id_order
        segments = Segments(pa.array([""]), cap=cap)
        if allowed is not None:
            names = pa.array(["", *map(str, range(1, len(allowed)))])
            segments = replace(segments, names=names, allowed=np.nonzero(allowed[:, by_index]))
        if cap:
            groups = np.array([NO_GROUP if group is None else group for group in groups], np.int32)
            segments = replace(segments, groups=groups[by_index])
        return segments

    def _item_vectors(self, dense, method):
        k_u = dense.a.sum(1)
        by_index = self.catalogue.id_order
        weights = scorer(method)
        terms = summed_in([weights.source] if isinstance(weights, Diffusion) else [])
        return ItemVectors(
            degree=dense.degree[by_index],
            n_paths=(k_u @ dense.a)[by_index],
            trends={method.parameters.get("half_life"): dense.trend(method)[by_index]},
            sums={term: (power(k_u, term.power) @ dense.a)[by_index] for term in terms},
        )

    def _histories(self, dense, excluded, segment, n_blocks):
        marks = np.zeros((len(Role), *dense.a.shape))
        marks[Role.SEEN] = dense.a
        marks[Role.PROBE] = dense.probe
        marks[Role.KNOWN, :, 0] = 1
        if excluded is not None:
            marks[Role.EXCLUDED] = excluded
        roles, users, items = np.nonzero(marks)
        rows = {"user": users, "item": items, "scope": np.zeros_like(users), "role": roles}
        rows["time"] = (dense.days[users, items] * DAY).astype(np.int64)
        if (dense.starts != dense.a).any():
            rows["weight"] = dense.starts[users, items].astype(np.float32)
        batches = pa.table(rows).to_batches(20)
        routed = list(packing.route_rows(self.catalogue, n_blocks, len(users) // 3, batches))
        work = partial(packing.gather_histories, self.catalogue, True)
        histories = run_stage(work, routed=routed)
        if segment is not None:
            for block in histories:
                names = [str(number or "") for number in segment[block["user"].to_numpy()]]
                block["segment"] = pa.array(names)
        return histories
