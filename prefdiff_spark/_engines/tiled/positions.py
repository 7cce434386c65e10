"""Inside a task, an item goes by its position: by falling degree, then by rising id.

That is the order in which ties are listed, and it keeps the busiest rows together in the cache.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, add_to_columns, transpose
from prefdiff_spark._engines.tiled.shards import Shard


class Positions:
    def __init__(self, shards: Iterable[Shard], catalogue: int) -> None:
        degrees = np.zeros(catalogue)
        for shard in shards:
            add_to_columns(shard.held, np.ones(len(shard.users)), degrees)
        self.numbers = np.argsort(-degrees, kind="stable").astype(np.uint32)  # by position
        self.degrees = degrees[self.numbers]
        self._of_number = np.argsort(self.numbers).astype(np.uint32)

    def of_users(self, shard: Shard) -> Shard:
        return shard._replace(held=self._sorted(shard.held), asked=self._sorted(shard.asked))

    def of_neighbours(self, shard: Shard) -> Shard:
        """Here the users are items too, and entries must stay beside their weights."""
        users = pa.array(self._of_number[shard.users.to_numpy()])
        return shard._replace(users=users, held=self._renumbered(shard.held))

    def _renumbered(self, table: Sparse) -> Sparse:
        return Sparse(table.starts, self._of_number[table.entries])

    def _sorted(self, table: Sparse) -> Sparse:
        holders = transpose(self._renumbered(table), len(self.numbers))
        return transpose(holders, len(table.starts) - 1)
