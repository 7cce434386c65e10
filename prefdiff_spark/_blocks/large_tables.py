"""A table that is too large to broadcast: one task of each executor fetches it for all of them.

Spark cannot send a table to an executor, only to a task. So each task first looks in its executor's
local folder. The first finds nothing, gets the rows from the shuffle, and keeps them there.
The others wait for that, and get no rows. A new executor needs nothing special.
"""

import pickle
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple
from uuid import uuid4

import pyarrow as pa
from pyspark.sql import DataFrame

from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._blocks.spool import Spool, local_folder
from prefdiff_spark._runtime.frames import from_java_rdd, to_java_rdd

MOST_KEPT = 6  # tables on an executor. A stage reads up to two.
# A task that is killed cannot say so. After so long without progress, the others fetch for
# themselves, which costs only the network's time.
PATIENCE_SECONDS = 30.0


class Place(NamedTuple):
    """Where an executor keeps a large table. Spark removes it at the executor's end."""

    name: str  # no other table has the same
    n_pieces: int

    @property
    def folder(self) -> Path:
        return Path(local_folder(), "prefdiff-tables", self.name)

    @property
    def whole(self) -> Path:
        """A folder that appears at once, with the files `parts` and `index`."""
        return self.folder / "whole"

    @property
    def claim(self) -> Path:
        """A file that the fetching task touches as it goes."""
        return self.folder / "claim"


class LargeTable:
    """Needs a session with its own driver."""

    def __init__(self, cached_pieces: DataFrame) -> None:
        self.place = place = Place(uuid4().hex, cached_pieces.count())
        spark = cached_pieces.sparkSession

        def ask(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (one_row for one_row in batches if must_fetch(place))

        asked = spark.range(0, 1, 1, 1).mapInArrow(ask, "id long")
        # An RDD's product reads its right side only for a row on the left. No join promises that.
        # Nor may a task just stop reading: Spark 4 would read on, and never free its last batch.
        rows = to_java_rdd(asked).cartesian(to_java_rdd(cached_pieces.repartition(1))).values()
        # One partition, which is empty for each task that need not fetch.
        self.pieces_if_missing = from_java_rdd(rows, like=cached_pieces)


def must_fetch(place: Place) -> bool:
    """Whether this task is to get the pieces. It waits while another task is getting them."""
    place.folder.parent.mkdir(mode=0o700, exist_ok=True)
    place.folder.mkdir(exist_ok=True)
    place.folder.touch()
    with suppress(FileExistsError):
        place.claim.touch(exist_ok=False)
        _remove_the_oldest(place.folder.parent)
        return True
    while not place.whole.exists():
        if time.time() - place.claim.stat().st_mtime > PATIENCE_SECONDS:
            return True
        time.sleep(0.05)
    return False


class Delivery:
    """What one task receives of a large table: all its pieces, or none."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self._n_received = 0

    def receive(self, pieces: pa.RecordBatch) -> None:
        if not self._n_received:
            self._draft = Path(mkdtemp(dir=self._place.folder))
            self._table = LocalTable(Spool(open(self._draft / "parts", "w+b")))  # noqa: SIM115
        self._table.receive(pieces)
        self._place.claim.touch()
        self._n_received += len(pieces)
        # A failed fetch can look like the end of the rows, so only the count shows a whole table.
        if self._n_received == self._place.n_pieces:
            (self._draft / "index").write_bytes(pickle.dumps(self._table.index()))
            try:
                self._draft.rename(self._place.whole)
            except OSError:  # another task was quicker
                shutil.rmtree(self._draft)

    def table(self) -> LocalTable:
        whole = self._place.whole
        if not whole.exists():
            raise OSError("A large table did not reach this task whole")
        index = pickle.loads((whole / "index").read_bytes())
        return LocalTable(Spool(open(whole / "parts", "rb")), index)


def _remove_the_oldest(store: Path) -> None:
    """A task that still reads one of them has its file open, and loses nothing."""
    with suppress(FileNotFoundError):  # another task is at it
        latest_first = sorted(store.iterdir(), key=lambda folder: -folder.stat().st_mtime_ns)
        for folder in latest_first[MOST_KEPT:]:
            shutil.rmtree(folder)
