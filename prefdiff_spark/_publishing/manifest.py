"""The manifest lists a result's files. That tells ours from the user's, and whole from partial."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import PurePosixPath as Place
from typing import Any

from prefdiff_spark._publishing.store import Store

FORMAT_VERSION = 1
NAME = "_manifest.json"

Manifest = dict[str, Any]


def describe(store: Store, folder: Place, facts: Manifest) -> Manifest:
    """The manifest of a finished folder."""
    sizes = {
        path: size
        for path, size in contents(store, folder)
        if size is not None and path == without_checksum(path)
    }
    return {**facts, "format_version": FORMAT_VERSION, "files": sizes}


def write(store: Store, folder: Place, manifest: Manifest) -> None:
    store.write(folder / NAME, (json.dumps(manifest, indent=2, default=str) + "\n").encode())


def read(store: Store, folder: Place) -> Manifest | None:
    """The folder's manifest, if it has one that some version of this program wrote."""
    try:
        manifest = json.loads(store.read(folder / NAME))
    except (FileNotFoundError, IsADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
        return None
    return manifest if is_newer(manifest) or isinstance(manifest.get("files"), dict) else None


def files(manifest: Manifest | None) -> dict[str, int]:
    return manifest["files"] if manifest else {}


def is_newer(manifest: Manifest) -> bool:
    return manifest["format_version"] > FORMAT_VERSION


def is_whole(store: Store, folder: Place) -> bool:
    manifest = read(store, folder)
    if manifest is None or is_newer(manifest):
        return False
    return manifest["files"].items() <= dict(store.walk(folder)).items()


def strangers(store: Store, folder: Place, ours: set[str]) -> list[str]:
    """The first few things in a folder that are neither our files nor their folders."""
    folders = {str(parent) for file in ours for parent in Place(file).parents}
    foreign = (
        path
        for path, size in contents(store, folder)
        if (
            store.has_folders and path not in folders
            if size is None
            else without_checksum(path) not in ours
        )
    )
    return list(islice(foreign, 3))


def contents(store: Store, folder: Place) -> Iterator[tuple[str, int | None]]:
    """A task that lost a speculative race may leave `_temporary` in a table, even much later."""
    return (one for one in store.walk(folder) if Place(one[0]).parts[1:2] != ("_temporary",))


def without_checksum(path: str) -> str:
    """Hadoop keeps `.NAME.crc` beside each local file, and only sometimes lists it."""
    return re.sub(r"(^|/)\.([^/]+)\.crc$", r"\1\2", path)
