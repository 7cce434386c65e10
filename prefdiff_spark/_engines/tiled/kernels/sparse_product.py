"""The product by rows (Gustavson's): follow only the paths item → user → item from a history."""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR, row_length, row_range
from prefdiff_spark._engines.tiled.kernels.jit import kernel
from prefdiff_spark._engines.tiled.kernels.rows import Rows

# From one reached user in so many, a scan of all the users is quicker than a sort.
# With sorts alone, scoring `sparse` takes 1.8 times as long.
_SCAN_FROM_ONE_IN = 64


class Scratch(NamedTuple):
    """Memory that serves one row after another."""

    item_sums: np.ndarray  # by item; all 0 between rows
    user_resource: np.ndarray  # by user; all 0 between rows
    reached_users: np.ndarray  # a list, with one spare slot

    @staticmethod
    def of(n_items: int, n_users: int) -> "Scratch":
        return Scratch(np.zeros(n_items), np.zeros(n_users), np.zeros(n_users + 1, np.uint32))


@kernel
def add_sparse_product(
    start: CSR,
    source: np.ndarray,
    item_users: CSR,
    relay: np.ndarray,
    user_items: CSR,
    rows: Rows,
    scratch: Scratch,
) -> None:
    """rows += start · source · item_users · relay · user_items, in float64.

    start        targets × items: the resource that each seen item starts with
    source       by item
    item_users   items × the users of one block of the graph
    relay        by user of that block
    user_items   those users × items. It has data only where it stands for a table of neighbours.
    rows         targets × items
    """
    item_sums, resource, reached = scratch
    for row in range(len(rows.lengths)):
        n_reached = _items_to_users(start, row, source, item_users, resource, reached)
        # Adding in the users' order gives the same bits wherever the graph's blocks end. One
        # item's users are in order already, and a table of neighbours is never cut into blocks.
        if row_length(start.indptr, row) > 1 and not user_items.has_data:
            _sort_reached(reached, n_reached, resource[: len(relay)])
        users = reached[:n_reached]
        if rows.is_dense[row]:
            _users_to_dense_row(users, resource, relay, user_items, rows.data[rows.starts[row] :])
        else:
            _users_to_sparse_row(users, resource, relay, user_items, rows, row, item_sums)


@kernel
def _items_to_users(
    start: CSR,
    row: int,
    source: np.ndarray,
    item_users: CSR,
    resource: np.ndarray,
    reached: np.ndarray,
) -> int:
    """Add to each user's `resource`, list those users in `reached`, and give their number."""
    n_reached = 0
    for seen_at in row_range(start.indptr, row):
        item = start.indices[seen_at]
        amount = source[item]
        if start.has_data:
            amount *= start.data[seen_at]
        for at in row_range(item_users.indptr, item):
            user = item_users.indices[at]
            # Every user is written, and only a new one kept, which compiles to no branch. With
            # the write under the `if`, scoring `sparse` takes 1.1 times as long.
            reached[n_reached] = user
            if resource[user] == 0:
                n_reached += 1
            resource[user] += amount
    return n_reached


@kernel
def _sort_reached(reached: np.ndarray, n_reached: int, resource: np.ndarray) -> None:
    if n_reached * _SCAN_FROM_ONE_IN < len(resource):
        reached[:n_reached].sort()
        return
    n_listed = 0
    for user in range(len(resource)):
        reached[n_listed] = user  # as in `_items_to_users`, and with the same gain
        if resource[user] != 0:
            n_listed += 1


@kernel
def _users_to_dense_row(
    users: np.ndarray, resource: np.ndarray, relay: np.ndarray, user_items: CSR, sums: np.ndarray
) -> None:
    """Move these users' resource to `sums`, which is by item."""
    indptr, indices, data, has_data = user_items
    for user in users:
        amount = resource[user] * relay[user]
        resource[user] = 0
        if has_data:
            for at in row_range(indptr, user):
                sums[indices[at]] += amount * data[at]
        else:
            for at in row_range(indptr, user):
                sums[indices[at]] += amount


@kernel
def _users_to_sparse_row(
    users: np.ndarray,
    resource: np.ndarray,
    relay: np.ndarray,
    user_items: CSR,
    rows: Rows,
    row: int,
    sums: np.ndarray,
) -> None:
    """Move these users' resource to a sparse row, which is unpacked into `sums` meanwhile."""
    indptr, indices, data, has_data = user_items
    row_items = rows.indices[rows.starts[row] :]
    row_sums = rows.data[rows.starts[row] :]
    length = rows.lengths[row]
    for at in range(length):  # from earlier blocks of the graph
        sums[row_items[at]] = row_sums[at]
    for user in users:
        amount = resource[user] * relay[user]
        resource[user] = 0
        for link in row_range(indptr, user):
            item = indices[link]
            if sums[item] == 0:
                row_items[length] = item
                length += 1
            sums[item] += amount * data[link] if has_data else amount
    rows.lengths[row] = length
    for at in range(length):
        row_sums[at] = sums[row_items[at]]
        sums[row_items[at]] = 0
