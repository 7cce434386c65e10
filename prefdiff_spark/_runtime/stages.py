"""The steps of a run, as log records. The jobs turn them into progress bars and timings."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def stage(name: str) -> Iterator[None]:
    log.debug("%s ...", name, extra={"stage": name, "seconds": None})
    start = time.monotonic()
    yield
    seconds = time.monotonic() - start
    log.debug("%s took %.1f s", name, seconds, extra={"stage": name, "seconds": seconds})
