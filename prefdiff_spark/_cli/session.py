"""Start Spark: sized to this machine, or as spark-submit has set it up."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import psutil
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from prefdiff_spark._cli.java import MachineError, provide_java
from prefdiff_spark._cli.settings import Settings
from prefdiff_spark._errors import SettingsError

_SET_AT_LAUNCH = (
    "spark.driver.memory",
    "spark.driver.extraJavaOptions",
    "spark.driver.extraClassPath",
)


def start(settings: Settings, cleanup: ExitStack) -> SparkSession:
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger", "py4j"):
        logging.getLogger(name).disabled = not settings.verbose
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    conf = _submitted(settings) if submitted else _own(settings, cleanup)
    builder = SparkSession.builder.config(map={**conf, **settings.conf})
    if settings.master:
        builder = builder.master(settings.master)
    if any(str(value).startswith("table:") for value in dict(settings).values()):
        builder = _with_catalog(builder, settings)
    with _diverted_log(not submitted and not settings.verbose) as chatter:
        try:
            spark = builder.getOrCreate()
        except Exception as error:
            chatter.seek(0)
            said = f"{chatter.read().decode(errors='replace')}\n{error}".splitlines()
            lines = [line for line in said if line.strip() and not line.startswith("\t")]
            fault = SettingsError if settings.conf or settings.master else MachineError
            raise fault("\n".join(["Spark did not start:", *lines[-3:]])) from error
    cleanup.callback(_stop, spark)
    return spark


def _submitted(settings: Settings) -> dict[str, str]:
    """Only a name and a quiet console, and only where the user has set none."""
    if late := [key for key in _SET_AT_LAUNCH if key in settings.conf]:
        raise SettingsError(f"The driver is already running. Give {late[0]} to spark-submit.")
    SparkContext._ensure_initialized()
    given = SparkConf()
    if given.get("spark.master", "").startswith("local"):
        _share_python()
    quiet = {} if settings.verbose else {"spark.log.level": "FATAL"}
    quiet["spark.ui.showConsoleProgress"] = "false"
    return {key: value for key, value in quiet.items() if not given.contains(key)}


def _own(settings: Settings, cleanup: ExitStack) -> dict[str, str]:
    provide_java(cleanup)
    conf = {
        "spark.app.name": f"prefdiff {settings.job}",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.maxPlanStringLength": "4096",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }
    if settings.master and not settings.master.startswith("local"):
        return conf
    _share_python()
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    memory = _memory()
    cores = max(min(_cores(), memory // 2 // settings.task_memory), 1)
    heap = max(memory // 4 // 2**20, 1024)
    young = min(256 * cores, heap // 3)
    return conf | {
        "spark.master": f"local[{cores}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{heap}m",
        "spark.driver.defaultJavaOptions": f"-XX:+UseParallelGC -XX:MaxNewSize={young}m",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.sql.autoBroadcastJoinThreshold": "64m",
    }


def _with_catalog(builder: SparkSession.Builder, settings: Settings) -> SparkSession.Builder:
    """Without Hive support, Spark sees no table of a metastore."""
    key = "spark.sql.catalogImplementation"
    return (
        builder
        if key in settings.conf or SparkConf().contains(key)
        else builder.enableHiveSupport()
    )


def _share_python() -> None:
    """Workers on this machine run this very Python, whatever is on the PATH."""
    os.environ["PYSPARK_PYTHON"] = os.environ["PYSPARK_DRIVER_PYTHON"] = sys.executable


def _cores() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    with suppress(OSError, ValueError):  # a container's quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, -(-quota // period))
    return cores


def _memory() -> int:
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


@contextmanager
def _diverted_log(divert: bool) -> Iterator[IO[bytes]]:
    """A JVM that starts in this block keeps the file as its stderr."""
    with TemporaryFile() as file:
        stderr = os.dup(2)
        if divert:
            os.dup2(file.fileno(), 2)
        try:
            yield file
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


def _stop(spark: SparkSession) -> None:
    with suppress(Exception):  # the JVM may be gone, and the first error says more
        spark.stop()
