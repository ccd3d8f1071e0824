"""How far a job's share of a study has got, judged by what is stored: launchers garble exit statuses."""

import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from parvarpro.study.store.checkpoint import saved_iterates
from parvarpro.study.store.contents import read_manifest
from parvarpro.study.store.folder import Store
from parvarpro.study.store.names import IDLE, Share


@dataclass
class StoredWork:
    """Of the whole study, or of one shard."""

    #: Each finished case with the seconds that it took, by which a retry that failed again is told from none.
    finished: set[tuple[bytes, float]] = field(default_factory=set)
    #: Each pending case, with the number of iterates in its checkpoint.
    pending: dict[bytes, int] = field(default_factory=dict)
    is_complete: bool = False

    @classmethod
    def of(cls, output: Path, shard: tuple[int, int] | None) -> "StoredWork":
        store, work = Store(output), cls()
        if (manifest := read_manifest(store.folder)) and shard:
            store.share = Share.of(manifest, shard)
        contents = store.read(verify=False)
        if (manifest := manifest or contents.manifest) is None:
            return work
        entries, checkpointed = contents.by_case(manifest), contents.checkpointed
        for number in manifest.study.share(shard):
            case_id = manifest.case_ids[number]
            if entry := entries[number]:
                work.finished.add((case_id, entry.seconds))
            else:
                work.pending[case_id] = saved_iterates(store.checkpoint_path(case_id)) if case_id in checkpointed else 0
        # A single job also has to merge.
        work.is_complete = not work.pending and (shard is not None or contents.is_merged(manifest))
        return work

    def is_beyond(self, earlier: "StoredWork") -> bool:
        return bool(self.finished - earlier.finished) or any(
            iterates > earlier.pending.get(case_id, 0) for case_id, iterates in self.pending.items()
        )


def count_idle_runs(output: Path, job: str, has_advanced: bool) -> int:
    """How many runs of this job in a row, the one just ended included, have stored nothing."""
    note = Store(output).folder / f"{IDLE}{job}"
    if has_advanced:
        with suppress(OSError):
            note.unlink()
        return 0
    try:
        note.parent.mkdir(parents=True, exist_ok=True)
        with note.open("ab") as file:
            file.write(b".")
            return file.tell()
    except OSError:
        # What cannot be counted could go on for ever.
        return sys.maxsize
