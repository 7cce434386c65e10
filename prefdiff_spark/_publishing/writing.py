"""A Parquet write that leaves no task behind when it fails or is interrupted."""

import time
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any
from uuid import uuid4

from pyspark import InheritableThread
from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F

_PATIENCE = 10.0  # seconds for cancelled tasks to end
_POLL = 0.1  # seconds


def write_parquet(table: DataFrame, uri: str) -> int:
    """Returns the number of rows that the tasks wrote."""
    context = table.sparkSession.sparkContext
    tag = f"prefdiff-{uuid4().hex}"
    outcome: Future[None] = Future()
    written = Observation()
    table = table.observe(written, F.count("*").alias("rows"))

    def write() -> None:
        try:
            context.addJobTag(tag)
            # Scores rarely repeat, so a dictionary of them would only be built and dropped.
            table.write.option("parquet.enable.dictionary#score", False).parquet(uri)
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)

    # In a thread of its own, a signal cannot cut the call to the JVM in half, and the tag
    # marks none of the caller's jobs.
    try:
        InheritableThread(write, daemon=True).start()
        while not outcome.done():
            wait([outcome], _POLL)
        outcome.result()
    except BaseException:
        with suppress(Exception):  # The JVM may be gone, and its tasks with it.
            _stop_tasks(context, tag, outcome)
        raise
    return written.get["rows"]


def _stop_tasks(context: Any, tag: str, outcome: Future[None]) -> None:
    """A task that is still running would make its folder again after the clean-up."""
    tracker = context._jsc.sc().statusTracker()
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        context.cancelJobsWithTag(tag)
        time.sleep(_POLL)
        if outcome.done() and not any(one.numRunningTasks() for one in tracker.getExecutorInfos()):
            return
