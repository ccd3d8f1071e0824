"""What is stored of a study, gathered from its journals and its dataset while other jobs may be changing both."""

import json
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.files.atomic import Stamp, is_gone, stamp_of
from parvarpro.files.checks import abridged
from parvarpro.study.spec.inputs import STALE_REMEDY, changed_dependencies, recorded_dependencies
from parvarpro.study.store import journal, names
from parvarpro.study.store.damage import damaged_cases
from parvarpro.study.store.dataset_reader import StoredDataset, read_index
from parvarpro.study.store.journal import PENDING, Entry, JournalReader
from parvarpro.study.store.manifest import Manifest, require_known_format
from parvarpro.study.store.netcdf import DamagedFile

_ID_BYTES = 16


@dataclass
class Contents:
    """The best entry of every case that is stored, and where they were found."""

    manifest: Manifest | None = None
    entries: dict[bytes, Entry] = field(default_factory=dict)
    #: The latest entry without a result, also of a case that has a result with less output.
    failures: dict[bytes, Entry] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)
    dataset: StoredDataset | None = None
    checkpointed: set[bytes] = field(default_factory=set)
    #: Whether the dataset is. `dataset` then has what is left of it, if anything.
    is_damaged: bool = False
    remarks: list[str] = field(default_factory=list)
    #: Which version of the dataset was read, and how many bytes each journal had before it was.
    dataset_stamp: Stamp | None = None
    journal_sizes: dict[Path, int] = field(default_factory=dict)

    def include(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            for table in (self.entries,) if entry.has_result else (self.entries, self.failures):
                if (known := table.get(entry.case_id)) is None or entry.precedence > known.precedence:
                    table[entry.case_id] = entry

    def by_case(self, manifest: Manifest) -> list[Entry | None]:
        """Each case's entry. A result that lacks something that `[output]` asks for does not count."""
        flags = manifest.study.output.flags
        return [self._entry(case_id, flags) for case_id in manifest.case_ids]

    def _entry(self, case_id: bytes, flags: int) -> Entry | None:
        entry = self.entries.get(case_id)
        if entry and entry.has_result and flags & ~entry.flags:
            # Unless the attempt at more output has failed, the case is still to do.
            entry = self.failures.get(case_id)
            if entry and flags & ~entry.flags:
                return None
        return None if entry is None or entry.status == PENDING else entry

    def results_beyond(self, manifest: Manifest) -> list[Entry]:
        """The results that a dataset of this study would not hold whole."""
        wanted, flags = set(manifest.case_ids), manifest.study.output.flags
        return [e for e in self.entries.values() if e.has_result and (e.case_id not in wanted or e.flags != flags)]

    def is_merged(self, manifest: Manifest) -> bool:
        """Whether the dataset has these cases, and the journals know nothing better of any."""
        if self.dataset is None or self.is_damaged or self.dataset.manifest.case_ids != manifest.case_ids:
            return False
        merged = {entry.case_id: entry for entry in self.dataset.entries}
        pairs = zip(self.by_case(manifest), map(merged.get, manifest.case_ids), strict=True)
        return all(journal.is_same_attempt(best, stored) for best, stored in pairs)


def read_contents(output: Path, folder: Path, share: names.Share | None, *, verify: bool) -> Contents:
    """With `share`, only what bears on that shard. With `verify`, what fails its checksum is left out."""
    contents = Contents()
    # Journals first: a merge that removes them meanwhile has put their cases in the dataset.
    _read_journals(contents, folder, share, verify)
    # The many shards of a study leave the dataset's checksums to their merge.
    _read_dataset(contents, output, verify and share is None)
    found = names.listed(folder, names.CHECKPOINT)
    contents.checkpointed = {bytes.fromhex(name.removeprefix(names.CHECKPOINT)) for name in found}
    if dataset := contents.dataset:
        contents.include(dataset.entries)
        contents.runs = dataset.runs + contents.runs
    contents.manifest = read_manifest(folder) or (dataset.manifest if dataset else None)
    contents.runs = _joined_runs(contents.runs)
    return contents


def _joined_runs(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """In order of time. A group records its run again when it has loaded further modules."""
    runs: dict[str, dict[str, Any]] = {}
    for record in records:
        if (run := runs.setdefault(record["id"], dict(record))) != record:
            run |= {
                "versions": run["versions"] | record["versions"],
                "dependencies": recorded_dependencies([run, record]),
            }
    return sorted(runs.values(), key=lambda run: run["started"])


def _read_journals(contents: Contents, folder: Path, share: names.Share | None, verify: bool) -> None:
    """Lists the folder again whenever a journal has vanished."""
    tried, must_list = set[str](), True
    while must_list:
        must_list = False
        for name in _journals_for(folder, share):
            if name in tried:
                continue
            tried.add(name)
            try:
                _read_journal(contents, folder / name, share, verify)
            except OSError as error:
                if not is_gone(error):
                    raise InputError(f"{folder / name} cannot be read: {error.strerror}.") from None
                # Its records may have moved to a journal that the listing came too early for.
                must_list = True


def _journals_for(folder: Path, share: names.Share | None) -> list[str]:
    """The names of those that are to be read."""
    found = names.listed(folder, names.JOURNAL)
    if share is None:
        return found
    # One journal of another shard's first group tells which input files the study has been run with.
    witness = next(([name] for name in found if share.excludes(name) and name.endswith("-0")), [])
    return witness + [name for name in found if not share.excludes(name)]


def _read_journal(contents: Contents, path: Path, share: names.Share | None, verify: bool) -> None:
    """Adds its cases and runs."""
    size = path.stat().st_size
    found = list(journal.scan(path, verify=verify, unchecked=share.others if share else ()))
    with closing(JournalReader()) as reader:
        contents.runs += [reader.record(entry).facts["run"] for entry in found if entry.status == journal.RUN]
    contents.include(entry for entry in found if entry.status != journal.RUN)
    contents.journal_sizes[path] = size


def _read_dataset(contents: Contents, output: Path, verify: bool) -> None:
    """Reads its index, and again if the file was replaced meanwhile."""
    try:
        while (stamp := stamp_of(output)) is not None:
            try:
                dataset = _verified_index(output) if verify else read_index(output)
            except (DamagedFile, RuntimeError, AttributeError, KeyError, UnicodeError):
                # The last three are how netCDF4 and the index answer to lost attributes and texts.
                dataset = None
            except OSError:
                if stamp_of(output) == stamp:
                    raise
            if stamp_of(output) == stamp:
                contents.dataset, contents.dataset_stamp = dataset, stamp
                contents.is_damaged = dataset is None or dataset.is_damaged
                contents.remarks += [f"{output} is damaged."] * contents.is_damaged
                return
    except OSError as error:
        raise InputError(f"{output} cannot be read: {error.strerror}.") from None


def _verified_index(output: Path) -> StoredDataset:
    dataset = read_index(output)
    if (is_lost := damaged_cases(output, dataset.manifest.study)) is None:
        return dataset
    lost = set(compress(dataset.manifest.case_ids, is_lost))
    return replace(dataset, entries=[entry for entry in dataset.entries if entry.case_id not in lost], is_damaged=True)


def read_manifest(folder: Path) -> Manifest | None:
    """The study that was last begun in this folder."""
    try:
        stored = json.loads((folder / names.MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
    require_known_format(stored["format_version"], folder)
    joined = bytes.fromhex(stored["case_ids"])
    return Manifest.from_attributes(stored, [joined[i : i + _ID_BYTES] for i in range(0, len(joined), _ID_BYTES)])


def stale_inputs(contents: Contents, manifest: Manifest) -> list[str]:
    """The modules and parts of files that have changed since earlier runs read them."""
    study = manifest.study
    return changed_dependencies(recorded_dependencies(contents.runs), study.dependencies, study.folder)


def has_other_record(contents: Contents, manifest: Manifest) -> bool:
    """Whether the study that was last begun had a `record`, and not this one's."""
    stored = contents.manifest and contents.manifest.study.record_checksum
    return bool(stored) and stored != manifest.study.record_checksum


def refuse_to_discard(contents: Contents, manifest: Manifest, output: Path) -> None:
    """Raises InputError, naming what differs, if this study has no place for some stored results."""
    wanted, flags = set(manifest.case_ids), manifest.study.output.flags
    if is_other := has_other_record(contents, manifest):
        # The stored values of another function have no place in this study.
        flags = manifest.study.output.model_copy(update={"record": None}).flags
    results = [entry for entry in contents.entries.values() if entry.has_result]
    lost = sum(entry.case_id not in wanted or bool(entry.flags & ~flags) for entry in results)
    if not lost:
        if (results or contents.checkpointed) and (stale := stale_inputs(contents, manifest)):
            raise InputError(
                f"{abridged(stale)} {'has' if len(stale) == 1 else 'have'} changed since the results in {output} were "
                f"computed. They are of the old contents: {STALE_REMEDY}"
            )
        return
    differences = []
    if contents.manifest is not None:
        old, new = dict(contents.manifest.study.output), dict(manifest.study.output)
        differences = [f"{key}: stored with true, now false" for key in old if old[key] is True and not new[key]]
        if is_other and old["record"] == new["record"]:
            differences.append(contents.manifest.change("record", [new["record"]], manifest.study))
        elif is_other:
            differences.append(f"record: stored with {old['record']}, now {new['record'] or 'no value'}")
        if not differences or not wanted.issuperset(contents.manifest.case_ids):
            differences += contents.manifest.differences(manifest.study)
    raise InputError(
        f"This study would discard {lost:,} of the {len(results):,} results in {output}:\n"
        + "".join(f"  {difference}\n" for difference in differences)
        + "Keep the old values in [sweep] beside the new ones, choose another -o, or start afresh with --overwrite."
    )
