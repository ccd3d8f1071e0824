"""What one group of ranks does: take a case, solve it, store it, until none are left or it is time to stop."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.atomic import make_folder
from parvarpro.outer.state import State
from parvarpro.parallel.group import Group, RanksOutOfStep
from parvarpro.study.run.case import CaseSolve, failure_record
from parvarpro.study.run.dependencies import InputGuard
from parvarpro.study.run.dispatch import Dispatch
from parvarpro.study.run.overrun import CaseClock, overrun_record
from parvarpro.study.run.planning import Plan
from parvarpro.study.run.recorder import Recorder
from parvarpro.study.run.request import Request
from parvarpro.study.run.row import Outcome, RowSolve, may_be_stepped, solve_block
from parvarpro.study.run.stalls import StallReport
from parvarpro.study.run.stopping import Abandoned, Stopper
from parvarpro.study.spec.definition import Case
from parvarpro.study.spec.problems import Problems
from parvarpro.study.spec.sources.rows import RowSource
from parvarpro.study.store.crashes import Marker
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import Record
from parvarpro.user_code.modules import Module

# A kill costs a long case this many seconds, or one step.
_CHECKPOINT_SECONDS = 2.0
# Checkpoints may take this share of the time at most.
_CHECKPOINT_SHARE = 0.05
# How often a group asks whether another wants to stop.
_POLL_SECONDS = 0.2
# A block of rows is to take about this long, since a kill loses it.
_BLOCK_SECONDS = 0.25


class Worker:
    """`comm` joins the ranks of group `number`. `show` updates the run's progress, with a detail.

    `loaded` grows as this rank imports the user's modules.
    """

    def __init__(
        self,
        request: Request,
        plan: Plan,
        comm: Any,
        number: int,
        store: Store,
        problems: Problems,
        dispatch: Dispatch,
        stopper: Stopper,
        stalls: StallReport,
        show: Callable[[str], None],
        loaded: list[Module],
    ) -> None:
        self._request, self._plan, self._number, self._store, self._problems = request, plan, number, store, problems
        self._dispatch, self._stopper, self._stalls, self._show = dispatch, stopper, stalls, show
        # Solves get a communicator of their own, which can be dropped if one is interrupted between two messages.
        self._group = Group(comm)
        self._solvers = self._new_solvers()
        self._clock = CaseClock(request.case_time_limit, stopper)
        journal = store.journal_path(plan.run_name, number)
        self.recorder, self._marker = Recorder(self._group, store.output, journal, plan.not_before), Marker(journal)
        self._inputs = InputGuard(plan, loaded, self._group, self.recorder, store.folder)
        self._flags = plan.study.output.flags
        self._polled, self._has_progressed, self._is_stopping = -math.inf, False, False
        #: The rows of the next block.
        self._block = 1
        #: How many cases this rank has stored.
        self.finished = 0

    def _new_solvers(self) -> Group:
        return self._group if self._group.size == 1 else Group(self._group.comm.Dup())

    def run(self) -> None:
        while not self._should_stop(0.0) and (ticket := self._claim()) is not None:
            self._run_ticket(self._plan.cases(ticket))
        # So that a fault in claiming stops the other groups too.
        self._should_stop(-math.inf)
        if self._solvers is not self._group:
            self._solvers.comm.Free()
        self.recorder.close()
        if self._group.rank == 0:
            self._marker.remove()

    def _claim(self) -> int | None:
        tickets: list[int | None] = [None]
        if self._group.rank == 0:
            self.recorder.guarding(lambda: tickets.append(self._dispatch.claim()))
        return self._group.broadcast(tickets[-1])

    def _should_stop(self, next_seconds: float) -> bool:
        # Whatever the time limit, every run gets somewhere.
        is_due = self._stopper.is_due(next_seconds if self._has_progressed else -math.inf) or bool(self.recorder.error)
        is_due = self._group.any(is_due)
        if self._group.rank == 0 and (is_due or time.monotonic() - self._polled > _POLL_SECONDS):
            is_due, self._polled = self._dispatch.stop_requested(is_due), time.monotonic()
            self.recorder.sync_if_due()
        self._is_stopping = self._is_stopping or self._group.broadcast(is_due)
        return self._is_stopping

    def _run_ticket(self, cases: list[tuple[int, bytes]]) -> None:
        """Rows with the same settings are tried together, in blocks that take a fraction of a second."""
        if (study := self._plan.study).rows is None:
            self._run_case(*cases[0])
            return
        for _, alike in groupby(cases, lambda each: each[0] // study.shape[-1]):
            waiting = list(alike)
            case = study.case(waiting[0][0])
            is_stepped = self._group.size == 1 and may_be_stepped(self._problems.source(case), case, study.output)
            while waiting and not self._is_stopping:
                block, started = waiting[: self._block], time.monotonic()
                count, left = self._run_block(case, block) if is_stepped else (len(block), block)
                self._block = max(int(count * _BLOCK_SECONDS / (time.monotonic() - started + 1e-9)), 1)
                del waiting[:count]
                for place, (number, case_id) in enumerate(left):
                    if not (place and self._should_stop(0.0)):
                        self._run_case(number, case_id)
                if waiting:
                    self._should_stop(0.0)

    def _begin_case(self, number: int, case_id: bytes) -> None:
        self._case_id, self._description = case_id, self._plan.study.describe(number)
        self._started_at, self._has_checkpoint = time.monotonic(), case_id in self._plan.started

    def _run_block(self, case: Case, block: list[tuple[int, bytes]]) -> tuple[int, list[tuple[int, bytes]]]:
        """Steps the block's first rows together. Returns their number, and those of them that are not stored."""
        study, source, (numbers, case_ids) = self._plan.study, self._problems.source(case), zip(*block, strict=True)
        assert study.rows is not None and isinstance(source, RowSource)
        rows, outcomes = study.rows.fitted[np.array(numbers) % study.shape[-1]].tolist(), list[Outcome | None]()
        self._begin_case(*block[0])
        failure = self._attempt(lambda: outcomes.extend(solve_block(source, case, rows, case_ids, study.output)))
        if self._stopper.has_abandoned or self._clock.has_expired:
            self._keep(case, failure)
            return len(block), []
        if solved := [each for each in outcomes if each]:
            if self._inputs.passes(case) and self.recorder.extend(solved):
                self._count(len(solved))
            self._has_progressed = True
        outcomes = outcomes or [None] * len(block)
        return len(outcomes), [each for each, outcome in zip(block, outcomes, strict=False) if outcome is None]

    def _run_case(self, number: int, case_id: bytes) -> None:
        self._begin_case(number, case_id)
        case = self._plan.study.case(number)
        self._keep(case, self._attempt(lambda: self._solve(case)))

    def _keep(self, case: Case, outcome: Outcome | None) -> None:
        if outcome is not None and self._inputs.passes(case) and self.recorder.append(*outcome):
            if self._has_checkpoint:
                self.recorder.guarding(lambda: self._store.checkpoint_path(self._case_id).unlink(missing_ok=True))
            self._count(1)
        self._has_progressed = True

    def _count(self, finished: int) -> None:
        self.finished += finished
        self._dispatch.count_finished(finished)
        self._show("")

    def _attempt(self, solve: Callable[[], Outcome | None]) -> Outcome | None:
        """A result or a failure; None if the run is stopping."""
        solvers, clock = self._solvers, self._clock
        outcome: Outcome | None = None
        try:
            with solvers.agreeing(), clock.timing(solvers), self._stopper.abandonable(solvers.size == 1):
                self._begin_step(0)
                outcome = solve()
        except RanksOutOfStep as error:
            # The others are stuck, so this rank stores the failure itself before the job is ended.
            self.recorder.append_alone(self._failure(error.__cause__ or error))
            raise RanksOutOfStep(f"{self._description}: {error}") from error.__cause__
        except Abandoned:
            pass
        except (Exception, SystemExit) as error:
            outcome = self._failure(error), []
        self._begin_step(self._step, is_timed=False)
        solvers.release()
        # The flags decide, not the exception, which PETSc or a model may have caught or turned into another.
        if clock.is_limited and self._group.any(clock.has_expired):
            return self._overrun(), []
        return None if self._stopper.has_abandoned else outcome

    def _failure(self, error: BaseException) -> Record:
        return failure_record(self._case_id, self._flags, error, time.monotonic() - self._started_at)

    def _overrun(self) -> Record:
        if self._group.any(self._clock.has_interrupted):
            self._solvers = self._new_solvers()
        if self._group.rank == 0:
            # The watchdog may have taken the case for lost, and removed the marker's file.
            self._marker.renew()
        return overrun_record(self._case_id, self._flags, self._clock.message, time.monotonic() - self._started_at)

    def _begin_step(self, step: int, is_timed: bool = True) -> None:
        self._step, overrun = step, None
        if self._clock.is_limited and is_timed:
            overrun = {
                "output": str(self._store.output),
                "run_name": self._plan.run_name,
                "group_number": self._number,
                "is_shard": self._request.shard is not None,
                "case_id": self._case_id.hex(),
                "flags": self._flags,
                "description": self._description,
                "message": self._clock.message,
                "started_at": self._started_at,
                "lost_at": self._clock.lost_at,
                "not_before": self._plan.not_before,
            }
        if self._group.rank == 0:
            self._marker.show(self._case_id, step)
        self._stalls.step(self._description, step, overrun)

    def _solve(self, case: Case) -> Outcome | None:
        kind = CaseSolve if case.row is None else RowSolve
        solve = kind(case, self._case_id, self._problems, self._solvers, self._plan.study.output)
        if not self._inputs.passes(case):
            return None
        saved = solve.load_checkpoint(self._store.checkpoint_path(self._case_id)) if self._has_checkpoint else None
        if saved is not None:
            self._clock.deduct(saved.seconds)
        latest, seen_at = saved, time.monotonic()
        due = seen_at + _CHECKPOINT_SECONDS

        def watch(state: State) -> bool:
            nonlocal latest, seen_at, due
            self._clock.check()
            self._begin_step(len(state.rows))
            is_new = latest is None or len(state.rows) > len(latest.rows)
            self._has_progressed = self._has_progressed or is_new
            latest, now = state, time.monotonic()
            with self._stopper.protected():
                stop, seen_at = self._should_stop(now - seen_at), now
                if is_new and (stop or self._group.broadcast(now > due)):
                    due = self._save(solve, state, case)
                if self._polled >= now:
                    self._show(f"step {len(state.rows) - 1}")
            return stop

        try:
            return solve.run(self._plan.backend, saved, watch)
        except Abandoned:
            if latest is not None and not self._clock.has_expired:
                with self._stopper.protected():
                    self._save(solve, latest, case)
            raise

    def _save(self, solve: CaseSolve, state: State, case: Case) -> float:
        """Writes a checkpoint, and returns when the next is due."""
        if not self._inputs.passes(case):
            return math.inf
        self._has_checkpoint, start = True, time.monotonic()
        path = self._store.checkpoint_path(self._case_id)
        try:
            solve.save_checkpoint(path, state)
        except InputError:
            # A job that could not see this one may have removed the half-written file, or the whole folder.
            with suppress(OSError):
                make_folder(path.parent)
            self.recorder.guarding(lambda: solve.save_checkpoint(path, state))
        return time.monotonic() + max(_CHECKPOINT_SECONDS, (time.monotonic() - start) / _CHECKPOINT_SHARE)
