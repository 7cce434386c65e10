"""Follow only the paths that leave a history: item → user → item, in float64."""

from typing import NamedTuple

import numpy as np

from prefdiff_spark._engines.tiled.kernels.heaps import EMPTY, Heaps, key_of, lead_over, score_of
from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.rules import Rules, admit
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, span

_TINY = np.finfo(np.float32).smallest_subnormal
_STRIDE = 32  # scores that one vector comparison can pass over


class Rows(NamedTuple):
    """Sums over the catalogue. A row as long as the catalogue is dense, and names no items."""

    starts: np.ndarray
    lengths: np.ndarray
    items: np.ndarray
    values: np.ndarray


@kernel
def spread(
    histories: Sparse,
    source: np.ndarray,
    holders: Sparse,
    held: Sparse,
    relay: np.ndarray,
    rows: Rows,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add what each history sends through some users to its row. The scratch stays zero."""
    sums, resource, reached = scratch
    starts, entries, weights = held
    for row in range(len(rows.lengths)):
        users = _reach(histories, row, source, holders, resource, reached)
        # Weighted rows come whole, so they can be summed in the history's order.
        if histories.starts[row + 1] - histories.starts[row] > 1 and not len(weights):
            _put_in_order(reached, users, resource[: len(relay)])
        start, length = rows.starts[row], rows.lengths[row]
        dense = length == len(sums)
        total = rows.values[start:] if dense else sums
        items = rows.items[start:]
        if not dense:
            for slot in range(length):
                sums[items[slot]] = rows.values[start + slot]
        for user in reached[:users]:
            amount = resource[user] * relay[user]
            resource[user] = 0
            if dense and not len(weights):
                _add_to(total, entries[starts[user] : starts[user + 1]], amount)
                continue
            for at in span(starts, user):
                item = entries[at]
                if not dense and total[item] == 0:
                    items[length] = item
                    length += 1
                total[item] += amount * weights[at] if len(weights) else amount
        if not dense:
            rows.lengths[row] = length
            for slot in range(length):
                rows.values[start + slot] = sums[items[slot]]
                sums[items[slot]] = 0


@inline
def _add_to(total: np.ndarray, entries: np.ndarray, amount: float) -> None:
    """Entries differ, so eight can be read before any is written. Reads then wait for no write."""
    whole = len(entries) // 8 * 8
    for at in range(0, whole, 8):
        a, b, c, d = _four(entries, at)
        e, f, g, h = _four(entries, at + 4)
        ta, tb, tc, td = total[a], total[b], total[c], total[d]
        te, tf, tg, th = total[e], total[f], total[g], total[h]
        total[a], total[b], total[c], total[d] = ta + amount, tb + amount, tc + amount, td + amount
        total[e], total[f], total[g], total[h] = te + amount, tf + amount, tg + amount, th + amount
    for at in range(whole, len(entries)):
        total[entries[np.uint64(at)]] += amount


@inline
def _four(row: np.ndarray, at: int) -> tuple[int, int, int, int]:
    place = np.uint64
    return row[place(at)], row[place(at + 1)], row[place(at + 2)], row[place(at + 3)]


@kernel
def _reach(
    histories: Sparse,
    row: int,
    source: np.ndarray,
    holders: Sparse,
    resource: np.ndarray,
    reached: np.ndarray,
) -> int:
    """Item → user."""
    count = 0
    for held in span(histories.starts, row):
        item = histories.entries[held]
        amount = source[item] * histories.values[held] if len(histories.values) else source[item]
        for at in span(holders.starts, item):
            user = holders.entries[at]
            reached[count] = user
            count += resource[user] == 0
            resource[user] += amount
    return count


@kernel
def _put_in_order(reached: np.ndarray, count: int, resource: np.ndarray) -> None:
    """So that sums over users do not depend on where chunks of them end."""
    if count * 64 < len(resource):
        reached[:count].sort()
        return
    count = 0
    for user in range(len(resource)):
        reached[count] = user
        count += resource[user] != 0


@inline
def item_at(rows: Rows, row: int, slot: int, catalogue: int) -> np.uint32:
    dense = rows.lengths[row] == catalogue
    return np.uint32(slot) if dense else rows.items[rows.starts[row] + slot]


@kernel
def scale(rows: Rows, by_item: np.ndarray, by_row: np.ndarray) -> None:
    for row in range(len(by_row)):
        values = rows.values[rows.starts[row] :]
        for slot in range(rows.lengths[row]):
            values[slot] *= by_item[item_at(rows, row, slot, len(by_item))] * by_row[row]


@kernel
def select(
    rows: Rows,
    first_user: int,
    sink: np.ndarray,
    unreached: float,
    barred: Sparse,
    asked: Sparse,
    leads: np.ndarray,
    heaps: Heaps,
    rules: Rules,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Score the asked items, count their leads if there is room for that, and fill the heaps.

    An item that a row lacks has the sum `unreached`: 0, or 1 where the sink alone is the score.
    """
    by_item, compact = scratch
    catalogue, ties = len(sink), rules.ties
    for row in range(len(rows.lengths)):
        user, length = first_user + row, rows.lengths[row]
        values, items = rows.values[rows.starts[row] :], rows.items[rows.starts[row] :]
        dense = length == catalogue
        if dense:
            for item in range(catalogue):
                by_item[item] = values[item] * sink[item]
        else:
            for slot in range(length):
                by_item[items[slot]] = values[slot] * sink[items[slot]]
        for at in span(asked.starts, user):
            asked.values[at] = by_item[asked.entries[at]]
        for at in span(barred.starts, user):
            by_item[barred.entries[at]] = -0.0  # equal to 0, yet told from it by its sign
        scores = by_item if dense else compact
        if not dense:
            for slot in range(length):
                compact[slot] = by_item[items[slot]]
        if len(leads):
            for at in span(asked.starts, user):
                leads[at] = lead_over(asked.values[at], scores, length)

        start = heaps.starts[user]
        if start < heaps.starts[user + 1]:
            floor = _TINY
            for first in range(0, length, _STRIDE):
                if first + _STRIDE <= length and _all_below(scores, first, floor):
                    continue
                for slot in range(first, min(first + _STRIDE, length)):
                    if scores[slot] >= floor and ties[slot if dense else items[slot]]:
                        key = key_of(scores[slot], ties[slot if dense else items[slot]])
                        admit(heaps, rules, user, key)
                        if heaps.keys[start] != EMPTY:
                            floor = score_of(heaps.keys[start])
            for at in span(rules.shelves.starts, rules.shelf[user]):
                if heaps.keys[start] != EMPTY:
                    break
                item = rules.order[rules.shelves.entries[at]]
                if by_item[item] == 0 and not np.signbit(by_item[item]):
                    key = key_of(np.float32(unreached * sink[item]), ties[item])
                    admit(heaps, rules, user, key)

        for at in span(barred.starts, user):
            by_item[barred.entries[at]] = 0
        if dense:
            by_item[:] = 0
        else:
            for slot in range(length):
                by_item[items[slot]] = 0


@inline
def _all_below(scores: np.ndarray, first: int, floor: np.float32) -> bool:
    reached = False
    for slot in range(_STRIDE):
        reached |= scores[np.uint64(first + slot)] >= floor
    return not reached
