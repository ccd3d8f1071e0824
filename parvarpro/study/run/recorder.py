"""What one group writes while it works. A failure to write is remembered, not raised: it ends the run in good order."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.atomic import writing
from parvarpro.parallel import shared_file
from parvarpro.parallel.group import Group
from parvarpro.study.store.journal import Record, RunJournal, run_record


class Recorder:
    """The group's first rank writes the journal at `path`. No record is dated earlier than `not_before`."""

    def __init__(self, group: Group, output: Path, path: Path, not_before: float) -> None:
        self._group, self._output, self._path, self._not_before = group, output, path, not_before
        self._journal: RunJournal | None = None
        #: Why results could not be stored, if so.
        self.error: str | None = None

    def guarding(self, write: Callable[[], object]) -> bool:
        """Whether the write succeeded."""
        try:
            with writing(self._output):
                write()
        except InputError as error:
            self.error = self.error or str(error)
            return False
        return True

    def record_run(self, run: dict) -> None:
        """For the first rank alone."""
        self.append(run_record(run), [])

    def append(self, record: Record, arrays: list[np.ndarray]) -> bool:
        """Collective, with each rank's part of the arrays. True on the rank that has stored it."""
        is_shared = self._group.size > 1 and bool(arrays)

        def write_arrays(file: BinaryIO | None, crc: int) -> int:
            nonlocal is_shared
            is_shared = False
            return shared_file.append(self._group, file, arrays, crc)

        def write() -> None:
            self._journal = self._journal or RunJournal(self._path)
            self._journal.append(self._dated(record), write_arrays if is_shared else arrays)

        is_written = self._group.rank == 0 and not self.error and self.guarding(write)
        # The other ranks come here, and so does the first if it has failed before the arrays.
        if is_shared:
            write_arrays(None, 0)
        return is_written

    def extend(self, outcomes: list[tuple[Record, list[np.ndarray]]]) -> bool:
        """Stores many small records at once, for a group of one rank. True if it has."""

        def write() -> None:
            self._journal = self._journal or RunJournal(self._path)
            self._journal.extend((self._dated(record), arrays) for record, arrays in outcomes)

        return not self.error and self.guarding(write)

    def append_alone(self, record: Record) -> None:
        """For any rank, when the rest of its group is stuck."""
        with closing(RunJournal(self._path.with_name(f"{self._path.name}-{self._group.rank}"))) as own:
            own.append(self._dated(record))

    def _dated(self, record: Record) -> Record:
        record.finished_at = max(record.finished_at, self._not_before)
        return record

    def sync_if_due(self) -> None:
        if self._journal is not None:
            self.guarding(self._journal.sync_if_due)

    def close(self) -> None:
        if self._journal is not None:
            self.guarding(self._journal.close)
