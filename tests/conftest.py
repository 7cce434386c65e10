import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings
from pyspark.sql import SparkSession

from prefdiff_spark._cli.java import provide_java
from prefdiff_spark._engines.tiled import tiling

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m -XX:+UseSerialGC"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The tests' graphs are tiny, and must still meet the compiled kernels, as real ones do.
tiling.MOST_INTERPRETED_SECONDS = 0


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    """One session for the whole suite.

    PREFDIFF_TEST_REMOTE runs it under Spark Connect, and PREFDIFF_TEST_HIVE with a Hive metastore.
    """
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYTHONPATH"] = f"{ROOT}{os.pathsep}{ROOT / 'prefdiff_spark/_cli/worker'}"
    builder = SparkSession.builder.config("spark.sql.shuffle.partitions", 2)
    if ansi := os.environ.get("PREFDIFF_TEST_ANSI"):
        builder = builder.config("spark.sql.ansi.enabled", ansi)
    if remote := os.environ.get("PREFDIFF_TEST_REMOTE"):
        builder = builder.remote(remote)
    else:
        cleanup = ExitStack()
        request.addfinalizer(cleanup.close)
        provide_java(cleanup)
        builder = (
            builder.master("local[2]")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.driver.memory", "3g")
            .config("spark.driver.extraJavaOptions", "-XX:+UseParallelGC -XX:MetaspaceSize=512m")
            # Each broadcast join holds a page. Spark's own size would fill the heap with them.
            .config("spark.buffer.pageSize", "4m")
            .config("spark.sql.ui.retainedExecutions", 50)
            .config("spark.sql.codegen.cache.maxEntries", 5000)  # the engines' tests: 9% faster
            .config("spark.ui.enabled", "false")
            .config("spark.sql.ui.explainMode", "simple")
            .config("spark.python.daemon.module", "prefdiff_daemon")
            .config("spark.python.sql.dataFrameDebugging.enabled", "false")
            .config("spark.ui.showConsoleProgress", "false")
            .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        )
        if os.environ.get("PREFDIFF_TEST_HIVE"):
            home = tmp_path_factory.mktemp("hive")
            metastore = f"jdbc:derby:;databaseName={home}/metastore;create=true"
            builder = builder.config("spark.hadoop.javax.jdo.option.ConnectionURL", metastore)
            builder = builder.enableHiveSupport()
    session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and expected results, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets are not in ../shared")
    return SHARED


@pytest.fixture(scope="module", params=["join", "tiled"])
def engine(request):
    return request.param
