"""The names of the files in OUT.nc.work. A shard's files say whose they are, so that the others need not open them."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from parvarpro.files.atomic import is_gone
from parvarpro.study.store.manifest import Manifest

JOURNAL, MARKER, CHECKPOINT, PARTIAL, QUEUE = "journal-", "marker-", "checkpoint-", "partial-", "queue-"
MODULE, IDLE = "module-", "idle-"
MANIFEST, RUN_LOCK, MERGE_LOCK = "manifest.json", "run.lock", "merge.lock"
# All that we ever write there. Any other file is the user's, and is neither read nor removed.
_OWN = re.compile(
    rf"(?:{JOURNAL}(?:reopened-)?|{MARKER}|{CHECKPOINT}|{PARTIAL}|{QUEUE}|{MODULE})[0-9a-f]{{12}}[-.~0-9a-f]*|"
    rf"{MARKER}earlier|{IDLE}[\d_]+|manifest\.json|(?:run|merge|shard-\d+-of-\d+)\.lock"
)
# Enough to tell the versions of one study apart, and short enough for a name.
_DIGEST_BYTES = 8


def listed(folder: Path, prefix: str = "") -> list[str]:
    """Our own names that start so, in order. There are none if the folder is gone."""
    try:
        return sorted(name for name in os.listdir(folder) if name.startswith(prefix) and _OWN.fullmatch(name))
    except OSError as error:
        if is_gone(error) or isinstance(error, NotADirectoryError):
            return []
        raise


@dataclass(frozen=True)
class Share:
    """One shard's part of a study."""

    #: Equal for shards that divide the same cases, with the same output, into the same number of parts.
    division: str
    index: int
    #: The identities of the other shards' cases.
    others: frozenset[bytes]

    @classmethod
    def of(cls, manifest: Manifest, shard: tuple[int, int]) -> "Share":
        study, case_ids = manifest.study, manifest.case_ids
        digest = hashlib.blake2b(
            b"".join(case_ids) + str(study.output.flags).encode(), digest_size=_DIGEST_BYTES
        ).hexdigest()
        others = frozenset(case_ids).difference(case_ids[number] for number in study.share(shard))
        return cls(f"{digest}.{shard[1]}", shard[0], others)

    @property
    def label(self) -> str:
        """The part of a file's name that marks it as this shard's."""
        return f"{self.division}.{self.index}"

    def excludes(self, name: str) -> bool:
        """Whether this is the file of another shard of the same division, which can hold none of our cases."""
        return f"-{self.division}." in name and f"-{self.label}-" not in name
