"""The work of each scoring stage. `engine` shows how they follow each other."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.arrow_batches import Packed, binary_buffers
from prefdiff_spark._engines.tiled.kernels import panels
from prefdiff_spark._engines.tiled.kernels.heaps import EMPTY, sort
from prefdiff_spark._engines.tiled.kernels.lanes import LANES
from prefdiff_spark._engines.tiled.kernels.paths import Rows
from prefdiff_spark._engines.tiled.kernels.rules import admit_all
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, holders
from prefdiff_spark._engines.tiled.matrix import Graph, Transfer
from prefdiff_spark._engines.tiled.packing import block_of
from prefdiff_spark._engines.tiled.plan import Pass, Plan
from prefdiff_spark._engines.tiled.spool import Spool
from prefdiff_spark._engines.tiled.stages import Blocks
from prefdiff_spark._engines.tiled.task import Task
from prefdiff_spark._engines.tiled.tile import Ranked, Tile, follow
from prefdiff_spark._method.weights import Diffusion

Out = Iterator[Packed]
Stripes = Iterator[tuple[np.ndarray, np.ndarray, bool]]  # panels, their items, whether the last


def rank(
    plan: Plan,
    task: int,
    graph: Blocks,
    targets: Blocks | None = None,
    floors: Blocks | None = None,
    asked_scores: Blocks | None = None,
) -> Out:
    """Part 0 of a block is a `Ranked`; other parts are `Entries`."""
    own = Task(plan, task, graph, targets)
    for each in plan.passes:
        if not each.stripes:
            yield from _by_paths(own, each)
        for owner, team in _shares(own, each):
            yield from _by_panels(own, each, owner, team, floors, asked_scores or Blocks())


def merge(plan: Plan, parts: Blocks) -> Out:
    task = Task(plan)
    for trial, block in parts:
        found = parts.parts(trial, block)
        whole = next(found)
        floors = np.full(len(whole.users), EMPTY)
        rules = task.rules(trial)[0]._replace(shelf=whole.shelf, floors=floors)
        for users, keys, leads in found:
            admit_all(whole.heaps, rules, users, keys)
            whole.leads[:] += leads
        sort(whole.heaps)
        yield Packed(trial, block, 0, whole)


def score_asked(plan: Plan, task: int, graph: Blocks, targets: Blocks | None = None) -> Out:
    """A first round, where a ranking score compares items that lie in different stripes."""
    own = Task(plan, task, graph, targets)
    for each in (each for each in plan.passes if each.stripes > 1):
        for owner, team in _shares(own, each):
            for part, (stripe, items, _) in enumerate(_stripes(own, each, owner)):
                for number, tile in _tiles(own, each, team):
                    tile.score_asked(stripe, items)
                    found = np.flatnonzero(scores := tile.ranked.asked.values)
                    content = found.astype(np.uint32), scores[found]
                    yield Packed(each.trials[0], number, part * each.owners + owner, content)


def build_head(plan: Plan, task: int, graph: Blocks) -> Out:
    """Each task gives its share of the head's columns."""
    own = Task(plan, task, graph)
    for trial in (each.trials[0] for each in plan.passes if each.head):
        items = own.listable(trial)[_head(own, trial)][task :: plan.tasks].copy()
        for first, end, (starts, lengths, entries, values) in own.transfer(trial).columns(items):
            sparse = entries[: starts[-1] * (lengths < len(plan.catalogue)).any()]
            rows = Rows(starts, lengths, sparse, values[: starts[-1]].astype(np.float32))
            yield Packed(trial, task, first, (items[first:end], rows))


def rank_head(plan: Plan, head: Blocks, targets: Blocks, task: int = 0) -> Out:
    own = Task(plan, task, targets=targets)
    for each in (each for each in plan.passes if each.head):
        trial, items = each.trials[0], np.empty(0, np.uint32)
        stripe = panels.new_panels(-(-_head(own, trial).sum() // LANES), len(plan.catalogue))
        for some, columns in head.of(trial):
            panels.fill(stripe, len(items), columns)
            items = np.append(items, some)
        for number, block in enumerate(own.blocks(each)):
            if own.takes_next_tile():
                (tile := Tile(own, trial, block)).scan(stripe, items)
                yield Packed(trial, number, 0, tile.ranked)


def floors(ranked: Blocks) -> Out:
    for key in ranked:
        starts, keys = next(ranked.parts(*key)).heaps
        yield Packed(*key, 0, np.append(keys, EMPTY)[starts[:-1]])


def rank_by_neighbours(plan: Plan, histories: Blocks, neighbours: Blocks) -> Out:
    """A block's neighbours are a graph, whose diffusion with weights 1 applies them."""
    task, ones = Task(plan), np.ones(len(plan.catalogue))
    for trial, number in histories:
        items, held = _neighbours(neighbours.table(trial, number))
        reach = np.bincount(items, held.lengths, len(ones)).astype(float)
        transfer = Transfer(Graph([held], 1, reach, plan.budget), ones, [ones[: len(items)]], ones)
        entrances = holders(Sparse.singles(items), np.arange(len(ones)), len(ones))
        whole = block_of(plan.catalogue, plan.shelves.names, histories.table(trial, number))
        for part, block in enumerate(task.cut(whole, Pass([trial]))):
            tile = Tile(task, trial, block)
            follow([tile], [ones], transfer.rows(tile.start, entrances))
            yield Packed(trial, number, part, tile.finished())


def _neighbours(rows: pa.Table | None) -> tuple[np.ndarray, Sparse]:
    if rows is None:
        return np.empty(0, np.uint32), Sparse(np.zeros(1, np.int64), np.empty(0, np.uint32))
    (ends, entries), (_, weights) = (
        binary_buffers(rows[n].combine_chunks()) for n in ("to", "weights")
    )
    held = Sparse(ends // 4, np.frombuffer(entries, np.uint32), np.frombuffer(weights, np.float32))
    return rows["item"].to_numpy().astype(np.uint32), held


def _by_paths(task: Task, each: Pass) -> Out:
    first, transfer, sinks = each.trials[0], None, list[np.ndarray]()
    for number, block in enumerate(task.blocks(each)):
        if task.takes_next_tile():
            tiles = [Tile(task, trial, block) for trial in each.trials]
            sinks = sinks or [task.sink(trial) for trial in each.trials]
            if isinstance(task.plan.trials[first].scorer, Diffusion):
                transfer = transfer or task.transfer(first)
                follow(tiles, sinks, transfer.rows(tiles[0].start))
            else:
                follow(tiles, sinks, tiles[0].rows_of_ones(), unreached=1.0)
            for trial, tile in zip(each.trials, tiles, strict=True):
                yield Packed(trial, number, 0, tile.finished())


def _by_panels(
    task: Task, each: Pass, owner: int, team: int, floors: Blocks | None, asked_scores: Blocks
) -> Out:
    """Lists go on from one of the owner's stripes to the next, so fewer and fewer items enter."""
    trial, earlier = each.trials[0], dict[int, Callable[[], Ranked]]()
    for stripe, items, last in _stripes(task, each, owner):
        spool = Spool()
        for number, tile in _tiles(task, each, team, floors):
            if number in earlier:
                tile.ranked = earlier.pop(number)()
            for found, scores in asked_scores.parts(trial, number):
                tile.ranked.asked.values[found] = scores
            if task.plan.ranking_score and each.stripes == 1:
                tile.score_asked(stripe, items)
            tile.scan(stripe, items)
            if not last:
                earlier[number] = spool.put(tile.ranked)
            elif owner or each.head:
                yield Packed(trial, number, owner + 1, tile.entries())
            else:
                yield Packed(trial, number, 0, tile.ranked if each.owners > 1 else tile.finished())


def _shares(task: Task, each: Pass) -> list[tuple[int, int]]:
    """The owners and teams that this task stands for."""
    shares = np.ndindex(each.owners, each.teams) if each.stripes else ()
    return [(owner, team) for owner, team in shares if task.takes_next_tile()]


def _tiles(
    task: Task, each: Pass, team: int, floors: Blocks | None = None
) -> Iterator[tuple[int, Tile]]:
    trial = each.trials[0]
    for number, block in enumerate(task.blocks(each)):
        if number % each.teams == team:
            known = floors.parts(trial, number) if floors else ()
            yield number, Tile(task, trial, block, *known)


def _stripes(task: Task, each: Pass, owner: int) -> Stripes:
    """An owner has every nth item, and so an equal share of hubs. Its stripes, as panels, run
    from popular to rare: floors then rise early, and like items share a ceiling."""
    trial = each.trials[0]
    listable, transfer = task.listable(trial), task.transfer(trial)
    listable = listable[~_head(task, trial)] if each.head else listable
    count = -(-len(listable) // (each.stripes * LANES))
    stripe = panels.new_panels(count, len(task.plan.catalogue))
    runs = np.array_split(listable[owner :: each.owners].copy(), each.stripes // each.owners)
    for items in runs:
        stripe[:] = 0
        for first, _, columns in transfer.columns(items):
            panels.fill(stripe, first, columns)
        yield stripe, items, items is runs[-1]


def _head(task: Task, trial: int) -> np.ndarray:
    """The most popular items, and a sample of the rest, which bounds how many can beat a floor."""
    plan, places = task.plan, np.arange(len(task.listable(trial)))
    chosen = (places < 4 * plan.top) | (places % LANES == 0)
    return chosen & (chosen.cumsum() <= plan.budget.panels // (4 * len(plan.catalogue)) - LANES)
