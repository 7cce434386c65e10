"""What the caller asks of the lists: for whom they are, and what they may hold."""

from dataclasses import dataclass

from pyspark.sql import DataFrame

from prefdiff_spark._method.method import require_count
from prefdiff_spark._runtime.errors import SettingsError


@dataclass(frozen=True)
class Controls:
    """The arguments of `Graph.recommend` of the same names, as they were given."""

    users: DataFrame | None = None
    histories: DataFrame | None = None
    candidates: DataFrame | None = None
    exclude: DataFrame | None = None
    allow_items: DataFrame | None = None
    block_items: DataFrame | None = None
    items: DataFrame | None = None
    match: str | None = None
    max_per: tuple[str, int] | None = None
    value_separator: str | None = None
    keep_seen: bool = False

    def __post_init__(self) -> None:
        has_items = self.items is not None
        has_users = self.users is not None
        check_attributes(
            self.match, self.max_per, self.value_separator, items=has_items, users=has_users
        )


def check_attributes(
    match: str | None,
    max_per: tuple[str, int] | None,
    separator: str | None,
    *,
    items: bool,
    users: bool,
) -> None:
    if max_per is not None:
        if not isinstance(max_per, tuple | list) or len(max_per) != 2:
            raise SettingsError(f'max_per is {max_per!r}. Give a pair, such as ("brand", 3).')
        require_count("max_per", max_per[1])
    uses_attributes = match is not None or max_per is not None
    if uses_attributes and not items:
        raise SettingsError("--match and --max-per name a column of --items. Give that table.")
    if items and not uses_attributes:
        raise SettingsError(
            "--items only describes items, for --match or --max-per. Give one of those, or use "
            "--allow-items to list only these items."
        )
    if match is not None and not users:
        raise SettingsError(f"--match needs each user's {match}. Give it as a column of --users.")
    if separator is not None and not (isinstance(separator, str) and separator):
        raise SettingsError(f"--value-separator is {separator!r}. Give text such as '|', or none.")
    if separator is not None and not uses_attributes:
        raise SettingsError(
            "--value-separator splits the column of --match or --max-per. Give one, or drop it."
        )
