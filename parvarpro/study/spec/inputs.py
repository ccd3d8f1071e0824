"""Noticing that a file which a study reads has changed."""

import os
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.files import split_source
from parvarpro.files.checksums import checksum
from parvarpro.imaging.settings import is_file
from parvarpro.study.settings import BUILT_IN_TRUTHS
from parvarpro.study.spec.definition import Case, Study

# Arguments that are tried as the names of files; a sweep may have a million.
_MOST_WATCHED = 100


class InputWatch:
    """Notices a file that is edited during a run, whose cases would be stored under the old contents' checksum."""

    def __init__(self, study: Study) -> None:
        """Is made before the checksums are taken."""
        self._study = study
        names = {*study.values_of("data"), *study.values_of("truth")}.union(*study.values_of("inputs"))
        names |= set(study.values_of("rows"))
        names |= set(filter(is_file, study.values_of("psf")))
        self._paths = {name: split_source(study.folder / name)[0] for name in names - set(BUILT_IN_TRUTHS)}
        self._stamps = {name: _stamp(path) for name, path in self._paths.items()}

    def changed(self, case: Case) -> str | None:
        for name in self._paths.keys() & {
            case.problem.data,
            case.problem.truth,
            case.problem.psf,
            case.problem.rows,
            *case.problem.inputs,
        }:
            if (stamp := _stamp(self._paths[name])) != self._stamps[name]:
                if not self._has_its_old_contents(name):
                    return (
                        f"{name} changed during the run, which therefore stops. The stored results are of its old "
                        "contents: put those back to resume, or start afresh with --overwrite."
                    )
                self._stamps[name] = stamp
        return None

    def _has_its_old_contents(self, name: str) -> bool:
        try:
            return self._study.checksums[name].startswith(checksum(self._paths[name]))
        except InputError:
            # Only one rank of a group asks, so raising would strand the others.
            return False


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return []
    return [status.st_size, status.st_mtime_ns]


def argument_files(study: Study) -> dict[str, list[int]]:
    """The sizes and dates of files that a factory's arguments name."""
    names = {
        value
        for key in study.keys
        if key.startswith("arg_")
        for value in study.values_of(key)
        if isinstance(value, str)
    }
    paths = {name: study.folder / name for name in sorted(names - set(study.checksums))[:_MOST_WATCHED]}
    return {name: _stamp(path) for name, path in paths.items() if os.path.isfile(path)}


def changed_files(study: Study, runs: list[dict[str, Any]]) -> list[str]:
    """A remark for each of the `argument_files` that differs from what the first run saw."""
    now, before = argument_files(study), runs[0]["argument_files"] if runs else {}
    return [
        f"{name} has changed since stored results were computed. If the factory reads it, they are stale: start afresh "
        "with --overwrite, and list the file under `inputs` in [problem]."
        for name in now
        if before.get(name, now[name]) != now[name]
    ]
