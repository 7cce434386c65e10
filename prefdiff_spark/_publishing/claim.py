"""One run's right to a destination, and the work folder that goes with it.

Where there is a lock, the first run keeps the destination. Elsewhere nothing tells a killed run
from a live one, so the latest run takes over: it takes the others' tokens before it removes their
work. A run that still has its token has therefore lost none of what it wrote.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import PurePosixPath as Place
from uuid import uuid4

from prefdiff_spark._publishing.destination import Destination
from prefdiff_spark._publishing.faults import PublishError

_TOKEN = "claim"


class Claim:
    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._store = destination.store
        self._earlier: list[Place] = []
        turn = 1 + max((turn for turn, _ in self._runs()), default=0)
        self.work = destination.sibling(f"run-{turn}-{uuid4().hex[:12]}")
        self._order = (turn, self.work)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Take the destination; on the way out, leave no trace beside it."""
        store = self._store
        folder = self._destination.folder
        with ExitStack() as undo:
            for parent in reversed(store.missing_folders(folder.parent)):
                undo.callback(self._remove_if_empty, parent)
            store.make_folder(folder.parent)
            try:
                undo.enter_context(store.lock(self._destination.sibling("lock")))
            except BlockingIOError:
                raise self._rivalry("is being written by another run") from None
            undo.callback(self._remove_work)
            store.make_folder(self.work)
            store.write(self.work / _TOKEN, b"")
            self._take_over()
            yield

    def is_held(self) -> bool:
        return self._store.exists(self.work / _TOKEN)

    def confirm(self) -> None:
        """Raise if a later run has taken the destination."""
        if not self.is_held():
            raise self._rivalry("was taken over by another run that started later")

    def _runs(self) -> list[tuple[int, Place]]:
        """The work folders beside the destination, each with its turn."""
        matches = self._destination.siblings(r"run-(\d+)-[0-9a-f]{12}")
        return [(int(match[1]), work) for match, work in matches]

    def _take_over(self) -> None:
        runs = self._runs()
        if any(run > self._order and self._store.exists(run[1] / _TOKEN) for run in runs):
            raise self._rivalry("was claimed by another run at the same moment")
        self._earlier = [work for turn, work in runs if (turn, work) < self._order]
        for work in self._earlier:
            try:
                work = self._disarm(work)
            except OSError:
                # Without its token it is harmless: its run has ended, or has lost already.
                if self._store.exists(work / _TOKEN):
                    raise
            with suppress(OSError):
                self._store.remove(work)

    def _disarm(self, work: Place) -> Place:
        """Stop another run from publishing, in one step. Returns where its work now is."""
        if not self._store.has_folders:
            self._store.remove(work / _TOKEN)
            return work
        # With the whole folder gone, it cannot swap in one that is half removed.
        self._store.rename(work, self.work / work.name)
        return self.work / work.name

    def _remove_work(self) -> None:
        # A killed driver's tasks can outlive it, and make its folder again.
        for work in [self.work, *self._earlier]:
            with suppress(OSError):  # The next run clears what is left.
                if work == self.work or not self._store.exists(work / _TOKEN):
                    self._store.remove(work)

    def _remove_if_empty(self, folder: Place) -> None:
        with suppress(OSError):
            self._store.remove_empty(folder)

    def _rivalry(self, what: str) -> PublishError:
        return PublishError(
            f"{self._destination} {what}, so this run published nothing. "
            "Let that run finish, or give each run its own --output."
        )
