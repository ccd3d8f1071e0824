"""Which cases were at work when a run died, so that one that kills its process cannot hold up the others."""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path

_ID_BYTES = 16


class Marker:
    """A file with the identity of a group's present case. Only a run that dies leaves it behind."""

    def __init__(self, journal_path: Path) -> None:
        self._path = journal_path.with_name(journal_path.name.replace("journal", "marker", 1))
        self._file: int | None = None

    def show(self, case_id: bytes) -> None:
        if self._file is None:
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
        os.pwrite(self._file, case_id, 0)

    def remove(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._path.unlink(missing_ok=True)


def deaths(folder: Path) -> Counter[bytes]:
    """How often a run has died during each case."""
    counts: Counter[bytes] = Counter()
    for path in folder.glob("marker-*"):
        with suppress(FileNotFoundError):
            content = path.read_bytes()
            counts.update(content[start : start + _ID_BYTES] for start in range(0, len(content), _ID_BYTES))
    return counts


def join_markers(folder: Path) -> None:
    """Lest they pile up. Only for a run that has the folder to itself."""
    if content := b"".join(deaths(folder).elements()):
        for path in folder.glob("marker-*"):
            path.unlink()
        (folder / "marker-earlier").write_bytes(content)
