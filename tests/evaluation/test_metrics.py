import numpy as np
import pandas as pd
import pytest
from pyspark.mllib.evaluation import RankingMetrics

from prefdiff_spark import DataError, Graph, Method, evaluate
from prefdiff_spark._metrics.comparison import interval
from tests.dense import Dense, frame, generated_links

# The probe set has new users, new items, and pairs that are training links.
LINKS, PROBE = generated_links(1), generated_links(2, 44, 33, 60)
DENSE = Dense(LINKS, PROBE)
METHODS = [Method("pd", epsilon=-0.85), Method("re-nbi", eta=-0.75), Method("popularity")]
TOPS = [5, 28]  # some users have fewer than 28 candidates


@pytest.fixture(scope="module")
def result(spark, engine):
    links, probe = frame(spark, LINKS), frame(spark, PROBE)
    return evaluate(links, METHODS, top=TOPS, probe=probe, engine=engine)


def test_metrics_equal_the_dense_ones(result):
    rows = {(row.method, row.top): row for row in result.metrics.collect()}
    assert len(rows) == len(METHODS) * len(TOPS)
    for method in METHODS:
        for top in TOPS:
            expected = DENSE.metrics(method, top)
            assert {k: rows[method.name, top][k] for k in expected} == pytest.approx(expected)


def test_one_length_needs_no_list(spark):
    result = evaluate(frame(spark, LINKS), METHODS[0], top=5, probe=frame(spark, PROBE))
    assert result.metrics.first().ndcg == pytest.approx(DENSE.metrics(METHODS[0], 5)["ndcg"])


def test_counts(result):
    new_users, new_items = ~DENSE.a.any(1), DENSE.degree == 0
    assert new_users.any() and new_items.any()
    assert (
        result.counts.items()
        >= {
            "probe_links": DENSE.probe.sum(),
            "probe_users": DENSE.probe.any(1).sum(),
            "new_users": new_users.sum(),
            "probe_links_of_new_users": DENSE.probe[new_users].sum(),
            "probe_links_to_new_items": DENSE.probe[:, new_items].sum(),
            "dropped_probe_links": len({*LINKS} & {*PROBE}),
        }.items()
    )


def test_the_comparison_is_paired(result):
    rows = {(r.method, r.metric): r for r in result.comparison.where("top = 5").collect()}
    base, other = (pd.DataFrame(DENSE.of_users(METHODS[at], 5)) for at in (0, 2))
    for metric, differences in (other - base).items():
        row = rows["popularity", metric]
        assert (row.difference, row.users) == (pytest.approx(differences.mean()), 30)
        assert row.high - row.difference == pytest.approx(2.0452 * differences.sem(), 1e-3)
    scores = [DENSE.metrics(METHODS[at], 5)["ranking_score"] for at in (0, 2)]
    assert rows["popularity", "ranking_score"].difference == pytest.approx(scores[1] - scores[0])


@pytest.mark.classic
def test_spark_agrees(spark, result):
    pairs = zip(DENSE.lists(METHODS[0], 5), DENSE.probe, strict=True)
    pairs = [(list(map(int, own)), np.flatnonzero(p).tolist()) for own, p in pairs if p.any()]
    theirs = RankingMetrics(spark.sparkContext.parallelize(pairs, 1))
    ours = result.summary.where("method = 'pd' and top = 5").first()
    expected = theirs.precisionAt, theirs.recallAt, theirs.ndcgAt, theirs.meanAveragePrecisionAt
    assert [ours.precision, ours.recall, ours.ndcg, ours.map] == pytest.approx(
        [f(5) for f in expected]
    )


def test_the_interval_covers_the_truth_as_often_as_it_says():
    """Generated users differ in their number of links, and their links are alike."""
    random, truth = np.random.default_rng(0), 0.02
    w = random.geometric(0.2, (4000, 200)).astype(float)
    d = w * random.normal(truth, 0.05, w.shape) + np.sqrt(w) * random.normal(0, 0.1, w.shape)
    terms = {"users": w > 0, "d": d, "w": w, "dd": d * d, "dw": d * w, "ww": w * w}
    found = interval(pd.DataFrame({name: term.sum(1) for name, term in terms.items()}))
    assert ((found["low"] < truth) & (truth < found["high"])).mean() == pytest.approx(
        0.95, abs=0.012
    )


def test_an_empty_probe_set_is_refused(spark):
    with pytest.raises(DataError, match="probe set is empty"):
        evaluate(frame(spark, LINKS), METHODS, probe=frame(spark, LINKS[:5]), engine="join")


def test_a_table_of_lists_has_its_similarity_at_each_length(spark):
    """Under Connect, this also nests plans deeply enough to fill a heap of 3 GB."""
    links, probe = frame(spark, LINKS), frame(spark, PROBE)
    with Graph(links) as graph:
        lists = {"served": graph.recommend(METHODS[0], top=max(TOPS)).lists.drop("score")}
        rows = evaluate(links, [], top=TOPS, probe=probe, lists=lists).metrics.collect()
    expected = {top: DENSE.metrics(METHODS[0], top)["intra_similarity"] for top in TOPS}
    assert {row.top: row.intra_similarity for row in rows} == pytest.approx(expected)


@pytest.mark.slow
def test_lists_of_one_item_with_no_hit(spark, engine):
    links, probe = frame(spark, [(1, 1), (2, 1), (2, 2)]), frame(spark, [(1, 3)])
    row = evaluate(links, METHODS[:1], top=[1], probe=probe, engine=engine).metrics.first()
    assert (row.ranking_score, row.ndcg, row.distinct_items) == (1, 0, 1)
    assert row.intra_similarity is None
