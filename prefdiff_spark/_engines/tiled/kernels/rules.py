"""The one gate through which an item enters a list."""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.heaps import EMPTY, Heaps, key_of, place_of, replace
from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, span


class Rules(NamedTuple):
    """What a block's lists may take. A place is an item's place in the order of ties."""

    order: np.ndarray  # the item at each place
    ties: np.ndarray  # each item's tie-break; 0 if it is on no shelf
    shelves: Sparse  # places, rising. Shelf 0 holds all that any other does.
    groups: np.ndarray  # by place; −1 is never capped
    cap: int  # 0 is none
    shelf: np.ndarray  # of each user, as is the next
    floors: np.ndarray  # keys that the user's whole list is known to reach


@inline
def admit(heaps: Heaps, rules: Rules, user: int, key: np.int64) -> None:
    start, end = heaps.starts[user], heaps.starts[user + 1]
    if start < end and key > heaps.keys[start] and key > rules.floors[user]:
        at = _whose_place(heaps, rules, user, key) if rules.cap or rules.shelf[user] else start
        if at >= 0:
            replace(heaps.keys, start, end, at, key)


@kernel
def _whose_place(heaps: Heaps, rules: Rules, user: int, key: np.int64) -> int:
    """The list's least key, or that of a full group; −1 if the item may take neither's place."""
    place, shelves, shelf = place_of(key), rules.shelves, rules.shelf[user]
    first, count = shelves.starts[shelf], shelves.starts[shelf + 1] - shelves.starts[shelf]
    while shelf and count > 1:
        first += count // 2 * (shelves.entries[first + count // 2] <= place)
        count -= count // 2
    if shelf and not (count and shelves.entries[first] == place):
        return -1
    keys, least, members = heaps.keys, -1, 0
    if rules.cap and rules.groups[place] >= 0:
        for at in range(heaps.starts[user], heaps.starts[user + 1]):
            if keys[at] != EMPTY and rules.groups[place_of(keys[at])] == rules.groups[place]:
                members += 1
                least = at if least < 0 or keys[at] < keys[least] else least
        if members >= rules.cap:
            return least if key > keys[least] else -1
    return heaps.starts[user]


@kernel
def admit_all(heaps: Heaps, rules: Rules, users: np.ndarray, keys: np.ndarray) -> None:
    for at in range(len(keys)):
        admit(heaps, rules, users[at], keys[at])


@kernel
def admit_asked(
    heaps: Heaps, rules: Rules, asked: Sparse, barred: Sparse, scored: np.ndarray
) -> None:
    """Offer each user's asked items, whose values are scores, if `scored` is 1 for them."""
    for user in range(len(heaps.starts) - 1):
        for at in span(barred.starts, user):
            scored[barred.entries[at]] -= 2
        for at in span(asked.starts, user):
            item = asked.entries[at]
            if scored[item] == 1:
                admit(heaps, rules, user, key_of(asked.values[at], rules.ties[item]))
        for at in span(barred.starts, user):
            scored[barred.entries[at]] += 2
