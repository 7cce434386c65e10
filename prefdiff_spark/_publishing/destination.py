"""The output folder: what may be replaced, and how the swap is made and undone."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import PurePosixPath as Place
from urllib.parse import unquote

from prefdiff_spark._publishing import manifest
from prefdiff_spark._publishing.faults import PublishError
from prefdiff_spark._publishing.manifest import Manifest
from prefdiff_spark._publishing.store import Store
from prefdiff_spark._runtime.errors import SettingsError


class Destination:
    def __init__(self, store: Store, folder: Place) -> None:
        self.store = store
        self.folder = folder
        if not folder.name:
            raise self._refusal("is the root of its file system. Name a folder inside it.")
        self.aside = self.sibling("previous")

    def __str__(self) -> str:
        return self.store.show(self.folder)

    def sibling(self, role: str) -> Place:
        # The dot hides it from Spark, should someone read the parent folder.
        return self.folder.with_name(f".{self.folder.name}.{role}")

    def check_place(self, inputs: Sequence[str]) -> None:
        """Refuse a place where no result should go, whatever it holds now."""
        for uri in inputs:
            for spelling in {uri, unquote(uri)}:
                if source := self.store.locate(spelling):
                    self._check_apart(source)
        nearest = next(filter(self.store.exists, [self.folder, *self.folder.parents]), None)
        if nearest and not self.store.is_folder(nearest):
            what = "is a file" if nearest == self.folder else f"lies under the file {nearest}"
            raise self._refusal(f"{what}. Name a folder.")
        if obstacle := self.store.obstacle(self.folder):
            raise self._refusal(f"{obstacle}. Name a folder inside it, or another one.")

    def _check_apart(self, source: Place) -> None:
        shown = self.store.show(source)
        if self.folder.is_relative_to(source) or _is_under_glob(self.folder, source):
            below = self.folder.parts[len(source.parts) :]
            if not any(name.startswith((".", "_")) for name in below):
                raise self._refusal(
                    f"is part of the input {shown}, so the next run would read the result as "
                    "data. Name a folder outside the input."
                )
        if source.is_relative_to(self.folder):
            raise self._refusal(f"holds the input {shown}. Name another folder.")

    def check_content(self, overwrite: bool) -> Manifest | None:
        """Refuse what may not be replaced; return the manifest of what may."""
        folder = self.aside if self._is_set_aside() else self.folder
        found = manifest.read(self.store, folder)
        if found and manifest.is_newer(found):
            raise self._refusal(
                f"holds a result in format {found['format_version']}, and this version knows "
                f"format {manifest.FORMAT_VERSION}. Upgrade prefdiff-spark, or name another folder."
            )
        if strangers := manifest.strangers(self.store, folder, found):
            if manifest.read(self.store, folder) != found:  # Another run swapped meanwhile.
                return self.check_content(overwrite)
            self._check_not_torn()
            raise self._refusal(
                f"holds files that prefdiff did not write, such as {', '.join(strangers)}. Even "
                "--overwrite never deletes those: move them away, or name another folder."
            )
        self._check_not_torn()
        if found and not overwrite:
            raise self._refusal("already holds a result. Add --overwrite to replace it.")
        return found

    def _check_not_torn(self) -> None:
        """An object store renames file by file, so a kill can leave a part under each name."""
        if not self.store.listing(self.aside) or self._is_set_aside():
            return
        if not manifest.is_whole(self.store, self.folder):
            raise PublishError(
                f"A run stopped while it replaced {self}, which is not whole. The earlier result, "
                f"or the rest of it, is in {self.store.show(self.aside)}. Keep what you need, "
                "remove both folders, and run again."
            )

    def _is_set_aside(self) -> bool:
        return self.store.exists(self.aside) and not self.store.listing(self.folder)

    def replace_with(self, new: Place) -> None:
        """Swap in a folder. After success or failure, `recover` finishes the work."""
        if self.store.exists(self.folder):
            if self.store.exchange(new, self.folder):
                return
            self.store.rename(self.folder, self.aside)
        self.store.rename(new, self.folder)

    def recover(self) -> None:
        """Put back a result that was set aside, or drop it if a whole one took its place."""
        if self._is_set_aside():
            if self.store.exists(self.folder):
                self.store.remove_empty(self.folder)
            self.store.rename(self.aside, self.folder)
        elif self.store.exists(self.aside) and manifest.is_whole(self.store, self.folder):
            self.store.remove(self.aside)

    def _refusal(self, reason: str) -> SettingsError:
        return SettingsError(f"--output {self} {reason}")


def _is_under_glob(place: Place, glob: Place) -> bool:
    return len(glob.parts) <= len(place.parts) and all(map(_matches, place.parts, glob.parts))


def _matches(name: str, glob: str) -> bool:
    """Hadoop's globs are the shell's, with {a,b}, [^a] and backslash escapes."""
    if choice := re.fullmatch(r"(.*)(?<!\\)\{([^{}]*)\}(.*)", glob):
        return any(_matches(name, choice[1] + one + choice[3]) for one in choice[2].split(","))
    return fnmatchcase(name, re.sub(r"\\(.)", r"[\1]", glob.replace("[^", "[!")))
