"""What the first rank works out before a run: whether the study may run, and which cases are to be computed."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.atomic import token
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group, describe
from parvarpro.parallel.memory import Memory, format_bytes
from parvarpro.plan.choosing import make_plan
from parvarpro.study.run.admission import refuse_if_too_large
from parvarpro.study.run.progress import Progress, counted
from parvarpro.study.run.request import Request
from parvarpro.study.spec import footprint
from parvarpro.study.spec.definition import Dependency, Study
from parvarpro.study.spec.given import UNCHECKED_REMEDY
from parvarpro.study.spec.inputs import InputWatch, argument_files, recorded_dependencies, unverified_inputs
from parvarpro.study.spec.preflight import examine
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store.contents import Contents
from parvarpro.study.store.crashes import deaths
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import Entry, is_same_attempt, just_after
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.provenance import describe_run, other_versions
from parvarpro.user_code.modules import Module

_ID_BYTES = 16
# About a screenful.
_MOST_LISTED_CASES = 50
# Rows are dealt in blocks of at most so many, and so that each rank can expect several.
_LARGEST_BLOCK, _BLOCKS_A_RANK = 1024, 8
# A dry run may be on a login node, so it builds no larger problem.
_MOST_PLANNED_BYTES = 2e9


@dataclass
class Plan:
    """What rank 0 has worked out, for all ranks."""

    study: Study
    #: The entry of this run in the dataset's attribute `runs`.
    provenance: dict[str, Any]
    #: Its id with the shard's label, as in the names of the run's files.
    run_name: str
    backend: str
    #: The numbers and the identities of the cases to compute.
    numbers: np.ndarray
    case_ids: bytes
    #: The identities of those with a checkpoint.
    started: set[bytes]
    inputs: InputWatch
    #: Those of the stored results.
    stored_dependencies: list[Dependency]
    #: A time of day after that of every stored run and failure, which this run must outrank whatever its clocks say.
    not_before: float
    #: The cases of one ticket. Only rows come more than one at a time.
    block: int = 1

    @property
    def tickets(self) -> int:
        return -(-len(self.numbers) // self.block)

    def cases(self, ticket: int) -> list[tuple[int, bytes]]:
        """The numbers and the identities of the cases at this place in the order of work."""
        places = range(len(self.numbers))[ticket * self.block : (ticket + 1) * self.block]
        ids = [self.case_ids[_ID_BYTES * place : _ID_BYTES * (place + 1)] for place in places]
        return list(zip(self.numbers[places.start : places.stop].tolist(), ids, strict=True))

    def describe(self, case_id: bytes) -> str:
        """The swept values of a planned case."""
        cases = (case for ticket in range(self.tickets) for case in self.cases(ticket))
        return next((self.study.describe(number) for number, each in cases if each == case_id), "an unknown case")


class Planner:
    """Lives on the first rank, and remembers what was stored when the run began."""

    manifest: Manifest

    def __init__(self, request: Request, store: Store, problems: Problems, progress: Progress) -> None:
        self._request, self._store, self._problems, self._progress = request, store, problems, progress
        self._before: dict[int, Entry | None] = {}

    def plan(self, study: Study, backend: str, ranks: list[Memory], loaded: list[Module]) -> Plan | None:
        """None for a dry run. `ranks` has the memory of each, and `loaded` the user's modules so far."""
        request, store, warn = self._request, self._store, self._progress.warn
        if not request.overwrite:
            self._problems.library.stored_checksums = store.continued_by(study)
        inputs, remarks = examine(study, self._problems, loaded)
        store.refuse_to_write_over([*request.files, *inputs.paths])
        if request.shard and (doubts := self._problems.library.doubts(study)):
            raise InputError(f"{doubts[0]} So shards cannot tell that they run the same study. {UNCHECKED_REMEDY}")
        for remark in remarks:
            warn(remark)
        for name in sorted(study.readings)[:_MOST_LISTED_CASES]:
            self._progress.say(f"{name}: {study.readings[name]}")
        if study.rows:
            self._progress.say(study.rows.reading)
        self.manifest = manifest = Manifest(study, study.case_ids())
        size = footprint.largest_footprint(study, self._problems, request.ranks_per_case)
        if request.dry_run:
            self._describe(size)
        share = len(study.share(request.shard))
        refuse_if_too_large(size, ranks, share * request.ranks_per_case)
        if request.dry_run:
            self._show_plan(backend)
            return None
        contents = store.begin(manifest, request.shard, request.overwrite)
        self._before = self._pending(contents)
        self._announce(share, len(ranks), backend)
        run = describe_run(token(), backend, len(ranks), request.ranks_per_case)
        for remark in (*contents.remarks, *unverified_inputs(study, contents.runs)):
            warn(remark)
        for remark in other_versions(contents.runs, run["versions"]) if self._before else ():
            warn(remark)
        self._deaths = deaths(store.folder, store.share)
        numbers = self._in_order(started := contents.checkpointed)
        case_ids = b"".join(manifest.case_ids[number] for number in numbers)
        moments = [*(entry.finished_at for entry in contents.failures.values()), *(r["started"] for r in contents.runs)]
        not_before = just_after(max(moments, default=-math.inf))
        run |= {"started": max(run["started"], not_before), "shards": request.shard[1] if request.shard else 1}
        run |= {"argument_files": argument_files(study), "dependencies": study.dependencies}
        order, stored = np.array(numbers, dtype=np.int64), recorded_dependencies(contents.runs)
        name, block = store.run_name(run["id"]), self._block(len(numbers), len(ranks))
        return Plan(study, run, name, backend, order, case_ids, started, inputs, stored, not_before, block)

    def _block(self, cases: int, ranks: int) -> int:
        """A row that may hang or crash is taken alone, so that the blame falls on it."""
        is_watched = self._request.case_time_limit is not None or self._deaths.total() > ranks
        if self.manifest.study.rows is None or is_watched:
            return 1
        return min(max(cases // (_BLOCKS_A_RANK * ranks), 1), _LARGEST_BLOCK)

    def count_left(self, entries: list[Entry | None]) -> int:
        """How many of the planned cases are still to do. A failure that was to be retried and was not reached is."""
        return sum(entries[n] is None or is_same_attempt(entries[n], before) for n, before in self._before.items())

    def _pending(self, contents: Contents) -> dict[int, Entry | None]:
        entries, retry = contents.by_case(self.manifest), self._request.retry_failed
        own = ((number, entries[number]) for number in self.manifest.study.share(self._request.shard))
        return {number: entry for number, entry in own if entry is None or (retry and not entry.has_result)}

    def _announce(self, share: int, ranks: int, backend: str) -> None:
        request, say = self._request, self._progress.say
        stored = f", {share - len(self._before):,} of them stored already" if len(self._before) < share else ""
        layout = f"{counted(ranks, 'rank')}, {request.ranks_per_case} per case"
        say(f"{self.manifest.study.name}: {counted(share, 'case')}{stored}; {layout}; {backend} backend")
        if backend == "numpy" and request.backend == "auto":
            say(f"Using the embedded numpy backend, since {petsc.missing_reason()}. {petsc.HOW_TO_GET_PETSC}")

    def _in_order(self, started: set[bytes]) -> list[int]:
        """Half-finished cases first, so that checkpoints never pile up; last those that seem to kill their process."""
        case_ids, counts = self.manifest.case_ids, self._deaths
        # One death is more likely a time limit than the case's fault.
        fatal = {n: count for n in self._before if (count := counts[case_ids[n]]) > 1}
        numbers = sorted(self._before, key=lambda number: (fatal.get(number, 0), case_ids[number] not in started))
        if fatal:
            self._progress.warn(
                f"Runs have died {fatal[numbers[-1]]} times during {self.manifest.study.describe(numbers[-1])}, so it "
                "goes last. If it crashes or runs out of memory again, `parvarpro merge` writes the other cases."
            )
        return numbers

    def _show_plan(self, backend: str) -> None:
        """That of the first case, whose problem is built for it on this rank alone."""
        study, ranks = self.manifest.study, self._request.ranks_per_case
        whole = footprint.largest_footprint(study, self._problems, 1)
        if ranks > 1 if whole is None else whole[0] > _MOST_PLANNED_BYTES:
            print("The plan is not shown: it takes the whole problem in one process. A smaller problem shows its own.")
            return
        group = Group()
        try:
            plan = make_plan(*self._problems.build(study.case(0), group), backend)
            print(f"The plan for {study.describe(0)}:\n{textwrap.indent(str(plan), '  ')}", flush=True)
        except Exception as error:
            print(f"There is no plan for {study.describe(0)}, which would fail: {describe(error)}", flush=True)
        finally:
            group.release()

    def _describe(self, size: tuple[float, str] | None) -> None:
        study, contents = self.manifest.study, self._store.preview(self.manifest, self._request.overwrite)
        numbers = list(self._pending(contents))
        grid = " × ".join(f"{len(axis):,} {axis.dimension}" for axis in study.axes)
        print(f"{study.name}: {counted(study.size, 'case')}" + (f" ({grid})" if grid else ""), end="")
        print(f", {len(numbers):,} to compute")
        for number in numbers[:_MOST_LISTED_CASES]:
            print(f"  {study.describe(number)}")
        if len(numbers) > _MOST_LISTED_CASES:
            print(f"  … and {len(numbers) - _MOST_LISTED_CASES:,} more")
        estimate = "not known for a factory" if size is None else f"about {format_bytes(size[0])}"
        print(f"Memory per rank, at {self._request.ranks_per_case} per case: {estimate}", flush=True)
