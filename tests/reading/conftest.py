from contextlib import ExitStack

import pytest

from prefdiff_spark._reading import ReadOptions, read_links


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
def table(spark, cleanup):
    def table(path, *, rating=False, time=False, **options):
        options = ReadOptions(**options)
        return read_links(spark, [str(path)], options, rating=rating, time=time, cleanup=cleanup)[0]

    return table


@pytest.fixture
def read(table):
    """The sorted rows of a path, with times as epoch seconds."""

    def read(path, **options):
        rows = table(path, **options).rows
        if "time" in rows.columns:
            rows = rows.withColumn("time", rows["time"].cast("double"))
        return sorted(map(tuple, rows.collect()), key=str)

    return read
