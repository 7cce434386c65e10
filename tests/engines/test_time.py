"""The trend, start weights and audiences on both engines, against the dense equations."""

from datetime import timedelta

import numpy as np
import pytest
from pyspark.sql import functions as F

from prefdiff_spark import DataError, Graph, Method, SettingsError
from prefdiff_spark._engines.contract import Query
from prefdiff_spark._method.equations import METHODS
from prefdiff_spark._method.method import half_lives_of, with_fallback
from tests.dense import Dense, by_user, frame, generated_links, generated_values

LINKS = generated_links(2, 24, 30, 130)
VALUES = generated_values(2, LINKS)
NEW = 99  # known only from an event that is no link
WEIGHTED = Dense(LINKS, users=[NEW], **VALUES)
PLAIN = Dense(LINKS, users=[NEW], days=VALUES["days"])
SCHEMA = "user long, item long, day long, event string, amount double"
EVENTS = {"view": 0.5, "buy": 2}


def rows():
    """A link's time is on one row and its weight on another, beside rows that are no links."""
    for link in LINKS:
        day, weight = VALUES["days"][link], VALUES["starts"][link]
        yield *link, day, "view", 0.25
        yield *link, day + 5, "buy", weight / 2
        yield *link, 0, *[("return", 100.0), ("buy", 0.0), ("buy", None)][day % 3]
    yield NEW, LINKS[0][1], 70, "return", 1.0


@pytest.fixture(scope="module")
def weighted(spark, engine):
    table = frame(spark, rows(), SCHEMA)
    with Graph(table, engine=engine, events=EVENTS, weight_col="amount") as graph:
        yield graph


@pytest.fixture(scope="module")
def plain(spark, engine):
    table = frame(spark, rows(), SCHEMA).where("amount > 0")
    with Graph(table, engine=engine, events=dict.fromkeys(EVENTS, 1)) as graph:
        yield graph


def test_every_method_with_a_trend_and_start_weights(weighted):
    methods = [
        with_fallback(Method(name, **dict(zip(half_lives_of(name), ("9d", 2), strict=False))))
        for name in METHODS
        if name != "repeat"
    ]
    methods += [Method("pd", epsilon=-0.5, half_life=days) for days in (None, 0.25, 1e12)]
    query = Query([weighted._engine.trial(method) for method in methods], 12)
    lists = by_user(weighted._engine.rank(query, weighted._cache).lists())
    for number, method in enumerate(methods[:-1]):
        for user, scores, held in zip(
            WEIGHTED.users, WEIGHTED.scores(method), WEIGHTED.a, strict=True
        ):
            own = [row for row in lists[user] if row["trial"] == number]
            WEIGHTED.check_list(own, scores, held == 0, 12, method)
    off, huge = (
        sorted(
            r["score"] for own in lists.values() for r in own if r["trial"] == len(methods) - back
        )
        for back in (3, 1)
    )
    assert huge == pytest.approx(off, 1e-6)
    assert weighted.counts["rows_of_other_events"] == 1 + sum(
        day % 3 == 0 for day in VALUES["days"].values()
    )


@pytest.mark.long
@pytest.mark.parametrize("neighbours", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_explanations_add_up(weighted, neighbours):
    method = Method("pd", epsilon=-0.5, half_life="1w", history_half_life=timedelta(days=10))
    lists = by_user(weighted.recommend(method, top=3, explain=99, neighbours=neighbours).lists)
    scores = WEIGHTED.scores(method, neighbours=neighbours)
    for at, user in enumerate(WEIGHTED.users):
        WEIGHTED.check_list(lists[user], scores[at], WEIGHTED.a[at] == 0, 3, method)
        for row in lists[user]:
            assert sum(t["contribution"] for t in row["because"]) == pytest.approx(
                row["score"], 1e-5
            )


@pytest.mark.long
def test_earlier_times_another_order_and_weights_of_1_change_no_row(spark, plain, engine):
    method = Method("pd", epsilon=-0.5, half_life="3d")
    links = [(*link, day - 5000) for link, day in VALUES["days"].items()][::-1]
    table = frame(spark, links, "user long, item long, day long").repartition(3)
    with Graph(table.withColumn("one", F.lit(1)), engine=engine, weight_col="one") as other:
        found = other.recommend(method, top=9).lists.collect()
    assert sorted(found) == sorted(
        plain.recommend(method, top=9).lists.where(f"user != {NEW}").collect()
    )


@pytest.mark.long
def test_an_unknown_item_ages_no_history(spark, plain):
    known = LINKS[0][1]
    rows = [("alone", known, 0), ("beside", known, 0), ("beside", 12345, 70)]
    histories = frame(spark, rows, "user string, item long, day long")
    method = Method("nbi", history_half_life=7)
    lists = by_user(plain.recommend(method, top=3, histories=histories).lists.orderBy("rank"))
    alone, beside = ([row["score"] for row in lists[user]] for user in ("alone", "beside"))
    assert alone == beside and alone[0] > 0.01


def audiences():
    yield "pd", True, False
    yield pytest.param("pd-ii", False, True, marks=pytest.mark.slow)
    for n, name in enumerate(name for name in METHODS if name[:2] not in ("pd", "re", "po")):
        yield pytest.param(name, n % 2 == 0, n % 3 == 0, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "controlled", "keep_seen"), list(audiences()))
def test_audiences(spark, plain, name, controlled, keep_seen):
    method, random = with_fallback(Method(name, half_life="9d")), np.random.default_rng(0)
    excluded = random.random(PLAIN.a.shape) < 0.3 * controlled
    items, options = PLAIN.items[:: 1 + controlled], {}
    if controlled:
        pairs = [(PLAIN.users[u], PLAIN.items[i]) for u, i in zip(*excluded.nonzero(), strict=True)]
        options["exclude"] = frame(spark, [*pairs, (-1, 0)])
        options["items"] = frame(spark, [(item,) for item in [*items, -1, -2]], "item long")
    result = plain.audience(method, top=6, keep_seen=keep_seen, **options)
    lists, scores = by_user(result.lists, "item"), PLAIN.scores(method)
    flipped = Dense([link[::-1] for link in LINKS], items=[NEW])
    assert result.lists.columns == ["item", "user", "rank", "score"] and {*lists} <= {*items}
    for item in items:
        at = PLAIN.items.index(item)
        eligible = (scores[:, at] > 0) & ~excluded[:, at] & (keep_seen | (PLAIN.a[:, at] == 0))
        own = [row | {"item": row["user"]} for row in lists[item]]
        flipped.check_list(own, scores[:, at], eligible, 6)
    expected = {"excluded_items": 0, "excluded_users": 1, "items": 2}
    assert result.unknown == (expected if controlled else {})


@pytest.mark.parametrize("engine", ["join"], indirect=True)
def test_what_audiences_refuse(plain, weighted):
    for graph, method, words in [
        (plain, Method("re-nbi"), "second pass"),
        (plain, Method("popularity"), "no transfer matrix"),
        (plain, Method("nbi", history_half_life="auto"), "start weights"),
        (weighted, Method("nbi"), "start weights"),
    ]:
        with pytest.raises(SettingsError, match=words):
            graph.audience(method)


@pytest.mark.parametrize(
    ("days", "words"),
    [
        ([5, 5], "one time for all"),
        ([5, 9, None], "1 rows have no time"),
        ([5, 47_117], "2099-01-01"),
    ],
)
def test_times_that_serve_no_half_life(spark, days, words, caplog):
    table = frame(
        spark, [(n, n, day) for n, day in enumerate(days)], "user int, item int, day long"
    )
    with Graph(table) as graph:
        with pytest.raises(DataError, match=words):
            graph.tune(Method("nbi", half_life="7d"))
        assert graph.tune(Method("nbi")).method == Method("nbi")
        if "one time" in words:
            chosen = graph.tune(Method("nbi", half_life="auto")).method
            assert chosen.parameters == {"half_life": np.inf} and "auto means none" in caplog.text


def test_an_event_that_no_row_has_is_refused_with_those_that_occur(spark):
    with pytest.raises(DataError, match=r"'purchase'.*'buy'.*'view'.*'return'"):
        Graph(frame(spark, rows(), SCHEMA), events={"view": 1, "purchase": 8})


@pytest.mark.parametrize("duration", ["7", "-1d", "0h", "7 fortnights", float("nan"), True])
def test_what_is_no_duration(duration):
    with pytest.raises(SettingsError, match="such as 12h"):
        Method("pd", half_life=duration)
