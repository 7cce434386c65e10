"""Choose each trial's order of multiplication from the graph's statistics, and cut the tiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from prefdiff_spark._engines.contract import Query, Size, Trial
from prefdiff_spark._engines.tiled.kernels.lanes import LANES
from prefdiff_spark._method.weights import Diffusion, Popularity, Scorer
from prefdiff_spark._runtime.errors import SettingsError

TASK_SECONDS = 5  # shorter tasks would spend too much on starting
LOAD_SECONDS = 70e-9  # a link, for a task to receive and index the graph
SPREAD, PUSH = 1.2, 0.3  # nanoseconds a link and history: on its paths alone, and over all links


class Budget(NamedTuple):
    """How a task's memory is shared out, in bytes. The rest covers vectors and copies."""

    total: int

    @property
    def panels(self) -> int:
        return self.total * 3 // 8

    @property
    def chunk(self) -> int:
        return self.total // 6

    @property
    def rows(self) -> int:
        return self.total // 8

    @property
    def block(self) -> int:
        return self.total // 16


@dataclass(frozen=True)
class Plan:
    """All that a task needs to know, beside its parcels."""

    trials: Sequence[Trial]
    stripes: Sequence[int]  # of each trial's items; 0 follows paths, in blocks of users
    block_links: Sequence[int]  # the most in one of each trial's blocks of users
    tasks: int
    seconds: float  # of one core, estimated
    catalogue: int
    budget: Budget
    top: int
    own_targets: bool
    askers_only: bool
    asked_only: bool
    filtered: bool
    truncated: bool
    keep_seen: bool
    explain: int
    ranking_score: bool

    def __str__(self) -> str:
        by_panels = sum(map(bool, self.stripes))
        orders = {
            f"by panels, in {sum(self.stripes):,} stripe(s) of items": by_panels,
            "by paths, in blocks of users": len(self.trials) - by_panels,
        }
        work = " and ".join(f"{n:,} trial(s) {order}" for order, n in orders.items() if n)
        return f"{work}: {self.tasks} task(s), about {self.seconds:,.1f} core-seconds"


def make_plan(
    query: Query,
    sizes: Mapping[int, Size],
    targets: Mapping[int, Size] | None,
    *,
    catalogue: int,
    budget: int,
    cores: int,
    truncated: bool,
) -> Plan:
    by_panels, links, seconds = [], [], 0.0
    for number, (split, scorer) in enumerate(query.trials):
        size = sizes[split]
        share = size.askers / size.known if query.askers_only else 1.0
        own = size if targets is None else targets.get(number, size._replace(links=0, known=0))
        work = own.links * share, own.known * share
        # Like popularity, a truncated matrix has no use for panels.
        paths, panels = costs(Popularity() if truncated else scorer, size, *work)
        by_panels.append(panels < paths)
        links.append(work[0] + work[1])
        seconds += min(paths, panels)
    _require_room(budget, catalogue, any(by_panels))

    tasks = count_tasks(seconds, sum(size.links for size in sizes.values()), cores)
    tiles = math.ceil(tasks / len(query.trials))
    width = Budget(budget).panels // (4 * LANES * catalogue) * LANES
    stripes = [
        math.ceil(sizes[trial.split].items / width / tiles) * tiles if panels else 0
        for trial, panels in zip(query.trials, by_panels, strict=True)
    ]
    # Several blocks to a task even out users of unequal reach.
    blocks = [1 if panels or tasks == 1 else 4 * tiles + 1 for panels in by_panels]
    return Plan(
        trials=query.trials,
        stripes=stripes,
        block_links=[int(total / count) + 1 for total, count in zip(links, blocks, strict=True)],
        tasks=tasks,
        seconds=seconds,
        catalogue=catalogue,
        budget=Budget(budget),
        top=min(query.top, catalogue),
        own_targets=targets is not None,
        askers_only=query.askers_only,
        asked_only=query.asked_only,
        filtered=query.allowed is not None,
        truncated=truncated,
        keep_seen=query.keep_seen,
        explain=query.explain,
        ranking_score=query.ranking_score,
    )


def costs(scorer: Scorer, size: Size, links: float, users: float) -> tuple[float, float]:
    """Core-seconds by paths and by panels, for histories with so many links and users."""
    share = links / size.links
    to_items = min(share * size.paths, users * size.links)
    # Nanoseconds for each step, as measured on one AVX2 core. Their ratios decide the order.
    selection = min(5 * to_items, 1.7 * users * size.items)
    spread = 3.5 * share * size.user_pairs + SPREAD * to_items
    paths = min(spread, users * push_cost(size.links, size.items)) + selection
    build = SPREAD * size.item_pairs + 5 * size.items**2
    panels = build + size.items / LANES * (7 * links + 40 * users)
    if not isinstance(scorer, Diffusion):
        paths, panels = min(paths, panels), math.inf
    elif scorer.eta:
        paths, panels = math.inf, panels + size.items * push_cost(size.links, size.items)
    return paths / 1e9, panels / 1e9


def push_cost(links: float, items: int) -> float:
    """Nanoseconds a history. Its vectors are dense, and slow once they outgrow the cache."""
    return PUSH * (links + 80 * max(items - 2**14, 0))


def count_tasks(seconds: float, links: int, cores: int) -> int:
    """Whole waves of tasks, each long enough to be worth its copy of the graph."""
    load = links * LOAD_SECONDS
    if seconds < cores * max(load, 1):
        return max(1, int(seconds / max(load, 1)))
    return cores * max(1, min(int(seconds / max(20 * load, TASK_SECONDS) / cores), 16))


def _require_room(budget: int, catalogue: int, panels: bool) -> None:
    # A task holds some twenty vectors over the catalogue, and at least one panel if it uses any.
    least = catalogue * (4 * LANES * 8 // 3 + 1 if panels else 256)
    if budget < least:
        raise SettingsError(
            f"A task needs {math.ceil(least / 2**20):,} MiB for {catalogue:,} items. "
            "Raise --task-memory, or use --engine join."
        )
