"""Parquet, ORC and catalog tables."""

from datetime import date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from prefdiff_spark._reading import explain_failure, input_locations
from prefdiff_spark._runtime.errors import DataError, SettingsError


@pytest.fixture
def parquet(write):
    def parquet(name="links.parquet", **columns):
        path = write(b"", name)
        pq.write_table(pa.table(columns), path)
        return path

    return parquet


def test_parquet_keeps_its_types_and_takes_no_job(spark, table, parquet):
    columns = {"the.user": pa.array([1], pa.int32()), "an `item`": ["007"]}
    path = parquet("März [1]/a b.parquet", **columns)
    jobs = spark.sparkContext.statusTracker().getJobIdsForGroup
    before = max(jobs(), default=None)
    rows = table(path, user_col="the.user", item_col="an `item`").rows
    assert max(jobs(), default=None) == before
    assert (rows.dtypes, rows.collect()) == ([("user", "int"), ("item", "string")], [(1, "007")])


def test_files_whose_id_types_differ(read, parquet, tmp_path):
    parquet("1.parquet", user=pa.array([1], pa.int32()), item=[10])
    parquet("2.parquet", item=["010"], user=[2**40])
    parquet("3.parquet", user=[3.0, float("nan")], item=[10.0, 10.0])
    assert read(tmp_path) == [(1, "10"), (2**40, "010"), (3, "10"), (None, "10")]


def test_times_with_no_zone_are_utc(spark, read, parquet, tmp_path, cleanup):
    zone = "spark.sql.session.timeZone"
    cleanup.callback(spark.conf.set, zone, spark.conf.get(zone))
    spark.conf.set(zone, "Asia/Tokyo")
    times = [date(2024, 1, 31), datetime(2024, 1, 31), 1706659200000, 20240131]
    times.append(pa.scalar(datetime(2024, 1, 31), pa.timestamp("ns")))
    for at, time in enumerate(times):
        parquet(f"{at}.parquet", user=[1], item=[1], time=[time])
    assert read(tmp_path, time=True) == [(1, 1, 1706659200.0)] * len(times)


def test_partition_folders_are_columns(read, parquet, tmp_path):
    parquet("item=7/a.parquet", user=[1])
    parquet("item=007/a.parquet", user=[2])
    assert read(tmp_path) == [(1, "7"), (2, "007")]


def test_orc_and_catalog_tables(spark, read, tmp_path, cleanup):
    path = str(tmp_path / "links")
    spark.sql("SELECT 1 AS userId, 'a' AS sku").write.orc(path)
    spark.read.orc(path).createTempView("orc_links")
    cleanup.callback(spark.catalog.dropTempView, "orc_links")
    assert read(path) == read("table:orc_links") == [(1, "a")]
    assert input_locations(spark, path) == input_locations(spark, "table:orc_links")
    assert input_locations(spark, path) == [f"file:{path}"]


def test_cut_off_parquet(table, parquet):
    path = parquet(user=[1], item=[1])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(DataError, match=r"links\.parquet cannot be read.*cut off"):
        table(path)


def test_faults_met_by_the_callers_action_are_explained(table, parquet):
    def explained(rows):
        try:
            rows.collect()
        except Exception as error:
            return str(explain_failure(error))

    path = parquet(user=[1.5], item=[1])
    rows = table(path).rows
    assert "links.parquet: the user id 1.5 is not a whole number" in explained(rows)
    path.unlink()
    assert "links.parquet vanished" in explained(rows)
    assert explain_failure(RuntimeError("out of luck")) is None


def test_an_option_that_does_not_apply(table, parquet):
    with pytest.raises(SettingsError, match="--separator does not apply to parquet"):
        table(parquet(user=[1], item=[1]), separator=";")
