"""Finished cases, appended to one file for each group of ranks.

A record is a fixed header, a JSON description, the history table, any arrays, and a CRC of all that. A kill can only
tear the last record, and whatever fails its CRC is passed over and computed again.
"""

import json
import math
import os
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

STATUSES = ("converged", "completed", "max_iterations", "degenerate", "failed", "pending")
#: Marks a record that describes a run, not a case.
RUN = 255

_MAGIC = b"PVJ1"
_HEADER = struct.Struct("<4s16sBBddIQ")
_CRC = struct.Struct("<I")
_SYNC_SECONDS = 2.0


class Entry(NamedTuple):
    """Where a record is, and what its header says. Of one case, the entry of highest precedence is kept."""

    has_result: bool
    flags: int
    finished_at: float
    case_id: bytes
    status: int
    seconds: float
    path: Path | None
    offset: int

    @property
    def precedence(self) -> tuple[bool, int, float]:
        return self.has_result, self.flags if self.has_result else 0, self.finished_at


@dataclass
class Record:
    case_id: bytes
    status: int
    flags: int
    seconds: float
    #: message, traceback, parameter names, and other small things; "arrays" maps names to their axes.
    facts: dict[str, Any]
    table: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    finished_at: float = field(default_factory=time.time)
    #: Where each array starts in its file, once read.
    array_offsets: dict[str, int] = field(default_factory=dict)


def _array_bytes(facts: dict[str, Any]) -> dict[str, int]:
    return {name: 8 * math.prod(axes.values()) for name, axes in facts.get("arrays", {}).items()}


class JournalWriter:
    def __init__(self, path: Path) -> None:
        self._file, self._synced, self._is_dirty = path.open("ab"), time.monotonic(), False

    def append(self, record: Record, chunks: Iterable[np.ndarray] = ()) -> None:
        """`chunks` are the record's arrays in order, in pieces of any size."""
        facts = json.dumps({**record.facts, "table": record.table.shape}).encode()
        length = record.table.nbytes + sum(_array_bytes(record.facts).values())
        stamps = (record.status, record.flags, record.seconds, record.finished_at)
        start = (
            _HEADER.pack(_MAGIC, record.case_id, *stamps, len(facts), length)
            + facts
            + record.table.astype("<f8").tobytes()
        )
        self._file.write(start)
        crc = zlib.crc32(start)
        for chunk in chunks:
            data = np.ascontiguousarray(chunk, dtype="<f8").reshape(-1).data
            self._file.write(data)
            crc = zlib.crc32(data, crc)
        self._file.write(_CRC.pack(crc))
        # Flushed, it survives a kill; synced, also a crash of the node, which is too slow to do for every tiny case.
        self._file.flush()
        self._is_dirty = True
        self.sync_if_due()

    def sync_if_due(self) -> None:
        if self._is_dirty and time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced, self._is_dirty = time.monotonic(), False

    def close(self) -> None:
        with self._file:
            self._file.flush()
            os.fsync(self._file.fileno())


def scan(path: Path, *, verify: bool) -> Iterator[Entry]:
    """The whole records of a file that may be torn, or still growing. Without `verify`, only headers are read."""
    with path.open("rb") as file:
        size, offset = os.fstat(file.fileno()).st_size, 0
        while offset + _HEADER.size <= size:
            file.seek(offset)
            header = file.read(_HEADER.size)
            magic, case_id, status, flags, seconds, finished_at, facts_length, length = _HEADER.unpack(header)
            end = offset + _HEADER.size + facts_length + length + _CRC.size
            if magic != _MAGIC or end > size:
                return
            if not verify or _is_intact(file, header, facts_length + length):
                yield Entry(
                    status < STATUSES.index("failed"), flags, finished_at, case_id, status, seconds, path, offset
                )
            offset = end


def copy_whole_records(path: Path, target: BinaryIO) -> None:
    with path.open("rb") as file:
        for entry in scan(path, verify=False):
            file.seek(entry.offset)
            left = _HEADER.size + sum(_HEADER.unpack(file.read(_HEADER.size))[-2:]) + _CRC.size
            file.seek(entry.offset)
            while left:
                left -= target.write(file.read(min(left, 1 << 22)))


def _is_intact(file: BinaryIO, header: bytes, length: int) -> bool:
    crc = zlib.crc32(header)
    for done in range(0, length, 1 << 22):
        crc = zlib.crc32(file.read(min(length - done, 1 << 22)), crc)
    return file.read(_CRC.size) == _CRC.pack(crc)


class JournalReader:
    """Reads records by their entries, with a bounded number of files open."""

    def __init__(self) -> None:
        self._files: dict[Path | None, int] = {}

    def _read(self, entry: Entry, offset: int, length: int) -> bytes:
        if entry.path not in self._files:
            if len(self._files) >= 128:
                os.close(self._files.pop(next(iter(self._files))))
            self._files[entry.path] = os.open(str(entry.path), os.O_RDONLY)
        return os.pread(self._files[entry.path], length, offset)

    def record(self, entry: Entry, *, with_table: bool = True) -> Record:
        facts_length = _HEADER.unpack(self._read(entry, entry.offset, _HEADER.size))[-2]
        facts = json.loads(self._read(entry, entry.offset + _HEADER.size, facts_length))
        record = Record(entry.case_id, entry.status, entry.flags, entry.seconds, facts, finished_at=entry.finished_at)
        offset, (rows, columns) = entry.offset + _HEADER.size + facts_length, facts["table"]
        if with_table:
            record.table = self.values(entry, offset, rows * columns).reshape(rows, columns)
        offset += 8 * rows * columns
        for name, length in _array_bytes(facts).items():
            record.array_offsets[name], offset = offset, offset + length
        return record

    def values(self, entry: Entry, offset: int, count: int) -> np.ndarray:
        return np.frombuffer(self._read(entry, offset, 8 * count), "<f8")

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])
