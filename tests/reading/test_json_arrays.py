"""Files that are one JSON array."""

import gzip
import json

import pytest

from prefdiff_spark._reading.formats import json_array
from prefdiff_spark._reading.formats.text import HEAD_BYTES
from prefdiff_spark._runtime.errors import DataError
from tests.reading.conftest import rows_of
from tests.reading.test_layout import layout_of, sampled

ORDERS = [{"user": 1, "item": 'thé "], [{'}, {"item": "b", "user": 2, "note": {"a": [1]}}]
LINKS = [(1, 'thé "], [{'), (2, "b")]
# Longer than the driver's sample, so that only Spark meets what follows it.
LONG_HEAD = "[" + f'{{"user": 1, "item": 2, "note": "{"x" * 700}"}},' * 100


def test_however_an_array_is_saved_it_gives_the_same_links(read, write, tmp_path):
    compact = json.dumps(ORDERS, ensure_ascii=False)
    pretty = json.dumps(ORDERS, ensure_ascii=False, indent=2).replace("\n", "\r\n")
    write(json.dumps(ORDERS), "escaped.json")
    write(pretty.encode("utf-8-sig"), "marked.txt")
    write(gzip.compress(compact.encode()), "packed.json.gz")
    write(pretty.encode("utf-16"), "powershell.json")
    write("[ ]\n", "empty.json")
    assert read(tmp_path) == sorted(LINKS * 4)


@pytest.mark.parametrize(
    ("content", "items"), [("[10, 30.0, null, 12345678.0]", [10, 30, 12345678]), ("[]", [])]
)
def test_bare_ids_are_a_side_table(inputs, write, content, items):
    found = inputs(write("user,item\n1,10\n"), block_items=str(write(content, "gone.json")))
    found.links()
    blocked = found.side_table("block_items", "item").select("item").dropna()
    assert sorted(item for (item,) in rows_of(blocked)) == items


@pytest.mark.parametrize("end", ['{"user": 3, "it', '{}]\n[{"user": 5, "item": 6}]'])
def test_no_share_of_malformed_rows_excuses_a_cut_or_a_second_array(read, write, end):
    with pytest.raises(DataError, match=r"orders\.json.*not one whole JSON array"):
        read(write(LONG_HEAD + end, "orders.json"), max_malformed=0.5)


@pytest.mark.long
def test_late_elements_are_judged_as_lines_are(read, write):
    late = '7, {"user": 3, "item": 4.00638E+12}, null, {"user": 5, "item": 6, "stars": NaN}]'
    path = write(LONG_HEAD + late, "orders.json")
    with pytest.raises(DataError, match=r"Malformed rows in all: 2\."):
        read(path)
    assert read(path, max_malformed=0.1) == [(1, 2)] * 100 + [(5, 6), (None, None)]


@pytest.mark.long
def test_a_late_object_among_bare_ids_is_malformed(inputs, write):
    gone = write(json.dumps(["[REC]"] * 10_000 + [{"id": "b"}]), "gone.json")
    found = inputs(write("user,item\n1,b\n"), block_items=str(gone))
    found.links()
    with pytest.raises(DataError, match=r"Malformed rows in all: 1\."):
        found.side_table("block_items", "item")


@pytest.mark.parametrize("name", ["orders.json", "orders.json.gz"])
def test_the_limit_is_on_the_unpacked_size(read, write, monkeypatch, name):
    monkeypatch.setattr(json_array, "MAX_BYTES", 2**20)
    content = json.dumps(ORDERS * 20_000).encode()
    with pytest.raises(DataError, match=r"JSON array of over 1 MiB.*one object on each line"):
        read(write(gzip.compress(content) if name.endswith(".gz") else content, name))


@pytest.mark.parametrize("padding", range(3))
def test_a_head_that_ends_inside_a_character_is_still_utf8(padding):
    rows = json.dumps([{"user": 1, "item": "上" * 500}] * 100, ensure_ascii=False)
    content = (" " * padding + rows).encode()
    assert len(content) > HEAD_BYTES
    assert str(layout_of(content)) == "JSON array, utf-8"
    assert set(sampled(content)) == {("1", "上" * 500)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[1001, 1005", "not one whole JSON array"),
        ("[1, 2]\n[3, 4]\n", "More follows the array: line 2"),
        ("['a', 'b']", "not one whole JSON array"),
        ('[{"user": 1, "item": 2},]', "not one whole JSON array"),
        ("[[1, 2], [3, 4]]", "holds arrays"),
        ('[1, {"item": 2}]', "both objects and bare values"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(DataError, match=message):
        layout_of(content)
