"""What identifies the contents of files."""

import hashlib
from pathlib import Path

from parvarpro.errors import InputError

#: Files are hashed in blocks, since an input may not fit in memory.
_BLOCK_BYTES = 1 << 20


def checksum(*paths: Path) -> str:
    """The SHA-256 digest of the files' contents, one after another, as "sha256:…"."""
    digest = hashlib.sha256()
    for path in paths:
        try:
            with path.open("rb") as file:
                while block := file.read(_BLOCK_BYTES):
                    digest.update(block)
        except OSError as error:
            raise InputError(
                f"{path} cannot be read: {error.strerror}. Paths are relative to the study file."
            ) from None
    return f"sha256:{digest.hexdigest()}"
