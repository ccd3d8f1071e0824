"""Finished cases, appended to one file for each group of ranks.

A record is a fixed header, a JSON description, the history table, any arrays, and a CRC of all that. A kill can only
tear the last record, and whatever fails its CRC is passed over and computed again. A writer that closes
its file ends it with a seal, which is too short to be taken for a record.
"""

import json
import math
import os
import shutil
import struct
import time
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from parvarpro.files.atomic import make_folder, token

STATUSES = ("converged", "completed", "max_iterations", "degenerate", "failed", "pending")
FAILED, PENDING = STATUSES.index("failed"), STATUSES.index("pending")
#: Marks a record that describes a run, not a case.
RUN = 255

_MAGIC = b"PVJ1"
_HEADER = struct.Struct("<4s16sBBddIQ")
_CRC = struct.Struct("<I")
_SEAL = b"PVJ-seal"
# A crash of the node costs the cases of this many seconds at most.
_SYNC_SECONDS = 2.0
_VALUE_BYTES = 8
_CHUNK_BYTES, _READ_AHEAD_BYTES = 1 << 22, 1 << 14
# Well below the usual limit of 1,024 for a process.
_MOST_OPEN_FILES = 128
#: A record's arrays in order, in pieces of any size; or what appends them to a file, and carries a CRC on over them.
Chunks = Iterable[np.ndarray] | Callable[[BinaryIO, int], int]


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


def is_same_attempt(one: Entry | None, other: Entry | None) -> bool:
    """Whether both stem from one computation. A dataset keeps no times of day, but no two take the same seconds."""
    if one is None or other is None:
        return one is other
    return (one.status, one.seconds) == (other.status, other.seconds) and (
        one.flags == other.flags or not one.has_result
    )


def just_after(moment: float) -> float:
    """A time for a record that must outrank one of that moment, whatever this node's clock says."""
    return math.nextafter(moment, math.inf)


@dataclass
class Record:
    """All that is stored of one case, apart from its long arrays."""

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


def run_record(run: dict[str, Any]) -> Record:
    """That which describes a run, and belongs to no case."""
    return Record(bytes(16), RUN, 0, 0.0, {"run": run})


def _array_bytes(facts: dict[str, Any]) -> dict[str, int]:
    """The length of each array that follows a record's table."""
    return {name: _VALUE_BYTES * math.prod(axes.values()) for name, axes in facts.get("arrays", {}).items()}


class JournalWriter:
    """Writes a new journal."""

    def __init__(self, path: Path) -> None:
        self._file, self._synced, self._is_dirty = path.open("a+b"), time.monotonic(), False

    def append(self, record: Record, chunks: Chunks = ()) -> None:
        self.extend([(record, chunks)])

    def extend(self, records: Iterable[tuple[Record, Chunks]]) -> None:
        for record, chunks in records:
            self._write(record, chunks)
        # Flushed, it survives a kill; synced, also a crash of the node, which is too slow to do for every tiny case.
        self._file.flush()
        self._is_dirty = True
        self.sync_if_due()

    def _write(self, record: Record, chunks: Chunks) -> None:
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
        if callable(chunks):
            crc, chunks = chunks(self._file, crc), ()
        for chunk in chunks:
            data = np.ascontiguousarray(chunk, dtype="<f8").reshape(-1).data
            self._file.write(data)
            crc = zlib.crc32(data, crc)
        self._file.write(_CRC.pack(crc))

    def sync_if_due(self) -> None:
        if self._is_dirty and time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced, self._is_dirty = time.monotonic(), False

    def close(self) -> None:
        with self._file:
            self._file.flush()
            written = os.fstat(self._file.fileno())
            self._file.write(_SEAL)
            self._file.flush()
            os.fsync(self._file.fileno())
            # The file's date stays that of its last record, which `status` reports.
            with suppress(OSError):
                os.utime(self._file.fileno(), ns=(written.st_atime_ns, written.st_mtime_ns))


class RunJournal(JournalWriter):
    """The journal of a running group. If another job takes it away, its records are written again under a new name."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._open()

    def _open(self) -> None:
        try:
            super().__init__(self._path)
        except FileNotFoundError:
            make_folder(self._path.parent)
            super().__init__(self._path)

    def extend(self, records: Iterable[tuple[Record, Chunks]]) -> None:
        super().extend(records)
        self._keep_in_place()

    def _keep_in_place(self) -> None:
        while not os.access(self._path, os.F_OK):
            with self._file as taken:
                self._path = another_name(self._path)
                self._open()
                taken.seek(0)
                shutil.copyfileobj(taken, self._file, _CHUNK_BYTES)
            self._file.flush()
            self._is_dirty = True

    def close(self) -> None:
        if not self._file.closed:
            self._keep_in_place()
            super().close()


def another_name(path: Path) -> Path:
    """A new name for a journal, which still says whose it is."""
    return path.with_name(f"{path.name.partition('~')[0]}~{token()}")


def is_sealed(path: Path) -> bool:
    """Whether the writer has closed it, so that it will never grow."""
    with path.open("rb", buffering=0) as file:
        file.seek(max(os.fstat(file.fileno()).st_size - len(_SEAL), 0))
        return file.read() == _SEAL


def scan(path: Path, *, verify: bool, unchecked: Container[bytes] = ()) -> Iterator[Entry]:
    """The whole records of a file that may be torn, or still growing.

    Without `verify`, and of the cases in `unchecked`, only headers are read.
    """
    with path.open("rb") as file:
        size, offset = os.fstat(file.fileno()).st_size, 0
        while offset + _HEADER.size <= size:
            file.seek(offset)
            header = file.read(_HEADER.size)
            magic, case_id, status, flags, seconds, finished_at, facts_length, length = _HEADER.unpack(header)
            end = offset + _HEADER.size + facts_length + length + _CRC.size
            if magic != _MAGIC or end > size:
                return
            if not verify or case_id in unchecked or _is_intact(file, header, facts_length + length):
                yield Entry(status < FAILED, flags, finished_at, case_id, status, seconds, path, offset)
            offset = end


def join(paths: list[Path], target: Path) -> None:
    """Writes one sealed journal with the records of these, and the date of the latest."""
    with target.open("wb") as joined:
        for path in paths:
            _copy_whole_records(path, joined)
        joined.write(_SEAL)
    latest = max(path.stat().st_mtime_ns for path in paths)
    with suppress(PermissionError):
        os.utime(target, ns=(latest, latest))


def _copy_whole_records(path: Path, target: BinaryIO) -> None:
    """Leaves out a torn end, and the seal."""
    with path.open("rb") as file:
        for entry in scan(path, verify=False):
            file.seek(entry.offset)
            left = _HEADER.size + sum(_HEADER.unpack(file.read(_HEADER.size))[-2:]) + _CRC.size
            file.seek(entry.offset)
            while left:
                left -= target.write(file.read(min(left, _CHUNK_BYTES)))


def _is_intact(file: BinaryIO, header: bytes, length: int) -> bool:
    """Whether the record whose header was just read matches its CRC."""
    crc = zlib.crc32(header)
    for done in range(0, length, _CHUNK_BYTES):
        crc = zlib.crc32(file.read(min(length - done, _CHUNK_BYTES)), crc)
    return file.read(_CRC.size) == _CRC.pack(crc)


class JournalReader:
    """Reads records by their entries, with a bounded number of files open."""

    def __init__(self) -> None:
        self._files: dict[Path | None, int] = {}
        #: The file, the offset and the bytes that were read last. Small records mostly follow one another.
        self._ahead: tuple[Path | None, int, bytes] = None, 0, b""

    def _read(self, entry: Entry, offset: int, length: int) -> bytes:
        path, start, held = self._ahead
        if path is entry.path and start <= offset and offset + length <= start + len(held):
            return held[offset - start : offset - start + length]
        if entry.path not in self._files:
            if len(self._files) >= _MOST_OPEN_FILES:
                os.close(self._files.pop(next(iter(self._files))))
            self._files[entry.path] = os.open(str(entry.path), os.O_RDONLY)
        if length >= _READ_AHEAD_BYTES:
            return os.pread(self._files[entry.path], length, offset)
        self._ahead = entry.path, offset, os.pread(self._files[entry.path], _READ_AHEAD_BYTES, offset)
        return self._ahead[2][:length]

    def record(self, entry: Entry, *, with_table: bool = True) -> Record:
        facts_length = _HEADER.unpack(self._read(entry, entry.offset, _HEADER.size))[-2]
        facts = json.loads(self._read(entry, entry.offset + _HEADER.size, facts_length).decode())
        record = Record(entry.case_id, entry.status, entry.flags, entry.seconds, facts, finished_at=entry.finished_at)
        offset, (rows, columns) = entry.offset + _HEADER.size + facts_length, facts["table"]
        if with_table:
            record.table = self.values(entry, offset, rows * columns).reshape(rows, columns)
        offset += _VALUE_BYTES * rows * columns
        for name, length in _array_bytes(facts).items():
            record.array_offsets[name], offset = offset, offset + length
        return record

    def values(self, entry: Entry, offset: int, count: int) -> np.ndarray:
        return np.frombuffer(self._read(entry, offset, _VALUE_BYTES * count), "<f8")

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])
