"""Which cases were at work when a run died, so that one that kills its process cannot hold up the others."""

import os
import struct
from collections import Counter
from contextlib import suppress
from pathlib import Path

from parvarpro.files.atomic import FILE_MODE, make_folder
from parvarpro.study.store import names

_ID_BYTES = 16
# Follows the identity, and is as long as one. No identity begins with these bytes.
_STEP, _STEP_MARK = struct.Struct("<8sQ"), b"at step "


def marker_path(journal_path: Path) -> Path:
    """The marker of the group that writes this journal."""
    return journal_path.with_name(names.MARKER + journal_path.name.removeprefix(names.JOURNAL))


class Marker:
    """A file with the identity of a group's present case, and its step. Only a run that dies leaves it behind."""

    def __init__(self, journal_path: Path) -> None:
        self._path = marker_path(journal_path)
        self._file: int | None = None

    def show(self, case_id: bytes, step: int) -> None:
        # A hint only, which a job that clears the folder may take away. The journal reports real faults.
        with suppress(OSError):
            if self._file is None:
                make_folder(self._path.parent)
                self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT, FILE_MODE)
            os.pwrite(self._file, case_id + _STEP.pack(_STEP_MARK, step), 0)

    def renew(self) -> None:
        """Has the next `show` open the file anew."""
        if self._file is not None:
            file, self._file = self._file, None
            with suppress(OSError):
                os.close(file)

    def remove(self) -> None:
        self.renew()
        with suppress(OSError):
            self._path.unlink()


def groups_at_work(folder: Path, run_name: str) -> dict[int, tuple[bytes, int]]:
    """The case and the step of each group of this run that has not ended, by the group's number."""
    prefix, places = f"{names.MARKER}{run_name}-", {}
    for name in names.listed(folder, prefix):
        with suppress(OSError):
            content = (folder / name).read_bytes().ljust(_ID_BYTES + _STEP.size, b"\0")
            places[int(name.removeprefix(prefix))] = content[:_ID_BYTES], _STEP.unpack_from(content, _ID_BYTES)[1]
    return places


def deaths(folder: Path, share: names.Share | None = None) -> Counter[bytes]:
    """How often a run has died during each case."""
    counts: Counter[bytes] = Counter()
    for name in names.listed(folder, names.MARKER):
        if share is None or not share.excludes(name):
            with suppress(OSError):
                content = (folder / name).read_bytes()
                parts = (content[start : start + _ID_BYTES] for start in range(0, len(content), _ID_BYTES))
                counts.update(part for part in parts if not part.startswith(_STEP_MARK))
    return counts


def join_markers(folder: Path) -> None:
    """Lest they pile up. Only for a run that seems to have the folder to itself."""
    if content := b"".join(deaths(folder).elements()):
        for name in names.listed(folder, names.MARKER):
            (folder / name).unlink(missing_ok=True)
        (folder / f"{names.MARKER}earlier").write_bytes(content)
