"""How far a study has got: the counts that end a run, and `status`."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from parvarpro.study.run.progress import format_duration
from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import STATUSES, Entry


@dataclass
class Tally:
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
    contents = store.existing()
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
    ]
    if pending and done and contents.runs:
        run = contents.runs[-1]
        groups = min(run["ranks"] // run["ranks_per_case"] * run["shards"], pending)
        seconds = np.mean([entry.seconds for entry in entries if entry and entry.has_result])
        lines.append(f"  time left: about {format_duration(seconds * pending / groups)}, solving {groups} at a time")
    elif pending:
        lines.append("  time left: not known before a case is done")
    if any(entry and entry.path for entry in entries) and not is_running:
        lines.append(f"`parvarpro merge {store.output.name}` writes what is finished to the dataset.")
    return "\n".join([*lines, *contents.remarks]), tally
