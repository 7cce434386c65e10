"""What a task loads once for all its work: the graph, the targets, and each trial's vectors."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from prefdiff_spark._blocks.batching import even_batches
from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._engines.tiled.items import ItemVectors, power
from prefdiff_spark._engines.tiled.kernels.csr import CSR, sum_by_row
from prefdiff_spark._engines.tiled.kernels.lists import OPEN_SEGMENT_INDEX, Constraints
from prefdiff_spark._engines.tiled.local_graph import LINK_BYTES, LocalGraph
from prefdiff_spark._engines.tiled.plan import Pass, PathsPass, Plan, Share
from prefdiff_spark._engines.tiled.segments import longest_lists
from prefdiff_spark._engines.tiled.transfer import TransferMatrix
from prefdiff_spark._engines.tiled.user_block import UserBlock
from prefdiff_spark._method.weights import Diffusion, Term, Weight, popularity_under

# Allowances of memory, in bytes, by which blocks are cut to their `Budget`.
TARGET_BYTES = 64  # a user's id, and a few counts and pointers
PROBE_BYTES = 40  # a probe's index, score and count, and its row of placements
LIST_ENTRY_BYTES = 24  # a listed item's or a reason's key, and its decoded copies

CACHED_TIE_ORDERS = 16  # one for each half-life of the grid, which tuning visits by turns


class TaskData:
    """`graph` and `targets` hold `UserBlock`s. With no `targets`, they are the graph's users."""

    def __init__(
        self, plan: Plan, graph: LocalTable | None = None, targets: LocalTable | None = None
    ) -> None:
        self.plan = plan
        self._graph_table = graph or LocalTable()
        self._targets = targets or self._graph_table
        self._graph = lru_cache(maxsize=1)(self._load_graph)
        self._constraints = lru_cache(CACHED_TIE_ORDERS)(self._make_constraints)

    def item_vectors(self, trial: int) -> ItemVectors:
        return self.plan.item_vectors.value[self.plan.trials[trial].split]

    def sink(self, trial: int) -> np.ndarray:
        """With the query's factors."""
        sink = self.item_vectors(trial).weight(self.plan.trials[trial].scorer.sink)
        return sink * self.factors(trial)

    def factors(self, trial: int) -> np.ndarray:
        """By item: what the query multiplies each finished score by."""
        factors = np.ones(len(self.plan.catalogue))
        if trial in self.plan.factors.value:
            items, values = self.plan.factors.value[trial]
            factors[items] = values
        return factors

    def scoring_matrix(self, trial: int) -> TransferMatrix:
        """The trial's transfer matrix, whose columns have the query's factors."""
        matrix = self.transfer_matrix(trial)
        if trial in self.plan.factors.value:
            matrix.factors = self.factors(trial)
        return matrix

    def constraints(self, trial: int) -> Constraints:
        split, scorer = self.plan.trials[trial]
        return self._constraints(split, popularity_under(scorer))[0]

    def list_lengths(self, trial: int) -> np.ndarray:
        """By segment: K, or less if the segment allows too few items."""
        split, scorer = self.plan.trials[trial]
        longest = self._constraints(split, popularity_under(scorer))[1]
        return np.minimum(longest, self.plan.tops[trial])

    def listable_items(self, trial: int) -> np.ndarray:
        """The items that some list may hold, most popular first."""
        constraints = self.constraints(trial)
        allowed = constraints.allowed.slice_rows(OPEN_SEGMENT_INDEX, OPEN_SEGMENT_INDEX + 1)
        return constraints.tie_order[allowed.indices]

    def start_half_life(self, trial: int) -> float | None:
        scorer = self.plan.trials[trial].scorer
        return scorer.fading if isinstance(scorer, Diffusion) else None

    def transfer_matrix(self, trial: int, diffusion: Diffusion | None = None) -> TransferMatrix:
        """Of the trial, or of another diffusion on the trial's graph."""
        split, scorer = self.plan.trials[trial]
        weights = diffusion or scorer
        assert isinstance(weights, Diffusion)
        graph = self._graph(split)
        vectors = self.item_vectors(trial)
        return TransferMatrix(
            graph,
            source=vectors.weight(weights.source),
            relays=(_relay(block, weights.relay, vectors) for block in graph.user_items),
            sink=vectors.weight(weights.sink),
            max_bytes=self.plan.budget.rows,
            eta=weights.eta,
        )

    def user_blocks(self, pass_: Pass) -> Iterator[UserBlock]:
        """All of a pass's targets. Every task and every round cuts them into the same blocks."""
        trial = pass_.trials[0]
        scope = trial if self.plan.targets_by_trial else self.plan.trials[trial].split
        for received in self._targets.parts_in(scope):
            sizes = received.seen.lengths + 1  # a user counts as one link
            if isinstance(pass_, PathsPass):
                max_size = pass_.max_block_size
            else:
                max_size = sizes.sum() // pass_.n_user_shards + 1
            for first, end in self.batches_that_fit(received, len(pass_.trials)):
                for sub_first, sub_end in even_batches(sizes[first:end], max_size):
                    yield received.slice_users(first + sub_first, first + sub_end)

    def user_shard(self, share: Share) -> Iterator[tuple[int, UserBlock]]:
        """A share's user blocks, each with its number among all of the pass's."""
        for number, block in enumerate(self.user_blocks(share.of)):
            if share.has_user_block(number):
                yield number, block

    def user_shard_by_trial(self, share: Share) -> Iterator[tuple[int, int, UserBlock]]:
        """The same, once for each of the pass's trials."""
        for number, block in self.user_shard(share):
            for trial in share.of.trials:
                yield trial, number, block

    def batches_that_fit(self, block: UserBlock, n_trials: int) -> list[tuple[int, int]]:
        """Ranges of the block's users whose lists, for so many trials at once, fit the budget."""
        plan = self.plan
        n_seen = block.seen.lengths
        n_probes = block.probe.lengths
        list_length = np.minimum(n_probes, plan.top) if plan.probe_only else plan.top
        n_because = np.minimum(n_seen, plan.explain)
        per_trial = PROBE_BYTES * n_probes + LIST_ENTRY_BYTES * list_length * (1 + n_because)
        per_user = TARGET_BYTES + LINK_BYTES * n_seen + n_trials * per_trial
        return even_batches(per_user, plan.budget.user_block)

    def _load_graph(self, split: int) -> LocalGraph:
        def seen() -> Iterator[CSR]:
            return (block.seen for block in self._graph_table.parts_in(split))

        n_paths = self.plan.item_vectors.value[split].n_paths
        return LocalGraph.of(seen, self.plan.budget.graph_block, n_paths)

    def _make_constraints(self, split: int, popularity: Term) -> tuple[Constraints, np.ndarray]:
        vectors = self.plan.item_vectors.value[split]
        linked = vectors.degree > 0
        popular = np.where(linked, vectors.term(popularity), -1)  # a linked item's may be 0
        # Of equal scores the more popular item goes first, and then that with the smaller id.
        tie_order = np.lexsort((self.plan.catalogue.id_order, -popular)).astype(np.uint32)
        constraints = self.plan.segments.value.constraints(tie_order, int(linked.sum()))
        return constraints, longest_lists(constraints)


def _relay(user_items: CSR, weight: Weight, vectors: ItemVectors) -> np.ndarray:
    """For each of a block's users. M is one pass over their links, and needs no join."""
    relay = power(user_items.lengths, weight.term.power)
    if weight.over is None:
        return relay
    m = sum_by_row(user_items, vectors.term(weight.over))
    return relay / np.where(m > 0, m, 1)  # a user with no link relays nothing
