"""The output folder: what may be replaced. `swap` and `in_place` are the two ways to do it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import PurePosixPath as Place
from urllib.parse import unquote

from prefdiff_spark._publishing import manifest
from prefdiff_spark._publishing.faults import PublishError
from prefdiff_spark._publishing.manifest import Manifest
from prefdiff_spark._publishing.store import Store
from prefdiff_spark._runtime.errors import SettingsError


class Destination(ABC):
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

    def siblings(self, role: str) -> list[tuple[re.Match[str], Place]]:
        """The siblings that exist and whose role matches a pattern."""
        pattern = re.compile(re.escape(self.sibling("").name) + role)
        matches = map(pattern.fullmatch, self.store.listing(self.folder.parent))
        return [(match, self.folder.with_name(match[0])) for match in matches if match]

    @abstractmethod
    def replace_with(self, new: Place, manifest: Manifest, confirm: Callable[[], None]) -> None:
        """Make a finished folder the result. `confirm` raises if that is no longer allowed."""

    @abstractmethod
    def tidy(self, is_ours: Callable[[], bool]) -> None:
        """Leave one result and nothing else, as a run ends in success or failure."""

    def unsettled(self) -> set[str]:
        """Files that are ours though the manifest may not list them."""
        return set()

    def check_place(self, inputs: Sequence[str]) -> None:
        """Refuse a place where no result should go, whatever it holds now."""
        for uri in inputs:
            for spelling in {uri, unquote(uri)}:
                if source := self.store.locate(spelling):
                    self._check_apart(source)
        missing = self.store.missing_folders(self.folder)
        nearest = missing[-1].parent if missing else self.folder
        with suppress(PermissionError):  # It may lie above the user's rights.
            if self.store.exists(nearest) and not self.store.is_folder(nearest):
                what = f"lies under the file {nearest}" if missing else "is a file"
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
        earlier = self._manifest_in(folder)
        unsettled = self.unsettled()
        ours = unsettled | ({manifest.NAME, *earlier["files"]} if earlier else set())
        if strangers := manifest.strangers(self.store, folder, ours):
            if (self._manifest_in(folder), self.unsettled()) != (earlier, unsettled):
                return self.check_content(overwrite)  # Another run is publishing.
            self._check_not_torn()
            raise self._refusal(
                f"holds files that prefdiff did not write, such as {', '.join(strangers)}. Even "
                "--overwrite never deletes those: move them away, or name another folder."
            )
        self._check_not_torn()
        if earlier and not overwrite:
            raise self._refusal("already holds a result. Add --overwrite to replace it.")
        return earlier

    def _manifest_in(self, folder: Place) -> Manifest | None:
        if stored := manifest.read(self.store, folder):
            self._check_known(stored, manifest.FORMAT_VERSION)
        return stored

    def _check_known(self, stored: Manifest, known: int) -> None:
        if stored["format_version"] > known:
            raise self._refusal(
                f"holds a result in format {stored['format_version']}, and this version knows "
                f"format {known}. Upgrade prefdiff-spark, or name another folder."
            )

    def _check_not_torn(self) -> None:
        """A swap that was made file by file can leave a part under each name."""
        if self.store.is_empty(self.aside) or self._is_set_aside():
            return
        if not manifest.is_whole(self.store, self.folder):
            raise PublishError(
                f"A run stopped while it replaced {self}, which is not whole. The earlier result, "
                f"or the rest of it, is in {self.store.show(self.aside)}. Keep what you need, "
                "remove both folders, and run again."
            )

    @abstractmethod
    def _is_set_aside(self) -> bool:
        """Whether a swap stopped between its two renames."""

    @abstractmethod
    def _put_back(self) -> None: ...

    def recover(self) -> None:
        """Put back a result that was set aside, or drop it if a whole one took its place."""
        if self._is_set_aside():
            self._put_back()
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
