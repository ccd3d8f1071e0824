"""Seeing from one node what another has just written."""

import os
import time
from contextlib import suppress
from pathlib import Path

# Shared file systems show a new name at once, or as soon as its folder is listed. This leaves room for a busy one.
_PATIENCE_SECONDS = 5.0
_RETRY_SECONDS = 0.2
# The name, its folder, and that folder's own, may all be new.
_NEW_LEVELS = 3


def appears(path: Path) -> bool:
    """Whether this node sees a file or folder that another has made."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not path.exists():
        if time.monotonic() > deadline:
            return False
        # NFS remembers that a name was missing until its folder is opened.
        for folder in reversed(path.parents[:_NEW_LEVELS]):
            with suppress(OSError):
                os.scandir(folder).close()
        time.sleep(_RETRY_SECONDS)
    return True
