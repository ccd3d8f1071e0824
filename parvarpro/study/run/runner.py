"""One run of a study, on all ranks of a communicator: check, plan, compute, merge."""

import sys
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, NoReturn

from parvarpro.errors import InputError
from parvarpro.files.atomic import writing
from parvarpro.inner.backends import resolve_backend
from parvarpro.parallel import launch, petsc
from parvarpro.parallel.group import Group, RanksOutOfStep, wait_for
from parvarpro.parallel.memory import Memory
from parvarpro.study.run.dispatch import open_dispatch
from parvarpro.study.run.maps_summary import maps_table
from parvarpro.study.run.planning import Plan, Planner
from parvarpro.study.run.progress import Progress
from parvarpro.study.run.request import EXIT_DONE, EXIT_RESUMABLE, EXIT_TROUBLE, Request
from parvarpro.study.run.stalls import StallReport
from parvarpro.study.run.status import Tally
from parvarpro.study.run.stopping import Stopper
from parvarpro.study.run.stragglers import Stragglers
from parvarpro.study.run.summary import results_table
from parvarpro.study.run.worker import Worker
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.description import Description
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store import names
from parvarpro.study.store.contents import Contents
from parvarpro.study.store.folder import Store
from parvarpro.user_code.modules import logging_modules

# A stopped run may have seconds to live, so it merges only if that is quick.
_QUICK_MERGE_CASES, _QUICK_MERGE_BYTES = 5000, 200e6


def end_job(comm: Any, error: RanksOutOfStep) -> NoReturn:
    """Aborts all ranks, some of which wait for this one in vain."""
    print(
        f"parvarpro: a case failed on rank {comm.Get_rank()} alone, and the rest of its group is stuck, so the job "
        f"ends. The case is stored as failed, and the same command goes on with the others.\n{error}",
        file=sys.stderr,
        flush=True,
    )
    comm.Abort(EXIT_RESUMABLE)
    raise SystemExit(EXIT_RESUMABLE)


class Run:
    """`execute` returns the exit status, or raises InputError, the same on every rank."""

    def __init__(self, request: Request, comm: Any, stopper: Stopper, stalls: StallReport) -> None:
        self._request, self._world, self._stopper, self._stalls = request, Group(comm), stopper, stalls
        self._progress = Progress(self._world.rank == 0, request.quiet)

    def execute(self) -> int:
        request, world = self._request, self._world
        self._store = Store(request.output)
        self._stalls.place(world.rank, request.ranks_per_case)
        try:
            self._stalls.phase("preparing the study")
            backend = self._start_backend()
            with world.agreeing():
                description = Description(request.study, request.overrides)
            study = self._on_first_rank(description.read)
            self._problems = Problems(study.folder, description.functions.identified(world))
            with logging_modules(description.functions.imported) as self._loaded:
                plan = self._run_cases(study, backend)
            status = EXIT_DONE if plan is None else self._on_first_rank(lambda: self._finish(plan))
        finally:
            self._store.end()
        world.release()
        return status

    def _run_cases(self, study: Study, backend: str) -> Plan | None:
        """None for a dry run."""
        world = self._world
        with world.agreeing():
            self._problems.import_functions(study)
        ranks = world.allgather(Memory.here())
        self._planner = Planner(self._request, self._store, self._problems, self._progress)
        if plan := self._on_first_rank(lambda: self._planner.plan(study, backend, ranks, self._loaded)):
            self._problems.library.stored_checksums = plan.study.checksums
            with world.agreeing():
                if len(plan.numbers):
                    self._problems.source(plan.study.case(0)).prepare(plan.study)
            self._compute(plan)
        return plan

    def _on_first_rank(self, task: Callable[[], Any]) -> Any:
        with self._world.agreeing(idly=True):
            result = task() if self._world.rank == 0 else None
        return self._world.broadcast(result)

    def _start_backend(self) -> str:
        request, world = self._request, self._world
        if request.ranks_per_case < 1 or (world.size % request.ranks_per_case and not request.dry_run):
            raise InputError(
                f"--ranks-per-case {request.ranks_per_case} must be at least 1 and divide the number of ranks, "
                f"which is {world.size}. Start a multiple of it, as in "
                f"`mpiexec -n {max(request.ranks_per_case, 1)} parvarpro run …`."
            )
        if request.overwrite and request.shard:
            raise InputError("--overwrite with --shard would erase the other shards' work. Remove the output first.")
        if remark := launch.network_remark():
            self._progress.warn(remark)
        with world.agreeing():
            backend = resolve_backend(request.backend, 1 if request.dry_run else request.ranks_per_case)
        if len(set(world.allgather(backend))) > 1:
            raise InputError("PETSc loads on some ranks only. Check it on every node with `mpiexec parvarpro doctor`.")
        if backend == "petsc":
            # On all ranks now, as some may never get a case.
            petsc.load(world.comm)
        self._stopper.listen()
        return backend

    def _compute(self, plan: Plan) -> None:
        world, request, progress = self._world, self._request, self._progress
        size, queue = request.ranks_per_case, self._store.folder / f"{names.QUEUE}{plan.run_name}"
        dispatch = open_dispatch(world, size, plan.tickets, queue)
        comm = None if world.comm is None else world.comm.Split(world.rank // size, world.rank)

        stragglers = Stragglers(self._store.folder, plan, size, request.stall_warning)

        def show(detail: str) -> None:
            if world.rank == 0:
                progress.update(dispatch.finished(), detail)

        def watch() -> None:
            if world.rank % size == 0 and self._stopper.signal is not None:
                dispatch.stop_requested(True)
            if world.rank == 0:
                stragglers.look()
            show("")

        progress.start(len(plan.numbers))
        parts = (self._store, self._problems, dispatch, self._stopper, self._stalls, show, self._loaded)
        worker = Worker(request, plan, comm, world.rank // size, *parts)
        # Here too, for the BLAS that PETSc and the factories have loaded since the run began.
        with closing(worker.recorder) as recorder, launch.one_thread():
            if world.rank == 0 and len(plan.numbers):
                recorder.record_run(plan.provenance)
            worker.run()
        self._stalls.rest()
        if world.size > 1:
            wait_for(world.comm.Ibarrier(), meanwhile=watch)
        self._stalls.phase("writing the results")
        reports = world.allgather((worker.finished, recorder.error))
        progress.finish(sum(finished for finished, _ in reports))
        dispatch.close()
        if comm is not None:
            comm.Free()
        if errors := [error for _, error in reports if error]:
            raise InputError(errors[0])

    def _finish(self, plan: Plan) -> int:
        request, store, manifest, progress = self._request, self._store, self._planner.manifest, self._progress
        contents = store.read(verify=False)
        entries = contents.by_case(manifest)
        tally = Tally.of([entries[number] for number in plan.study.share(request.shard)])
        left = self._planner.count_left(entries)
        if request.shard is None and (not left or request.always_merge or self._may_merge_a_part(contents)):
            for remark in store.merge(manifest):
                progress.warn(remark)
        elif not (store.folder / names.MANIFEST).exists() and not contents.is_merged(manifest):
            # A merge that could not see this job has cleared the folder meanwhile.
            with writing(store.output):
                store.write_manifest(manifest)
        if left:
            cause = self._stopper.signal.name if self._stopper.signal else "the time limit or a signal"
            progress.warn(f"Stopped by {cause} with {left:,} cases to go. The same command resumes.")
            return EXIT_RESUMABLE
        if request.shard is not None:
            progress.say(f"Shard done: {tally}. When all are, run `parvarpro merge {request.output}`.")
        else:
            table, warnings = (maps_table if plan.study.rows else results_table)(store, plan.study)
            progress.say(f"{table}\n{tally}. Results are in {request.output}")
            for warning in warnings:
                progress.warn(warning)
        return EXIT_TROUBLE if tally.in_trouble else EXIT_DONE

    def _may_merge_a_part(self, contents: Contents) -> bool:
        manifest, written = self._planner.manifest, sum(contents.journal_sizes.values())
        with suppress(FileNotFoundError):
            written += self._store.output.stat().st_size
        is_quick = manifest.study.size <= _QUICK_MERGE_CASES and written <= _QUICK_MERGE_BYTES
        # Merging halfway through a rerun for more output would replace a whole dataset by a partial one.
        return is_quick and not contents.results_beyond(manifest)
