"""Locks that the kernel frees when their process dies, so that a killed job never blocks the next.

They only save work from being done twice. A lock that is granted proves nothing, since some file systems keep locks
within a node and others have none, so no result is ever removed on the word of one: see `removal`.
"""

import fcntl
import math
import os
import struct
import time
from collections.abc import Callable
from pathlib import Path

from parvarpro.files.atomic import FILE_MODE, is_gone, make_folder

_RETRY_SECONDS = 0.05
# Linux's struct flock: the kind, then whence, start, length and process. Zeros there mean the whole file.
_RANGE = struct.Struct("@hhqqi4x")


def _flock(descriptor: int, shared: bool) -> None:
    """The kind of lock that every Unix has."""
    fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _lock_open_file(descriptor: int, shared: bool) -> None:
    """An fcntl lock of the open file description, which GPFS honours across nodes where it does not `flock`."""
    if not hasattr(fcntl, "F_OFD_SETLK"):
        raise OSError("only Linux has these locks")
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _RANGE.pack(fcntl.F_RDLCK if shared else fcntl.F_WRLCK, 0, 0, 0, 0))


def _take(descriptor: int, shared: bool) -> bool:
    """Whether the file system has locks. Raises BlockingIOError if somebody else holds this one.

    Any other error means that it has none: sites answer ENOLCK, ENOSYS, EOPNOTSUPP, EINVAL or, on Cray DVS, 524.
    """

    def succeeds(lock: Callable[[int, bool], None]) -> bool:
        try:
            lock(descriptor, shared)
        except BlockingIOError:
            raise
        except OSError:
            return False
        return True

    return succeeds(_lock_open_file) or succeeds(_flock)


class Lock:
    """A lock on a file. On a file system without locks, `acquire` succeeds and `is_real` is False."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor, self.is_real = path, -1, True

    def acquire(self, *, shared: bool = False, patience: float = math.inf) -> bool:
        deadline = time.monotonic() + patience
        while not self._try(shared):
            if time.monotonic() >= deadline:
                return False
            time.sleep(_RETRY_SECONDS)
        return True

    def _try(self, shared: bool) -> bool:
        self.release()
        make_folder(self._path.parent)
        try:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, FILE_MODE)
            self.is_real = _take(self._descriptor, shared)
            # The holder before us may have removed the file, and then this lock would exclude nobody.
            if not self.is_real or os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                return True
        except BlockingIOError:
            pass
        except OSError as error:
            if not is_gone(error):
                raise
        self.release()
        return False

    def release(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1


def is_held(path: Path) -> bool:
    """Whether some process holds this lock, as far as this node can tell."""
    try:
        with path.open("r+b") as file:
            _take(file.fileno(), shared=False)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
