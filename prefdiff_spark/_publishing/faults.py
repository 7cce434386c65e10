"""Failures to publish, told apart from failures to compute."""

import re

_FULL = re.compile(
    r"(?:IOException|File\w+Exception).*"
    r"(No space left on device|Disk quota exceeded|File too large)|(\w*QuotaExceededException)"
)
_REFUSED = re.compile(
    r"Permission denied|Read-only file system|Mkdirs failed|Access(?:Control|Denied)Exception"
)


class PublishError(RuntimeError):
    """The result could not be published; the jobs exit with status 1 and no stack trace."""


def write_fault(error: BaseException, work_folder: str) -> str | None:
    """What the storage said, if that is why a Spark write failed."""
    text = str(error)
    if full := _FULL.search(text):
        return (
            f"{full[1] or full[2]}. Free some space there, or in Spark's scratch folder "
            "(spark.local.dir) if that is the full one"
        )
    # An unreadable input fails with the same words, so the line must name our folder too.
    for line in text.splitlines():
        if work_folder in line and (refused := _REFUSED.search(line)):
            return f"{refused[0]}. The driver and every executor must be able to write there"
    return None
