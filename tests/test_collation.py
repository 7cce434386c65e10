"""Ids of a collated type compare as plain strings."""

import pyspark
import pytest
from pyspark.sql import functions as F

from prefdiff_spark import Graph, Method, evaluate
from prefdiff_spark.ml import PreferentialDiffusion
from tests.dense import generated_links

pytestmark = pytest.mark.skipif(pyspark.__version__ < "4", reason="collations came with Spark 4")

PD = Method("pd", epsilon=-0.5)


def spelt(number):
    """Numbers 2n and 2n + 1 differ only in case."""
    return f"{'aA'[number % 2]}{number // 2}"


LINKS = [(spelt(user), spelt(item)) for user, item in generated_links(4)]


@pytest.fixture
def table(spark):
    def table(collation, rows, *columns):
        values = ", ".join(f"({', '.join(map(repr, row))})" for row in rows)
        plain = spark.sql(f"values {values} as t({', '.join(columns)})")
        return plain.select([F.collate(name, collation).alias(name) for name in columns])

    return table


def assert_as_plain(answer):
    plain = sorted(answer("UTF8_BINARY"))
    assert plain and sorted(answer("UTF8_LCASE")) == plain


@pytest.mark.long
def test_links(table):
    def answer(collation):
        with Graph(table(collation, LINKS, "user", "item"), engine="tiled") as graph:
            lists = graph.recommend(PD, top=4).lists.collect()
        assert not {(row.user, row.item) for row in lists} & {*LINKS}
        return lists

    assert_as_plain(answer)


@pytest.mark.slow
def test_controls(table, engine):
    users = [(spelt(n), "nN"[n % 2]) for n in range(6)]
    items = [(spelt(n), "nN"[n % 3 % 2], spelt(n % 8)) for n in range(30)]
    pairs = [(spelt(u), spelt(i)) for u in range(6) for i in range(30)]

    def answer(collation):
        controls = {
            "users": table(collation, users, "user", "store"),
            "items": table(collation, items, "item", "store", "brand"),
            "histories": table(collation, LINKS[::2], "user", "item"),
            "allow_items": table(collation, [(spelt(n),) for n in range(1, 29)], "item"),
            "block_items": table(collation, [("a2",), ("A3",)], "item"),
            "candidates": table(collation, pairs[1:], "user", "item"),
            "exclude": table(collation, pairs[::7], "user", "item"),
        }
        with Graph(table(collation, LINKS, "user", "item"), engine=engine) as graph:
            lists = graph.recommend(PD, top=9, match="store", max_per=("brand", 1), **controls)
            audience = graph.audience(
                PD, top=3, items=controls["block_items"], exclude=controls["exclude"]
            )
            return [row[:3] for found in (lists, audience) for row in found.lists.collect()]

    assert_as_plain(answer)


@pytest.mark.slow
def test_a_probe_set(table, engine):
    def answer(collation):
        links, probe = (table(collation, LINKS[n::2], "user", "item") for n in (0, 1))
        found = evaluate(links, [PD], top=[4], probe=probe, engine=engine)
        return [round(value, 6) for value in found.metrics.select("ndcg", "recall").first()]

    assert_as_plain(answer)


@pytest.mark.slow
def test_the_estimator(table):
    def answer(collation):
        links = table(collation, LINKS, "user", "item")
        model = PreferentialDiffusion(epsilon=-0.5, engine="tiled").fit(links)
        scored = model.transform(table(collation, [("a0", "a1"), ("A0", "A1")], "user", "item"))
        rows = scored.collect()
        model.unpersist()
        return rows

    assert_as_plain(answer)
