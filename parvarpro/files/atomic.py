"""Writing a file whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from parvarpro.errors import InputError

#: The permissions of a new file, which the user's umask then narrows.
FILE_MODE = 0o666
# Two of these meet by chance once in some ten million names.
_TOKEN_DIGITS = 12


def token() -> str:
    """A short random word, for a name that no other job will choose."""
    return uuid.uuid4().hex[:_TOKEN_DIGITS]


class Stamp(NamedTuple):
    """Tells one version of a file from the next. Stamps are only tested for equality, so no clock need be right."""

    inode: int
    size: int
    modified: int


def is_gone(error: OSError) -> bool:
    """Whether the error means that the file was removed. NFS answers ESTALE where another node did it."""
    return error.errno in (errno.ENOENT, errno.ESTALE)


def _stamp(descriptor: int) -> Stamp:
    status = os.fstat(descriptor)
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)


def stamp_of(path: Path) -> Stamp | None:
    """None if there is no such file. It is opened, since only that makes NFS ask its server."""
    try:
        with path.open("rb", buffering=0) as file:
            return _stamp(file.fileno())
    except OSError as error:
        if is_gone(error):
            return None
        raise


def make_folder(path: Path) -> None:
    """Makes a folder that other jobs may be making, or removing, at the same moment."""
    with suppress(FileExistsError):
        path.mkdir()


def publish(temporary: Path, path: Path) -> Stamp:
    """Puts a finished file in the place of `path`, whole and on disk."""
    with temporary.open("rb") as file:
        os.fsync(file.fileno())
        stamp = _stamp(file.fileno())
    temporary.replace(path)
    return stamp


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
        publish(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
