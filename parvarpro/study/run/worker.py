"""What one group of ranks does: take a case, solve it, store it, until none are left or it is time to stop."""

import dataclasses
import math
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.atomic import writing
from parvarpro.outer.state import State
from parvarpro.parallel.group import Group, RanksOutOfStep
from parvarpro.parallel.streaming import drain, stream_to_first_rank
from parvarpro.study.run.case import CaseSolve, failure_record
from parvarpro.study.run.dispatch import Counters
from parvarpro.study.run.stopping import Abandoned, Stopper
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.inputs import InputWatch
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store.crashes import Marker
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import RUN, JournalWriter, Record

_CHECKPOINT_SECONDS = 2.0
# Checkpoints may take this share of the time at most.
_CHECKPOINT_SHARE = 0.05
_POLL_SECONDS = 0.2


@dataclasses.dataclass
class Plan:
    """What rank 0 has worked out, for all ranks."""

    study: Study
    run_id: str
    backend: str
    #: The numbers and the identities of the cases to compute.
    numbers: np.ndarray
    case_ids: bytes
    #: The identities of those with a checkpoint.
    started: set[bytes]
    inputs: InputWatch


class Worker:
    def __init__(
        self,
        plan: Plan,
        store: Store,
        problems: Problems,
        group: Group,
        journal_path: Path,
        counters: Counters,
        stopper: Stopper,
        show: Callable[[int, str], None],
    ) -> None:
        self._plan, self._store, self._problems, self._group = plan, store, problems, group
        self._journal_path, self._counters, self._stopper, self._show = journal_path, counters, stopper, show
        self._journal: JournalWriter | None = None
        self._marker = Marker(journal_path)
        self._flags = plan.study.output.flags
        self._polled, self._has_progressed, self._is_stopping = -math.inf, False, False
        #: Why results could not be stored, if so. That ends the run.
        self.write_error: str | None = None

    def run(self) -> None:
        group, plan = self._group, self._plan
        while not self._should_stop(0.0):
            ticket = group.broadcast(self._counters.claim() if group.rank == 0 else None)
            if ticket >= len(plan.numbers):
                break
            self._run_case(int(plan.numbers[ticket]), plan.case_ids[16 * ticket : 16 * ticket + 16])
        self._guarding_writes(self._marker.remove)
        if self._journal is not None:
            self._guarding_writes(self._journal.close)

    def _should_stop(self, next_seconds: float) -> bool:
        # Whatever the time limit, every run gets somewhere.
        is_due = self._stopper.is_due(next_seconds if self._has_progressed else -math.inf) or bool(self.write_error)
        is_due = self._group.any(is_due)
        if self._group.rank == 0 and (is_due or time.monotonic() - self._polled > _POLL_SECONDS):
            is_due, self._polled = self._counters.stop_requested(is_due), time.monotonic()
            if self._journal is not None:
                self._guarding_writes(self._journal.sync_if_due)
        self._is_stopping = self._is_stopping or self._group.broadcast(is_due)
        return self._is_stopping

    def _guarding_writes(self, write: Callable[[], object]) -> bool:
        try:
            with writing(self._store.output):
                write()
        except InputError as error:
            self.write_error = self.write_error or str(error)
            return False
        return True

    def record_run(self, run: dict) -> None:
        self._append(Record(bytes(16), RUN, 0, 0.0, {"run": run}), [])

    def _append(self, record: Record, arrays: list[np.ndarray]) -> bool:
        stream = stream_to_first_rank(self._group, arrays)

        def write() -> None:
            self._journal = self._journal or JournalWriter(self._journal_path)
            self._journal.append(record, stream)

        is_written = self._group.rank == 0 and not self.write_error and self._guarding_writes(write)
        drain(stream)
        return is_written

    def _run_case(self, number: int, case_id: bytes) -> None:
        group, started = self._group, time.perf_counter()
        self._has_checkpoint, case = case_id in self._plan.started, self._plan.study.case(number)
        if group.rank == 0:
            self._guarding_writes(lambda: self._marker.show(case_id))
        try:
            with group.agreeing(), self._stopper.abandonable(group.size == 1):
                outcome = self._solve(case, case_id)
        except RanksOutOfStep as error:
            # The others are stuck, so this rank stores the failure itself before the job is ended.
            with closing(JournalWriter(self._journal_path.with_name(f"{self._journal_path.name}-{group.rank}"))) as own:
                own.append(
                    failure_record(case_id, self._flags, error.__cause__ or error, time.perf_counter() - started)
                )
            raise RanksOutOfStep(f"{self._plan.study.describe(number)}: {error}") from error.__cause__
        except Abandoned:
            outcome = None
        except (Exception, SystemExit) as error:
            outcome = failure_record(case_id, self._flags, error, time.perf_counter() - started), []
        group.release()
        if self._stopper.has_abandoned:
            outcome = None
        if outcome is not None and self._inputs_are_intact(case) and self._append(*outcome):
            if self._has_checkpoint:
                self._store.checkpoint_path(case_id).unlink(missing_ok=True)
            self._show(self._counters.finished(1), "")
        self._has_progressed = True

    def _inputs_are_intact(self, case: Case) -> bool:
        change = self._plan.inputs.changed(case) if self._group.rank == 0 else None
        self.write_error = self.write_error or change
        return not self._group.broadcast(change)

    def _solve(self, case: Case, case_id: bytes) -> tuple[Record, list[np.ndarray]] | None:
        group, path = self._group, self._store.checkpoint_path(case_id)
        solve = CaseSolve(case, case_id, self._problems, group, self._plan.study.output)
        if not self._inputs_are_intact(case):
            return None
        saved = solve.load_checkpoint(path) if self._has_checkpoint else None
        latest, seen_at = saved, time.monotonic()
        due = seen_at + _CHECKPOINT_SECONDS

        def save(state: State) -> float:
            self._has_checkpoint, start = True, time.monotonic()
            with self._stopper.abandonable(False):
                self._guarding_writes(lambda: solve.save_checkpoint(path, state))
            return time.monotonic() + max(_CHECKPOINT_SECONDS, (time.monotonic() - start) / _CHECKPOINT_SHARE)

        def watch(state: State) -> bool:
            nonlocal latest, seen_at, due
            is_new = latest is None or len(state.rows) > len(latest.rows)
            self._has_progressed = self._has_progressed or is_new
            latest, now = state, time.monotonic()
            stop, seen_at = self._should_stop(now - seen_at), now
            if is_new and (stop or group.broadcast(now > due)):
                due = save(state)
            if self._polled >= now:
                self._show(self._counters.finished(), f"step {len(state.rows) - 1}")
            return stop

        try:
            return solve.run(self._plan.backend, saved, watch)
        except Abandoned:
            if latest is not None:
                save(latest)
            raise
