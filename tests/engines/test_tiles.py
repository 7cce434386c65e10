"""Kernels and tiles against the dense equations, and their laws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prefdiff_spark import Method, SettingsError
from prefdiff_spark._engines.tiled import views
from prefdiff_spark._engines.tiled.arrow_batches import Packed
from prefdiff_spark._engines.tiled.kernels import ceilings, lanes, panels
from prefdiff_spark._engines.tiled.kernels.heaps import EMPTY, LAST, Heaps, sort
from prefdiff_spark._engines.tiled.kernels.rules import Rules
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, batches, holders
from prefdiff_spark._engines.tiled.matrix import Graph, Transfer
from prefdiff_spark._engines.tiled.plan import Budget
from prefdiff_spark._engines.tiled.stages import unpack
from prefdiff_spark._engines.tiled.tile import Entries
from prefdiff_spark._method.equations import METHODS
from prefdiff_spark._method.method import half_lives_of, with_fallback
from tests.dense import Dense, generated_links, generated_values
from tests.engines.tasks import Run, delivered

CUTS = [{}, {"stripes": 1}, {"stripes": 4, "owners": 2, "teams": 2}]  # paths, then panels
WAYS = [
    (name, cut)
    for name in METHODS
    for cut in CUTS
    if (name != "popularity" if cut else not name.startswith("re-"))
]
seeds = st.integers(0, 10**6)


def graph(seed, timed=False, **size):
    links = generated_links(seed, **size)
    values = generated_values(seed, links) if timed else {}
    return Dense(links, generated_links(seed + 1, 44, 33, 70), **values)


def setting(name, timed=False):
    days = dict(zip(half_lives_of(name), (9, 2), strict=False)) if timed else {}
    return with_fallback(Method(name, **days))


def check_lists(dense, table, method, eligible, top, **capped):
    for user, scores in enumerate(dense.scores(method)):
        rows = table[table["user"] == user].to_dict("records")
        rows = [row | {"item": dense.items[row["item"]]} for row in rows]
        dense.check_list(rows, scores, eligible[user], top, method, **capped)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(("name", "cut"), WAYS)
def test_lists_and_ranks_equal_the_dense_equations(name, cut, timed):
    dense, method = graph(3, timed), setting(name, timed)
    run = Run(dense, method, **cut, blocks=4, budget=6000, tasks=2, ranking_score=True)
    check_lists(dense, run.lists(), method, dense.a == 0, 5)
    expected = sorted(rank for _, rank in dense.relative_ranks(method))
    found = sorted(run.view(views.placements, [len(run.plan.catalogue)], False)["ranking_score"])
    # Sums that are equal on paper may differ in float32's last bit, and so split a tie.
    assert np.mean(np.isclose(found, expected)) > (0.85 if cut else 0.999)
    assert np.mean(found) == pytest.approx(np.mean(expected), abs=1e-3)


CONTROLS = "keep_seen asked_only allow exclude match cap timed sparse head"


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from(WAYS),
    st.fixed_dictionaries(dict.fromkeys(CONTROLS.split(), st.booleans())),
    st.sampled_from([1, 4, 100]),
)
def test_controls_combine(seed, way, on, top):
    size = {"users": 60, "items": 150, "links": 90} if on["sparse"] else {}
    dense, method = graph(seed, on["timed"], **size), setting(way[0], on["timed"])
    random, (users, items) = np.random.default_rng(seed), dense.a.shape
    dense.probe = (random.random(dense.a.shape) < 0.2) * 1.0
    barred = random.random(dense.a.shape) < 0.3 * on["exclude"]
    shelves = random.random((4, items)) < [[0.6 if on["allow"] else 2], [0.7], [0.1], [0]]
    shelves &= shelves[0]
    shelf = random.integers(4, size=users) * on["match"]
    # One group holds two thirds of the catalogue.
    groups = [0 if n % 3 else None if n % 4 == 0 else 1 + n % 2 for n in random.permutation(items)]
    capped = {"groups": groups, "cap": 2 * on["cap"]}
    run = Run(
        dense, method, **way[1], blocks=2, tasks=2, budget=2**17, top=min(top, items),
        head=on["head"] and "owners" in way[1] and not on["asked_only"],
        barred=barred, shelves=shelves, shelf=shelf, **capped,
        keep_seen=on["keep_seen"], asked_only=on["asked_only"],
    )  # fmt: skip
    eligible = shelves[shelf] & ~barred & (on["keep_seen"] | (dense.a == 0))
    eligible &= (dense.probe > 0) | (not on["asked_only"])
    check_lists(dense, run.lists(), method, eligible, top, **capped)


@pytest.mark.long
@settings(max_examples=15)
@given(seeds, st.sampled_from(["pd", "pd-ii", "item-cf"]), *[st.booleans()] * 3)
def test_tiles_change_no_bit(seed, name, by_panels, timed, head):
    dense, method = graph(seed, timed, users=300, items=200, links=900), setting(name, timed)
    whole = Run(dense, method, stripes=int(by_panels)).lists()
    cut = {"stripes": 6, "owners": 3, "teams": 2, "head": head} if by_panels else {}
    tiled = Run(dense, method, **cut, blocks=8, budget=2**18 if head else 2**14, tasks=3, wide=True)
    pd.testing.assert_frame_equal(whole, tiled.lists(), check_exact=True)


def test_what_tasks_emit_does_not_grow_with_their_number():
    dense, emitted = graph(0, users=200, items=700, links=9000), []
    for owners in (30, 90):
        parts = Run(dense, setting("pd"), stripes=owners, owners=owners, head=True).parts
        emitted.append(sum(len(p.content.keys) for p in parts if isinstance(p.content, Entries)))
    assert 0 < emitted[1] < 1.5 * emitted[0] < 5 * 30 * len(dense.users)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", ["pd", "pd-ii", "item-cf"])
def test_pushing_changes_no_bit(name, timed, monkeypatch):
    dense, method, found = graph(5, timed, users=61), setting(name, timed), []
    for pushing in (True, False):
        monkeypatch.setattr(Transfer, "_suits_pushing", lambda *_, pushing=pushing: pushing)
        found.append(Run(dense, method, blocks=4, budget=6000).lists())
    check_lists(dense, found[0], method, dense.a == 0, 5)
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
    held, ones = Sparse.of([links], np.zeros(links, np.uint16)), np.ones(items)
    shape = Transfer(Graph([held], 1, ones * reached, Budget.of(2**30)), ones, [ones], ones)
    assert shape._suits_pushing(Sparse.singles(np.arange(8))) == pushing


@settings(max_examples=20)
@given(
    seeds, st.sampled_from(["nbi", "pd", "pd-ii"]), st.floats(-1.2, 0.5), st.sampled_from([0, 2])
)
def test_resource_is_conserved(seed, name, epsilon, stripes):
    dense = Dense(generated_links(seed))
    method = Method(name) if name == "nbi" else Method(name, epsilon=epsilon)
    lists = Run(dense, method, stripes=stripes, top=len(dense.items), keep_seen=True).lists()
    np.testing.assert_allclose(lists.groupby("user")["score"].sum(), dense.a.sum(1), 1e-5)


@settings(max_examples=20)
@given(seeds, st.floats(-1.2, 0.5), st.floats(0.25, 100), st.sampled_from([0, 2]))
def test_pd_conserves_resource_with_a_trend(seed, epsilon, days, stripes):
    dense, method = graph(seed, timed=True), Method("pd", epsilon=epsilon, half_life=days)
    lists = Run(dense, method, stripes=stripes, top=len(dense.items), keep_seen=True).lists()
    np.testing.assert_allclose(lists.groupby("user")["score"].sum(), dense.starts.sum(1), 1e-5)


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
    one, other = (Run(dense, method).lists() for method in (special, Method(plain)))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("name", ["pd", "re-nbi", "pd-ii"])
@pytest.mark.parametrize("most", [2, 100])
@pytest.mark.parametrize("timed", [False, True])
def test_reasons_are_the_largest_terms(name, most, timed):
    dense, method = graph(5, timed, users=60, items=80, links=200), setting(name, timed)
    run = Run(dense, method, stripes=2, owners=2, blocks=2, tasks=2, budget=2**15, explain=most)
    table, weights = run.view(views.lists_with_reasons, everywhere=True), dense.transfer(method)
    assert len(table) == len(run.lists())
    for row in table.itertuples():
        terms = dense.start(method)[row.user] * weights[:, row.item]
        found = [term["contribution"] for term in row.because]
        np.testing.assert_allclose(found, sorted(terms[terms != 0], reverse=True)[:most], 1e-5)
        np.testing.assert_allclose(found, terms[[term["item"] for term in row.because]], 1e-5)
        if most == 100:
            assert sum(found) == pytest.approx(row.score, 1e-5, 1e-6)


def test_a_long_history_keeps_its_precision():
    panel = panels.new_panels(1, 300_000)[0]
    panel[:] = 0.1
    out = np.empty(lanes.LANES, np.float32)
    lanes.sum_long(panel, Sparse.singles(np.arange(300_000, dtype=np.uint32)), 0, 300_000, out)
    np.testing.assert_allclose(out, 30_000, 2e-5)


def test_a_partition_that_holds_two_tasks_is_refused():
    rows = [Packed(0, 0, 0, np.arange(3))]
    assert unpack(delivered(1, graph=rows), ["graph"])["task"] == 1
    with pytest.raises(SettingsError, match="disableHints"):
        unpack(delivered(0, graph=rows) + delivered(1, graph=rows), ["graph"])


def histories(random, users, items):
    held = random.random((users, items)) < random.random((users, 1))
    return held, Sparse.of(held.sum(1), held.nonzero()[1].astype(np.uint32))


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
    nothing, heaps = Sparse.of(np.zeros(200, int), items[:0]), Heaps.empty(np.full(200, 3))
    barred, none = holders(nothing if keep_seen else held, items, 630), np.zeros(200, np.int32)
    shelves, floors = Sparse.of([630], np.arange(630)), np.full(200, EMPTY)
    rules = Rules(items, LAST - np.arange(630), shelves, none[:0], 0, none, floors)
    panels.scan(stripe, items, held, barred, not keep_seen, nothing, none[:0], heaps, rules)
    sort(heaps)
    scores = np.where(marks & (not keep_seen), -np.inf, marks @ weights[:, :630])
    best = -np.sort(-scores)[:, :3]
    np.testing.assert_allclose(heaps.decode().values, best[np.isfinite(best)], 1e-5)


@pytest.mark.parametrize(
    ("costs", "limit", "runs"),
    [
        ([1] * 100, 90, [(0, 51), (51, 100)]),
        ([1] * 100, 100, [(0, 100)]),
        ([1, 50, 1, 1], 10, [(0, 1), (1, 2), (2, 4)]),
        ([0, 0], 10, [(0, 2)]),
        ([], 10, []),
    ],
)
def test_runs_are_even_and_within_their_limit(costs, limit, runs):
    assert batches(np.array(costs, int), limit) == runs
