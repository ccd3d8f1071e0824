"""How far a job's share of a study has got, judged by what is stored: launchers garble exit statuses."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from parvarpro.study.store.checkpoint import saved_iterates
from parvarpro.study.store.folder import Store


@dataclass
class Headway:
    finished: set[bytes] = field(default_factory=set)
    #: Each pending case, with the number of iterates in its checkpoint.
    pending: dict[bytes, int] = field(default_factory=dict)
    is_complete: bool = False

    @classmethod
    def of(cls, output: Path, shard: tuple[int, int] | None) -> "Headway":
        store, headway = Store(output), cls()
        contents = store.read(verify=False)
        if (manifest := contents.manifest) is None:
            return headway
        entries, checkpoints = contents.by_case(manifest), set(store.folder.glob("checkpoint-*"))
        for number in manifest.study.share(shard):
            case_id = manifest.case_ids[number]
            if entries[number] is not None:
                headway.finished.add(case_id)
            else:
                path = store.checkpoint_path(case_id)
                headway.pending[case_id] = saved_iterates(path) if path in checkpoints else 0
        # A single job also has to merge.
        in_dataset = {entry.case_id for entry in contents.dataset.entries} if contents.dataset else set()
        headway.is_complete = not headway.pending and (shard is not None or headway.finished <= in_dataset)
        return headway

    def is_beyond(self, earlier: "Headway") -> bool:
        return bool(self.finished - earlier.finished) or any(
            iterates > earlier.pending.get(case_id, 0) for case_id, iterates in self.pending.items()
        )


def count_idle_runs(output: Path, job: str, has_advanced: bool) -> int:
    """How many runs of this job in a row, the one just ended included, have stored nothing."""
    note = Store(output).folder / f"idle-{job}"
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
        return 2**31
