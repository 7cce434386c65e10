"""The panel kernel's rate on one core, beside what this machine's caches can deliver."""

import re
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from prefdiff_spark._engines.tiled.kernels.csr import CSR
from prefdiff_spark._engines.tiled.kernels.panels import new_panels
from prefdiff_spark._engines.tiled.kernels.simd import PANEL_WIDTH, sum_many_rows
from prefdiff_spark._engines.tiled.kernels.upper_bounds import (
    fill_bounds,
    new_bounds,
    users_in_reach,
)

# One user block of the graph of 20 million links.
USERS = 28_000
ITEMS = 27_000
LINKS_PER_USER = 145
CACHED_ROWS = 64  # of a panel, 16 KiB, which the first-level cache holds


def report() -> None:
    random = np.random.default_rng(0)
    odds = (np.arange(ITEMS) + 31.0) ** -1.1  # as in `generate`
    draws = random.choice(ITEMS, (USERS, LINKS_PER_USER), p=odds / odds.sum())
    seen = CSR.from_lengths(np.full(USERS, LINKS_PER_USER), draws.ravel().astype(np.uint16))
    panel = new_panels(1, ITEMS)[0]
    panel[:] = random.random(panel.shape, np.float32)
    scores = np.empty(PANEL_WIDTH, np.float32)
    bounds = new_bounds(ITEMS)
    thresholds = np.full(USERS, np.inf, np.float32)

    def summing(items: np.ndarray) -> Callable[[], None]:
        history = CSR.one_per_row(items.astype(np.uint16))
        return partial(sum_many_rows, panel, history, 0, len(items), scores)

    def bounding() -> None:
        fill_bounds(panel, bounds)
        users_in_reach(bounds, seen, thresholds)

    links = np.arange(len(seen.indices))
    kernels = {
        "sums of histories": summing(seen.indices),
        "upper bounds of histories": bounding,
        "limit: a panel, in order": summing(links % ITEMS),
        "limit: the first-level cache": summing(links % CACHED_ROWS),
    }
    for name, kernel in kernels.items():
        seconds = min(timeit.repeat(kernel, number=1, repeat=20))
        print(f"{name:<30}{len(links) * PANEL_WIDTH / seconds / 1e9:5.1f} G weights a second")
    # Compiled afresh, since cached code cannot be inspected.
    fresh: Any = numba.njit(sum_many_rows.py_func)  # type: ignore[attr-defined]
    fresh(panel, seen, 0, 1, scores)
    code = fresh.inspect_asm(fresh.signatures[0])
    additions = re.findall(r"v?addps\s.*%([xyz]mm)|fadd\s+v\d+\.(4s)", code)
    print(f"{len(additions)} vector additions in the loop, on {set(map(max, additions))}")
