"""What the first rank works out before a run: whether the study may run, and which cases are to be computed."""

import math
from dataclasses import dataclass

import numpy as np

from parvarpro.files import is_unicode
from parvarpro.files.atomic import token
from parvarpro.parallel import petsc
from parvarpro.parallel.memory import Memory, format_bytes
from parvarpro.study.run.admission import refuse_if_too_large
from parvarpro.study.run.progress import Progress, counted
from parvarpro.study.run.request import Request
from parvarpro.study.spec import footprint
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.inputs import InputWatch, changed_files
from parvarpro.study.spec.preflight import check_study
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store.contents import Contents, refuse_to_discard
from parvarpro.study.store.crashes import deaths
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import Entry, is_same_attempt, just_after
from parvarpro.study.store.manifest import Manifest

_ID_BYTES = 16
# About a screenful.
_MOST_LISTED_CASES = 50


@dataclass
class Plan:
    """What rank 0 has worked out, for all ranks."""

    study: Study
    run_id: str
    #: The id with the shard's label, as in the names of the run's files.
    run_name: str
    backend: str
    #: The numbers and the identities of the cases to compute.
    numbers: np.ndarray
    case_ids: bytes
    #: The identities of those with a checkpoint.
    started: set[bytes]
    inputs: InputWatch
    #: A time of day after that of every stored run and failure, which this run must outrank whatever its clocks say.
    not_before: float

    def case(self, ticket: int) -> tuple[int, bytes]:
        """The number and the identity of the case at this place in the order of work."""
        return int(self.numbers[ticket]), self.case_ids[_ID_BYTES * ticket : _ID_BYTES * (ticket + 1)]

    def describe(self, case_id: bytes) -> str:
        """The swept values of a planned case."""
        cases = map(self.case, range(len(self.numbers)))
        return next((self.study.describe(number) for number, each in cases if each == case_id), "an unknown case")


class Planner:
    """Lives on the first rank, and remembers what was stored when the run began."""

    manifest: Manifest

    def __init__(self, request: Request, store: Store, problems: Problems, progress: Progress) -> None:
        self._request, self._store, self._problems, self._progress = request, store, problems, progress
        self._before: dict[int, Entry | None] = {}

    def plan(self, study: Study, backend: str, ranks: list[Memory]) -> Plan | None:
        """None for a dry run. `ranks` has the memory of each."""
        request, store, warn = self._request, self._store, self._progress.warn
        if not is_unicode(request.study):
            warn(f"{request.study} is not UTF-8, so it is read as cp1252. Save it as UTF-8 to be sure.")
        inputs = InputWatch(study)
        for remark in check_study(study, self._problems):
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
            return None
        contents = store.begin(manifest, request.shard, request.overwrite)
        self._before = self._pending(contents)
        self._announce(share, len(ranks), backend)
        for remark in (*contents.remarks, *changed_files(study, contents.runs)):
            warn(remark)
        started = store.checkpointed_cases()
        numbers = self._in_order(started)
        case_ids = b"".join(manifest.case_ids[number] for number in numbers)
        moments = [*(entry.finished_at for entry in contents.failures.values()), *(r["started"] for r in contents.runs)]
        not_before = just_after(max(moments, default=-math.inf))
        run_id = token()
        order = np.array(numbers, dtype=np.int64)
        return Plan(study, run_id, store.run_name(run_id), backend, order, case_ids, started, inputs, not_before)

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
        case_ids, counts = self.manifest.case_ids, deaths(self._store.folder, self._store.share)
        # One death is more likely a time limit than the case's fault.
        fatal = {n: count for n in self._before if (count := counts[case_ids[n]]) > 1}
        numbers = sorted(self._before, key=lambda number: (fatal.get(number, 0), case_ids[number] not in started))
        if fatal:
            self._progress.warn(
                f"Runs have died {fatal[numbers[-1]]} times during {self.manifest.study.describe(numbers[-1])}, so it "
                "goes last. If it crashes or runs out of memory again, `parvarpro merge` writes the other cases."
            )
        return numbers

    def _describe(self, size: tuple[float, str] | None) -> None:
        study, contents = self.manifest.study, Contents()
        if not self._request.overwrite:
            contents = self._store.read(verify=False)
            refuse_to_discard(contents, self.manifest, self._store.output)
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
