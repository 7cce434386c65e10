"""Kernels and tiles against the dense equations, and their laws."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prefdiff_spark import Method, SettingsError
from prefdiff_spark._engines.tiled import views
from prefdiff_spark._engines.tiled.kernels import ceilings, lanes, panels
from prefdiff_spark._engines.tiled.kernels.heaps import LAST, Heaps
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, transpose
from prefdiff_spark._engines.tiled.matrix import Graph
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, Parcel
from prefdiff_spark._engines.tiled.plan import Budget
from prefdiff_spark._method.equations import METHODS
from prefdiff_spark._method.method import with_fallback
from tests.dense import Dense, generated_links
from tests.engines.tasks import Run, delivered, packed

PATHS, PANELS = 0, 3  # stripes
WAYS = [
    (name, stripes)
    for name in METHODS
    for stripes in (PATHS, 1, PANELS)
    if (name != "popularity" if stripes else not name.startswith("re-"))
]
seeds = st.integers(0, 10**6)


def graph(seed, **size):
    return Dense(generated_links(seed, **size), generated_links(seed + 1, 44, 33, 70))


def check_lists(dense, table, scores, eligible, top):
    for user in range(len(dense.users)):
        rows = table[table["user"] == user].to_dict("records")
        rows = [row | {"item": dense.items[row["item"]]} for row in rows]
        dense.check_list(rows, scores[user], eligible[user], top)


@pytest.mark.parametrize(("name", "stripes"), WAYS)
def test_lists_and_ranks_equal_the_dense_equations(name, stripes):
    dense, method = graph(3), with_fallback(Method(name))
    run = Run(dense, method, stripes=stripes, shards=4, budget=6000, tasks=2, ranking_score=True)
    check_lists(dense, run.lists(), dense.scores(method), dense.a == 0, 5)
    expected = sorted(rank for _, rank in dense.relative_ranks(method))
    found = sorted(run.view(views.placements)["ranking_score"])
    # Sums that are equal on paper may differ in float32's last bit, and so split a tie.
    assert np.mean(np.isclose(found, expected)) > (0.85 if stripes else 0.999)
    assert np.mean(found) == pytest.approx(np.mean(expected), abs=1e-3)


@settings(max_examples=60)
@given(seeds, st.sampled_from(WAYS), *[st.booleans()] * 4, st.sampled_from([1, 4, 100]))
def test_controls_combine(seed, way, keep_seen, asked_only, filtered, sparse, top):
    dense = graph(seed, users=60, items=150, links=90) if sparse else graph(seed)
    method, random = with_fallback(Method(way[0])), np.random.default_rng(seed)
    dense.probe = (random.random(dense.a.shape) < 0.2) * 1.0
    dense.probe[:, 0] = 1
    allowed = random.random(len(dense.items)) < (0.5 if filtered else 2)
    run = Run(
        dense,
        method,
        stripes=way[1],
        shards=2,
        tasks=2,
        budget=2**15,
        parcels=packed(Kind.ALLOWED, allowed[None]),
        top=min(top, len(dense.items)),
        filtered=filtered,
        keep_seen=keep_seen,
        asked_only=asked_only,
    )
    eligible = allowed & (keep_seen | (dense.a == 0)) & ((dense.probe > 0) | (not asked_only))
    check_lists(dense, run.lists(), dense.scores(method), eligible, top)


@settings(max_examples=15)
@given(seeds, st.sampled_from(["pd", "pd-ii", "item-cf"]), st.sampled_from([0, 1]))
def test_tiles_change_no_bit(seed, name, by_panels):
    dense, method = graph(seed, users=300, items=200, links=900), with_fallback(Method(name))
    whole = Run(dense, method, stripes=by_panels).lists()
    tiled = Run(dense, method, stripes=5 * by_panels, shards=8, budget=2**14, tasks=3).lists()
    pd.testing.assert_frame_equal(whole, tiled, check_exact=True)


@pytest.mark.parametrize("name", ["pd", "pd-ii", "item-cf"])
def test_pushing_changes_no_bit(name, monkeypatch):
    dense, method, found = graph(5, users=61), with_fallback(Method(name)), []
    for pushing in (True, False):
        monkeypatch.setattr(Graph, "suits_pushing", lambda *_, pushing=pushing: pushing)
        found.append(Run(dense, method, stripes=PATHS, shards=4, budget=6000).lists())
    check_lists(dense, found[0], dense.scores(method), dense.a == 0, 5)
    pd.testing.assert_frame_equal(*found, check_exact=True)


@pytest.mark.parametrize(
    ("links", "items", "reached", "pushing"),
    [
        (82_000, 1_600, 82_000, True),
        (20_000_000, 27_000, 15_000_000, True),
        (810_000, 41_000, 310_000, False),
        (2_000_000, 160_000, 1_600_000, False),
        (500_000, 120_000, 500_000, False),
    ],
)
def test_only_dense_graphs_are_pushed(links, items, reached, pushing):
    shape = Graph([], SimpleNamespace(degrees=np.full(items, links / items)), Budget(2**30))
    shape.reach = np.full(items, float(reached))
    assert shape.suits_pushing(Sparse.singles(np.arange(8))) == pushing


@settings(max_examples=20)
@given(
    seeds, st.sampled_from(["nbi", "pd", "pd-ii"]), st.floats(-1.2, 0.5), st.sampled_from([0, 2])
)
def test_resource_is_conserved(seed, name, epsilon, stripes):
    dense = Dense(generated_links(seed))
    method = Method(name) if name == "nbi" else Method(name, epsilon=epsilon)
    lists = Run(dense, method, stripes=stripes, top=len(dense.items), keep_seen=True).lists()
    np.testing.assert_allclose(lists.groupby("user")["score"].sum(), dense.a.sum(1), 1e-5)


@settings(max_examples=10)
@given(seeds)
@pytest.mark.parametrize(
    ("special", "plain"),
    [
        (Method("pd", epsilon=0), "nbi"),
        (Method("hybrid", lambda_=1), "nbi"),
        (Method("rp3beta", alpha=1, beta=0), "nbi"),
        (Method("hybrid", lambda_=0), "heats"),
    ],
)
def test_special_cases(special, plain, seed):
    dense = Dense(generated_links(seed))
    one, other = (Run(dense, method, stripes=PATHS).lists() for method in (special, Method(plain)))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("name", ["pd", "re-nbi", "pd-ii"])
@pytest.mark.parametrize("most", [2, 100])
def test_reasons_are_the_largest_terms(name, most):
    dense, method = graph(5, users=60, items=80, links=200), with_fallback(Method(name))
    numbers = np.arange(len(dense.items))
    ids = Parcel(Kind.IDS, 0, 0, 0, pa.record_batch({"item": numbers, "number": numbers}))
    run = Run(
        dense, method, stripes=2, shards=2, tasks=2, budget=2**15, parcels=[ids], explain=most
    )
    table, weights = run.view(views.lists_with_reasons), dense.transfer(method)
    assert len(table) == len(run.lists())
    for row in table.itertuples():
        terms = dense.a[row.user] * weights[:, row.item]
        found = [term["contribution"] for term in row.because]
        np.testing.assert_allclose(found, sorted(terms[terms != 0], reverse=True)[:most], 1e-5)
        np.testing.assert_allclose(found, terms[[term["item"] for term in row.because]], 1e-5)
        if most == 100:
            assert sum(found) == pytest.approx(row.score, abs=1e-6)


def test_a_long_history_keeps_its_precision():
    panel = panels.new_panels(1, 300_000)[0]
    panel[:] = 0.1
    out = np.empty(lanes.LANES, np.float32)
    lanes.sum_long(panel, np.arange(300_000, dtype=np.uint32), 0, 300_000, out)
    np.testing.assert_allclose(out, 30_000, 2e-5)


def test_a_partition_that_holds_two_tasks_is_refused():
    parcels = [Parcel(Kind.IDS, 0, 0, 0, np.arange(3))]
    assert Inbox(delivered(parcels, task=1)).task == 1
    with pytest.raises(SettingsError, match="disableHints"):
        Inbox(delivered(parcels, task=0) + delivered(parcels, task=1))


def histories(random, users, items):
    held = random.random((users, items)) < random.random((users, 1))
    return held, Sparse.of(held.sum(1), held.nonzero()[1])


@settings(max_examples=10)
@given(seeds)
def test_ceilings_rule_out_only_what_cannot_enter(seed):
    random = np.random.default_rng(seed)
    _, held = histories(random, 30, 3000)
    panel = panels.new_panels(1, 3000)[0]
    panel[:] = np.tile(random.lognormal(0, 3, (3000, 1)), 64)  # equal lanes leave no slack
    scores, best = np.empty(lanes.LANES, np.float32), np.empty(30, np.float32)
    for user in range(30):
        lanes.sum_rows(panel, held, user, scores)
        best[user] = scores.max()
    nothing = np.empty(0, np.uint32)
    assert len(ceilings.contenders(panel, nothing, held, best)) == 30
    assert not len(ceilings.contenders(panel, nothing, held, best * np.float32(1.02) + 1))


@pytest.mark.parametrize("keep_seen", [False, True])
@pytest.mark.parametrize("least", [0, -0.2])
def test_skipping_panels_changes_no_list(keep_seen, least):
    random, items = np.random.default_rng(0), np.arange(630, dtype=np.uint32)
    marks, held = histories(random, 200, 630)
    weights = random.uniform(least, 1, (630, 640)) / (1 + np.arange(640) / 100)
    weights[[300, 500], [300, 500]] = weights[7, 600] = 300  # late items that some should list
    stripe = panels.new_panels(10, 630)
    stripe[:] = weights.reshape(630, 10, 64).swapaxes(0, 1)
    hidden = held.take(np.zeros(200, bool)) if keep_seen else held
    heaps = Heaps.empty(np.full(200, 3))
    no_probe = np.zeros(201, int), np.zeros(0, np.float32), np.zeros(0, int)
    ties = LAST - items.astype(int)
    panels.scan(stripe, items, held, transpose(hidden, 630), *no_probe, heaps, ties)
    scores = np.where(marks & (not keep_seen), -np.inf, marks @ weights[:, :630])
    best = -np.sort(-scores)[:, :3]
    np.testing.assert_allclose(heaps.decode()[1], best[np.isfinite(best)], 1e-5)
