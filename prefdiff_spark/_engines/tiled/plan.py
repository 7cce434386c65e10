"""All that a task needs to know, beside its tables: what to score, and which share is its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from prefdiff_spark._engines.contract import Trial
from prefdiff_spark._engines.tiled.items import Catalogue, Factors, ItemVectors
from prefdiff_spark._engines.tiled.segments import Segments
from prefdiff_spark._runtime.sharing import Shared


class Budget(NamedTuple):
    """How a task's memory is shared out, in bytes. The last quarter covers vectors and copies."""

    panels: int  # an item block. It gets most: each further one is a pass over all the targets.
    graph_block: int  # links of the graph, indexed by user and by item
    rows: int  # a batch of rows of a product
    user_block: int  # the targets in hand, with their lists

    @staticmethod
    def of(task_memory: int) -> "Budget":
        return Budget(
            panels=task_memory * 3 // 8,
            graph_block=task_memory // 6,
            rows=task_memory // 8,
            user_block=task_memory // 16,
        )


@dataclass(frozen=True)
class PathsPass:
    """Trials that are scored by paths. They differ in their sinks alone, so share one product."""

    trials: Sequence[int]
    n_user_blocks: int  # about; a tight budget makes more
    max_block_size: int  # a user block's links and users together


@dataclass(frozen=True)
class PanelsPass:
    """Trials that are scored by panels. They differ in their starts alone, so share the panels.

    A task takes one item shard for one user shard.
    """

    trials: Sequence[int]
    n_item_blocks: int  # in all; each item shard has as many as the next
    n_item_shards: int = 1
    n_user_shards: int = 1
    seeded: bool = False  # a first round over the seed items gives each user a threshold


Pass = PathsPass | PanelsPass  # over the targets, which gives them their lists


class Share(NamedTuple):
    """What one task does of one pass."""

    of: Pass
    item_shard: int
    user_shard: int
    n_user_shards: int

    def has_user_block(self, number: int) -> bool:
        return number % self.n_user_shards == self.user_shard


Shares = Sequence[Sequence[Share]]  # by task


@dataclass(frozen=True)
class Plan:
    trials: Sequence[Trial]
    passes: Sequence[Pass]  # in the order of their splits, so that a task loads each graph once
    n_tasks: int
    budget: Budget
    catalogue: Catalogue
    item_vectors: Shared[Mapping[int, ItemVectors]]  # by split
    segments: Shared[Segments]
    tops: Sequence[int]  # by trial: K, the length of a list
    targets_by_trial: bool  # the targets' scope is their trial, and not their split
    keep_seen: bool
    probe_only: bool  # a list takes only its user's probe items
    explain: int  # entries in `because` of each listed item
    ranking_score: bool  # count the items that score above each probe item
    factors: Shared[Factors]

    @property
    def top(self) -> int:
        return max(self.tops)

    @property
    def panels_passes(self) -> list[PanelsPass]:
        return [pass_ for pass_ in self.passes if isinstance(pass_, PanelsPass)]

    @property
    def seeded_passes(self) -> list[PanelsPass]:
        return [pass_ for pass_ in self.panels_passes if pass_.seeded]


def deal(passes: Sequence[Pass], n_tasks: int) -> Shares:
    """Deal out the passes like cards: each starts at the task where the one before it ended.

    By panels, a card is an item shard with a user shard. By paths, it is a user block.
    """
    shares: list[list[Share]] = [[] for _ in range(n_tasks)]
    n_dealt = 0
    for pass_ in passes:
        if isinstance(pass_, PathsPass):
            # Only the tasks learn the exact number of blocks, so every task gets a user shard.
            pass_shares = [Share(pass_, 0, shard, n_tasks) for shard in range(n_tasks)]
            n_cards = pass_.n_user_blocks
        else:
            pass_shares = [
                Share(pass_, item_shard, user_shard, pass_.n_user_shards)
                for item_shard in range(pass_.n_item_shards)
                for user_shard in range(pass_.n_user_shards)
            ]
            n_cards = len(pass_shares)
        for turn, share in enumerate(pass_shares, start=n_dealt):
            shares[turn % n_tasks].append(share)
        n_dealt += n_cards
    return shares
