import pytest
from pyspark.sql import functions as F

from prefdiff_spark import Graph, Method, evaluate
from prefdiff_spark._engines.contract import Query, Sample
from prefdiff_spark._fitting.search import Search
from prefdiff_spark._links.rows import DAY, copies
from prefdiff_spark._method.method import scorer
from prefdiff_spark._metrics.rankings import probe_pairs
from prefdiff_spark._splits import validation
from prefdiff_spark._splits.by_time import TimeWindow
from tests.dense import frame, generated_links, generated_values
from tests.logs import events_frame, fashions

LINKS = generated_links(0, 200, 120, 2500)


@pytest.mark.parametrize("peak", [-1, -0.85, -0.6, -0.35, -0.1, 0])
@pytest.mark.parametrize(("objective", "sign"), [("ndcg", -1), ("ranking_score", 1)])
def test_the_search_finds_a_peak_without_the_whole_grid(peak, objective, sign):
    search = Search(Method("heter-pd"), objective)

    def value(point):
        epsilon, theta = search.at(point).parameters.values()
        return sign * (3 * abs(epsilon - peak) + (theta + 0.4) ** 2)

    while search.next_points:
        search.record({point: value(point) for point in search.next_points})
    assert search.chosen == Method("heter-pd", epsilon=peak, theta=-0.4)
    assert len(search.curve) < 100


def test_a_flat_curve_is_not_chased():
    search = Search(Method("pd"), "ndcg")
    for peak in (4, 16):
        search.record({p: 1 - abs(p[0] - peak) / 1e4 for p in search.next_points})
    assert not search.next_points
    assert search.chosen == Method("pd", epsilon=-0.2)


@pytest.mark.long
def test_the_probe_set_changes_no_tuned_value_and_no_list(spark, monkeypatch):
    monkeypatch.setattr(validation, "VALIDATION_USERS", (60, 60))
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


def test_settings_that_differ_in_their_sinks_share_one_matrix():
    search = Search(Method("pd", half_life="auto"), "ndcg")
    for _ in range(2):
        points = search.next_points
        assert len(points) > 20 and len({search.weights(p).relay for p in points}) == 1
        search.record({p: -abs(p[0] - 4) - abs(p[1] - 5) for p in points})
    assert not search.next_points
    assert search.chosen == Method("pd", epsilon=-0.8, half_life="8d")
    assert search.weights((4, 5)) == scorer(search.chosen)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["random", "time", "last"])
def test_both_engines_validate_on_the_same_tenth(spark, how):
    days, found = generated_values(0, LINKS)["days"], []
    table = frame(
        spark, [(*link, day) for link, day in days.items()], "user int, item int, day int"
    )
    for engine in ("join", "tiled"):
        with Graph(table, engine=engine) as graph:
            held_out = validation.validation_engine(graph._engine, how, 0, graph._cache)
            found.append((held_out.sizes[0], sorted(held_out.degrees.collect())))
    assert found[0] == found[1] and 0.84 < found[0][0].links / len(LINKS) < 0.92


@pytest.mark.long
@pytest.mark.parametrize("weights", [None, pytest.param("weight", marks=pytest.mark.slow)])
def test_each_window_has_the_links_before_it_and_its_own_as_probes(spark, engine, weights):
    """With weights the windows are cut from the rows, and without from the merged links."""
    links = generated_links(0, 60, 40, 200)
    days = generated_values(0, links)["days"]
    rows = [(*link, day + later, 1.0) for link, day in days.items() for later in (0, 12)]
    table = frame(spark, rows, "user int, item int, day int, weight double")
    spans = {0: (45, 55), 1: (20, 30)}
    windows = {n: (1, TimeWindow(start * DAY, end * DAY)) for n, (start, end) in spans.items()}
    with Graph(table, engine=engine, weight_col=weights) as graph:
        runs = graph._chosen.start(copies(graph._rows, 3), graph._census, 3, graph._cache)
        past = validation.engine_in_windows(runs, windows, "time", graph._cache)
        query = Query([past.trial(Method("nbi"), n) for n in spans], 1, sample=Sample({0: 1, 1: 1}))
        probes = {*map(tuple, probe_pairs(past.targets(query), keep_seen=False).collect())}
    assert past.sizes.keys() == spans.keys()
    for n, (start, end) in spans.items():
        assert past.sizes[n].links == sum(day < start for day in days.values())
        assert past.sizes[n].known == len({user for (user, _), day in days.items() if day < end})
        wanted = {(n, *link) for link, day in days.items() if start <= day < end}
        assert {probe for probe in probes if probe[0] == n} == wanted


@pytest.mark.long
@pytest.mark.parametrize("weighted", [pytest.param(False, marks=pytest.mark.slow), True])
def test_nothing_after_the_cut_off_reaches_a_score_or_a_tuned_value(spark, weighted):
    values, found = generated_values(0, LINKS), []
    early = [(*link, values["days"][link], values["starts"][link]) for link in LINKS]
    count, method = round(len(LINKS) / 9), Method("pd", half_life="auto")
    for seed in (1, 2):
        others = [
            link for link in generated_links(seed, 230, 150, 900) if link not in values["days"]
        ]
        late = [(*link, 60 + seed * 7, 50.0 * seed) for link in others[:count]]
        late += [(*link, 61 + seed * 7, 50.0 * seed) for link in LINKS[seed::3]]
        table = frame(spark, early + late, "user long, item long, day long, weight double")
        weights = "weight" if weighted else None
        result = evaluate(table, [method], top=[10], split="time", weight_col=weights)
        row = result.metrics.first()
        assert result.counts["probe_links"] == count
        found.append((result.tunings[0][0], [row.hamming, row.popularity, row.intra_similarity]))
    (one, lists), (other, other_lists) = found
    assert one.method == other.method and one.curve == pytest.approx(other.curve, 1e-12)
    assert len(one.curve) >= 7 and lists == pytest.approx(other_lists, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("how", ["time", pytest.param("last", marks=pytest.mark.slow)])
def test_weights_change_no_validation_link_and_late_ones_no_start(spark, engine, how):
    links = generated_links(0, 30, 40, 300)
    days = generated_values(0, links)["days"]
    rows = [(*link, day, 1.0) for link, day in days.items()]
    rows += [(*link, 99, 8.0) for link in links]
    table, found = frame(spark, rows, "user int, item int, day int, weight double"), []
    for weights in (None, "weight"):
        with Graph(table, engine=engine, weight_col=weights) as graph:
            runs = graph._chosen.start(copies(graph._rows, 2), graph._census, 2, graph._cache)
            held_out = validation.validation_engine(runs, how, 0, graph._cache)
            found += held_out.sizes.values()
            if weights:
                assert held_out.rows.where("role = 0").agg(F.max("weight")).first()[0] == 1
    assert found == found[:1] * 4


@pytest.mark.long
def test_a_half_life_within_the_noise_is_none_and_leaves_epsilon_as_it_was(spark, caplog):
    days = generated_values(3, LINKS)["days"]
    table = frame(
        spark, [(*link, day) for link, day in days.items()], "user int, item int, day int"
    )
    with Graph(table, engine="tiled") as graph, caplog.at_level("INFO", "prefdiff_spark"):
        without = graph.tune(Method("pd"), top=10).method
        auto = graph.tune(Method("pd", half_life="auto"), top=10).method
    assert "with a standard error of" in caplog.text  # the search itself preferred a half-life
    assert auto.parameters == without.parameters | {"half_life": float("inf")}


@pytest.mark.long
def test_a_real_trend_keeps_its_half_life(spark):
    with Graph(events_frame(spark, fashions(0)), engine="tiled") as graph:
        tuned = graph.tune(Method("pd", half_life="auto"), top=10).method
    assert tuned.parameters["half_life"] <= 8
