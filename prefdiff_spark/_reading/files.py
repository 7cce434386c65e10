"""The files behind a path, through Hadoop's file systems, and small samples of their bytes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, cast
from urllib.parse import unquote, urlsplit

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, IllegalArgumentException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from prefdiff_spark._reading.failures import shown, unreadable
from prefdiff_spark._runtime.errors import DataError

TABLE_PREFIX = "table:"


@dataclass(frozen=True)
class File:
    path: str  # qualified, and not percent-encoded
    size: int
    root: str  # the file or folder that the user's path matched

    def __str__(self) -> str:
        return shown(self.path)

    @property
    def key(self) -> str:
        """Equals `key_of_uri` of the name by which Spark's tasks know the file."""
        return re.sub(r"^[^:/]+:(//[^/]*)?", "", self.path)

    @property
    def folders(self) -> list[str]:
        """The folders between the root and the file."""
        return self.path.removeprefix(self.root).strip("/").split("/")[:-1]


def key_of_uri(uri: str) -> str:
    return unquote(urlsplit(uri).path)


class Source:
    """A file, folder, glob or URI."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark = spark
        self.name = shown(path)
        jvm = cast(Any, spark._jvm)
        self._path = jvm.org.apache.hadoop.fs.Path
        self._bounded = jvm.org.apache.commons.io.input.BoundedInputStream
        self._to_bytes = jvm.org.apache.commons.io.IOUtils.toByteArray
        settings = spark._jsparkSession.sessionState().newHadoopConf()
        self._codecs = jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(settings)
        with self._listing():
            location = self._path(path)
            self._system = location.getFileSystem(settings)
            # A name that exists is itself, even if it has brackets or a star in it.
            if self._system.exists(location):
                self._matches = [self._system.getFileStatus(location)]
            else:
                matches = self._system.globStatus(location) or []
                self._matches = [match for match in matches if not _hidden(match)]
        if not self._matches:
            raise DataError(f"{self.name} does not exist, or matches no file. Check the path.")
        self.roots: list[str] = [match.getPath().toString() for match in self._matches]
        self._listed: list[File] = []

    def list_files(self) -> list[File]:
        """Every file that holds something, at any depth, but for markers such as _SUCCESS."""
        if self._matches[0].isFile() and _hidden(self._matches[0]):
            raise DataError(
                f"Spark skips files whose names begin with _ or a dot. Rename {self.name}."
            )
        with self._listing():
            for match, root in zip(self._matches, self.roots, strict=True):
                self._listed += self._walk(match, root)
        return sorted((file for file in self._listed if file.size), key=str)

    def head(self, file: File, size: int) -> bytes:
        """The first bytes, decompressed as Spark will."""
        with self._open(file) as stream:
            codec = self._codecs.getCodec(self._path(file.path))
            with closing(codec.createInputStream(stream) if codec else stream) as plain:
                return bytes(self._to_bytes(self._bounded(plain, size)))

    def tail(self, file: File, size: int) -> bytes:
        with self._open(file) as stream:
            stream.seek(max(file.size - size, 0))
            return bytes(self._to_bytes(stream))

    def load(self, reader: DataFrameReader, files: Sequence[File]) -> DataFrame:
        paths = [file.path for file in files]
        everything = len(files) == sum(file.size > 0 for file in self._listed)
        if everything and not any(file.folders or "=" in file.root for file in files):
            paths = self.roots  # Spark spends a job on listing any long series of paths
        literal = [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path) for path in paths]
        return reader.options(ignoreCorruptFiles=False, ignoreMissingFiles=False).load(literal)

    def _walk(self, status: Any, root: str) -> Iterator[File]:
        if status.isFile():
            yield File(status.getPath().toString(), status.getLen(), root)
            return
        for child in self._system.listStatus(status.getPath()):
            if child.getPath().getName() in ("_delta_log", ".hoodie"):
                raise DataError(
                    f"{self.name} is a versioned table, whose files include deleted rows. "
                    f"Register it in the catalog and pass {TABLE_PREFIX}NAME."
                )
            if not _hidden(child):
                yield from self._walk(child, root)

    @contextmanager
    def _open(self, file: File) -> Iterator[Any]:
        try:
            with closing(self._system.open(self._path(file.path))) as stream:
                yield stream
        except Py4JJavaError as error:
            raise unreadable(str(file), _cause(error)) from error

    @contextmanager
    def _listing(self) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, IllegalArgumentException) as error:
            raise DataError(
                f"{self.name!r} cannot be listed: {_cause(error)}. Check the path and its rights."
            ) from error


def open_table(spark: SparkSession, path: str) -> DataFrame:
    try:
        return spark.table(path.removeprefix(TABLE_PREFIX))
    except AnalysisException as error:
        raise DataError(f"{path} cannot be opened: {_cause(error)} Check the name.") from error


def input_locations(spark: SparkSession, path: str) -> list[str]:
    """The qualified files and folders that an input stands for, as Hadoop writes paths."""
    if not path.startswith(TABLE_PREFIX):
        return Source(spark, path).roots
    folders = {uri.rpartition("/")[0] for uri in open_table(spark, path).inputFiles()}
    return sorted(unquote(folder).replace(":///", ":/", 1) for folder in folders)


def _hidden(status: Any) -> bool:
    name = status.getPath().getName()
    return name.startswith(".") or name.endswith("._COPYING_") or bool(re.match("_[^=]*$", name))


def _cause(error: Exception) -> str:
    text = error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else str(error)
    return shown(str(text).strip().partition("\n")[0])
