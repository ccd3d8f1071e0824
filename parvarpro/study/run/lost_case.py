"""What a watchdog does about a case that is past its time limit and will not let go of its rank."""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.atomic import writing
from parvarpro.study.run.overrun import overrun_record
from parvarpro.study.run.progress import say
from parvarpro.study.store.crashes import groups_at_work, marker_path
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import RunJournal


@dataclass
class LostCase:
    """The fields are plain values, since they travel as JSON. Times are those of the node's monotonic clock."""

    output: str
    run_name: str
    group_number: int
    is_shard: bool
    case_id: str
    flags: int
    description: str
    message: str
    started_at: float
    lost_at: float
    #: The earliest time of day that its record may bear.
    not_before: float
    _is_stored: bool = False

    def give_up(self) -> bool:
        """Stores the case as failed, once. True when the rank should be killed, which as a rule ends the job."""
        store = Store(Path(self.output))
        try:
            if not self._is_stored:
                self._store_failure(store)
                self._is_stored = True
                say(f"{self.description} is past its time limit and cannot be interrupted. It is stored as failed.")
            if groups_at_work(store.folder, self.run_name):
                return False
            if not self.is_shard:
                store.merge()
        except InputError as error:
            say(str(error))
        say("No other group is at work, so the job is ended. The same command goes on with any cases that are left.")
        return True

    def _store_failure(self, store: Store) -> None:
        case_id, journal = bytes.fromhex(self.case_id), store.journal_path(self.run_name, self.group_number)
        record = overrun_record(case_id, self.flags, self.message, time.monotonic() - self.started_at)
        record.finished_at = max(record.finished_at, self.not_before)
        with writing(store.output):
            with closing(RunJournal(journal.with_name(f"{journal.name}-{self.case_id}"))) as writer:
                writer.append(record)
            store.checkpoint_path(case_id).unlink(missing_ok=True)
            marker_path(journal).unlink(missing_ok=True)
