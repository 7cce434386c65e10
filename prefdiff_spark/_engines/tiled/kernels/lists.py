"""The one gate through which an item enters a list: `offer`."""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR, row_range
from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.top_k import (
    EMPTY,
    TopK,
    key_of,
    replace_key,
    score_of,
    tie_index_of,
)

OPEN_SEGMENT_INDEX = 0  # allows every listable item
NO_GROUP = -1  # of an item that is never capped
_NO_SLOT = -1


class Constraints(NamedTuple):
    """What one trial's lists may take, and which of two equal scores goes first."""

    tie_order: np.ndarray  # the item at each tie index
    tie_index: np.ndarray  # by item
    is_listable: np.ndarray  # by item: it has a link, and some segment allows it
    allowed: CSR  # segments × tie indices, which rise along a row
    groups: np.ndarray  # by tie index
    is_capped: bool
    cap: int  # the most items of one group in a list


class Lists(NamedTuple):
    """The lists of a block of users, while they are being filled."""

    top_k: TopK
    segment: np.ndarray  # by user
    seed_thresholds: np.ndarray  # by user: a key that the final list is known to reach, or EMPTY


@inline
def offer(lists: Lists, constraints: Constraints, user: int, key: np.int64) -> None:
    """Let an item enter a user's list if it may. It must be listable, and not excluded."""
    indptr, keys = lists.top_k
    first = indptr[user]
    end = indptr[user + 1]
    if first < end and key > keys[first] and key > lists.seed_thresholds[user]:
        slot = first
        if constraints.is_capped or lists.segment[user] != OPEN_SEGMENT_INDEX:
            slot = _slot_within_constraints(lists, constraints, user, key)
        if slot != _NO_SLOT:
            replace_key(keys, first, end, slot, key)


@inline
def heap_of(lists: Lists, user: int) -> np.ndarray:
    """The user's keys. The first is the least, and is EMPTY until the list is full."""
    indptr, keys = lists.top_k
    return keys[indptr[user] : indptr[user + 1]]


@inline
def threshold_of(lists: Lists, user: int) -> np.float32:
    """No lower score can enter the user's list."""
    indptr, keys = lists.top_k
    if indptr[user] == indptr[user + 1]:
        return np.float32(np.inf)
    key = max(keys[indptr[user]], lists.seed_thresholds[user])
    if key == EMPTY:
        return np.float32(-np.inf)
    return score_of(key)


@kernel
def offer_all(lists: Lists, constraints: Constraints, users: np.ndarray, keys: np.ndarray) -> None:
    """Offer keys[n] to users[n]."""
    for at in range(len(keys)):
        offer(lists, constraints, users[at], keys[at])


@kernel
def offer_probes(
    lists: Lists, constraints: Constraints, probe: CSR, excluded: CSR, is_scored: np.ndarray
) -> None:
    """Offer each user their own probe items.

    probe       users × items, with the scores as data
    excluded    users × items
    is_scored   by item: whether it is listable, and its scores are ready
    """
    is_excluded = np.zeros(len(is_scored), np.bool_)
    for user in range(len(lists.segment)):
        mark_row(excluded, user, is_excluded, True)
        for at in row_range(probe.indptr, user):
            item = probe.indices[at]
            if is_scored[item] and not is_excluded[item]:
                offer(lists, constraints, user, key_of(probe.data[at], constraints.tie_index[item]))
        mark_row(excluded, user, is_excluded, False)


@inline
def mark_row(matrix: CSR, row: int, marks: np.ndarray, value: bool) -> None:
    for at in row_range(matrix.indptr, row):
        marks[matrix.indices[at]] = value


@kernel
def _slot_within_constraints(
    lists: Lists, constraints: Constraints, user: int, key: np.int64
) -> int:
    """The slot that an item may take: the list's least, or its group's least if that is full."""
    tie_index = tie_index_of(key)
    segment = lists.segment[user]
    if segment != OPEN_SEGMENT_INDEX and not _row_has(constraints.allowed, segment, tie_index):
        return _NO_SLOT
    indptr, keys = lists.top_k
    group = constraints.groups[tie_index]
    if constraints.is_capped and group != NO_GROUP:
        n_members = 0
        least = _NO_SLOT
        for slot in range(indptr[user], indptr[user + 1]):
            if keys[slot] != EMPTY and constraints.groups[tie_index_of(keys[slot])] == group:
                n_members += 1
                if least == _NO_SLOT or keys[slot] < keys[least]:
                    least = slot
        if n_members >= constraints.cap:
            return least if key > keys[least] else _NO_SLOT
    return indptr[user]


@inline
def _row_has(matrix: CSR, row: int, column: np.int64) -> bool:
    """A binary search in a row whose indices rise."""
    first = matrix.indptr[row]
    length = matrix.indptr[row + 1] - first
    while length > 1:
        half = length // 2
        if matrix.indices[first + half] <= column:
            first += half
        length -= half
    return length == 1 and matrix.indices[first] == column
