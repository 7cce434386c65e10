"""Kernels and tiles against the dense equations, and their laws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F

from prefdiff_spark import Method, SettingsError
from prefdiff_spark._blocks.arrow_batches import Part
from prefdiff_spark._blocks.batching import even_batches
from prefdiff_spark._blocks.partitioning import to_partitions
from prefdiff_spark._blocks.stages import unstack
from prefdiff_spark._engines.contract import Eligibility, Query, Trial
from prefdiff_spark._engines.degrees import Size
from prefdiff_spark._engines.tiled.items import Catalogue
from prefdiff_spark._engines.tiled.kernels import simd, upper_bounds
from prefdiff_spark._engines.tiled.kernels.csr import CSR, rows_with
from prefdiff_spark._engines.tiled.kernels.jit import Kernel
from prefdiff_spark._engines.tiled.kernels.lists import Lists
from prefdiff_spark._engines.tiled.kernels.panels import new_panels
from prefdiff_spark._engines.tiled.kernels.select_from_panels import select_from_panels
from prefdiff_spark._engines.tiled.kernels.top_k import EMPTY, TopK, sort_heaps
from prefdiff_spark._engines.tiled.local_graph import LocalGraph
from prefdiff_spark._engines.tiled.packing import route_rows
from prefdiff_spark._engines.tiled.plan import PathsPass, deal
from prefdiff_spark._engines.tiled.segments import Segments
from prefdiff_spark._engines.tiled.selector import ShardLists
from prefdiff_spark._engines.tiled.tiling import plan_passes
from prefdiff_spark._engines.tiled.transfer import TransferMatrix
from prefdiff_spark._engines.tiled.views.because import lists_with_because
from prefdiff_spark._engines.tiled.views.metrics import placements, similarity
from prefdiff_spark._links.rows import Role
from prefdiff_spark._method.equations import METHODS
from prefdiff_spark._method.method import half_lives_of, scorer, with_fallback
from tests.dense import Dense, generated_links, generated_values
from tests.engines.tasks import BY_PATHS, Job, by_panels, delivered

SHARDED = by_panels(item_blocks=4, item_shards=2, user_shards=2)
WAYS = [
    (name, pass_)
    for name in METHODS
    if name != "repeat"
    for pass_ in (BY_PATHS, by_panels(), SHARDED)
    if (not name.startswith("re-") if pass_ == BY_PATHS else name != "popularity")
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
@pytest.mark.parametrize(("name", "pass_"), WAYS)
def test_lists_and_ranks_equal_the_dense_equations(name, pass_, timed):
    dense, method = graph(3, timed), setting(name, timed)
    job = Job(dense, method, pass_, n_blocks=4, task_memory=6000, n_tasks=2, ranking_score=True)
    check_lists(dense, job.lists(), method, dense.a == 0, 5)
    expected = [rank for _, rank in dense.relative_ranks(method)]
    placed = job.view(placements, [len(job.plan.catalogue)], False).sort_values(["user", "item"])
    assert placed[["user", "item"]].values.tolist() == np.argwhere(dense.probe).tolist()
    found = placed["ranking_score"]
    # Sums that are equal on paper may differ in float32's last bit, and so split a tie.
    assert np.mean(np.isclose(found, expected)) > (0.999 if pass_ == BY_PATHS else 0.85)
    assert np.mean(found) == pytest.approx(np.mean(expected), abs=1e-3)


CONTROLS = "keep_seen probe_only allow exclude match cap timed sparse seeded"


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
    excluded = random.random(dense.a.shape) < (0.3 if on["exclude"] else 0)
    allowed = random.random((4, items)) < [[0.6 if on["allow"] else 2], [0.7], [0.1], [0]]
    allowed &= allowed[0]
    segment = random.integers(4 if on["match"] else 1, size=users)
    # One group holds two thirds of the catalogue.
    groups = [0 if n % 3 else None if n % 4 == 0 else 1 + n % 2 for n in random.permutation(items)]
    capped = {"groups": groups, "cap": 2 if on["cap"] else 0}
    pass_ = way[1]
    if on["seeded"] and pass_ == SHARDED and not on["probe_only"]:
        pass_ = replace(pass_, seeded=True)
    job = Job(
        dense, method, pass_, n_blocks=2, n_tasks=2, task_memory=2**17, top=min(top, items),
        excluded=excluded, allowed=allowed, segment=segment, **capped,
        keep_seen=on["keep_seen"], probe_only=on["probe_only"],
    )  # fmt: skip
    eligible = allowed[segment] & ~excluded & (on["keep_seen"] | (dense.a == 0))
    eligible &= (dense.probe > 0) | (not on["probe_only"])
    check_lists(dense, job.lists(), method, eligible, top, **capped)


@pytest.mark.long
@settings(max_examples=15)
@given(seeds, st.sampled_from(["pd", "pd-ii", "item-cf"]), *[st.booleans()] * 3)
def test_tiles_change_no_bit(seed, name, panels, timed, seeded):
    dense, method = graph(seed, timed, users=300, items=200, links=900), setting(name, timed)
    whole = Job(dense, method, by_panels() if panels else BY_PATHS).lists()
    pass_ = by_panels(6, item_shards=3, user_shards=2, seeded=seeded) if panels else BY_PATHS
    memory = 2**18 if seeded else 2**14
    tiled = Job(dense, method, pass_, n_blocks=8, task_memory=memory, n_tasks=3, wide=True)
    pd.testing.assert_frame_equal(whole, tiled.lists(), check_exact=True)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    ("name", "pass_", "size"),
    [
        ("pd", BY_PATHS, {}),
        ("pd", BY_PATHS, {"users": 60, "items": 150, "links": 90}),
        ("pd", SHARDED, {"users": 30, "items": 150, "links": 600}),
        ("re-pd", by_panels(), {}),
        ("popularity", BY_PATHS, {}),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_plain_python_gives_the_compiled_bits(name, pass_, size, timed, monkeypatch):
    dense, method = graph(1, timed, **size), setting(name, timed)
    groups = [n % 5 for n in range(len(dense.items))]

    def tables():
        job = Job(dense, method, pass_, ranking_score=True, explain=2, groups=groups, cap=timed)
        lists = job.lists() if name == "popularity" else job.view_in_every_task(lists_with_because)
        cosines = job.view_in_every_task(lambda plan, *a, **k: similarity(plan, [5], *a, **k))
        return lists, job.view(placements, [len(groups)], False), cosines

    compiled = tables()
    monkeypatch.setattr(Kernel, "interpret", True)
    for one, other in zip(compiled, tables(), strict=True):
        assert one.to_json(double_precision=15) == other.to_json(double_precision=15)


def test_what_tasks_emit_does_not_grow_with_their_number():
    dense = graph(0, users=200, items=700, links=9000)
    emitted = []
    for shards in (30, 90):
        parts = Job(dense, setting("pd"), by_panels(shards, shards, seeded=True)).parts
        emitted.append(sum(len(p.content.keys) for p in parts if isinstance(p.content, ShardLists)))
    assert 0 < emitted[1] < 1.5 * emitted[0] < 5 * 30 * len(dense.users)


@pytest.mark.parametrize("n_tasks", [1, 2, 4, 6])
def test_tasks_get_even_shares_and_each_tile_once(n_tasks):
    passes = [PathsPass([trial], n_user_blocks=5, max_block_size=100) for trial in range(12)]
    tiles = [
        [(share.of.trials[0], n) for share in shares for n in range(5) if share.has_user_block(n)]
        for shares in deal(passes, n_tasks)
    ]
    assert sorted(tile for of_task in tiles for tile in of_task) == list(np.ndindex(12, 5))
    assert {len(of_task) for of_task in tiles} == {60 // n_tasks}


@pytest.mark.parametrize(
    ("names", "cores", "shards"),
    [(["pd", "popularity"], 2, [2]), (["pd", "popularity"], 16, [15]), (["pd", "nbi"], 16, [8, 8])],
)
def test_a_pass_gets_tasks_by_its_work(names, cores, shards):
    size = Size(20_000_000, 138_000, 138_000, 0, 5000, 7e9, 27_000, 90_000, 2.3e11, 6e13)
    query = Query([Trial(0, scorer(setting(name))) for name in names], top=50)
    tiling = plan_passes(query, {0: size}, None, size.items, 2**30, cores)
    assert [p.n_item_shards for p in tiling.passes if not isinstance(p, PathsPass)] == shards


def test_trials_that_differ_in_their_starts_share_a_pass():
    size = Size(20_000_000, 138_000, 138_000, 0, 5000, 7e9, 27_000, 90_000, 2.3e11, 6e13)
    pd, nbi = (scorer(setting(name)) for name in ("pd", "nbi"))
    query = Query([Trial(0, one) for one in (pd, nbi, replace(pd, fading=1.0))], top=50)
    passes = plan_passes(query, {0: size}, None, size.items, 2**30, 2).passes
    assert [pass_.trials for pass_ in passes] == [[0, 2], [1]]


@pytest.mark.parametrize(
    ("pass_", "ranking_score"),
    [(by_panels(), False), (SHARDED, True), (replace(SHARDED, seeded=True), False)],
)
def test_shared_panels_give_each_trial_its_own_lists_and_ranks(pass_, ranking_score):
    dense, tops = graph(3, timed=True), [5, 2]
    methods = [Method("pd", epsilon=-0.5, half_life=9, history_half_life=days) for days in (20, 1)]
    options = {"n_blocks": 2, "n_tasks": 2, "ranking_score": ranking_score}
    trials = [Trial(0, scorer(method)) for method in methods]
    shared = replace(pass_, trials=[0, 1])
    both = Job(dense, methods[0], shared, trials=trials, tops=tops, **options)
    views = [Job.lists, lambda job: job.view(placements, [len(dense.items)] * 2, False)]
    for trial, method in enumerate(methods):
        alone = Job(dense, method, pass_, top=tops[trial], **options)
        for view in views:
            found, wanted = view(both).query(f"trial == {trial}"), view(alone).assign(trial=trial)
            assert len(wanted) and found.to_csv(index=False) == wanted.to_csv(index=False)


def test_a_few_listable_items_go_by_panels_on_a_graph_that_suits_paths():
    tags = Size(320_000, 5000, 5000, 0, 32_000, 3e9, 32_000, 10, 3.2e6, 3e10)
    users = {0: tags._replace(links=20_000_000, known=138_000)}
    query = Query([Trial(0, scorer(setting("pd")))], top=6)
    few = replace(query, eligible=Eligibility(most_items=5000))
    passes = (
        plan_passes(one, {0: tags}, users, tags.items, 2**30, 2).passes for one in (query, few)
    )
    assert [isinstance(only, PathsPass) for (only,) in passes] == [True, False]


@pytest.mark.parametrize("n_allowed", [0, 1])
def test_item_shards_with_no_listable_item(n_allowed):
    dense = graph(5, False)
    allowed = np.arange(len(dense.items))[None] < n_allowed
    blocks = Job(dense, setting("pd"), SHARDED, allowed=allowed).ranked
    listed = sum((part.content.top_k.keys != EMPTY).sum() for part in blocks)
    assert listed == (allowed & (dense.degree > 0) & (dense.a == 0)).sum()


def test_a_catalogue_that_extends_another_keeps_its_indices():
    first = Catalogue(pa.table({"item": list("bdf"), "links": [1, 3, 2]}))
    table = pa.table({"item": list("abdef"), "links": [1, 9, 0, 5, 2]})
    assert Catalogue(table, extends=first).ids.to_pylist() == list("dfbea")


def test_each_row_goes_to_the_partition_that_it_names(spark):
    rows = to_partitions(spark.range(7), 7, F.col("id").cast("int"))
    assert rows.select("id", F.spark_partition_id()).collect() == [(n, n) for n in range(7)]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", ["pd", "pd-ii", "item-cf"])
def test_the_dense_product_changes_no_bit(name, timed, monkeypatch):
    dense, method = graph(5, timed, users=61), setting(name, timed)
    lists = []
    for pays in (True, False):
        monkeypatch.setattr(TransferMatrix, "_dense_product_pays", lambda *_, pays=pays: pays)
        lists.append(Job(dense, method, n_blocks=4, task_memory=6000).lists())
    check_lists(dense, lists[0], method, dense.a == 0, 5)
    pd.testing.assert_frame_equal(*lists, check_exact=True)


@pytest.mark.parametrize(
    ("links", "items", "reached", "pays"),
    [
        (82_000, 1_600, 82_000, True),
        (20_000_000, 27_000, 15_000_000, True),
        (810_000, 41_000, 310_000, False),
        (2_000_000, 160_000, 1_600_000, False),
        (500_000, 120_000, 500_000, False),
    ],
)
def test_only_dense_graphs_take_the_dense_product(links, items, reached, pays):
    ones = np.ones(items)
    user_items = CSR.from_lengths([links], np.zeros(links, np.uint16))
    local_graph = LocalGraph([user_items], on_disk=False, n_paths=ones * reached)
    transfer = TransferMatrix(local_graph, ones, [ones], ones, max_bytes=2**27)
    assert transfer._dense_product_pays(CSR.one_per_row(np.arange(8))) == pays


@settings(max_examples=20)
@given(
    seeds,
    st.sampled_from(["nbi", "pd", "pd-ii"]),
    st.floats(-1.2, 0.5),
    st.sampled_from([BY_PATHS, by_panels(2)]),
)
def test_resource_is_conserved(seed, name, epsilon, pass_):
    dense = Dense(generated_links(seed))
    method = Method(name) if name == "nbi" else Method(name, epsilon=epsilon)
    lists = Job(dense, method, pass_, top=len(dense.items), keep_seen=True).lists()
    np.testing.assert_allclose(lists.groupby("user")["score"].sum(), dense.a.sum(1), 1e-5)


@settings(max_examples=20)
@given(seeds, st.floats(-1.2, 0.5), st.floats(0.25, 100), st.sampled_from([BY_PATHS, by_panels(2)]))
def test_pd_conserves_resource_with_a_trend(seed, epsilon, days, pass_):
    dense, method = graph(seed, timed=True), Method("pd", epsilon=epsilon, half_life=days)
    lists = Job(dense, method, pass_, top=len(dense.items), keep_seen=True).lists()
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
    one, other = (Job(dense, method).lists() for method in (special, Method(plain)))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("name", ["pd", "re-nbi", "pd-ii"])
@pytest.mark.parametrize("most", [2, 100])
@pytest.mark.parametrize("timed", [False, True])
def test_reasons_are_the_largest_terms(name, most, timed):
    dense, method = graph(5, timed, users=60, items=80, links=200), setting(name, timed)
    pass_ = by_panels(item_blocks=2, item_shards=2)
    job = Job(dense, method, pass_, n_blocks=2, n_tasks=2, task_memory=2**15, explain=most)
    table = job.view_in_every_task(lists_with_because)
    weights = dense.transfer(method)
    assert len(table) == len(job.lists())
    for row in table.itertuples():
        terms = dense.start(method)[row.user] * weights[:, row.item]
        found = [term["contribution"] for term in row.because]
        np.testing.assert_allclose(found, sorted(terms[terms != 0], reverse=True)[:most], 1e-5)
        np.testing.assert_allclose(found, terms[[term["item"] for term in row.because]], 1e-5)
        if most == 100:
            assert sum(found) == pytest.approx(row.score, 1e-5, 1e-6)


def test_a_long_history_keeps_its_precision():
    panel = new_panels(1, 300_000)[0]
    panel[:] = 0.1
    out = np.empty(simd.PANEL_WIDTH, np.float32)
    simd.sum_many_rows(panel, CSR.one_per_row(np.arange(300_000, dtype=np.uint32)), 0, 300_000, out)
    np.testing.assert_allclose(out, 30_000, 2e-5)


def test_exclusions_of_unknown_items_reach_no_block():
    catalogue = Catalogue(pa.table({"item": [1], "links": [1]}))
    rows = pa.record_batch(
        {"user": ["a"], "item": [2], "scope": [0], "role": [Role.EXCLUDED.value]}
    )
    assert not list(route_rows(catalogue, 2, 10, [rows]))


def test_a_partition_that_holds_two_tasks_is_refused():
    rows = [Part(0, 0, 0, np.arange(3))]
    assert unstack(delivered(1, graph=rows), ["graph"])["task"] == 1
    with pytest.raises(SettingsError, match="disableHints"):
        unstack(delivered(0, graph=rows) + delivered(1, graph=rows), ["graph"])


def histories(random, users, items):
    """As a dense matrix, and a sparse one."""
    seen = random.random((users, items)) < random.random((users, 1))
    return seen, CSR.from_lengths(seen.sum(1), seen.nonzero()[1].astype(np.uint32))


@settings(max_examples=10)
@given(seeds)
def test_upper_bounds_rule_out_only_what_cannot_enter(seed):
    random = np.random.default_rng(seed)
    _, seen = histories(random, 30, 3000)
    panel = new_panels(1, 3000)[0]
    panel[:] = np.tile(random.lognormal(0, 3, (3000, 1)), 64)  # equal columns leave no slack
    scores = np.empty(simd.PANEL_WIDTH, np.float32)
    best = np.empty(30, np.float32)
    for user in range(30):
        simd.sum_rows(panel, seen, user, scores)
        best[user] = scores.max()
    bounds = upper_bounds.new_bounds(3000)
    upper_bounds.fill_bounds(panel, bounds)
    assert len(upper_bounds.users_in_reach(bounds, seen, best)) == 30
    assert not len(upper_bounds.users_in_reach(bounds, seen, best * np.float32(1.02) + 1))


@pytest.mark.parametrize(
    ("keep_seen", "least", "interpret"),
    [
        (False, 0, False),
        (False, -0.2, False),
        (True, 0, False),
        (True, -0.2, False),
        (False, 0, True),
    ],
)
def test_skipping_panels_changes_no_list(keep_seen, least, interpret, monkeypatch):
    monkeypatch.setattr(Kernel, "interpret", interpret)
    random = np.random.default_rng(0)
    items = np.arange(630, dtype=np.uint32)
    is_seen, seen = histories(random, 200, 630)
    weights = random.uniform(least, 1, (630, 640)) / (1 + np.arange(640) / 100)
    weights[[300, 500], [300, 500]] = weights[7, 600] = 300  # late items that some should list
    panels = new_panels(10, 630)
    panels[:] = weights.reshape(630, 10, 64).swapaxes(0, 1)
    nothing = CSR.from_lengths(np.zeros(200, int), items[:0])
    top_k = TopK.empty(np.full(200, 3))
    select_from_panels(
        panels,
        items,
        seen,
        excluded_users=rows_with(items, nothing if keep_seen else seen, 630),
        seen_are_excluded=not keep_seen,
        probe=nothing,
        net_above=np.empty(0, np.int32),
        count_ranks=False,
        lists=Lists(top_k, np.zeros(200, np.int32), np.full(200, EMPTY)),
        constraints=Segments(pa.array([""])).constraints(items, n_linked=630),
    )
    sort_heaps(top_k)
    scores = np.where(is_seen & (not keep_seen), -np.inf, is_seen @ weights[:, :630])
    best = -np.sort(-scores)[:, :3]
    np.testing.assert_allclose(top_k.decode(items).data, best[np.isfinite(best)], 1e-5)


@pytest.mark.parametrize(
    ("costs", "limit", "batches"),
    [
        ([1] * 100, 90, [(0, 51), (51, 100)]),
        ([1] * 100, 100, [(0, 100)]),
        ([1, 50, 1, 1], 10, [(0, 1), (1, 2), (2, 4)]),
        ([0, 0], 10, [(0, 2)]),
        ([], 10, []),
    ],
)
def test_batches_are_even_and_within_their_limit(costs, limit, batches):
    assert even_batches(np.array(costs, int), limit) == batches
