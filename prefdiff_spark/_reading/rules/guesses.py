"""Columns whose names do not settle their role, checked against a sample of their values."""

import re
from collections.abc import Collection, Sequence
from itertools import groupby
from statistics import median

from prefdiff_spark._reading.formats.sheet import Field, Sample, Sheet
from prefdiff_spark._reading.names import EVERYDAY_ITEMS, KEYS, has_word, plain_name, role_of
from prefdiff_spark._reading.rules.times import DATE, KINDS

_LIKELY = {
    "user": "user person player student subscriber profile anonymous distinct",
    "item": "post venue place poi band listing offer deal course job news story content page show "
    "episode podcast app repo question photo image hotel restaurant title",
}
# These describe a row or its circumstances. They are ids only where nothing else could be.
UNLIKELY = (
    "row line record log event action interaction like review session visit request message order "
    "transaction txn invoice basket cart type kind status source channel device platform browser "
    "agent ip country city region locale category genre brand price amount quantity qty value"
)
_EVENTS = r"(?i).*(view|click|cart|purchase|buy|like|watch|play\b|order|transaction|\bpv|fav).*"
_NUMBER = r"-?\d+([.,]\d+)?(E\d+)?"


def _mostly(pattern: str, values: Collection[str]) -> bool:
    filled = [text for text in values if text]
    return sum(bool(re.fullmatch(pattern, text)) for text in filled) > 0.7 * len(filled)


def holds_times(field: Field, sheet: Sheet) -> bool:
    if isinstance(field.kind, KINDS) or (field.folder and len(field.path) > 1):
        return True
    sample = {field: [dict(sheet.files[0].folders)[field.name]]} if field.folder else sheet.sample()
    return _mostly(rf"{DATE}|\d{{8,19}}(\.\d+)?|\d\.\d+E\d+", sample.get(field, []))


def holds_days(field: Field, sheet: Sheet) -> bool:
    """Whether a column is named as a date, and shows no time of day."""
    if not re.search("date$|da[yt]$|^d[st]$", plain_name(field.name)):
        return False
    if field.folder or isinstance(field.kind, KINDS):
        return field.folder or isinstance(field.kind, KINDS[2])
    values = sheet.sample().get(field, [])
    return _mostly(rf"{DATE}|\d{{8}}", values) and not any(":" in text for text in values)


def _are_epochs(values: Sequence[str]) -> bool:
    return _mostly(r"([89]|1\d)\d{8}(\d{3}){0,3}(\.\d+)?", values)


def _could_be_ids(values: Sequence[str]) -> bool:
    if _mostly(_NUMBER, values):
        numbers = [float(v.replace(",", ".")) for v in values if re.fullmatch(_NUMBER, v)]
        is_measure = max(numbers) <= 5 or median(numbers) <= 3 or any(n % 1 for n in numbers)
        return not ((is_measure and max(map(len, values)) < 16) or _are_epochs(values))
    return (
        len({*values} - {""}) > 1 and not _mostly(DATE, values) and not _mostly(_EVENTS, {*values})
    )


def _is_shared(values: Sequence[str], partners: Sequence[str]) -> bool:
    return len({*zip(values, partners, strict=False)}) > len({*values})


def doubt(role: str, field: Field, other: Field, rivals: Sequence[Field], sample: Sample) -> str:
    """What a column seems to hold in place of the role's ids, if anything. `other` is an id."""
    values = sample.get(field, [])
    partners = sample.get(other, [])
    distinct = len({*values})
    spare = [sample.get(rival, []) for rival in rivals]
    if _mostly(DATE, values):
        return "times"
    if distinct <= 20 and _mostly(_EVENTS, {*values}):
        return "event types"
    if not (better := [v for v in spare if _could_be_ids(v)]):
        return ""
    if _are_epochs(values) and not any(_are_epochs(v) or _mostly(DATE, v) for v in spare):
        return "times"
    if len(values) < 12 or len({*partners}) < 3:
        return ""
    if distinct == len(values) and any(len({*v}) < len(v) for v in better):
        return "row ids"
    if role == "item" and not _is_shared(values, partners) and distinct < 0.7 * len(values):
        return "sessions" if any(_is_shared(v, partners) for v in better) else ""
    few = role == "item" and distinct <= 5 and _mostly(r"\D+|\d[.,]\d", values)
    return "kinds or ratings" if few and any(len({*v}) > 5 for v in better) else ""


def likelier(role: str, field: Field, free: Sequence[Field], sheet: Sheet) -> list[Field]:
    """Beside `client` or `item_no`, say, where those seem to hold a kind or a line's number."""
    keyed = [f for f in free if has_word(f.name, KEYS) and _is_likely(role, f)]
    rivals = [f for f in free if f != field and (f in keyed or role_of(f.name) == role)]
    if not rivals:
        return []
    if plain_name(field.name) in EVERYDAY_ITEMS.split() and (
        earlier := [f for f in free[: free.index(field)] if f in keyed]
    ):
        return earlier
    sample = sheet.sample()
    distinct = len({*(values := sample.get(field, []))})
    in_order = has_word(field.name, KEYS) and len([*groupby(values)]) == distinct
    if in_order or (distinct > 10 and _could_be_ids(values)):  # a sorted head shows few ids
        return []
    return [f for f in rivals if len({*sample.get(f, [])}) > max(2 * distinct, 10)]


def candidates(sheet: Sheet, taken: Collection[Field]) -> list[Field]:
    """The columns whose names do not rule them out as ids."""
    no_id = r"(?i)^\W*(unnamed\W*\d+|index)?$|rating|time(stamp)?$|date$|_at$|^__index_level"
    free = [field for field in sheet.fields if field not in taken and not field.folder]
    return [field for field in free if not role_of(field.name) and not re.search(no_id, field.name)]


def guess_id(role: str, sheet: Sheet, other: Field, free: Sequence[Field]) -> Field | None:
    """The other of the first two columns, or else the only one left that is named as an id."""
    likely = [field for field in free if _is_likely(role, field)]
    beside = next((f for f in sheet.fields[:2] if f in free and other in sheet.fields[:2]), None)
    if beside in likely:
        return beside
    sample = sheet.sample()
    rivals = [
        f for f in free if f != beside and not _is_unlikely(f) and _could_be_ids(sample.get(f, []))
    ]
    keyed = [field for field in rivals if has_word(field.name, KEYS) or field.name.endswith("id")]
    if beside and not doubt(role, beside, other, rivals, sample):
        if not _is_unlikely(beside):
            return None if keyed else beside
        if not rivals and _is_shared(sample.get(beside, []), sample.get(other, [])):
            return beside
    fitting = keyed if len(rivals) == 1 else [field for field in keyed if field in likely]
    shared = len(fitting) == 1 and _is_shared(sample[fitting[0]], sample.get(other, []))
    return fitting[0] if shared or (len(fitting) == 1 and fitting[0] in likely) else None


def _is_unlikely(field: Field) -> bool:
    return has_word(field.name, UNLIKELY) or plain_name(field.name) in (*KEYS.split(), "pk")


def _is_likely(role: str, field: Field) -> bool:
    return has_word(field.name, _LIKELY[role]) and not _is_unlikely(field)
