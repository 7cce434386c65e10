"""Paths as schedulers and people name them."""

import gzip

import pytest

from prefdiff_spark._reading.files import Source
from prefdiff_spark._runtime.errors import DataError
from tests.conftest import ROOT

NIGHT = "2026-03-01T00:00:00+00:00"


@pytest.mark.parametrize("folder", [NIGHT, f"{NIGHT}/März, [1] 50%25 #?"], ids=["colon", "all"])
def test_links_and_side_tables_under_an_awkward_folder(inputs, parquet, write, tmp_path, folder):
    parquet(f"{folder}/links/item=a+b 1%3A2/1.parquet", user=[1])
    parquet(f"{folder}/links/item=é/1.parquet", user=[2])
    gone = parquet(f"{folder}/gone/1.parquet", item=["é"]).parent
    found = inputs(tmp_path / folder / "links", block_items=str(gone))
    assert sorted(found.links()[0].collect()) == [(1, "a+b 1:2"), (2, "é")]
    assert found.side_table("block_items", "item").collect() == [("é",)]


def test_files_named_by_their_time(read, write, tmp_path):
    write("user,item\n1,2\n", f"{NIGHT}.csv")
    write(gzip.compress(b"user,item\n3,4\n"), f"{NIGHT}.csv.gz")
    assert read(tmp_path) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("*/links", [f"{NIGHT}/links/a.csv", f"{NIGHT}/links/b.txt", "[x]/links/c.csv"]),
        (f"{NIGHT}/links/*.csv", [f"{NIGHT}/links/a.csv"]),
        ("2026-03-0[1-5]T*/*/{a,z}.???", [f"{NIGHT}/links/a.csv"]),
        (r"\[x\]/*/c.csv", ["[x]/links/c.csv"]),
        ("{other/d.csv,absent/links,e.csv}", ["e.csv", "other/d.csv"]),
        ("*/*.csv", ["other/d.csv"]),
    ],
)
def test_globs(spark, write, tmp_path, pattern, names):
    for name in ("a.csv", "b.txt", "_SUCCESS"):
        write("1", f"{NIGHT}/links/{name}")
    for name in ("[x]/links/c.csv", "other/d.csv", "e.csv"):
        write("1", name)
    files = Source(spark, f"{tmp_path}/{pattern}").list_files()
    assert [str(file) for file in files] == [f"{tmp_path}/{name}" for name in names]


def test_a_table_is_found_above_a_colon(read, parquet, write):
    write("{}", f"{NIGHT}/_delta_log/0.json")
    with pytest.raises(DataError, match="Delta"):
        read(parquet(f"{NIGHT}/dt=1/a.parquet", user=[1], item=[1]).parent)


def test_a_column_may_have_the_name_of_sparks_hidden_one(read, parquet):
    assert read(parquet(_metadata=[1], item=[2]), user_col="_metadata") == [(1, 2)]


def test_no_function_that_databricks_withdrew_is_used():
    """`_metadata` has what input_file_name, input_file_block_start and the like gave."""
    sources = [*(ROOT / "prefdiff_spark").rglob("*.py")]
    assert sources
    assert [path.name for path in sources if "input_file_" in path.read_text()] == []
