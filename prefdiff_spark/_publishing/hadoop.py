"""Any file system that Hadoop has a client for, and the choice between that and the local disk."""

import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import PurePosixPath as Place
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from prefdiff_spark._publishing.local import LocalStore
from prefdiff_spark._publishing.store import Listing, Store
from prefdiff_spark._runtime.errors import SettingsError

# Stores that show a written file all at once. Azure's clients show it empty first.
OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "cos", "cosn", "obs", "oci"}


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (Py4JError, PySparkException) as error:
        cause = str(getattr(error, "java_exception", None) or error).partition("\n")[0]
        if "FileNotFoundException" in cause:
            raise FileNotFoundError(cause) from error
        if re.search("Access(Denied|Control)Exception", cause):
            raise PermissionError(cause) from error
        raise OSError(cause) from error


def open_store(spark: SparkSession, output: str) -> tuple[Store, Place]:
    """The file system of an output and its place there. With no scheme, that is fs.defaultFS."""
    jvm: Any = getattr(spark, "_jvm", None)
    if jvm is None:
        raise SettingsError(
            "--output needs the driver's file systems, which Spark Connect does not offer. "
            "Run the job with spark-submit, or write the library's DataFrames yourself."
        )
    try:
        with _as_os_error():
            path = jvm.org.apache.hadoop.fs.Path(output)
            system = path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
            uri = system.makeQualified(path).toUri()
    except OSError as error:
        raise SettingsError(
            f"--output '{output}' cannot be opened: {error}. Give a folder, or the URI of a "
            "file system whose connector is on Spark's class path."
        ) from error
    if uri.getScheme() != "file" or os.name != "posix":
        return HadoopStore(jvm, system, uri), Place(uri.getPath())
    # A relative path means this process's directory, which the JVM may not share.
    place = os.path.realpath(uri.getPath() if path.isAbsolute() else path.toUri().getPath())
    if not place.isascii() and jvm.System.getProperty("sun.jnu.encoding").upper() != "UTF-8":
        raise SettingsError(
            f"Java cannot spell --output {place} in this locale. Set LC_ALL=C.UTF-8 for the job."
        )
    return LocalStore(), Place(place)


class HadoopStore(Store):
    def __init__(self, jvm: Any, system: Any, uri: Any) -> None:
        # Each dot is a call to the JVM, so the classes are looked up once.
        self._path_class = jvm.org.apache.hadoop.fs.Path
        self._io = jvm.org.apache.commons.io.IOUtils
        self._system = system
        self._scheme: str = uri.getScheme()
        self._authority: str = uri.getAuthority() or ""
        self.has_folders = self._scheme.lower() not in OBJECT_STORES

    def _path(self, place: Place) -> Any:
        return self._path_class(self.uri(place))

    def uri(self, place: Place) -> str:
        return f"{self._scheme}://{self._authority}{place}"

    def locate(self, uri: str) -> Place | None:
        parts = re.fullmatch(r"([\w+.-]+):(?://([^/]*))?(.*)", uri)
        if parts is None or parts[1] != self._scheme:
            return None
        # One side may leave the default port unsaid.
        hosts = {re.sub(r":\d+$", "", host).lower() for host in (parts[2] or "", self._authority)}
        return Place(parts[3] or "/") if len(hosts) == 1 else None

    @_as_os_error()
    def exists(self, place: Place) -> bool:
        return self._system.exists(self._path(place))

    @_as_os_error()
    def is_folder(self, place: Place) -> bool:
        return self._system.isDirectory(self._path(place))

    def listing(self, folder: Place) -> Listing:
        try:
            with _as_os_error():
                return {
                    status.getPath().getName(): None if status.isDirectory() else status.getLen()
                    for status in self._system.listStatus(self._path(folder))
                }
        except FileNotFoundError:
            return {}
        except PermissionError:
            # Finding nothing under `team/`, S3A asks for a file `team`, which is outside `team/*`.
            if self.has_folders or self.is_folder(folder):
                raise
            return {}

    @_as_os_error()
    def read(self, file: Place) -> bytes:
        with closing(self._system.open(self._path(file))) as stream:
            return bytes(self._io.toByteArray(stream))

    @_as_os_error()
    def write(self, file: Place, content: bytes) -> None:
        stream = self._system.create(self._path(file), True)
        stream.write(content)
        stream.close()  # Not after a failure: an object store would publish the part it has.

    def make_folder(self, folder: Place) -> None:
        try:
            with _as_os_error():
                _insist(self._system.mkdirs(self._path(folder)), f"making {folder}")
        except PermissionError:
            # S3A first looks above the folder, perhaps beyond our rights. In an object store a
            # file needs no folder, so the write that follows shows whether we may write there.
            if self.has_folders:
                raise

    @_as_os_error()
    def rename(self, source: Place, target: Place) -> None:
        # Given an existing folder, Hadoop would move the source into it.
        free = not self.exists(target)
        done = free and self._system.rename(self._path(source), self._path(target))
        _insist(done, f"renaming {source} to {target}")

    @_as_os_error()
    def remove(self, place: Place) -> None:
        done = self._system.delete(self._path(place), True) or not self.exists(place)
        _insist(done, f"removing {place}")

    @_as_os_error()
    def remove_empty(self, folder: Place) -> None:
        _insist(self._system.delete(self._path(folder), False), f"removing {folder}")


def _insist(done: bool, action: str) -> None:
    """Hadoop reports many failures only by returning false."""
    if not done:
        raise OSError(f"{action} was refused")
