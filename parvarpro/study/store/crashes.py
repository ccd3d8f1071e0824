"""Which cases were at work when a run died, so that one that kills its process cannot hold up the others."""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path

from parvarpro.files.atomic import make_folder
from parvarpro.study.store import names

_ID_BYTES = 16


def marker_path(journal_path: Path) -> Path:
    """The marker of the group that writes this journal."""
    return journal_path.with_name(names.MARKER + journal_path.name.removeprefix(names.JOURNAL))


class Marker:
    """A file with the identity of a group's present case. Only a run that dies leaves it behind."""

    def __init__(self, journal_path: Path) -> None:
        self._path = marker_path(journal_path)
        self._file: int | None = None

    def show(self, case_id: bytes) -> None:
        # A hint only, which a job that clears the folder may take away. The journal reports real faults.
        with suppress(OSError):
            if self._file is None:
                make_folder(self._path.parent)
                self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
            os.pwrite(self._file, case_id, 0)

    def remove(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            with suppress(OSError):
                os.close(file)
            with suppress(OSError):
                self._path.unlink()


def deaths(folder: Path, share: names.Share | None = None) -> Counter[bytes]:
    """How often a run has died during each case."""
    counts: Counter[bytes] = Counter()
    for name in names.listed(folder, names.MARKER):
        if share is None or not share.excludes(name):
            with suppress(OSError):
                content = (folder / name).read_bytes()
                counts.update(content[start : start + _ID_BYTES] for start in range(0, len(content), _ID_BYTES))
    return counts


def join_markers(folder: Path) -> None:
    """Lest they pile up. Only for a run that seems to have the folder to itself."""
    if content := b"".join(deaths(folder).elements()):
        for name in names.listed(folder, names.MARKER):
            (folder / name).unlink(missing_ok=True)
        (folder / f"{names.MARKER}earlier").write_bytes(content)
