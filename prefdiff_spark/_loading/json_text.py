"""Nested Arrow values as JSON text, a column at a time."""

import json

import pyarrow as pa
import pyarrow.compute as pc


def as_json(values: pa.Array) -> pa.Array:
    """Null where a value is null, or is a number that JSON cannot hold."""
    if pa.types.is_list(values.type):
        lists = pa.ListArray.from_arrays(values.offsets, _or_null(values.values))
        text = _joined("[", pc.binary_join(lists, ","), "]")
        return pc.if_else(values.is_valid(), text, None)
    if pa.types.is_struct(values.type):
        members = [
            _joined(json.dumps(field.name), ":", _or_null(member))
            for field, member in zip(values.type, values.flatten(), strict=True)
        ]
        text = _joined("{", pc.binary_join_element_wise(*members, ","), "}")
        return pc.if_else(values.is_valid(), text, None)
    if pa.types.is_floating(values.type):
        return pc.if_else(pc.is_finite(values), values.cast(pa.string()), None)
    if pa.types.is_integer(values.type):
        return values.cast(pa.string())
    encoded = values.dictionary_encode()  # ids repeat, so each is escaped once
    escaped = [json.dumps(text, ensure_ascii=False) for text in encoded.dictionary.to_pylist()]
    return pa.array(escaped, pa.string()).take(encoded.indices)


def _or_null(values: pa.Array) -> pa.Array:
    return as_json(values).fill_null("null")


def _joined(*pieces: str | pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*pieces, "")
