"""One run of a study, on all ranks of a communicator: check, plan, compute, merge."""

import os
import sys
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import is_unicode
from parvarpro.inner.backends import resolve_backend
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group, RanksOutOfStep, wait_for
from parvarpro.parallel.memory import available_bytes, format_bytes
from parvarpro.study.run.admission import refuse_if_too_large
from parvarpro.study.run.dispatch import Counters
from parvarpro.study.run.progress import Progress
from parvarpro.study.run.status import Tally
from parvarpro.study.run.stopping import Stopper
from parvarpro.study.run.summary import results_table
from parvarpro.study.run.worker import Plan, Worker
from parvarpro.study.spec import footprint
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.inputs import InputWatch, argument_files, changed_files
from parvarpro.study.spec.preflight import check_study
from parvarpro.study.spec.problems import Problems
from parvarpro.study.spec.studyfile import read_study
from parvarpro.study.store.crashes import deaths
from parvarpro.study.store.folder import Contents, Store, refuse_to_discard
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.provenance import describe_run

EXIT_DONE, EXIT_TROUBLE, EXIT_BAD_INPUT, EXIT_RESUMABLE = 0, 1, 2, 75
# A stopped run may have seconds to live, so it merges only if that is quick.
_QUICK_MERGE_CASES, _QUICK_MERGE_BYTES = 5000, 200e6


@dataclass
class Request:
    study: Path
    output: Path
    overrides: dict[str, Any] = field(default_factory=dict)
    ranks_per_case: int = 1
    backend: str = "auto"
    shard: tuple[int, int] | None = None
    retry_failed: bool = False
    overwrite: bool = False
    dry_run: bool = False
    quiet: bool = False
    always_merge: bool = False


def default_output(study: Path) -> Path:
    return Path(study.name).with_suffix(".nc")


def end_job(comm: Any, error: RanksOutOfStep) -> NoReturn:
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

    def __init__(self, request: Request, comm: Any, stopper: Stopper) -> None:
        self._request, self._world, self._stopper = request, Group(comm), stopper
        self._progress = Progress(self._world.rank == 0, request.quiet)

    def execute(self) -> int:
        request, world = self._request, self._world
        self._store = Store(request.output)
        try:
            backend = self._start_backend()
            study = self._on_first_rank(lambda: read_study(request.study, request.overrides))
            self._problems = Problems(study.folder)
            with world.agreeing():
                self._problems.import_functions(study)
            nodes = world.allgather((os.uname().nodename, available_bytes()))
            plan = self._on_first_rank(lambda: self._plan(study, backend, nodes))
            status = EXIT_DONE
            if plan is not None:
                self._compute(plan)
                status = self._on_first_rank(lambda: self._finish(plan))
        finally:
            self._store.end()
        world.release()
        return status

    def _on_first_rank(self, task: Any) -> Any:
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
        if request.output.resolve() == request.study.resolve():
            raise InputError(f"The output {request.output} is the study file itself. Choose another -o.")
        with world.agreeing():
            backend = resolve_backend(request.backend, 1 if request.dry_run else request.ranks_per_case)
        if len(set(world.allgather(backend))) > 1:
            raise InputError("PETSc loads on some ranks only. Check it on every node with `mpiexec parvarpro doctor`.")
        if backend == "petsc":
            # On all ranks now, as some may never get a case.
            petsc.load(world.comm)
        self._stopper.listen()
        return backend

    def _plan(self, study: Study, backend: str, nodes: list[tuple[str, float]]) -> Plan | None:
        request, say = self._request, self._progress.say
        if not is_unicode(request.study):
            self._progress.warn(f"{request.study} is not UTF-8, so it is read as cp1252. Save it as UTF-8 to be sure.")
        inputs = InputWatch(study)
        for remark in check_study(study, self._problems):
            self._progress.warn(remark)
        manifest = Manifest(study, study.case_ids())
        size = footprint.largest_footprint(study, self._problems, request.ranks_per_case)
        if request.dry_run:
            self._describe(manifest, size)
        hosts = [name for name, _ in nodes]
        crowd = min(max(map(hosts.count, set(hosts))), study.size * request.ranks_per_case)
        refuse_if_too_large(size, crowd, min(available for _, available in nodes))
        if request.dry_run:
            return None
        contents = self._store.begin(manifest, request.shard, request.overwrite)
        numbers = self._pending(contents, manifest)
        share = len(study.share(request.shard))
        ranks = f"{self._world.size} rank{'s' * (self._world.size > 1)}, {request.ranks_per_case} a case"
        stored = f", {share - len(numbers):,} of them stored already" if len(numbers) < share else ""
        say(f"{study.name}: {share:,} case{'s' * (share != 1)}{stored}; {ranks}; {backend} backend")
        if backend == "numpy" and request.backend == "auto":
            say(f"Using the embedded numpy backend, since {petsc.missing_reason()}. {petsc.HOW_TO_GET_PETSC}")
        for remark in (*contents.remarks, *changed_files(study, contents.runs)):
            self._progress.warn(remark)
        started = {bytes.fromhex(path.name.partition("-")[2]) for path in self._store.folder.glob("checkpoint-*")}
        # Half-finished cases first, so that checkpoints never pile up.
        numbers.sort(key=lambda number: manifest.case_ids[number] not in started)
        self._put_fatal_cases_last(numbers, manifest)
        case_ids = b"".join(manifest.case_ids[number] for number in numbers)
        return Plan(study, uuid.uuid4().hex[:12], backend, np.array(numbers, dtype=np.int64), case_ids, started, inputs)

    def _put_fatal_cases_last(self, numbers: list[int], manifest: Manifest) -> None:
        counts = deaths(self._store.folder)
        # One death is more likely a time limit than the case's fault.
        fatal = {n: count for n in numbers if (count := counts[manifest.case_ids[n]]) > 1}
        numbers.sort(key=lambda number: fatal.get(number, 0))
        if fatal:
            self._progress.warn(
                f"Runs have died {fatal[numbers[-1]]} times during {manifest.study.describe(numbers[-1])}, so it goes "
                "last. If it crashes or runs out of memory again, `parvarpro merge` writes the other cases."
            )

    def _pending(self, contents: Contents, manifest: Manifest) -> list[int]:
        entries, retry = contents.by_case(manifest), self._request.retry_failed
        return [
            n
            for n in manifest.study.share(self._request.shard)
            if (e := entries[n]) is None or (retry and not e.has_result)
        ]

    def _describe(self, manifest: Manifest, size: tuple[float, str] | None) -> None:
        study, contents = manifest.study, Contents()
        if not self._request.overwrite:
            contents = self._store.read(verify=False)
            refuse_to_discard(contents, manifest, self._store.output)
        numbers = self._pending(contents, manifest)
        grid = " × ".join(f"{len(axis):,} {axis.dimension}" for axis in study.axes)
        print(f"{study.name}: {study.size:,} case{'s' * (study.size > 1)}" + (f" ({grid})" if grid else ""), end="")
        print(f", {len(numbers):,} to compute")
        for number in numbers[:50]:
            print(f"  {study.describe(number)}")
        if len(numbers) > 50:
            print(f"  … and {len(numbers) - 50:,} more")
        estimate = "not known for a factory" if size is None else f"about {format_bytes(size[0])}"
        print(f"Memory a rank, at {self._request.ranks_per_case} a case: {estimate}", flush=True)

    def _compute(self, plan: Plan) -> None:
        world, size = self._world, self._request.ranks_per_case
        number, groups = world.rank // size, world.size // size
        comm = None if world.comm is None else world.comm.Split(number, world.rank)
        counters = Counters(world, number, groups)
        if counters.is_static:
            self._progress.warn("This MPI cannot make a one-sided window, so the groups take the cases in turn.")
        self._progress.start(len(plan.numbers))
        journal = self._store.journal_path(plan.run_id, number)
        parts = (Group(comm), journal, counters, self._stopper, self._progress.update)
        worker = Worker(plan, self._store, self._problems, *parts)
        if world.rank == 0 and len(plan.numbers):
            worker.record_run(self._provenance(plan))
        worker.run()
        if world.size > 1:

            def watch() -> None:
                counters.stop_requested(self._stopper.signal is not None)
                self._progress.update(counters.finished(), "")

            wait_for(world.comm.Ibarrier(), meanwhile=watch if world.rank == 0 else lambda: None)
        self._progress.finish(counters.finished() if world.rank == 0 else 0)
        counters.close()
        if comm is not None:
            comm.Free()
        if errors := list(filter(None, world.allgather(worker.write_error))):
            raise InputError(errors[0])

    def _provenance(self, plan: Plan) -> dict[str, Any]:
        request = self._request
        run = describe_run(plan.run_id, plan.backend, self._world.size, request.ranks_per_case)
        return run | {"shards": request.shard[1] if request.shard else 1, "argument_files": argument_files(plan.study)}

    def _finish(self, plan: Plan) -> int:
        request, store, say = self._request, self._store, self._progress.say
        contents = store.existing()
        assert contents.manifest is not None
        entries = contents.by_case(contents.manifest)
        tally = Tally.of([entries[number] for number in plan.study.share(request.shard)])
        # A failure that was to be retried, and was not reached, is still to do.
        places = (entries[number] for number in plan.numbers)
        left = sum(entry is None or plan.run_id not in str(entry.path) for entry in places)
        written = sum(path.stat().st_size for path in (*store.folder.glob("journal-*"), store.output) if path.exists())
        is_quick = plan.study.size <= _QUICK_MERGE_CASES and written <= _QUICK_MERGE_BYTES
        # Merging halfway through a rerun for more output would replace a whole dataset by a partial one.
        is_rerun = sum(e.has_result for e in contents.entries.values()) > sum(bool(e and e.has_result) for e in entries)
        if request.shard is None and (not left or (is_quick and not is_rerun) or request.always_merge):
            store.merge(plan.run_id)
        if left:
            cause = self._stopper.signal.name if self._stopper.signal else "the time limit or a signal"
            self._progress.warn(f"Stopped by {cause} with {left:,} cases to go. The same command resumes.")
            return EXIT_RESUMABLE
        if request.shard is not None:
            say(f"Shard done: {tally}. When all are, run `parvarpro merge {request.output}`.")
        else:
            table, warnings = results_table(store, plan.study)
            say(f"{table}\n{tally}. Results are in {request.output}")
            for warning in warnings:
                self._progress.warn(warning)
        return EXIT_TROUBLE if tally.in_trouble else EXIT_DONE
