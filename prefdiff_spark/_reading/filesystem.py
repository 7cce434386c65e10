"""Listing and globbing on any file system that Hadoop has a client for."""

import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar, cast

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

GLOB_MARK = r"[\\*?\[\]{}]"
Listing = dict[str, int | None]  # qualified path -> bytes, or None for a folder
Result = TypeVar("Result")


def at_once(work: Callable[[Any], Result], inputs: Iterable[Any]) -> Iterator[Result]:
    """On an object store every listing and read is a request, and most of its time is a wait."""
    with ThreadPoolExecutor(16) as pool:
        yield from pool.map(work, inputs)


class FileSystem:
    """The one that holds `path`. Paths are strings as Hadoop prints them, not percent-encoded."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        # Each dot is a call to the JVM, so the classes are looked up once.
        jvm = cast(Any, spark._jvm)
        self._fs = jvm.org.apache.hadoop.fs
        self.path = self._fs.Path
        self._status_class = self._fs.FileStatus
        self._new_array = cast(Any, spark.sparkContext._gateway).new_array
        self._copy_array = jvm.System.arraycopy
        self._to_paths = self._fs.FileUtil.stat2Paths
        self._to_sequence = jvm.scala.Predef.genericWrapArray
        self.settings = spark._jsparkSession.sessionState().newHadoopConf()
        self._client = self.path(path).getFileSystem(self.settings)

    def qualified(self, path: str) -> str:
        return self._client.makeQualified(self.path(path)).toString()

    def open(self, path: str) -> Any:
        client = self._client.getRawFileSystem() if defeats_checksums(path) else self._client
        return client.open(self.path(path))

    def look_up(self, path: str) -> Listing:
        """The path alone, or nothing if it is absent."""
        if not self._client.exists(self.path(path)):
            return {}
        status = self._client.getFileStatus(self.path(path))
        return {status.getPath().toString(): _size(status)}

    def has(self, path: str) -> bool:
        """For a path above the input, where the user's rights may have ended."""
        try:
            return self._client.exists(self.path(path))
        except Py4JJavaError:  # each store's client has its own error for that
            return False

    def children(self, folder: str, pattern: str | None = None) -> Listing:
        filters = [] if pattern is None else [self._fs.GlobFilter(pattern)]
        statuses = self._client.listStatus(self.path(folder), *filters)
        count = len(statuses)
        if not count:
            return {}
        # Fetching all the paths in one string takes 40% off a listing. S3A gives an array of a
        # subclass, which Py4J cannot pass on, so it is copied into one of FileStatus.
        copy = self._new_array(self._status_class, count)
        self._copy_array(statuses, 0, copy, 0, count)
        paths = self._to_sequence(self._to_paths(copy)).mkString("\0").split("\0")
        return dict(zip(paths, map(_size, statuses), strict=True))

    def glob(self, pattern: str) -> Listing:
        """Hadoop's own globber fails on any colon in a path, as in 2026-03-01T00:00:00."""
        matches: Listing = {}
        for branch in self._fs.GlobExpander.expand(self.qualified(pattern)):  # of {a/b,c}
            matches |= self._glob_by_level(branch)
        return dict(sorted(matches.items()))

    def _glob_by_level(self, pattern: str) -> Listing:
        root, names = split_root(pattern)
        level: Listing = {root: None}
        while names:
            folders = [path.rstrip("/") for path, size in level.items() if size is None]
            # Plain names are passed in one step, so nothing above the first pattern is touched.
            plain = []
            while names and not self._fs.GlobFilter(names[0]).hasPattern():
                plain.append(re.sub(r"\\(.)", r"\1", names.pop(0)))
            paths = [f"{folder}/{'/'.join(plain)}" for folder in folders]
            if names:
                listings = at_once(partial(self._matching, pattern=names.pop(0)), paths)
            else:
                listings = at_once(self.look_up, paths)
            level = {path: size for listing in listings for path, size in listing.items()}
        return level

    def _matching(self, folder: str, pattern: str) -> Listing:
        try:
            return self.children(folder, pattern)
        except Py4JJavaError as error:
            if "FileNotFoundException" in error.java_exception.getClass().getName():
                return {}
            raise


def split_root(path: str) -> tuple[str, list[str]]:
    """`s3a://shop/a/b` has the root `s3a://shop/`, and then the names `a` and `b`."""
    root = re.sub(r"(?s)\A([^:/]+:(//[^/]*)?).*", r"\1", path)
    return f"{root}/", [name for name in path[len(root) :].split("/") if name]


def ancestors(path: str) -> list[str]:
    """The folders above a path, nearest first, each with a closing slash."""
    root, names = split_root(path)
    depths = reversed(range(len(names)))
    return [root + "".join(f"{name}/" for name in names[:depth]) for depth in depths]


def defeats_checksums(path: str) -> bool:
    """On a local disk Hadoop looks for `.NAME.crc`, and cannot spell that if NAME has a colon."""
    return path.startswith("file:") and ":" in path.rpartition("/")[2]


def _size(status: Any) -> int | None:
    return status.getLen() if status.isFile() else None
