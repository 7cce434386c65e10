"""One split's links inside a task: the matrix A, users × items, in blocks of consecutive users."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np

from prefdiff_spark._blocks.batching import even_batches
from prefdiff_spark._blocks.spool import SpooledList
from prefdiff_spark._engines.tiled.kernels.csr import CSR, stack_rows, transpose_columns

T = TypeVar("T")

# Allowances of memory, in bytes.
LINK_BYTES = 8  # a link's index by user, and by item
USER_BYTES = 48  # a user's indptr, relay and scratch

# Each block costs a pass over the catalogue, so small ones are joined. With so many links an item,
# that is not worth a copy of the graph, which takes a tenth of a task of `100m` on 64 cores.
LINKS_PER_ITEM_IN_A_LARGE_BLOCK = 32


class LocalGraph:
    """A graph of one block stays in memory. A larger one waits on disk, and is read block by block.

    `user_items` gives each block as users × items, and `item_users` as items × the block's users.
    """

    def __init__(self, user_items: Iterable[CSR], on_disk: bool, n_paths: np.ndarray) -> None:
        self.user_items = user_items
        self.on_disk = on_disk
        self.n_paths = n_paths  # by item: the item → user → item paths that leave it
        self.n_items = len(n_paths)

    @staticmethod
    def of(read: Callable[[], Iterator[CSR]], max_bytes: int, n_paths: np.ndarray) -> "LocalGraph":
        """`read` starts a pass over blocks on disk. They are joined while they fit `max_bytes`."""
        n_links, n_users = np.array([(len(block.indices), block.n_rows) for block in read()]).T
        batches = even_batches(LINK_BYTES * n_links + USER_BYTES * n_users, max_bytes)
        blocks = read()
        joined = (stack_rows(list(islice(blocks, end - first))) for first, end in batches)
        if len(batches) == 1:
            return LocalGraph(list(joined), on_disk=False, n_paths=n_paths)
        are_large = n_links.mean() >= LINKS_PER_ITEM_IN_A_LARGE_BLOCK * len(n_paths)
        user_items = _Passes(read) if are_large else SpooledList(joined)
        return LocalGraph(user_items, on_disk=True, n_paths=n_paths)

    def keep(self, one_for_each_block: Iterable[T]) -> Iterable[T]:
        """Keep something where the blocks are kept, for any number of passes."""
        return SpooledList(one_for_each_block) if self.on_disk else list(one_for_each_block)

    @cached_property
    def n_links(self) -> int:
        return sum(len(block.indices) for block in self.user_items)

    @cached_property
    def item_users(self) -> Iterable[CSR]:
        return self._transposed(np.arange(self.n_items))

    def item_users_of(self, items: np.ndarray) -> Iterable[CSR]:
        """`item_users`, in which the rows of other items may be empty.

        A task with a small item shard then indexes only its share of the links. On `20m`
        on disk, a 64th of the items takes 0.02 s, and all of them 0.2 s, in every task.
        """
        return self.item_users if 2 * len(items) > self.n_items else self._transposed(items)

    def _transposed(self, items: np.ndarray) -> Iterable[CSR]:
        return self.keep(
            transpose_columns(block, items, self.n_items, rows=items, n_rows=self.n_items)
            for block in self.user_items
        )


class _Passes:
    """Blocks without their weights, which play no part in A. Each pass reads them anew."""

    def __init__(self, read: Callable[[], Iterator[CSR]]) -> None:
        self._read = read

    def __iter__(self) -> Iterator[CSR]:
        return (CSR(block.indptr, block.indices) for block in self._read())
