"""Distributed arrays as little-endian doubles at the end of a file that the first rank is writing.

Each rank writes its own range of a large array, and no rank holds more than its share. The file is first given its full
length, and is opened for writing alone, so that no client of a network file system fills up a page that it shares.
MPI-IO would do the same, but ends the job where the file system has no locks.

Small arrays pass through the first rank, and so do all where another rank cannot open the file.
"""

import os
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank

#: From so many values on, the ranks write for themselves.
LEAST_SHARED = 2**18
_DOUBLE = np.dtype("<f8")
# The polynomial of CRC-32 with its bits reversed, in which the highest bit is x⁰.
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31


def append(group: Group, file: BinaryIO | None, parts: Sequence[np.ndarray], crc: int = 0) -> int:
    """Appends the parts, each of which the next rank continues. Collective.

    Only the first rank has the `file`; if it has none either, nothing is written. It gets the CRC-32 that goes on from
    `crc`, or else any rank's OSError.
    """
    if group.size == 1:
        return _passed(group, file, parts, crc)
    sizes = _DOUBLE.itemsize * group.stacked(np.array([part.size for part in parts], dtype=np.int64)).T
    if sizes.sum() < _DOUBLE.itemsize * LEAST_SHARED:
        return _passed(group, file, parts, crc)
    place = None
    if file is not None:
        with suppress(OSError):
            file.flush()
            place = os.path.abspath(file.name), (start := os.fstat(file.fileno()).st_size), start + int(sizes.sum())
    with ExitStack() as stack:
        if (own := _opened(group, file, group.broadcast(place), stack)) is None:
            return _passed(group, file, parts, crc)
        starts = own.tell() + (sizes.cumsum().reshape(sizes.shape) - sizes)[:, group.rank]
        sums = np.zeros(len(parts) + 1, np.int64)
        try:
            for number, (part, start) in enumerate(zip(parts, starts.tolist(), strict=True)):
                own.seek(start)
                own.write(data := _bytes(part))
                sums[number] = zlib.crc32(data)
            own.flush()
            os.fsync(own.fileno())
            stack.close()
        except OSError as error:
            sums[-1] = error.errno or -1
            with suppress(OSError):
                stack.close()
    *checks, errors = group.stacked(sums).T
    if file is not None:
        if errors.any():
            raise OSError(code := int(errors[errors.nonzero()][0]), os.strerror(code))
        file.seek(0, os.SEEK_END)
        for check, size in zip(np.ravel(checks).tolist(), sizes.ravel().tolist(), strict=True):
            crc = _after_zeros(crc, size) ^ check
    return crc


@contextmanager
def spooled(group: Group, parts: list[np.ndarray], shape: tuple[int, ...], folder: Path) -> Iterator[list[np.ndarray]]:
    """On the first rank, whole arrays of this shape, mapped from a temporary file in `folder`. Collective.

    An exception in the block is raised on every rank.
    """
    if group.size == 1:
        yield [part.reshape(shape) for part in parts]
        return
    with ExitStack() as stack:
        with group.agreeing(), _explained(folder):
            file: Any = None if group.rank else stack.enter_context(tempfile.NamedTemporaryFile(dir=folder))
        with group.agreeing(), _explained(folder):
            append(group, file, parts)
            arrays = [] if file is None else list(np.memmap(file, _DOUBLE, "r", shape=(len(parts), *shape)))
    with group.agreeing(idly=True):
        yield arrays


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror or error}. Check its free space.") from None


def _opened(
    group: Group, file: BinaryIO | None, place: tuple[str, int, int] | None, stack: ExitStack
) -> BinaryIO | None:
    """The file at its old end, if all ranks could open it and see its new length."""
    if place is None:
        return None
    (path, start, end), own = place, None
    if file is not None:
        with suppress(OSError):
            file.truncate(end)
    group.comm.Barrier()
    with suppress(OSError):
        own = stack.enter_context(open(os.open(path, os.O_WRONLY), "wb"))  # noqa: SIM115
        own.seek(start)
    if not group.any(own is None or os.fstat(own.fileno()).st_size != end):
        return own
    if file is not None:
        with suppress(OSError):
            file.truncate(start)
    return None


def _passed(group: Group, file: BinaryIO | None, parts: Sequence[np.ndarray], crc: int) -> int:
    stream = stream_to_first_rank(group, parts)
    try:
        for share in stream if file is not None else ():
            assert file is not None
            file.write(data := _bytes(share))
            crc = zlib.crc32(data, crc)
    finally:
        drain(stream)
    return crc


def _bytes(part: np.ndarray) -> memoryview:
    return np.ascontiguousarray(part, _DOUBLE).reshape(-1).data


def _after_zeros(crc: int, count: int) -> int:
    """crc · x^(8 count) modulo the polynomial: what a CRC adds to that of so many bytes that follow."""
    power = _ONE >> 8
    while count:
        crc = _times(crc, power) if count & 1 else crc
        power, count = _times(power, power), count >> 1
    return crc


def _times(left: int, right: int) -> int:
    product = 0
    for degree in range(32):
        product ^= right if left & (_ONE >> degree) else 0
        right = (right >> 1) ^ (_POLYNOMIAL if right & 1 else 0)
    return product
