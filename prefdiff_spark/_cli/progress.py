"""The log on stderr: messages without secrets, and each stage with its tasks' progress."""

import logging
import sys
import time
from collections import defaultdict
from contextlib import suppress
from threading import Event, Thread

from pyspark.sql import SparkSession
from tqdm import tqdm

from prefdiff_spark._cli.secrets import Redactor

QUIET_SECONDS = 30  # between lines of progress, where stderr is a file


class Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.redactor = Redactor({}, [])
        self.timings: dict[str, float] = defaultdict(float)  # of the outermost stages
        self._stages: list[str] = []
        self._closed_event = Event()
        self._bar = tqdm(
            disable=None, delay=1, leave=False, bar_format="{desc} {bar:20} {n}/{total_fmt} tasks"
        )

    def emit(self, record: logging.LogRecord) -> None:
        if (name := getattr(record, "stage", None)) is None:
            warning = "Warning: " * (record.levelno >= logging.WARNING)
            self.say(f"{time.strftime('%H:%M:%S')} {warning}{record.getMessage()}")
        elif (seconds := getattr(record, "seconds", None)) is None:
            self._stages.append(name)
        else:
            self._stages.pop()
            if not self._stages:
                self.timings[name] += seconds
                self.say(f"{time.strftime('%H:%M:%S')} {record.getMessage()}")

    def say(self, text: str) -> None:
        tqdm.write(self.redactor.text(text), file=sys.stderr)

    def watch(self, spark: SparkSession) -> None:
        Thread(target=self._watch, args=[spark], daemon=True).start()

    def close(self) -> None:
        self._closed_event.set()
        self._bar.close()
        super().close()

    def _watch(self, spark: SparkSession) -> None:
        tracker = spark.sparkContext.statusTracker()
        with suppress(Exception):  # Spark may stop between two looks
            while not self._closed_event.wait(QUIET_SECONDS if self._bar.disable else 0.5):
                running = [*filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))]
                done, total = (
                    sum(s.numCompletedTasks for s in running),
                    sum(s.numTasks for s in running),
                )
                name = ": ".join(self._stages)
                if not self._bar.disable:
                    self._bar.n, self._bar.total = done, max(total, 1)
                    self._bar.set_description_str(name)
                elif name and total:
                    self.say(f"{time.strftime('%H:%M:%S')} {name}: {done} of {total} tasks done")
