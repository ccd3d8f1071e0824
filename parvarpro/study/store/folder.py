"""The results of a study on disk: the dataset OUT.nc, and the folder OUT.nc.work while cases are unmerged.

Journals have names of their own and the dataset is replaced whole, so no two jobs can corrupt either. Locks only
prevent work from being done twice: nothing is lost where they fail or hold within a node only.
"""

import json
import random
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files.atomic import make_folder, replacing, writing
from parvarpro.files.ownership import refuse_inputs
from parvarpro.study.spec.definition import Study
from parvarpro.study.store import names, removal
from parvarpro.study.store.contents import (
    Contents,
    has_other_record,
    read_contents,
    read_manifest,
    refuse_to_discard,
    stale_inputs,
)
from parvarpro.study.store.crashes import join_markers
from parvarpro.study.store.journal import FAILED, PENDING, JournalWriter, Record, just_after
from parvarpro.study.store.locks import Lock, is_held
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.merging import Merge, Overtaken, remove_failures
from parvarpro.study.store.salvage import salvage

# A job that was just killed may take a moment to die.
_LOCK_PATIENCE = 3.0
# Waiting for another merge only saves work, and its lock may be that of a dead node.
_MERGE_PATIENCE = 60.0
# Each attempt that fails means that another job has got its own through.
_MOST_ATTEMPTS = 30
_MOST_PAUSE_SECONDS = 0.2


class Store:
    """The files of one output, as one job sees them."""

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
        self._run_lock, self._shard_lock = Lock(self.folder / names.RUN_LOCK), Lock(self.folder / "shard.lock")
        self._has_run_lock_alone = False
        #: Set by `begin` for a shard. Reading then passes over the files of the other shards.
        self.share: names.Share | None = None

    @property
    def is_running(self) -> bool:
        return is_held(self.folder / names.RUN_LOCK)

    def journal_path(self, run_name: str, group_number: int) -> Path:
        return self.folder / f"{names.JOURNAL}{run_name}-{group_number}"

    def checkpoint_path(self, case_id: bytes) -> Path:
        return self.folder / f"{names.CHECKPOINT}{case_id.hex()}"

    def refuse_to_write_over(self, inputs: Iterable[Path]) -> None:
        refuse_inputs((self.output, self.failures), inputs)

    def continued_by(self, study: Study) -> dict[str, str]:
        """Gives the study the defaults of the one that was last begun here, and returns that one's checksums."""
        if (manifest := read_manifest(self.folder) or self.read(verify=False).manifest) is None:
            return {}
        study.has_former_defaults = manifest.study.has_former_defaults
        return manifest.study.checksums

    def run_name(self, run_id: str) -> str:
        """What the files of a run have in their names."""
        return f"{self.share.label}-{run_id}" if self.share else run_id

    def read(self, *, verify: bool, repair: bool = False) -> Contents:
        """What is stored. With `repair`, a damaged dataset is set aside; without, it is only passed over."""
        remarks: list[str] = []
        while (contents := read_contents(self.output, self.folder, self.share, verify=verify)).is_damaged and repair:
            if contents.manifest is not None:
                self.write_manifest(contents.manifest)
            with suppress(FileNotFoundError):  # another job is at the same work
                remarks += salvage(contents, self.output, self.folder)
        contents.remarks += remarks
        return contents

    def existing(self, verify: bool = False) -> Contents:
        contents = self.read(verify=verify)
        if contents.manifest is None:
            cause = " ".join(contents.remarks) or f"There are no results at {self.output}."
            raise InputError(f"{cause} Run the study first: parvarpro run STUDY.toml -o {self.output.name}")
        return contents

    def preview(self, manifest: Manifest, overwrite: bool) -> Contents:
        """What `begin` would find, and its refusals, without any change."""
        contents = self.read(verify=not overwrite)
        if not overwrite:
            refuse_to_discard(contents, manifest, self.output)
        return Contents() if overwrite else contents

    def begin(self, manifest: Manifest, shard: tuple[int, int] | None, overwrite: bool) -> Contents:
        """Claims the output for a run of this study, and returns what it already holds."""
        self.share = names.Share.of(manifest, shard) if shard else None
        with writing(self.output):
            self.output.parent.mkdir(parents=True, exist_ok=True)
            self._lock(shard)
            try:
                # Reading refuses a file that is not ours, and sets aside one that can no longer be told.
                remarks = self.read(verify=False, repair=True).remarks if overwrite else []
                if overwrite:
                    self._discard()
                if self._has_run_lock_alone:
                    self._tidy()
                contents = self.read(verify=True, repair=True)
                refuse_to_discard(contents, manifest, self.output)
                if not shard and stale_inputs(contents, manifest):
                    # There are only failures, of code that has since been changed.
                    self._discard()
                    contents = Contents()
                if has_other_record(contents, manifest):
                    # No result has its values, and the failures may be its own.
                    self.reopen_failures(contents)
                    contents = self.read(verify=True, repair=True)
                contents.remarks += remarks
                known = contents.manifest
                if shard and known and known.case_ids != manifest.case_ids and self._other_shards_run():
                    raise InputError(
                        f"Shards of another version of the study are writing {self.output}. Wait for them."
                    )
            except InputError:
                self.withdraw()
                raise
            self.write_manifest(manifest)
        return contents

    def _lock(self, shard: tuple[int, int] | None) -> None:
        is_free = self._run_lock.acquire(shared=shard is not None, patience=_LOCK_PATIENCE)
        if is_free and shard:
            self._shard_lock = Lock(self.folder / f"shard-{shard[0]}-of-{shard[1]}.lock")
            is_free = self._shard_lock.acquire(patience=_LOCK_PATIENCE)
        if not is_free:
            raise InputError(
                f"Another job is writing {self.output}. Wait for it (see `parvarpro status`), or choose another -o. "
                f"If that job's node has died, remove the .lock files in {self.folder}."
            )
        self._has_run_lock_alone = shard is None

    def _other_shards_run(self) -> bool:
        return sum(map(is_held, self.folder.glob("shard-*.lock"))) > 1

    def write_manifest(self, manifest: Manifest) -> None:
        """Makes this the study that `merge` and `status` go by."""
        text = json.dumps({**manifest.attributes(), "case_ids": b"".join(manifest.case_ids).hex()})
        with suppress(OSError):
            if (self.folder / names.MANIFEST).read_bytes() == text.encode():
                return
        for attempts_left in reversed(range(_MOST_ATTEMPTS)):
            try:
                make_folder(self.folder)
                with replacing(self.folder / names.MANIFEST, self.folder) as temporary:
                    temporary.write_text(text)
                return
            except FileNotFoundError:
                if not attempts_left:
                    raise

    def _discard(self) -> None:
        # In this order, so that no merge that is under way can bring old results back.
        with self._taking_turns():
            for name in names.listed(self.folder):
                if not (name.endswith(".lock") or name.startswith(names.PARTIAL)):
                    removal.remove(self.folder / name)
            removal.remove_partial_files(self.folder)
            self.output.unlink(missing_ok=True)
            remove_failures(self.failures)

    def _tidy(self) -> None:
        """Clears up after earlier runs, in ways that cost no result if one of them is still alive."""
        removal.remove_partial_files(self.folder)
        join_markers(self.folder)
        removal.join_sealed_journals(self.folder)

    def reopen_failures(self, contents: Contents) -> None:
        """Makes the failed cases pending, so that a chain of plain runs tries each exactly once more."""
        if failures := [entry for entry in contents.failures.values() if entry.status == FAILED]:
            path = self.folder / f"{names.JOURNAL}reopened-{uuid.uuid4().hex}"
            with writing(self.output), replacing(path, self.folder) as new, closing(JournalWriter(new)) as writer:
                for entry in failures:
                    writer.append(Record(entry.case_id, PENDING, 0, 0.0, {}, finished_at=just_after(entry.finished_at)))

    def withdraw(self) -> None:
        """Removes the folder if it holds no work, and no other job is known to use it."""
        with suppress(OSError):
            if not self.share and self._seems_alone():
                found = names.listed(self.folder)
                if all(name == names.MANIFEST or name.endswith(".lock") for name in found):
                    removal.remove_files(self.folder, found)
                    self._leave()
        self.end()

    def end(self) -> None:
        self._shard_lock.release()
        self._run_lock.release()
        self._has_run_lock_alone = False

    def _seems_alone(self) -> bool:
        return self._has_run_lock_alone or self._run_lock.acquire(patience=0)

    def _leave(self) -> None:
        # In this order, since NFS keeps a hidden file in the folder while a removed lock is open.
        self.end()
        with suppress(OSError):
            self.folder.rmdir()

    def merge(self, manifest: Manifest | None = None) -> list[str]:
        """Writes the dataset from whatever is finished, for this study or else the last one begun. Returns remarks."""
        assert self.share is None, "a shard has not read the others' results"
        if manifest is None and not self.folder.exists() and not self.existing(verify=True).is_damaged:
            return []
        remarks: list[str] = []
        with writing(self.output):
            for _ in range(_MOST_ATTEMPTS):
                try:
                    with self._taking_turns():
                        is_cleared = self._try_merge(manifest, remarks)
                except Overtaken:
                    time.sleep(random.SystemRandom().uniform(0, _MOST_PAUSE_SECONDS))
                    continue
                if is_cleared:
                    self._leave()
                return remarks
        raise InputError(f"Other jobs keep changing {self.output}. Nothing is lost: merge again once they have ended.")

    @contextmanager
    def _taking_turns(self) -> Iterator[None]:
        lock = Lock(self.folder / names.MERGE_LOCK)
        lock.acquire(patience=_MERGE_PATIENCE)
        try:
            yield
        finally:
            lock.release()

    def _try_merge(self, manifest: Manifest | None, remarks: list[str]) -> bool:
        """Whether the dataset is complete, and the folder's files are removed."""
        with Merge(self.output, self.folder, self.failures) as merge:
            contents = self.read(verify=True, repair=True)
            remarks += contents.remarks
            manifest = manifest or contents.manifest or self.existing().manifest
            assert manifest is not None
            dataset, stamp = contents.dataset, contents.dataset_stamp
            if not (
                dataset and dataset.manifest.attributes() == manifest.attributes() and contents.is_merged(manifest)
            ):
                stamp = merge.write(manifest, contents)
        if not all(contents.by_case(manifest)):
            return False
        if beyond := contents.results_beyond(manifest):
            remarks.append(
                f"{len(beyond):,} results of another version of the study are kept in {self.folder}. "
                "Run the study with their settings to get them into a dataset."
            )
            return False
        begun = read_manifest(self.folder)
        if (begun and begun.case_ids != manifest.case_ids) or not self._seems_alone():
            return False
        if not removal.remove_merged_journals(self.folder, contents.journal_sizes, self.output, stamp):
            raise Overtaken
        removal.remove_all_but_journals(self.folder)
        return True
