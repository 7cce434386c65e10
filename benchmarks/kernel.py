"""The panel kernel's rate on one core, beside what this machine's caches can deliver."""

import re
import timeit

import numba
import numpy as np

from prefdiff_spark._engines.tiled.kernels import panels
from prefdiff_spark._engines.tiled.kernels.heaps import Heaps
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, transpose

USERS, ITEMS, EACH, WIDTH = 14_000, 27_000, 145, 2304


def report() -> None:
    random = np.random.default_rng(0)
    odds = (np.arange(ITEMS) + 31.0) ** -1.1
    draws = random.choice(ITEMS, (USERS, EACH), p=odds / odds.sum())
    held = Sparse.of(np.full(USERS, EACH), np.sort(draws).ravel())
    stripe = panels.new_panels(WIDTH // panels.LANES, ITEMS)
    stripe[:] = random.random(stripe.shape, np.float32) / np.arange(1, WIDTH + 1).reshape(
        -1, 1, panels.LANES
    )
    items, hidden = np.arange(WIDTH, dtype=np.uint32), transpose(held, ITEMS)
    nothing = np.zeros(USERS + 1, int), np.zeros(0, np.float32), np.zeros(0, int)
    # Compiled afresh, since cached code cannot be inspected.
    scan = numba.njit(panels.scan.py_func, error_model="numpy")  # type: ignore

    def run() -> None:
        heaps = Heaps.empty(np.full(USERS, 50))
        scan(stripe, items, held, hidden, *nothing, heaps, np.arange(1, ITEMS + 1))

    rate = USERS * EACH * WIDTH / min(timeit.repeat(run, number=1, repeat=4))
    additions = re.findall(
        r"v?addps\s.*%([xyz]mm)|fadd\s+v\d+\.(4s)", scan.inspect_asm(scan.signatures[0])
    )
    print(f"kernel: {rate / 1e9:.1f} G additions a second")
    print(f"  {len(additions)} vector additions in its code, on {set(map(max, additions))}")
    for name, rows in (("the first-level cache", 64), ("a panel", ITEMS)):
        order = (np.arange(USERS * EACH) % rows).astype(np.uint32)
        out = np.empty(panels.LANES, np.float32)
        arguments = stripe[0], order, 0, len(order), out
        seconds = min(timeit.repeat(lambda a=arguments: panels._score_long(*a), number=1, repeat=9))  # type: ignore[misc]
        print(f"  limit, reading {name} in order: {len(order) * panels.LANES / seconds / 1e9:.1f}")
