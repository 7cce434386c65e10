"""Find out in the first seconds whether a cluster's executors can run the tiled engine."""

import shutil
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

from pyspark.sql import SparkSession

import prefdiff_spark
from prefdiff_spark._cli.java import MachineError
from prefdiff_spark._cli.machine import ROOT

PACKAGE = prefdiff_spark.__name__
NEEDED = ("numpy", "pandas", "pyarrow", "numba", PACKAGE)
ADVICE = (
    "Ship the environment with --archives or a PEX and point PYSPARK_PYTHON at it "
    "(docs/cluster.md), or use --engine join, which runs no Python on the executors."
)


def prepare_executors(spark: SparkSession, cleanup: ExitStack) -> None:
    """Refuse executors that lack our dependencies. If they lack only this package, send it."""
    context, needed = spark.sparkContext, NEEDED
    if str(context.master).partition("[")[0] == "local" and context.pythonExec == sys.executable:
        Thread(target=_start_worker, args=[spark], daemon=True).start()
        return

    # A nested function travels by value, so it runs where this package is missing.
    def missing(_: int) -> list[str]:
        from importlib.util import find_spec

        return [name for name in needed if find_spec(name) is None]

    tasks = context.defaultParallelism
    try:
        lacking = set(context.parallelize(range(tasks), tasks).flatMap(missing).collect())
    except Exception as error:
        lines = [line for line in str(error).splitlines() if "Error" in line or "Exception" in line]
        cause = (lines or [str(error)])[-1].strip()[:300]
        raise MachineError(f"The executors cannot run Python: {cause}\n{ADVICE}") from error
    if libraries := sorted(lacking - {PACKAGE}):
        raise MachineError(f"The executors' Python lacks {', '.join(libraries)}. {ADVICE}")
    if lacking:
        base = Path(cleanup.enter_context(TemporaryDirectory()), PACKAGE)
        context.addPyFile(shutil.make_archive(str(base), "zip", ROOT, PACKAGE))


def _start_worker(spark: SparkSession) -> None:
    """Python's imports take seconds, and a core is idle while Spark plans its first query."""
    with suppress(Exception):  # the job's own tasks will report it
        one = spark.range(0, 1, 1, 1)
        one.mapInArrow(lambda batches: batches, one.schema).collect()
