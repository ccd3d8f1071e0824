"""Setting a damaged dataset aside, once its sound cases are safe in a journal."""

import uuid
from contextlib import closing, suppress
from pathlib import Path

from parvarpro.files.atomic import replacing, stamp_of, token
from parvarpro.study.store import names
from parvarpro.study.store.contents import Contents
from parvarpro.study.store.dataset_reader import copy_to_journal
from parvarpro.study.store.journal import JournalWriter, run_record


def salvage(contents: Contents, output: Path, folder: Path) -> list[str]:
    """Returns what to tell the user."""
    kept = ""
    if dataset := contents.dataset:
        path = folder / f"{names.JOURNAL}{uuid.uuid4().hex}"
        with replacing(path, folder) as temporary, closing(JournalWriter(temporary)) as journal:
            for run in dataset.runs:
                journal.append(run_record(run))
            copy_to_journal(output, dataset, {entry.case_id for entry in dataset.entries}, journal)
            if stamp_of(output) != contents.dataset_stamp:
                raise FileNotFoundError("another job has replaced the dataset")
        kept = f" {len(dataset.entries):,} of its cases are sound, and are kept."
    aside = output.with_name(f"{output.name}.damaged-{token()}")
    with suppress(FileNotFoundError):
        output.rename(aside)
        if stamp_of(aside) == contents.dataset_stamp:
            return [f"{output} is damaged, and was set aside as {aside.name}.{kept}"]
        # A merge has just put a sound one there.
        if not output.exists():
            aside.rename(output)
    return []
