from contextlib import ExitStack

import pytest
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StringType

from prefdiff_spark._reading import ReadOptions, read_links, read_side_table


@pytest.mark.parametrize(
    ("path", "rows", "links", "users", "items"),
    [
        ("ml-100k/u.data", 100_000, 100_000, 943, 1_682),
        ("gowalla/train.txt", 810_128, 810_128, 29_858, 40_981),
        ("formats/ml-latest-small/ratings.csv", 100_836, 100_836, 610, 9_724),
        ("formats/movietweetings/ratings.dat", 100_000, 100_000, 16_554, 10_506),
        ("formats/book-crossing/BX-Book-Ratings.csv", 39_268, 39_268, 4_287, 29_248),
        ("formats/online-retail", 22_523, 13_447, 622, 2_018),
        ("formats/recbole/ml-100k.inter", 5_000, 5_000, 338, 1_061),
        ("formats/netflix-prize", 162, 162, 162, 2),
    ],
)
def test_published_counts_with_no_flags(spark, shared, path, rows, links, users, items):
    with ExitStack() as cleanup:
        paths = [str(shared / "data" / path)]
        (table,) = read_links(
            spark, paths, ReadOptions(), rating=False, time=False, cleanup=cleanup
        )
        found = table.rows.select(F.col("user").cast("string"), "item").toPandas()
    distinct = found.dropna().drop_duplicates()
    assert (len(found), len(distinct), *distinct.nunique()) == (rows, links, users, items)


@pytest.mark.parametrize(
    ("path", "count"), [("ml-100k/u.item", 1_682), ("formats/ml-latest-small/movies.csv", 9_742)]
)
def test_titles(spark, shared, path, count):
    columns = {"item": LongType(), "title": StringType()}
    with ExitStack() as cleanup:
        path = str(shared / "data" / path)
        table = read_side_table(spark, path, ReadOptions(), columns, cleanup=cleanup)
        titles = dict(table.collect())
    assert len(titles) == count
    assert any(title.startswith("Misérables, Les") for title in titles.values())
