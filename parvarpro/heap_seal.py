"""Checksums for the global heaps of a dataset, which hold its lists of dimensions and its texts beyond ASCII.

HDF5 has none for these, and opens a file with a zeroed heap in an endless loop. So they are listed after the end of the
file, where HDF5 does not look, and are checked before it gets the file. A program that changes the file drops the list.
"""

import os
import re
import struct
import zlib
from pathlib import Path

_SIGNATURE = re.compile(rb"GCOL\x01\0\0\0(.{8})", re.DOTALL)
_SIGNATURE_BYTES, _WINDOW_BYTES = 16, 1 << 20
#: A heap's place, length and CRC; and after all of those, their number and a mark.
_HEAP, _END, _MARK = struct.Struct("<QQI"), struct.Struct("<I8s"), b"PV-heaps"


def seal(path: Path) -> None:
    """For a file that HDF5 has closed."""
    with path.open("r+b") as file:
        length, heaps = os.fstat(file.fileno()).st_size, []
        # A window at a time, since a mapped file would count as this rank's memory.
        for first in range(0, length, _WINDOW_BYTES):
            for heap in _SIGNATURE.finditer(os.pread(file.fileno(), _WINDOW_BYTES + _SIGNATURE_BYTES - 1, first)):
                start, size = first + heap.start(), int.from_bytes(heap[1], "little")
                if start + size <= length:
                    heaps.append(_HEAP.pack(start, size, zlib.crc32(os.pread(file.fileno(), size, start))))
        file.seek(0, os.SEEK_END)
        file.write(b"".join(heaps) + _END.pack(len(heaps), _MARK))


def is_broken(path: Path) -> bool:
    """False for a file without a seal."""
    with path.open("rb") as file:
        if (end := file.seek(0, os.SEEK_END) - _END.size) < 0:
            return False
        file.seek(end)
        count, mark = _END.unpack(file.read())
        if mark != _MARK or count * _HEAP.size > end:
            return False
        file.seek(end - count * _HEAP.size)
        for start, size, crc in _HEAP.iter_unpack(file.read(count * _HEAP.size)):
            if start + size > end or zlib.crc32(os.pread(file.fileno(), size, start)) != crc:
                return True
    return False
