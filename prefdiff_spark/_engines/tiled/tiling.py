"""Choose each trial's order of multiplying, the number of tasks, and how they share the tiles."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from prefdiff_spark._engines.contract import Query
from prefdiff_spark._engines.degrees import Size
from prefdiff_spark._engines.tiled.costs import scoring_seconds
from prefdiff_spark._engines.tiled.kernels.panels import panel_bytes
from prefdiff_spark._engines.tiled.kernels.simd import PANEL_WIDTH
from prefdiff_spark._engines.tiled.plan import Budget, PanelsPass, Pass, PathsPass
from prefdiff_spark._method.weights import ONE, Diffusion
from prefdiff_spark._runtime.errors import SettingsError

LOAD_SECONDS_PER_LINK = 15e-9  # for a task to receive the graph
SHORTEST_TASK_SECONDS = 0.15  # less work is not worth starting a task for
TASK_SECONDS = 120  # about what a lost task may cost
WORK_PER_LOAD = 20  # a further wave of tasks may spend a twentieth of its time receiving the graph
MOST_WAVES = 16  # each adds tasks that must take in the whole graph

# Kernels that would take less than this take about a second as plain Python. In a new installation,
# the job of `make demo` takes 1.8 times as long without that.
MOST_INTERPRETED_SECONDS = 1e-4
# The estimate leaves two things out. A task indexes all links and items, even for one target, and
# fills up the list of a target with no links.
MOST_INTERPRETED_SIZE = 50_000

USER_BLOCKS_PER_TASK = 4  # by paths: several blocks even out users with unequal numbers of paths
MOST_UNSEEDED_SHARDS = 4  # so many item shards may each emit whole lists; more need thresholds
MOST_COUNTING_SHARDS = 16  # for a ranking score, each item shard emits a count for every probe

VECTOR_BYTES_PER_ITEM = 256  # a task holds some twenty vectors over the catalogue, and copies
PANELS_BYTES_PER_ITEM = 683  # `Budget.panels`, 3/8 of the whole, must hold one panel's 256


class Tiling(NamedTuple):
    passes: Sequence[Pass]
    n_tasks: int  # that share them
    interpret: bool = False  # the work is too little to compile kernels for


def plan_passes(
    query: Query,
    graphs: Mapping[int, Size],
    targets: Mapping[int, Size] | None,
    n_items: int,
    task_memory: int,
    cores: int,
) -> Tiling:
    """`graphs` is by split. `targets` is by scope, or None where they are the graphs' own users."""
    by_paths: list[tuple[list[int], float, float]] = []  # trials, seconds, targets' links and users
    by_panels: dict[int, float] = {}  # each trial's seconds
    total_seconds = 0.0
    for trials in _sharing_a_product(query):
        split, scorer = query.trials[trials[0]]
        links, users = _count_targets(query, trials[0], graphs[split], targets)
        listable = _count_listable(query, graphs[split]) / max(graphs[split].items, 1)
        seconds = scoring_seconds(scorer, graphs[split], links, users, len(trials), listable)
        if seconds.by_panels < seconds.by_paths:
            by_panels |= dict.fromkeys(trials, seconds.by_panels / len(trials))
        else:
            by_paths.append((trials, seconds.by_paths, links + users))
        total_seconds += min(seconds)
    require_memory(task_memory, n_items, by_panels=bool(by_panels))
    n_links = sum(graph.links for graph in graphs.values())
    n_tasks = count_tasks(total_seconds, n_links, cores)

    def tasks_for(seconds: float) -> int:
        """A pass gets its share of the tasks, so that a cheap one leaves none of them idle."""
        share = seconds / total_seconds if total_seconds else 0
        return max(math.ceil(round(n_tasks * share, 6)), 1)

    passes: list[Pass] = []
    for trials, pass_seconds, size in by_paths:
        # With one block over, the next pass is dealt from another task.
        n_user_blocks = 1 if n_tasks == 1 else USER_BLOCKS_PER_TASK * tasks_for(pass_seconds) + 1
        passes.append(PathsPass(trials, n_user_blocks, int(size / n_user_blocks) + 1))
    block_width = Budget.of(task_memory).panels // panel_bytes(n_items) * PANEL_WIDTH
    for trials in _sharing_panels(query, by_panels):
        n_columns = _count_listable(query, graphs[query.trials[trials[0]].split])
        own_tasks = tasks_for(sum(by_panels[trial] for trial in trials))
        passes.append(_panels_pass(query, trials, n_columns, block_width, own_tasks))
    passes.sort(key=lambda pass_: query.trials[pass_.trials[0]].split)
    n_targets = sum(size.known for size in (targets or graphs).values())
    n_listed = n_targets * min(query.top, n_items)
    is_tiny = max(n_links + n_items, n_listed) <= MOST_INTERPRETED_SIZE
    return Tiling(passes, n_tasks, interpret=is_tiny and total_seconds < MOST_INTERPRETED_SECONDS)


def count_tasks(seconds: float, n_links: int, cores: int) -> int:
    """Whole waves of tasks, each long enough to be worth its copy of the graph."""
    load_seconds = n_links * LOAD_SECONDS_PER_LINK
    shortest = max(load_seconds, SHORTEST_TASK_SECONDS)
    if seconds < cores * shortest:
        return max(int(seconds / shortest), 1)
    wave_seconds = max(WORK_PER_LOAD * load_seconds, TASK_SECONDS)
    n_waves = int(seconds / wave_seconds / cores)
    return cores * min(max(n_waves, 1), MOST_WAVES)


def require_memory(task_memory: int, n_items: int, by_panels: bool) -> None:
    least = n_items * (PANELS_BYTES_PER_ITEM if by_panels else VECTOR_BYTES_PER_ITEM)
    if task_memory < least:
        raise SettingsError(
            f"A task needs {math.ceil(least / 2**20):,} MiB for {n_items:,} items (users, for "
            "an audience). Raise --task-memory, or use --engine join."
        )


def _sharing_a_product(query: Query) -> list[list[int]]:
    """The trials, in sets that have the same targets and differ in their sinks alone."""
    trials_by_product: dict[Hashable, list[int]] = defaultdict(list)
    for trial, (split, scorer) in enumerate(query.trials):
        if not query.has_targets_by_trial and isinstance(scorer, Diffusion):
            trials_by_product[split, replace(scorer, sink=ONE)].append(trial)
        else:
            trials_by_product[trial].append(trial)
    return list(trials_by_product.values())


def _sharing_panels(query: Query, trials: Iterable[int]) -> list[list[int]]:
    """These trials, in sets that have the same targets and differ in their starts alone.

    The ranker asks for two such. With panels for each, reranking `20m` takes up to 6% longer.
    """
    if query.has_targets_by_trial or query.factors is not None:
        return [[trial] for trial in trials]
    trials_by_matrix: dict[Hashable, list[int]] = defaultdict(list)
    for trial in trials:
        split, scorer = query.trials[trial]
        assert isinstance(scorer, Diffusion)
        trials_by_matrix[split, replace(scorer, fading=None)].append(trial)
    return list(trials_by_matrix.values())


def _count_targets(
    query: Query, trial: int, graph: Size, targets: Mapping[int, Size] | None
) -> tuple[float, float]:
    """About how many links and users a trial's targets have."""
    split = query.trials[trial].split
    size = graph if targets is None else targets.get(trial if query.has_targets_by_trial else split)
    if size is None:
        return 0, 0
    fraction = 1.0 if query.sample is None else query.sample.users(split, graph) / graph.known
    return size.links * fraction, size.known * fraction


def _count_listable(query: Query, graph: Size) -> int:
    """At most. Without this, 5,000 new items of `20m` go by paths, and take 2.6 times as long."""
    return min(query.eligible.most_items or graph.items, graph.items)


def _panels_pass(
    query: Query, trials: Sequence[int], n_columns: int, block_width: int, n_tasks: int
) -> PanelsPass:
    """Tasks share the items as far as they can: those that share users build the same panels."""
    most_item_shards = MOST_COUNTING_SHARDS if query.ranking_score else n_tasks
    most_item_shards = min(most_item_shards, math.ceil(n_columns / PANEL_WIDTH))
    n_user_shards = math.ceil(n_tasks / most_item_shards)
    n_item_shards = n_tasks // n_user_shards
    blocks_per_shard = math.ceil(n_columns / block_width / n_item_shards)
    # A ranking score needs every score, and a list of probe items has few to emit anyway.
    thresholds_help = not (query.ranking_score or query.eligible.probe_only)
    return PanelsPass(
        trials,
        n_item_blocks=blocks_per_shard * n_item_shards,
        n_item_shards=n_item_shards,
        n_user_shards=n_user_shards,
        seeded=thresholds_help and n_item_shards > MOST_UNSEEDED_SHARDS,
    )
