from collections import Counter
from contextlib import ExitStack

import pytest
from pyspark.sql import functions as F

from prefdiff_spark import DataError
from prefdiff_spark._evaluation.probing import split_links
from prefdiff_spark._evaluation.splits import SplitSpec, distinct_links
from prefdiff_spark._links.rows import LinkRule, Role
from tests.dense import frame, generated_links

LINKS = generated_links(0, 120, 100, 900)
TIMES = {link: 86400 * (at * 7 % 23) for at, link in enumerate(LINKS)}  # many are equal


def split(table, how, *cuts):
    """The probe set of each cut."""
    with ExitStack() as cache:
        links = distinct_links(LinkRule().rows(table), cache)
        rows = split_links(links, how, dict(enumerate(cuts)), cache).collect()
    for number in range(len(cuts)):
        assert sorted((r.user, r.item) for r in rows if r.split == number) == LINKS
    return [
        {(r.user, r.item) for r in rows if r.split == number and r.role == Role.PROBE}
        for number in range(len(cuts))
    ]


@pytest.fixture
def timed(spark):
    rows = [(*link, time) for link, time in TIMES.items()] + [(*LINKS[0], 10**9)]
    table = frame(spark, rows, "user long, item long, time long")
    return table.withColumn("time", F.timestamp_seconds("time"))


def test_the_random_split_is_exact_protective_and_stable(spark):
    cuts = SplitSpec(0, 0.1), SplitSpec(1, 0.1), SplitSpec(1, 0.6)
    probes = split(frame(spark, LINKS), "random", *cuts)
    assert [len(probe) for probe in probes] == [int(cut.share * len(LINKS) + 0.5) for cut in cuts]
    assert probes[0] != probes[1] and probes[1] < probes[2]
    for side in (0, 1):
        assert {link[side] for link in {*LINKS} - probes[2]} == {link[side] for link in LINKS}
    again = frame(spark, LINKS[::-1] + LINKS[:50], "user int, item int").repartition(3)
    assert split(again, "random", cuts[0]) == probes[:1]


def test_too_large_a_share_names_the_largest(spark):
    with pytest.raises(DataError, match=r"largest possible probe share is 0\.[67]"):
        split(frame(spark, LINKS), "random", SplitSpec(0, 0.95))


def test_the_split_by_time(timed):
    (probe,) = split(timed, "time", SplitSpec(0, 0.2))
    assert len(probe) == int(0.2 * len(LINKS) + 0.5)
    assert min(map(TIMES.get, probe)) >= max(map(TIMES.get, {*LINKS} - probe))


def test_each_users_latest(timed):
    (probe,) = split(timed, "last", SplitSpec(0, 0.2))
    taken = Counter(user for user, _ in probe)
    for user, count in Counter(user for user, _ in LINKS).items():
        assert taken[user] == min(max(int(0.2 * count + 0.5), 1), count - 1)
        own = sorted((TIMES[link], link in probe) for link in LINKS if link[0] == user)
        assert [out for _, out in own] == sorted(out for _, out in own)
