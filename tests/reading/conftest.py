import json
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prefdiff_spark._cli.inputs import Inputs
from prefdiff_spark._cli.settings import RecommendSettings
from prefdiff_spark._reading.failures import explained_failures


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes under the test's folder, and returns the path."""

    def write(content, name="links.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def parquet(write):
    def parquet(name="links.parquet", **columns):
        path = write(b"", name)
        pq.write_table(pa.table(columns), path)
        return path

    return parquet


@pytest.fixture
def inputs(spark, cleanup):
    def inputs(path, **settings):
        settings = RecommendSettings(input=str(path), output="unused", **settings)
        return Inputs(spark, settings, cleanup)

    return inputs


@pytest.fixture
def read(inputs):
    """The sorted rows of a path."""

    def read(path, *, rating=False, time=False, ages="none", **settings):
        found = inputs(path, **{"min_rating": 0} if rating else {}, **settings)
        with explained_failures(str(path)):
            return rows_of(*found.links(time=time, ages=ages))

    return read


def sink_log(sizes):
    """A batch in a Structured Streaming sink's log, which commits files by their URIs."""
    facts = {"isDir": False, "modificationTime": 0, "blockReplication": 1, "blockSize": 2**25}
    entries = [{"path": uri, "size": size, **facts, "action": "add"} for uri, size in sizes.items()]
    return "\n".join(["v1", *map(json.dumps, entries)])


def rows_of(table):
    """With times as epoch seconds. A fault that only the action meets is raised as the job does."""
    if "time" in table.columns:
        table = table.withColumn("time", table["time"].cast("double"))
    with explained_failures("The table"):
        return sorted(map(tuple, table.collect()), key=str)
