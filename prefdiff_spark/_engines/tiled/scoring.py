"""A task's tiles. Every task walks the same sequence of tiles, and works on each nth one."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.kernels import panels
from prefdiff_spark._engines.tiled.kernels.heaps import LAST, Heaps, merge, offer_asked
from prefdiff_spark._engines.tiled.kernels.lanes import LANES
from prefdiff_spark._engines.tiled.kernels.paths import Rows, select
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, batches, transpose
from prefdiff_spark._engines.tiled.matrix import Graph, Neighbours, Transfer
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, Parcel
from prefdiff_spark._engines.tiled.plan import Plan
from prefdiff_spark._engines.tiled.positions import Positions
from prefdiff_spark._engines.tiled.shards import Shard
from prefdiff_spark._engines.tiled.spool import Spool
from prefdiff_spark._method.weights import ONE, Diffusion


class Ranked(NamedTuple):
    """The lists of a block of users, and where their asked items fell."""

    users: pa.Array
    held: np.ndarray  # how many items each holds
    heaps: Heaps
    asked: Sparse
    degrees: np.ndarray  # of the asked items, as are the next two
    scores: np.ndarray
    leads: np.ndarray  # empty unless the ranking score is wanted
    numbers: np.ndarray  # the catalogue number at each position


class Task:
    """What the tiles of one task share."""

    def __init__(self, plan: Plan, inbox: Inbox) -> None:
        self.plan, self.inbox = plan, inbox
        self._tiles = count()
        self._graphs: dict[int, Graph] = {}

    def takes_next_tile(self) -> bool:
        return next(self._tiles) % self.plan.tasks == self.inbox.task

    def trials(self) -> list[int]:
        """Split by split, so that each graph is indexed once."""
        return sorted(range(len(self.plan.trials)), key=lambda trial: self.plan.trials[trial].split)

    def graph(self, trial: int) -> Graph:
        split = self.plan.trials[trial].split
        if split not in self._graphs:
            self._graphs.clear()
            positions = Positions(self.inbox.each(Kind.GRAPH, split), self.plan.catalogue)
            shards = map(positions.of_users, self.inbox.each(Kind.GRAPH, split))
            self._graphs[split] = Graph(shards, positions, self.plan.budget)
        return self._graphs[split]

    def transfer(self, trial: int) -> Transfer | None:
        graph, scorer = self.graph(trial), self.plan.trials[trial].scorer
        if self.plan.truncated:
            shards = map(graph.positions.of_neighbours, self.inbox.each(Kind.TRANSFER, trial))
            neighbours = Neighbours(shards, graph.positions, graph.budget)
            return Transfer(neighbours, Diffusion(ONE, ONE, ONE))
        return Transfer(graph, scorer) if isinstance(scorer, Diffusion) else None

    def listable(self, trial: int) -> np.ndarray:
        """The items that a list may hold, most popular first."""
        graph = self.graph(trial)
        allowed = np.full(self.plan.catalogue, not self.plan.filtered)
        for shard in self.inbox.each(Kind.ALLOWED):
            allowed[shard.held.entries] = True
        listable = allowed[graph.positions.numbers] & (graph.degrees > 0)
        return np.flatnonzero(listable).astype(np.uint32)

    def blocks(self, trial: int) -> Iterator[Shard]:
        """The trial's users, in blocks whose lists fit the budget."""
        plan, graph = self.plan, self.graph(trial)
        own = map(graph.positions.of_users, self.inbox.each(Kind.TARGETS, trial))
        for shard in own if plan.own_targets else graph.shards():
            if plan.askers_only:
                shard = shard.take(shard.asked.lengths > 0)
            held, asked = shard.held.lengths, shard.asked.lengths
            reasons = np.minimum(held, plan.explain)
            costs = 64 + 8 * held + 40 * asked + 24 * self.lengths(shard) * (1 + reasons)
            for first, end in batches(costs, plan.budget.block):
                for start, stop in batches(held[first:end] + 1, plan.block_links[trial]):
                    yield shard.between(first + start, first + stop)

    def lengths(self, block: Shard) -> np.ndarray:
        if self.plan.asked_only:
            return np.minimum(block.asked.lengths, self.plan.top)
        return np.full(len(block.users), self.plan.top)


class Tile:
    """A block of users against some of the items."""

    def __init__(self, task: Task, trial: int, block: Shard, items: np.ndarray) -> None:
        plan, graph = task.plan, task.graph(trial)
        self._plan, self._block, self._items = plan, block, items
        self._ties = np.zeros(plan.catalogue, np.int64)
        self._ties[items] = LAST - items
        nothing = Sparse.of(np.zeros(len(block.users), int), np.empty(0))
        self._hidden = nothing if plan.keep_seen else block.held
        asked = block.asked.entries
        self.ranked = Ranked(
            users=block.users,
            held=block.held.lengths,
            heaps=Heaps.empty(task.lengths(block)),
            asked=block.asked,
            degrees=graph.degrees[asked].astype(np.int64),
            scores=np.zeros(len(asked), np.float32),
            leads=np.zeros(len(asked) * plan.ranking_score, np.int64),
            numbers=graph.positions.numbers,
        )

    def follow_paths(self, transfer: Transfer) -> None:
        self._select(transfer.rows(self._block.held), transfer.sink)

    def score_by_degree(self, degrees: np.ndarray) -> None:
        """All users share one row, of which a list needs only the head."""
        plan, users = self._plan, len(self._block.users)
        lengths = np.minimum(self._block.held.lengths + plan.top, len(self._items))
        if plan.ranking_score or plan.asked_only or lengths.max() == plan.catalogue:
            lengths[:] = plan.catalogue
        rows = Rows(np.zeros(users + 1, int), lengths, self._items, np.ones(plan.catalogue))
        self._select([(0, users, rows)], degrees)

    def score_asked(self, stripe: np.ndarray) -> None:
        held, asked = self._block.held, self._block.asked
        entries = transpose(Sparse.singles(asked.entries), self._plan.catalogue)
        panels.score_asked(stripe, self._items, held, entries, asked.owners, self.ranked.scores)

    def scan(self, stripe: np.ndarray) -> None:
        _, _, heaps, asked, _, scores, leads, _ = self.ranked
        held, hidden_from = self._block.held, transpose(self._hidden, self._plan.catalogue)
        panels.scan(
            stripe, self._items, held, hidden_from, asked.starts, scores, leads, heaps, self._ties
        )

    def finish(self) -> Ranked:
        if self._plan.asked_only:
            heaps, scores = self.ranked.heaps, self.ranked.scores
            offer_asked(heaps, self._block.asked, scores, self._hidden, self._ties)
        return self.ranked

    def _select(self, runs: Iterable[tuple[int, int, Rows]], sink: np.ndarray) -> None:
        _, _, heaps, _, _, scores, leads, _ = self.ranked
        if self._plan.asked_only:
            heaps = Heaps(np.zeros_like(heaps.starts), heaps.keys)
        scratch = tuple(np.zeros((2, len(sink)), np.float32))
        for first, end, rows in runs:
            hidden, asked, own = (
                type(table)(table[0][first : end + 1], table[1])
                for table in (self._hidden, self._block.asked, heaps)
            )
            select(rows, sink, hidden, asked, scores, leads, own, self._ties, self._items, scratch)


def rank(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    task = Task(plan, Inbox(batches))
    for trial in task.trials():
        yield from (_by_panels if plan.stripes[trial] else _by_paths)(task, trial)


def score_asked(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    """A first round, where a ranking score compares items that lie in different stripes."""
    task = Task(plan, Inbox(batches))
    for trial in task.trials():
        if plan.stripes[trial] > 1:
            for part, items, stripe in _stripes(task, trial):
                for number, block in enumerate(task.blocks(trial)):
                    tile = Tile(task, trial, block, items)
                    tile.score_asked(stripe)
                    found = np.flatnonzero(tile.ranked.scores)
                    content = found, tile.ranked.scores[found]
                    yield Parcel(Kind.ASKED_SCORES, trial, number, part, content)


def merge_stripes(batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    inbox = Inbox(batches)
    for trial in inbox.groups(Kind.RANKED):
        for block in inbox.blocks(Kind.RANKED, trial):
            parts = inbox.parts(Kind.RANKED, trial, block)
            whole = next(parts)
            for part in parts:
                merge(whole.heaps, part.heaps)
                whole.leads[:] += part.leads
            yield Parcel(Kind.RANKED, trial, block, 0, whole)


def _by_paths(task: Task, trial: int) -> Iterator[Parcel]:
    items = transfer = None
    for number, block in enumerate(task.blocks(trial)):
        if task.takes_next_tile():
            if items is None:
                items, transfer = task.listable(trial), task.transfer(trial)
            tile = Tile(task, trial, block, items)
            if transfer:
                tile.follow_paths(transfer)
            else:
                tile.score_by_degree(task.graph(trial).degrees)
            yield Parcel(Kind.RANKED, trial, number, 0, tile.finish())


def _by_panels(task: Task, trial: int) -> Iterator[Parcel]:
    """Lists go on from one of the task's stripes to the next, so fewer and fewer items enter."""
    plan, earlier = task.plan, dict[int, Callable[[], Ranked]]()
    for part, items, stripe in _stripes(task, trial):
        spool, last = Spool(), part + plan.tasks >= plan.stripes[trial]
        for number, block in enumerate(task.blocks(trial)):
            tile = Tile(task, trial, block, items)
            if number in earlier:
                tile.ranked = earlier.pop(number)()
            elif plan.ranking_score and plan.stripes[trial] > 1:
                for found, scores in task.inbox.parts(Kind.ASKED_SCORES, trial, number):
                    tile.ranked.scores[found] = scores
            if plan.asked_only or (plan.ranking_score and plan.stripes[trial] == 1):
                tile.score_asked(stripe)
            if not plan.asked_only:
                tile.scan(stripe)
            if last:
                yield Parcel(Kind.RANKED, trial, number, part, tile.finish())
            else:
                earlier[number] = spool.put(tile.finish())


def _stripes(task: Task, trial: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """This task's stripes as panels. Each takes every nth item, and so an equal share of hubs."""
    stripes = task.plan.stripes[trial]
    if not (parts := [part for part in range(stripes) if task.takes_next_tile()]):
        return
    listable, transfer = task.listable(trial), task.transfer(trial)
    assert transfer
    stripe = panels.new_panels(-(-len(listable) // (stripes * LANES)), task.plan.catalogue)
    for part in parts:
        items = listable[part::stripes].copy()
        stripe[:] = 0
        for first, _, columns in transfer.columns(items):
            panels.fill(stripe, first, columns)
        yield part, items, stripe
