"""Files that are no tables, known by their content and refused by name."""

import re

from prefdiff_spark._runtime.errors import DataError

_BINARY = {
    rb"\x1f\x8b|BZh91AY|\x28\xb5\x2f\xfd": "is compressed: unpack it, or name it .gz, .bz2 or .zst",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "is a zip archive or a workbook: unpack it, or save it as CSV",
    rb"(?s).{257}ustar[\0 ]|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "is an archive: unpack it",
    rb"Obj\x01.{1,2}avro": "is Avro: register it in the catalog and pass table:NAME",
}
_TAG = r"[^\W\d][\w:.-]*"


def refuse_binary(head: bytes, where: str) -> None:
    for magic, advice in _BINARY.items():
        if re.match(magic, head):
            raise DataError(f"{where} {advice}.")


def refuse_markup(text: str, where: str) -> None:
    if language := _markup_language(text.lstrip()):
        raise DataError(
            f"{where} is {language}, which is not read. Export the table as CSV, JSON or Parquet. "
            "If it was downloaded, check that it is not an error page."
        )


def _markup_language(text: str) -> str | None:
    if not text.startswith("<"):
        return None
    if re.search(r"(?i)<(!doctype\s+)?html[\s>]", text[:2000]):
        return "HTML"
    if re.match(r"(?i)<\?xml|<!doctype\s", text):
        return "XML"
    # CSV may begin with <user>,<item>, which closes no tag, or with a cell such as <b>Up</b>,12.
    opens = re.match(rf"<!--|<{_TAG}(\s[^<>]*)?/?>", text)
    closes = re.search(rf"</{_TAG}\s*>|/>", text)
    has_cells = re.match(r"[^\n]*>[,;|\t]+[^<\s][^<\n]*(\n|\Z)", text)
    return "XML or HTML" if opens and closes and not has_cells else None
