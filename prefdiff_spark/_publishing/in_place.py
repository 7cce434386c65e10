"""An object store cannot rename a folder, but it writes one file in one step.

So the new files join the old ones, and writing the manifest commits them. Beforehand, a record
beside the folder names the files of both results. Wherever a run stops, the cure is the same:
remove the recorded files that the manifest does not list.
"""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import PurePosixPath as Place
from typing import Any
from uuid import uuid4

from prefdiff_spark._publishing import manifest as manifests
from prefdiff_spark._publishing.destination import Destination
from prefdiff_spark._publishing.faults import PublishError
from prefdiff_spark._publishing.manifest import Manifest

_RECORD_VERSION = 1
_REQUESTS = 4  # at once. A move is a copy; with many more, SeaweedFS queues on a folder's lock.


class InPlace(Destination):
    _in_doubt = False

    def replace_with(self, new: Place, manifest: Manifest, confirm: Callable[[], None]) -> None:
        confirm()
        store = self.store
        folder = self.folder
        run = uuid4().hex[:12]
        old = manifests.files(manifests.read(store, folder))
        sizes = manifest["files"]
        present = dict(manifests.contents(store, folder))
        # Spark names its parts afresh. A fixed name, such as the report's, is the old result's
        # until the commit, so the file waits under another. An empty marker serves both results.
        arriving = [name for name, size in sizes.items() if size or present.get(name) != 0]
        waiting = {name: _with_mark(name, run) for name in arriving if name in present}
        record = {
            "format_version": _RECORD_VERSION,
            "files": sorted({*old, *sizes, *waiting.values()}),
            "final_names": {interim: name for name, interim in waiting.items()},
        }
        store.write(self.sibling(f"commit-{run}"), json.dumps(record).encode())

        def move(name: str) -> None:
            store.rename(new / name, folder / waiting.get(name, name))

        _each(store.make_folder, {(folder / name).parent for name in arriving})
        _each(move, [name for name in arriving if sizes[name]])
        _each(move, [name for name in arriving if not sizes[name]])  # _SUCCESS follows its parts
        confirm()
        self._commit(_renamed(manifest, waiting))

    def _commit(self, manifest: Manifest) -> None:
        try:
            manifests.write(self.store, self.folder, manifest)
        except OSError as error:
            self._in_doubt = True  # The request may yet arrive, so both results must stay.
            raise PublishError(
                f"The store did not confirm the new {manifests.NAME} in {self}: {error}.\n"
                "The folder may hold files of both results, and its manifest names a whole one. "
                "Run the job again, which also clears the rest."
            ) from error

    def tidy(self, is_ours: Callable[[], bool]) -> None:
        # Only at a run's end: at its start, the run that it displaced may be about to commit.
        if self._in_doubt or not (records := self._records()) or not is_ours():
            return
        manifest = self._manifest_in(self.folder)
        if manifest is None and self.store.exists(self.folder / manifests.NAME):
            raise OSError(f"its {manifests.NAME} is damaged")
        for record in records.values():
            manifest = manifest and self._give_final_names(manifest, record["final_names"])
        self._remove(_named_in(records) - {*manifests.files(manifest)})
        _each(self.store.remove, records)

    def _give_final_names(self, manifest: Manifest, final_names: dict[str, str]) -> Manifest:
        due = {old: new for old, new in final_names.items() if old in manifest["files"]}
        for interim, name in due.items():
            self.store.write(self.folder / name, self.store.read(self.folder / interim))
        if due:
            self._commit(manifest := _renamed(manifest, due))
        return manifest

    def _remove(self, names: set[str]) -> None:
        # Going by the listing, no name in a manifest can reach outside the folder.
        contents = manifests.contents(self.store, self.folder)
        doomed = [path for path, size in contents if size is not None and _is_among(path, names)]
        _each(lambda path: self.store.remove(self.folder / path), doomed)
        tables = {Place(name).parts[0] for name in names if "/" in name}
        for table in tables & {*self.store.listing(self.folder)}:
            if not self.store.listing(self.folder / table):
                with suppress(OSError):
                    self.store.remove_empty(self.folder / table)

    def unsettled(self) -> set[str]:
        return _named_in(self._records())

    def _records(self) -> dict[Place, Manifest]:
        records = {}
        for _, place in self.siblings(r"commit-[0-9a-f]{12}"):
            with suppress(FileNotFoundError):  # Its run has just ended.
                records[place] = record = json.loads(self.store.read(place))
                self._check_known(record, _RECORD_VERSION)
        return records

    def _is_set_aside(self) -> bool:
        """Version 1.0 swapped folders here too, and could stop with its result split over both."""
        names = {*manifests.files(self._manifest_in(self.aside))}
        if not names or manifests.strangers(self.store, self.folder, names):
            return False
        return names <= {*dict(self.store.walk(self.aside)), *dict(self.store.walk(self.folder))}

    def _put_back(self) -> None:
        def move(name: str) -> None:
            self.store.remove(self.folder / name)  # A rename is a copy, and may have made one.
            self.store.make_folder((self.folder / name).parent)
            self.store.rename(self.aside / name, self.folder / name)

        names = manifests.files(self._manifest_in(self.aside))
        _each(move, [path for path, _ in self.store.walk(self.aside) if path in names])
        move(manifests.NAME)
        self.store.remove(self.aside)


def _named_in(records: dict[Place, Manifest]) -> set[str]:
    return {name for record in records.values() for name in record["files"]}


def _is_among(path: str, names: set[str]) -> bool:
    return manifests.without_checksum(path) in names


def _with_mark(name: str, mark: str) -> str:
    path = Place(name)
    return str(path.with_name(f"{path.stem}-{mark}{path.suffix}"))


def _renamed(manifest: Manifest, names: dict[str, str]) -> Manifest:
    return manifest | {"files": {names.get(k, k): size for k, size in manifest["files"].items()}}


def _each(request: Callable[[Any], None], arguments: Iterable[Any]) -> None:
    with ThreadPoolExecutor(_REQUESTS) as pool:
        list(pool.map(request, arguments))
