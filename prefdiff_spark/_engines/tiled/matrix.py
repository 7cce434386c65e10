"""One split's graph inside a task, and the sums that pass through it, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from prefdiff_spark._engines.tiled.kernels.lanes import LANES
from prefdiff_spark._engines.tiled.kernels.paths import Chunk, Rows, scale, spread
from prefdiff_spark._engines.tiled.kernels.push import VECTORS, new_vectors, push
from prefdiff_spark._engines.tiled.kernels.sparse import (
    Sparse,
    add_to_columns,
    batches,
    offsets,
    row_sums,
    transpose,
)
from prefdiff_spark._engines.tiled.plan import SPREAD, Budget, push_cost
from prefdiff_spark._engines.tiled.positions import Positions
from prefdiff_spark._engines.tiled.shards import Shard
from prefdiff_spark._engines.tiled.spool import Spool
from prefdiff_spark._method.weights import Diffusion, Weight

CACHED_ENTRIES = 2**19  # rows of this many sums stay in the processor's cache

Runs = Iterator[tuple[int, int, Rows]]  # first row, end, and their sums


class Graph:
    """Links by position, spooled shard by shard."""

    def __init__(self, shards: Iterable[Shard], positions: Positions, budget: Budget) -> None:
        self.positions, self.degrees, self.budget = positions, positions.degrees, budget
        self.catalogue = len(self.degrees)
        self._loaders = list(map(Spool().put, shards))

    def shards(self) -> Iterator[Shard]:
        return (load() for load in self._loaders)

    @cached_property
    def reach(self) -> np.ndarray:
        """How many two-step paths leave each item."""
        return self.sum_over_users(1)

    def suits_pushing(self, histories: Sparse) -> bool:
        """Whether these reach so many links that it is cheaper to pass over all of them."""
        links = self.degrees.sum()
        reached = np.minimum(row_sums(histories, self.reach), links).mean()
        fits = 24 * VECTORS * self.catalogue <= self.budget.rows
        return fits and SPREAD * reached > push_cost(links, self.catalogue)

    def sum_over_users(self, power: float) -> np.ndarray:
        sums = np.zeros(self.catalogue)
        for shard in self.shards():
            add_to_columns(shard.held, _power(shard.held.lengths, power), sums)
        return sums

    def chunks(self) -> Iterator[Chunk]:
        return (load() for load in self._chunks)

    @property
    def in_one_chunk(self) -> bool:
        return len(self._chunks) <= 1

    @cached_property
    def _chunks(self) -> list[Callable[[], Chunk]]:
        costs = [8 * len(s.held.entries) + 48 * len(s.users) for s in self.shards()]
        runs = batches(np.array(costs), self.budget.chunk)
        shards = self.shards()
        chunks = (self._chunk([next(shards) for _ in range(first, end)]) for first, end in runs)
        if len(runs) == 1:
            only = next(chunks)
            return [lambda: only]
        return list(map(Spool().put, chunks))

    def _chunk(self, shards: list[Shard]) -> Chunk:
        lengths = np.concatenate([shard.held.lengths for shard in shards])
        held = Sparse.of(lengths, np.concatenate([shard.held.entries for shard in shards]))
        weights = np.concatenate([shard.weights for shard in shards])
        # In a table of neighbours each "user" is an item, which reaches only its own row.
        ids = Sparse.singles(np.concatenate([s.users for s in shards])) if len(weights) else held
        shards.clear()
        return Chunk(transpose(ids, self.catalogue), held, weights)


class Neighbours(Graph):
    """A truncated transfer matrix, as a graph whose diffusion with all weights 1 applies it."""

    @cached_property
    def reach(self) -> np.ndarray:
        reach = np.zeros(self.catalogue)
        for shard in self.shards():
            reach[shard.users.to_numpy()] = shard.held.lengths
        return reach

    def suits_pushing(self, histories: Sparse) -> bool:
        return False  # a push leaves by the links that it came by


class Transfer:
    """A diffusion's transfer matrix on a graph. It is never held whole."""

    def __init__(self, graph: Graph, diffusion: Diffusion) -> None:
        self._graph, self._eta = graph, diffusion.eta
        self.source, self.sink = self._of_items(diffusion.source), self._of_items(diffusion.sink)
        spool, self._relays, users = Spool(), [], 0
        for chunk in graph.chunks():
            relay = self._of_users(diffusion.relay, chunk.held)
            self._relays.append(relay.view if graph.in_one_chunk else spool.put(relay))
            users = max(users, len(relay))
        self._scratch = np.zeros(graph.catalogue), np.zeros(users), np.zeros(users + 1, np.uint32)

    def rows(self, histories: Sparse) -> Runs:
        """Scores of runs of histories, before the sink, from one pass."""
        if self._graph.suits_pushing(histories):
            return self._pushed_rows(histories)
        return self._spread(histories, self.source, CACHED_ENTRIES)

    def columns(self, items: np.ndarray, long_runs: bool = False) -> Runs:
        """For runs of items α, the weight from every β, second pass included."""
        catalogue = len(self.sink)
        run = self._graph.budget.rows if long_runs else LANES * catalogue
        for first, end, rows in self._spread(Sparse.singles(items), np.ones(catalogue), run):
            scale(rows, self.source, self.sink[items[first:end]])
            if self._eta:
                self._add_second_pass(rows, self._eta)
            yield first, end, rows

    def _spread(self, histories: Sparse, source: np.ndarray, run: int) -> Runs:
        graph, catalogue = self._graph, self._graph.catalogue
        paths = row_sums(histories, graph.reach)
        room = np.where((4 * paths < catalogue) & (not self._eta), paths, catalogue).astype(int)
        # Long runs spare passes over a spooled graph; short ones suit the cache.
        limit = graph.budget.rows // 12
        if graph.in_one_chunk:
            limit = min(limit, run)
        size = min(max(limit, catalogue), room.sum())
        items, values = np.empty(size, np.uint32), np.empty(size)
        for first, end in batches(room, limit):
            starts, lengths = offsets(room[first:end]), room[first:end] // catalogue * catalogue
            values[: starts[-1]] = 0
            rows = Rows(starts, lengths, items, values)
            for chunk, relay in zip(graph.chunks(), self._relays, strict=True):
                spread(histories.between(first, end), source, chunk, relay(), rows, self._scratch)
            yield first, end, rows

    def _pushed_rows(self, histories: Sparse) -> Runs:
        catalogue, users = self._graph.catalogue, len(histories.lengths)
        for first in range(0, users, VECTORS):
            end = min(first + VECTORS, users)
            some, resource = histories.between(first, end), new_vectors(catalogue)
            resource[some.entries, some.owners] = self.source[some.entries]
            lengths, values = np.full(end - first, catalogue), self._push(resource).T.ravel()
            yield first, end, Rows(offsets(lengths), lengths, some.entries[:0], values)

    def _add_second_pass(self, rows: Rows, eta: float) -> None:
        columns = rows.values[: rows.starts[-1]].reshape(len(rows.lengths), -1)
        for first in range(0, len(columns), VECTORS):
            some, resource = columns[first : first + VECTORS], new_vectors(len(self.sink))
            resource[:, : len(some)] = (some * self.sink).T
            some += self._push(resource).T[: len(some)] * (eta * self.source)

    def _push(self, resource: np.ndarray) -> np.ndarray:
        total = new_vectors(len(resource))
        for chunk, relay in zip(self._graph.chunks(), self._relays, strict=True):
            push(chunk.held, relay(), resource, total)
        return total

    def _of_items(self, weight: Weight) -> np.ndarray:
        values = _power(self._graph.degrees, weight.power)
        if weight.over is None:
            return values
        return values * _power(self._graph.sum_over_users(weight.over), -1)

    def _of_users(self, weight: Weight, held: Sparse) -> np.ndarray:
        values = _power(held.lengths, weight.power)
        if weight.over is None:
            return values
        return values * _power(row_sums(held, _power(self._graph.degrees, weight.over)), -1)


def _power(values: np.ndarray, power: float) -> np.ndarray:
    """A node with no links carries nothing, so 0 to a negative power may stand as 1."""
    return np.where(values > 0, values, 1.0) ** float(power)
