import pytest

from prefdiff_spark import Graph, Method, evaluate
from prefdiff_spark._evaluation import tuning
from prefdiff_spark._evaluation.tuning import Search
from tests.dense import frame, generated_links

LINKS = generated_links(0, 200, 120, 2500)


@pytest.mark.parametrize("peak", [-1, -0.85, -0.6, -0.35, -0.1, 0])
@pytest.mark.parametrize(("objective", "sign"), [("ndcg", -1), ("ranking_score", 1)])
def test_the_search_finds_a_peak_without_the_whole_grid(peak, objective, sign):
    search = Search(Method("heter-pd"), objective)
    while points := search.next_points():
        for point in points:
            epsilon, theta = search.at(point).parameters.values()
            search.found[point] = sign * (3 * abs(epsilon - peak) + (theta + 0.4) ** 2)
    assert search.result().method == Method("heter-pd", epsilon=peak, theta=-0.4)
    assert len(search.found) < 70


@pytest.mark.long
def test_the_probe_set_changes_no_tuned_value_and_no_list(spark, monkeypatch):
    monkeypatch.setattr(tuning, "VALIDATION_USERS", 60)
    links, found = frame(spark, LINKS), []
    for probe in (generated_links(1, 200, 120, 300), generated_links(2, 260, 190, 400)):
        result = evaluate(
            links, [Method("pd")], top=[10], probe=frame(spark, probe), objective="ranking_score"
        )
        row = result.metrics.first()
        of_lists = [row.hamming, row.popularity, row.intra_similarity, row.distinct_items]
        found.append((result.tunings[0][0], of_lists, row.recall))
    (one, lists, recall), (other, other_lists, other_recall) = found
    assert one.method == other.method and len(one.curve) >= 7
    assert one.curve == pytest.approx(other.curve, 1e-12)
    assert lists == pytest.approx(other_lists, 1e-12) and recall != other_recall
    assert one.curve[one.method] == min(one.curve.values())


def test_too_few_links_take_the_fallback(spark, caplog):
    with Graph(frame(spark, LINKS[:200])) as graph:
        found = graph.tune(Method("heter-pd", theta=-0.5))
    assert found.method == Method("heter-pd", epsilon=-0.8, theta=-0.5) and not found.curve
    assert "Too few links to tune on" in caplog.text
