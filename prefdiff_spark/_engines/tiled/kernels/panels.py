"""Sum rows of the transfer matrix for 64 listed items at once, in float32 vector lanes.

A panel is catalogue × LANES: panel[β, lane] is w(α, β) for that lane's item α.
"""

from collections.abc import Iterable

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from prefdiff_spark._engines.tiled.kernels.ceilings import contenders
from prefdiff_spark._engines.tiled.kernels.heaps import Heaps, key_of, lead_over, score_of
from prefdiff_spark._engines.tiled.kernels.jit import inline, kernel
from prefdiff_spark._engines.tiled.kernels.lanes import LANES, on_cache_lines, sum_rows
from prefdiff_spark._engines.tiled.kernels.paths import Rows
from prefdiff_spark._engines.tiled.kernels.rules import Rules, admit
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, span


def new_panels(count: int, catalogue: int) -> np.ndarray:
    memory = on_cache_lines(np.zeros(count * catalogue * LANES + 16, np.float32))
    return memory.reshape(count, catalogue, LANES)


@kernel
def fill(panels: np.ndarray, first: int, columns: Rows) -> None:
    """Lay columns of the transfer matrix into zeroed lanes, from lane number `first` on."""
    catalogue = panels.shape[1]
    for block in range(0, catalogue, 128):  # a block of each panel stays in the cache
        for row in range(len(columns.lengths)):
            lane = panels[(first + row) // LANES, :, (first + row) % LANES]
            start, length = columns.starts[row], columns.lengths[row]
            if length == catalogue:
                for item in range(block, min(block + 128, catalogue)):
                    lane[item] = columns.values[start + item]
            elif block == 0:
                for at in range(start, start + length):
                    lane[columns.items[at]] = columns.values[at]


@kernel
def score_asked(
    panels: np.ndarray, held: Sparse, entries_of: Sparse, owners: np.ndarray, out: np.ndarray
) -> None:
    """Score each lane's asked entries, by the very sums that `scan` compares them with."""
    scores = np.empty(LANES, np.float32)
    for column in range(len(entries_of.starts) - 1):
        panel = panels[column // LANES]
        for at in span(entries_of.starts, column):
            entry = entries_of.entries[at]
            sum_rows(panel, held, owners[entry], scores)
            out[entry] = scores[column % LANES]


@kernel
def scan(
    panels: np.ndarray,
    stripe: np.ndarray,
    held: Sparse,
    barred_to: Sparse,
    held_are_barred: bool,
    asked: Sparse,
    leads: np.ndarray,
    heaps: Heaps,
    rules: Rules,
) -> None:
    """Offer a stripe's items to every user, and count leads if there is room for that."""
    starts, keys = heaps
    everyone = np.arange(len(held.starts) - 1)
    scores, lane_ties = np.empty(LANES, np.float32), np.empty(LANES, np.int64)
    floors = np.full(len(everyone), np.inf, np.float32)  # what it takes to enter each list
    entered = 0  # links of the users whose lists took from the last panel, or have room
    for user in range(len(floors)):
        if starts[user] < starts[user + 1]:
            floors[user] = score_of(max(keys[starts[user]], rules.floors[user]))
            entered += (held.starts[user + 1] - held.starts[user]) * np.isnan(floors[user])
    open_lanes = np.empty(len(everyone), np.int64)  # a bit for each item that may enter
    for number in range((len(stripe) + LANES - 1) // LANES):
        panel, items = panels[number], stripe[number * LANES : (number + 1) * LANES]
        open_lanes[:] = -1 if len(items) == LANES else (1 << len(items)) - 1
        for lane, item in enumerate(items):
            lane_ties[lane] = rules.ties[item]
            for at in span(barred_to.starts, number * LANES + lane):
                open_lanes[barred_to.entries[at]] &= ~(1 << lane)
        # Ceilings pay where few lists change, and where there are enough links to use them on.
        quiet = not len(leads) and 4 * entered + 8 * len(panel) < len(held.entries)
        hidden = items if held_are_barred else items[:0]
        users: Iterable[int] = contenders(panel, hidden, held, floors) if quiet else everyone
        entered = 0
        for user in users:
            sum_rows(panel, held, user, scores)
            lanes = open_lanes[user]
            if len(leads):
                for lane in range(LANES):
                    scores[lane] = scores[lane] if lanes >> lane & 1 else 0
                for at in span(asked.starts, user):
                    leads[at] += lead_over(asked.values[at], scores, LANES)
            lanes &= _reaching(scores, floors[user])
            if lanes:
                entered += held.starts[user + 1] - held.starts[user]
                while lanes:
                    lane = trailing_zeros(lanes)  # type: ignore[call-arg]
                    lanes &= lanes - 1
                    admit(heaps, rules, user, key_of(scores[lane], lane_ties[lane]))
                floors[user] = score_of(max(keys[starts[user]], rules.floors[user]))


@inline
def _reaching(scores: np.ndarray, floor: np.float32) -> np.int64:
    lanes = np.int64(0)
    for lane in range(LANES):
        lanes |= np.int64(not scores[lane] < floor) << lane
    return lanes
