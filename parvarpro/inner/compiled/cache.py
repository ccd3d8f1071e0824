"""A cache of compiled code that is safe on a shared file system.

Many ranks may compile at once. So each compiles into a folder of its own, and publishes it by a rename. A published
folder is only read. Its name changes with the sources, the libraries and the processor.
"""

import hashlib
import inspect
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

_NAME_LENGTH = 24


def _fingerprint(sources: Iterable[Any], variant: object) -> str:
    paths = [Path(inspect.getfile(each)) for each in sources]
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in paths]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    libraries = sys.version, numba.__version__, np.__version__
    return hashlib.sha256(repr((libraries, processor, stamps, variant)).encode()).hexdigest()[:_NAME_LENGTH]


@contextmanager
def cached(*sources: Any, variant: object = None) -> Iterator[dict[str, Any]]:
    """Yields numba's options for the code that the block compiles from the files of these modules or functions."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("PARVARPRO_CACHE") or Path(home, "parvarpro")
    published = Path(root, "compiled", _fingerprint(sources, variant))
    folder, users_own = str(published) if os.access(published, os.W_OK) else "", numba.config.CACHE_DIR
    with suppress(OSError):
        published.parent.mkdir(parents=True, exist_ok=True)
        folder = folder or tempfile.mkdtemp(dir=published.parent)
    numba.config.CACHE_DIR = folder
    try:
        yield {"cache": bool(folder), "error_model": "numpy"}
        with suppress(OSError):  # another rank was first
            os.rename(folder, published)
    finally:
        numba.config.CACHE_DIR = users_own
        if folder != str(published):
            shutil.rmtree(folder, ignore_errors=True)
