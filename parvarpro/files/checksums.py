"""What identifies the contents of files."""

import hashlib
from pathlib import Path

from parvarpro.errors import InputError


def checksum(*paths: Path) -> str:
    digest = hashlib.sha256()
    for path in paths:
        try:
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        except OSError as error:
            raise InputError(
                f"{path} cannot be read: {error.strerror}. Paths are relative to the study file."
            ) from None
    return f"sha256:{digest.hexdigest()}"
