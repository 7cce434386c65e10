"""The decorators that compile kernels."""

import hashlib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numba


def _digest_of_sources() -> str:
    """Of every module in this package, whether it lies in a folder or in a zip file."""
    digest = hashlib.sha256()
    for file in sorted(resources.files(__package__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".py"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


_SOURCES = _digest_of_sources()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function at its first call, and keep the code on disk if there is a place."""
    # Compiled code includes what it calls, but Numba checks only the function's own file for
    # changes. It names its cache files after the function, so the name carries all the sources.
    function.__qualname__ += f"_{_SOURCES}"
    try:
        cached = numba.njit(function, cache=True, error_model="numpy")
        # For code in a zip, Numba picks a folder under HOME without trying it.
        folder = Path(str(cached.stats.cache_path))
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
        return cached
    except (RuntimeError, OSError):  # no writable folder for the compiled code
        return numba.njit(function, error_model="numpy")


# For a helper in an inner loop: its body is compiled into each kernel that calls it.
inline = numba.njit(inline="always")
