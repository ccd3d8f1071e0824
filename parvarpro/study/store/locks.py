"""Locks that the kernel frees when their process dies, so that a killed job never blocks the next."""

import errno
import fcntl
import math
import os
import time
from pathlib import Path

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


class Lock:
    """On a file system without locks, `acquire` succeeds and `is_real` is False."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor, self.is_real = path, -1, True

    def acquire(self, *, shared: bool = False, patience: float = math.inf) -> bool:
        deadline = time.monotonic() + patience
        while not self._try(shared):
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.05)
        return True

    def _try(self, shared: bool) -> bool:
        self.release()
        self._path.parent.mkdir(exist_ok=True)
        try:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            fcntl.flock(self._descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            # The holder before us may have removed the file, and then this lock would exclude nobody.
            if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                return True
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            self.is_real = False
            return True
        self.release()
        return False

    def release(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1


def is_held(path: Path) -> bool:
    try:
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
