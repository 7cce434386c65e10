"""A local disk, used without the JVM so that cleaning up works after the JVM has died."""

import ctypes
import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pathlib import PurePosixPath as Place

import pyarrow.parquet as pq

from prefdiff_spark._publishing.store import Listing, Store

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2  # Linux's flag for renameat2
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK}


class LocalStore(Store):
    def uri(self, place: Place) -> str:
        return f"file:{place}"

    def show(self, place: Place) -> str:
        return str(place)

    def locate(self, uri: str) -> Place | None:
        if not uri.startswith("file:"):
            return None
        return Place(os.path.realpath("/" + uri.removeprefix("file:").lstrip("/")))

    def exists(self, place: Place) -> bool:
        return os.path.lexists(place)

    def is_folder(self, place: Place) -> bool:
        return os.path.isdir(place)

    def listing(self, folder: Place) -> Listing:
        sizes: Listing = {}
        with suppress(FileNotFoundError), os.scandir(folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    is_folder = entry.is_dir(follow_symlinks=False)
                    size = entry.stat(follow_symlinks=False).st_size
                    sizes[entry.name] = None if is_folder else size
        return sizes

    def read(self, file: Place) -> bytes:
        return Path(file).read_bytes()

    def write(self, file: Place, content: bytes) -> None:
        Path(file).write_bytes(content)

    def make_folder(self, folder: Place) -> None:
        os.makedirs(folder, exist_ok=True)

    def rename(self, source: Place, target: Place) -> None:
        os.rename(source, target)

    def remove(self, place: Place) -> None:
        with suppress(FileNotFoundError):
            if os.path.isdir(place) and not os.path.islink(place):
                shutil.rmtree(place)
            else:
                os.unlink(place)

    def remove_empty(self, folder: Place) -> None:
        os.rmdir(folder)

    def rows_in(self, table: Place) -> int:
        return sum(pq.read_metadata(part).num_rows for part in Path(table).glob("part-*"))

    def obstacle(self, folder: Place) -> str | None:
        if os.path.ismount(folder):
            return "is a mount point, which cannot be swapped"
        if os.path.isdir(folder) and os.path.samefile(folder, os.curdir):
            return "is the working directory, which a swap would pull from under the shell"
        parent = next(place for place in folder.parents if self.exists(place))
        if os.path.isdir(parent) and not os.access(parent, os.W_OK | os.X_OK):
            return f"is first written in {parent}, where this user may not write"
        return None

    @contextmanager
    def lock(self, file: Place) -> Iterator[None]:
        while True:
            # Python opens files close-on-exec, so a JVM never inherits the lock.
            with open(file, "ab") as handle:
                _lock_if_supported(handle.fileno())
                # The last holder removes the file, and a lock on a removed file excludes nobody.
                if not _is_named(handle.fileno(), file):
                    continue
                try:
                    yield
                finally:
                    with suppress(OSError):
                        os.unlink(file)
                return

    def settle(self, new: Place, old: Place) -> None:
        # A service may owe its access to the old folder's group and mode.
        with suppress(OSError):
            os.chown(new, -1, os.stat(old).st_gid)
        with suppress(OSError):
            shutil.copymode(old, new)
        # Without this, a power cut could keep the swap and lose the data.
        for name in [*dict(self.walk(new)), "."]:
            _flush(new / name)

    def exchange(self, first: Place, second: Place) -> bool:
        renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
        if renameat2 is None:
            return False
        if renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0:
            return True
        code = ctypes.get_errno()
        if code in _UNSUPPORTED:
            return False
        raise OSError(code, os.strerror(code), str(second))


@contextmanager
def _unless_unsupported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _lock_if_supported(descriptor: int) -> None:
    import fcntl  # Windows has none, and goes through Hadoop.

    with _unless_unsupported():
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_named(descriptor: int, file: Place) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(file))
    except FileNotFoundError:
        return False


def _flush(place: Place) -> None:
    descriptor = os.open(place, os.O_RDONLY)
    try:
        with _unless_unsupported():
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
