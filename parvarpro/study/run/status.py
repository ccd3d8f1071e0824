"""How far a study has got: the counts that end a run, and `status`."""

import os
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from parvarpro.files.atomic import stamp_of
from parvarpro.study.run.progress import format_duration
from parvarpro.study.store import names
from parvarpro.study.store.contents import Contents
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import STATUSES, Entry

_NANOSECONDS = 1e9
#: `status` should answer at once, so it leaves the checksums of a larger dataset to `run` and `merge`.
_MOST_VERIFIED_BYTES = 100e6


@dataclass
class Tally:
    """How many cases have each status."""

    counts: Counter[str]

    @classmethod
    def of(cls, entries: list[Entry | None]) -> "Tally":
        return cls(Counter("pending" if entry is None else STATUSES[entry.status] for entry in entries))

    @property
    def in_trouble(self) -> bool:
        return bool(self.counts["failed"] or self.counts["degenerate"])

    def __str__(self) -> str:
        return (
            ", ".join(f"{self.counts[status]:,} {status}" for status in STATUSES if self.counts[status]) or "no cases"
        )


def status_report(store: Store) -> tuple[str, Tally]:
    """What `parvarpro status` prints, and the counts in it."""
    stamp = stamp_of(store.output)
    contents = store.existing(
        verify=not store.folder.exists() and stamp is not None and stamp.size <= _MOST_VERIFIED_BYTES
    )
    assert contents.manifest is not None
    entries = contents.by_case(contents.manifest)
    tally, is_running = Tally.of(entries), store.is_running
    failed, pending = tally.counts["failed"], tally.counts["pending"]
    done = len(entries) - failed - pending
    kinds = Tally(
        Counter({status: count for status, count in tally.counts.items() if status not in ("failed", "pending")})
    )
    lines = [
        f"{contents.manifest.study.name}: {len(entries):,} cases" + (", running" if is_running else ""),
        f"  done     {done:,}" + (f" ({kinds})" if done else ""),
        f"  failed   {failed:,}",
        f"  pending  {pending:,}",
        f"  last result: {_last_result(store, entries)}",
    ]
    if pending:
        lines.append(f"  time left: {_time_left(contents, entries, pending)}")
    if any(entry and entry.path for entry in entries) and not is_running:
        lines.append(f"`parvarpro merge {store.output.name}` writes what is finished to the dataset.")
    return "\n".join([*lines, *contents.remarks]), tally


def _time_left(contents: Contents, entries: list[Entry | None], pending: int) -> str:
    """From the mean time of a case, and the size of the latest run."""
    seconds = [entry.seconds for entry in entries if entry and entry.has_result]
    if not (seconds and contents.runs):
        return "not known before a case is done"
    run = contents.runs[-1]
    groups = min(run["ranks"] // run["ranks_per_case"] * run["shards"], pending)
    return f"about {format_duration(np.mean(seconds) * pending / groups)}, solving {groups} at a time"


def _last_result(store: Store, entries: list[Entry | None]) -> str:
    """By the dates of the files, since each record bears the time of its own node's clock."""
    paths = {entry.path for entry in entries if entry}
    if not paths:
        return "none yet"
    journals = [path for path in paths if path is not None]
    stamps = [stamp for path in journals or [store.output] if (stamp := stamp_of(path))]
    if not stamps:
        return "being merged"
    age = _file_system_time(store) - max(stamp.modified for stamp in stamps) / _NANOSECONDS
    return f"{'' if journals else 'merged '}{format_duration(max(age, 0))} ago"


def _file_system_time(store: Store) -> float:
    """The date that a file would get now. On NFS that is the server's time, which may not be this node's."""
    with suppress(OSError):
        os.utime(store.folder / names.RUN_LOCK)
        return (store.folder / names.RUN_LOCK).stat().st_mtime
    return time.time()
