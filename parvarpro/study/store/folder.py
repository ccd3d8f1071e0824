"""The results of a study on disk: the dataset OUT.nc, and the folder OUT.nc.work while cases are unmerged.

Journals have names of their own and the dataset is replaced whole, so no two jobs can corrupt either, with or without
locks. Locks only prevent work from being done twice. Journals are removed only once a dataset holds every case.
"""

import json
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.files.atomic import replacing, writing
from parvarpro.files.netcdf_library import DamagedFile
from parvarpro.study.store import journal
from parvarpro.study.store.crashes import join_markers
from parvarpro.study.store.dataset_reader import StoredDataset, copy_to_journal, read_index
from parvarpro.study.store.dataset_writer import write_dataset
from parvarpro.study.store.journal import STATUSES, Entry, JournalReader, JournalWriter, Record
from parvarpro.study.store.locks import Lock, is_held
from parvarpro.study.store.manifest import Manifest, require_known_format

# A job that was just killed may take a moment to die.
_LOCK_PATIENCE = 3.0
_MOST_OLD_JOURNALS = 32
_FAILED, _PENDING = STATUSES.index("failed"), STATUSES.index("pending")


@dataclass
class Contents:
    manifest: Manifest | None = None
    entries: dict[bytes, Entry] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)
    dataset: StoredDataset | None = None
    remarks: list[str] = field(default_factory=list)

    def by_case(self, manifest: Manifest) -> list[Entry | None]:
        """Each case's entry. A result that lacks something that `[output]` asks for does not count."""
        flags = manifest.study.output.flags
        found = (e if e and e.status != _PENDING else None for e in map(self.entries.get, manifest.case_ids))
        return [entry if entry and (entry.flags & flags == flags or not entry.has_result) else None for entry in found]


class Store:
    def __init__(self, output: Path) -> None:
        if output.is_dir():
            raise InputError(f"{output} is a folder. Name a file for the results, such as {output / 'results.nc'}.")
        self.output = output.resolve()
        if "\\" in str(self.output):
            raise InputError(
                f"The NetCDF library reads a backslash as a slash, so it cannot write {self.output}. Choose another -o."
            )
        self.folder = self.output.with_name(self.output.name + ".work")
        self.failures = self.output.with_name(self.output.name + ".failures.txt")
        self._run_lock, self._shard_lock = Lock(self.folder / "run.lock"), Lock(self.folder / "shard.lock")
        self._is_alone = False

    @property
    def is_running(self) -> bool:
        return is_held(self.folder / "run.lock")

    def _journals(self) -> list[Path]:
        return sorted(self.folder.glob("journal-*"))

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        lock = Lock(self.folder / "merge.lock")
        with writing(self.output):
            lock.acquire()
            try:
                yield
            finally:
                lock.release()

    def read(self, *, verify: bool, repair: bool = False) -> Contents:
        """What is stored. With `repair`, a damaged dataset is set aside; without, it is only passed over."""
        contents, entries = Contents(), list[Entry]()
        # Journals first: a merge that removes them meanwhile has put their cases in the dataset.
        reader = JournalReader()
        for path in self._journals():
            with suppress(FileNotFoundError):
                found = list(journal.scan(path, verify=verify))
                contents.runs += [reader.record(entry).facts["run"] for entry in found if entry.status == journal.RUN]
                entries += [entry for entry in found if entry.status != journal.RUN]
        reader.close()
        contents.manifest = self._read_manifest()
        try:
            contents.dataset = dataset = read_index(self.output)
            contents.manifest, contents.runs = contents.manifest or dataset.manifest, dataset.runs + contents.runs
            entries = dataset.entries + entries
        except FileNotFoundError:
            pass
        except DamagedFile:
            aside = self.output.with_name(f"{self.output.name}.damaged-{uuid.uuid4().hex[:6]}")
            contents.remarks.append(
                f"{self.output} is damaged" + (f", and was set aside as {aside.name}." if repair else ".")
            )
            if repair:
                self.output.rename(aside)
        except OSError as error:
            raise InputError(f"{self.output} cannot be read: {error.strerror}.") from None
        for entry in entries:
            if (known := contents.entries.get(entry.case_id)) is None or entry.precedence > known.precedence:
                contents.entries[entry.case_id] = entry
        contents.runs = sorted({run["id"]: run for run in contents.runs}.values(), key=lambda run: run["started"])
        return contents

    def _read_manifest(self) -> Manifest | None:
        try:
            stored = json.loads((self.folder / "manifest.json").read_bytes())
        except (OSError, ValueError):
            return None
        require_known_format(stored["format_version"], self.folder)
        identifiers = bytes.fromhex(stored["case_ids"])
        return Manifest.from_attributes(stored, [identifiers[i : i + 16] for i in range(0, len(identifiers), 16)])

    def begin(self, manifest: Manifest, shard: tuple[int, int] | None, overwrite: bool) -> Contents:
        """Claims the output for a run of this study, and returns what it already holds."""
        with writing(self.output):
            self.output.parent.mkdir(parents=True, exist_ok=True)
            self._shard_lock = Lock(self.folder / f"shard-{shard[0]}-of-{shard[1]}.lock") if shard else self._shard_lock
            self._is_alone = self._run_lock.acquire(shared=shard is not None, patience=_LOCK_PATIENCE)
            if not self._is_alone or (shard and not self._shard_lock.acquire(patience=_LOCK_PATIENCE)):
                raise InputError(
                    f"Another job is writing {self.output}. Wait for it (see `parvarpro status`), or choose another -o."
                )
            self._is_alone = shard is None and self._run_lock.is_real
        with self._exclusively():
            try:
                if overwrite:
                    self._discard()
                contents = self.read(verify=True, repair=True)
                refuse_to_discard(contents, manifest, self.output)
                known = self._read_manifest()
                if shard and known and known.case_ids != manifest.case_ids and self._other_shards_run():
                    raise InputError(
                        f"Shards of another version of the study are writing {self.output}. Wait for them."
                    )
            except InputError:
                if not self._journals() and not shard:
                    shutil.rmtree(self.folder, ignore_errors=True)
                raise
            stored = {**manifest.attributes(), "case_ids": b"".join(manifest.case_ids).hex()}
            with replacing(self.folder / "manifest.json", self.folder) as temporary:
                temporary.write_text(json.dumps(stored))
            if self._is_alone:
                self._tidy()
            return contents

    def _other_shards_run(self) -> bool:
        return sum(map(is_held, self.folder.glob("shard-*.lock"))) > 1

    def _discard(self) -> None:
        for path in (self.output, self.failures, *self.folder.iterdir()):
            if path.suffix != ".lock":
                path.unlink(missing_ok=True)

    def _tidy(self) -> None:
        """Removes what killed runs left half written, and joins their journals before they pile up."""
        for path in self.folder.glob("partial-*"):
            path.unlink()
        join_markers(self.folder)
        if len(old := self._journals()) > _MOST_OLD_JOURNALS:
            with replacing(self.folder / f"journal-{uuid.uuid4().hex}", self.folder) as path, path.open("wb") as joined:
                for each in old:
                    journal.copy_whole_records(each, joined)
            for each in old:
                each.unlink()

    def reopen_failures(self, contents: Contents) -> None:
        """Makes the failed cases pending, so that a chain of plain runs tries each exactly once more."""
        if failures := [entry for entry in contents.entries.values() if entry.status == _FAILED]:
            with writing(self.output), closing(JournalWriter(self.journal_path("reopened", time.time_ns()))) as writer:
                for entry in failures:
                    # Just after the failure, and so before the next one whatever this machine's clock says.
                    writer.append(Record(entry.case_id, _PENDING, 0, 0.0, {}, finished_at=entry.finished_at + 1e-6))

    def end(self) -> None:
        self._shard_lock.release()
        self._run_lock.release()
        self._is_alone = False

    def journal_path(self, run_id: str, group_number: int) -> Path:
        return self.folder / f"journal-{run_id}-{group_number}"

    def checkpoint_path(self, case_id: bytes) -> Path:
        return self.folder / f"checkpoint-{case_id.hex()}"

    def existing(self) -> Contents:
        contents = self.read(verify=False)
        if contents.manifest is None:
            cause = " ".join(contents.remarks) or f"There are no results at {self.output}."
            raise InputError(f"{cause} Run the study first: parvarpro run STUDY.toml -o {self.output.name}")
        return contents

    def merge(self, run_id: str | None = None) -> None:
        """Writes the dataset from whatever is finished."""
        if not self.folder.exists():
            self.existing()
            return
        with self._exclusively():
            contents = self.read(verify=True, repair=True)
            manifest = contents.manifest or self.existing().manifest
            assert manifest is not None
            entries, dataset = contents.by_case(manifest), contents.dataset
            is_current = dataset is not None and dataset.manifest.attributes() == manifest.attributes()
            if not is_current or any(entry and entry.path for entry in entries):
                self._write(manifest, entries, contents)
            if all(entries):
                self._clear(run_id)

    def _write(self, manifest: Manifest, entries: list[Entry | None], contents: Contents) -> None:
        dataset, carried = contents.dataset, self.folder / f"partial-{uuid.uuid4().hex}"
        try:
            if dataset is not None:
                # Results that are waiting to be computed again with more output stay in a journal meanwhile.
                kept = {entry.case_id for entry in entries if entry}
                if waiting := {entry.case_id for entry in dataset.entries} - kept:
                    self._copy(dataset, waiting, self.folder / f"journal-{uuid.uuid4().hex}")
                self._copy(dataset, {entry.case_id for entry in entries if entry and not entry.path}, carried)
                places = {entry.case_id: entry for entry in journal.scan(carried, verify=False)}
                entries = [places[entry.case_id] if entry and not entry.path else entry for entry in entries]
            with replacing(self.output, self.folder) as temporary:
                write_dataset(temporary, manifest, entries, contents.runs)
            self._list_failures(manifest, entries)
        finally:
            carried.unlink(missing_ok=True)

    def _copy(self, dataset: StoredDataset, case_ids: set[bytes], path: Path) -> None:
        with closing(JournalWriter(path)) as writer:
            copy_to_journal(self.output, dataset, case_ids, writer)

    def _list_failures(self, manifest: Manifest, entries: list[Entry | None]) -> None:
        cases: dict[str, list[int]] = {}
        with closing(JournalReader()) as reader:
            for number, entry in enumerate(entries):
                if entry and entry.status == _FAILED and len(cases) < 1000:
                    facts = reader.record(entry, with_table=False).facts
                    cases.setdefault(facts["traceback"] or facts["message"], []).append(number)
        self.failures.unlink(missing_ok=True)
        if cases:
            parts = [
                f"{len(ns)} failed, first {manifest.study.describe(ns[0])}:\n{text}\n" for text, ns in cases.items()
            ]
            self.failures.write_text("\n".join(parts), encoding="utf-8", errors="backslashreplace")

    def _clear(self, run_id: str | None) -> None:
        if self._is_alone or (self._run_lock.acquire(patience=0) and self._run_lock.is_real):
            shutil.rmtree(self.folder, ignore_errors=True)
        elif run_id is not None:
            # Without locks another job may be at work here, so only our own journals go.
            for path in (*self.folder.glob(f"journal-{run_id}-*"), *self.folder.glob("journal-reopened-*")):
                path.unlink()
        self.end()


def refuse_to_discard(contents: Contents, manifest: Manifest, output: Path) -> None:
    wanted, flags = set(manifest.case_ids), manifest.study.output.flags
    results = [entry for entry in contents.entries.values() if entry.has_result]
    lost = sum(entry.case_id not in wanted or bool(entry.flags & ~flags) for entry in results)
    if not lost:
        return
    differences = []
    if contents.manifest is not None:
        old, new = dict(contents.manifest.study.output), dict(manifest.study.output)
        differences = [f"{key}: stored with true, now false" for key in old if old[key] and not new[key]]
        if not differences or not wanted.issuperset(contents.manifest.case_ids):
            differences += contents.manifest.differences(manifest.study)
    raise InputError(
        f"This study would discard {lost:,} of the {len(results):,} results in {output}:\n"
        + "".join(f"  {difference}\n" for difference in differences)
        + "Keep the old values in [sweep] beside the new ones, choose another -o, or start afresh with --overwrite."
    )
