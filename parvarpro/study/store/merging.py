"""Writing the dataset from the journals and the dataset before it. `removal` explains why merges may overlap."""

import re
import shutil
import uuid
from contextlib import closing
from pathlib import Path
from types import TracebackType

from parvarpro.files.atomic import Stamp, is_gone, make_folder, publish, stamp_of
from parvarpro.study.store import journal, names
from parvarpro.study.store.contents import Contents
from parvarpro.study.store.dataset_reader import copy_to_journal
from parvarpro.study.store.dataset_writer import write_dataset
from parvarpro.study.store.journal import FAILED, Entry, JournalReader, JournalWriter
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.maps_writer import write_maps

# More kinds of failure than anybody reads; the dataset has them all.
_MOST_LISTED_FAILURES = 1000


def holds_failures_if_anything(path: Path) -> bool:
    """False for a file of the user's that has the name of our list."""
    try:
        with path.open("rb") as file:
            return re.match(rb"\d+ failed, first |\Z", file.read(100)) is not None
    except OSError as error:
        return is_gone(error)


def remove_failures(path: Path) -> None:
    if holds_failures_if_anything(path):
        path.unlink(missing_ok=True)


class Overtaken(Exception):
    """Another job has changed the files under a merge, which must begin again."""


class Merge:
    """One attempt, as a `with` block. It is entered before the contents are read."""

    def __init__(self, output: Path, folder: Path, failures: Path) -> None:
        self._output, self._folder, self._failures = output, folder, failures
        self._scratch = folder / f"{names.PARTIAL}{uuid.uuid4().hex}"
        self._contents: Contents | None = None

    def __enter__(self) -> "Merge":
        make_folder(self._folder)
        try:
            self._scratch.mkdir()
        except FileNotFoundError:
            raise Overtaken from None
        return self

    def __exit__(self, _: type | None, error: BaseException | None, __: TracebackType | None) -> None:
        # Files that change under a reader cause errors of any kind.
        is_overtaken = isinstance(error, Exception) and self._has_changed()
        shutil.rmtree(self._scratch, ignore_errors=True)
        if is_overtaken:
            raise Overtaken from error

    def _has_changed(self) -> bool:
        if not self._scratch.exists():
            return True
        if (contents := self._contents) is None:
            return False
        paths = {*contents.journal_sizes, *(entry.path for entry in contents.entries.values() if entry.path)}
        return stamp_of(self._output) != contents.dataset_stamp or not all(path.exists() for path in paths)

    def write(self, manifest: Manifest, contents: Contents) -> Stamp:
        """Replaces the dataset, and returns the stamp of the new one."""
        self._contents = contents
        entries = self._in_journals(manifest, contents)
        write = write_maps if manifest.study.rows else write_dataset
        write(self._scratch / "dataset", manifest, entries, contents.runs)
        # The list first: a merge that is killed in between is then repeated, as the dataset is not yet current.
        self._list_failures(manifest, entries)
        return publish(self._scratch / "dataset", self._output)

    def _in_journals(self, manifest: Manifest, contents: Contents) -> list[Entry | None]:
        """Each case's entry, with those of the old dataset copied to a journal."""
        entries, dataset = contents.by_case(manifest), contents.dataset
        if dataset is None:
            return entries

        def copy(name: str, case_ids: set[bytes]) -> Path:
            with closing(JournalWriter(self._scratch / name)) as writer:
                copy_to_journal(self._output, dataset, case_ids, writer)
            # The file was opened anew, and another dataset has its cases in other places.
            if stamp_of(self._output) != contents.dataset_stamp:
                raise Overtaken
            return self._scratch / name

        # Results that the new dataset has no place for, as when they are to be computed again with more output.
        if waiting := {entry.case_id for entry in contents.results_beyond(manifest) if not entry.path}:
            publish(copy("waiting", waiting), self._folder / f"{names.JOURNAL}{uuid.uuid4().hex}")
        carried = copy("carried", {entry.case_id for entry in entries if entry and not entry.path})
        places = {entry.case_id: entry for entry in journal.scan(carried, verify=False)}
        return [places[entry.case_id] if entry and not entry.path else entry for entry in entries]

    def _list_failures(self, manifest: Manifest, entries: list[Entry | None]) -> None:
        cases: dict[str, list[int]] = {}
        with closing(JournalReader()) as reader:
            for number, entry in enumerate(entries):
                if entry and entry.status == FAILED and len(cases) < _MOST_LISTED_FAILURES:
                    facts = reader.record(entry, with_table=False).facts
                    cases.setdefault(facts["traceback"] or facts["message"], []).append(number)
        if not cases:
            remove_failures(self._failures)
        if not cases or not holds_failures_if_anything(self._failures):
            return
        parts = [f"{len(ns)} failed, first {manifest.study.describe(ns[0])}:\n{text}\n" for text, ns in cases.items()]
        (self._scratch / "failures").write_text("\n".join(parts), encoding="utf-8", errors="backslashreplace")
        publish(self._scratch / "failures", self._failures)
