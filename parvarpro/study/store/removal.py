"""The only code that removes journals. It relies on atomic renames alone: not on locks, and not on clocks.

Two kinds of job may be at work in the folder unseen, and each is shut out before a journal goes.

*A writer* may still append. So a journal that is not sealed is first renamed, and then its size is compared with what
was read. A writer looks for its file's name after every record (`journal.RunJournal`). Either the record is seen here,
or the writer sees that the name is gone and writes everything again under a new one.

*A merge* may have read less than we have, and be about to replace the dataset. Every merge makes a folder `partial-…`
before it reads, and renames the new dataset out of that. So these folders are removed, and then the dataset is checked
to be still the one that holds the records. A merge that began earlier can no longer publish. One that begins later
reads the journals before the dataset, and finds every record in one or the other.
"""

import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from parvarpro.files.atomic import Stamp, replacing, stamp_of
from parvarpro.study.store import journal, names

# Reading this many costs less than joining them.
_MOST_SEALED_JOURNALS = 32


def remove_merged_journals(folder: Path, sizes: dict[Path, int], output: Path, dataset: Stamp | None) -> bool:
    """Removes journals whose first `sizes` bytes that dataset holds. False, with none removed, if anything changed."""
    retired = []
    for path, size in sizes.items():
        with suppress(FileNotFoundError):
            if not journal.is_sealed(path):
                path = path.rename(journal.another_name(path))
            if (stamp := stamp_of(path)) is not None and stamp.size != size:
                return False
            retired.append(path)
    remove_partial_files(folder)
    if stamp_of(output) != dataset:
        return False
    for path in retired:
        path.unlink(missing_ok=True)
    return True


def remove_partial_files(folder: Path) -> None:
    """Removes what is half written. Whoever is still writing it finds out, and begins again."""
    for name in names.listed(folder, names.PARTIAL):
        with suppress(FileNotFoundError):
            remove((folder / name).rename(folder / f"{names.PARTIAL}{uuid.uuid4().hex}"))


def join_sealed_journals(folder: Path) -> None:
    """Makes one of the journals that their writers have closed, before they pile up."""
    paths = [folder / name for name in names.listed(folder, names.JOURNAL)]
    # If a file vanishes, another job is tidying or merging.
    with suppress(FileNotFoundError):
        if len(sealed := list(filter(journal.is_sealed, paths))) > _MOST_SEALED_JOURNALS:
            with replacing(folder / f"{names.JOURNAL}{uuid.uuid4().hex}", folder) as temporary:
                journal.join(sealed, temporary)
            for path in sealed:
                path.unlink(missing_ok=True)


def remove_all_but_journals(folder: Path) -> None:
    """Once the journals are merged. A new one belongs to a live job, which keeps its files."""
    found = names.listed(folder)
    if not any(name.startswith(names.JOURNAL) for name in found):
        remove_files(folder, found)


def remove_files(folder: Path, doomed: Iterable[str]) -> None:
    """Removes these, as far as it can: NFS keeps a hidden file for any that is open somewhere."""
    for name in doomed:
        with suppress(OSError):
            remove(folder / name)


def remove(path: Path) -> None:
    """Removes a file, or a folder with its files."""
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
