"""The few file operations that publishing needs. Every failure is an OSError."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import PurePosixPath as Place

Listing = dict[str, int | None]  # name -> bytes, or None for a folder


class Store(ABC):
    """A file system. A place is an absolute path inside it."""

    has_folders = True  # An object store only imitates them, and renames one file by file.

    @abstractmethod
    def uri(self, place: Place) -> str:
        """The place as Spark takes it."""

    @abstractmethod
    def locate(self, uri: str) -> Place | None:
        """The place of a qualified URI, or None if it is on another file system."""

    @abstractmethod
    def exists(self, place: Place) -> bool: ...

    @abstractmethod
    def is_folder(self, place: Place) -> bool: ...

    @abstractmethod
    def listing(self, folder: Place) -> Listing:
        """What a folder holds; nothing if it is absent."""

    @abstractmethod
    def read(self, file: Place) -> bytes: ...

    @abstractmethod
    def write(self, file: Place, content: bytes) -> None: ...

    @abstractmethod
    def make_folder(self, folder: Place) -> None:
        """Make a folder and its parents, unless they exist."""

    @abstractmethod
    def rename(self, source: Place, target: Place) -> None:
        """Rename to a target that does not exist."""

    @abstractmethod
    def remove(self, place: Place) -> None:
        """Remove a file or a whole folder, if it exists."""

    @abstractmethod
    def remove_empty(self, folder: Place) -> None:
        """Remove a folder; fail if it holds anything."""

    def show(self, place: Place) -> str:
        """The place as messages name it."""
        return self.uri(place)

    def obstacle(self, folder: Place) -> str | None:
        """Why this file system could not swap the folder, if that is known beforehand."""
        return None

    def rows_in(self, table: Place) -> int | None:
        """The rows of a Parquet folder, where the driver may see other files than the tasks do."""
        return None

    def lock(self, file: Place) -> AbstractContextManager[None]:
        """Hold a lock that dies with the process, where there is such a thing.

        Raises BlockingIOError if another process holds it.
        """
        return nullcontext()

    def settle(self, new: Place, old: Place) -> None:
        """Make a finished folder ready to replace another."""
        return None

    def exchange(self, first: Place, second: Place) -> bool:
        """Swap two folders in one atomic step, or return False if that cannot be done here."""
        return False

    def missing_folders(self, folder: Place) -> list[Place]:
        """The folder and those above it, nearest first, for as long as they are absent.

        Rights often end at a prefix. What we may not look at is not ours to make, or to check.
        """
        missing = []
        with suppress(PermissionError):
            for place in [folder, *folder.parents]:
                if self.exists(place):
                    break
                missing.append(place)
        return missing

    def is_empty(self, folder: Place) -> bool:
        """An object store may go on showing folders whose files are gone."""
        return not any(self.has_folders or size is not None for _, size in self.walk(folder))

    def walk(self, folder: Place) -> Iterator[tuple[str, int | None]]:
        """Everything below a folder, by relative path, each folder before its content."""
        for name, size in sorted(self.listing(folder).items()):
            yield name, size
            if size is None:
                for inner, inner_size in self.walk(folder / name):
                    yield f"{name}/{inner}", inner_size
