"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parvarpro.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explains a failure to write."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        raise InputError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Check the folder's permissions and "
            "free space, or choose another place with -o. Results stored earlier are intact, and the same command "
            "resumes."
        ) from None


@contextmanager
def replacing(path: Path, folder: Path) -> Iterator[Path]:
    """A temporary file in `folder` that takes the place of `path`, whole and on disk, if all goes well."""
    temporary = folder / f"partial-{uuid.uuid4().hex}"
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
