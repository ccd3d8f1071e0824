"""What a study reads, and noticing that it has changed.

The identity of a case holds the checksums of the files and functions that its settings name. Those may draw on further
files: modules that the functions import, and parts of a file's data that lie in others. Which modules they are shows
only as the study runs, so each run records these *dependencies*, and later runs must find them unchanged.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.files import split_source
from parvarpro.files.checksums import checksum
from parvarpro.files.formats import parts_of
from parvarpro.imaging.settings import is_file
from parvarpro.study.settings import BUILT_IN_TRUTHS
from parvarpro.study.spec.definition import Case, Dependency, Study
from parvarpro.user_code.modules import Module

# Arguments that are tried as the names of files; a sweep may have a million.
_MOST_WATCHED = 100
STALE_REMEDY = "put those back to resume, or start afresh with --overwrite."


def _data_files(study: Study) -> dict[str, Path]:
    """By the names that the study gives them."""
    names = {name for key in ("data", "truth", "rows") for name in study.values_of(key)} - set(BUILT_IN_TRUTHS)
    names = names.union(filter(is_file, study.values_of("psf")), *study.values_of("inputs"))
    return {name: split_source(study.folder / name)[0] for name in sorted(names)}


class InputWatch:
    """Knows a study's files, and notices one that is edited during a run."""

    def __init__(self, study: Study, function_files: Iterable[Path]) -> None:
        """Is made before the checksums are taken. `function_files` are the sources that count in a case's identity."""
        self._study, self._function_files = study, {path: checksum(path) for path in function_files}
        self._files = {name: [path, *sorted(parts_of(path))] for name, path in _data_files(study).items()}
        self._stamps = {path: _stamp(path) for paths in self._files.values() for path in paths}
        self._part_checksums = {part: checksum(part) for _, *parts in self._files.values() for part in parts}

    @property
    def paths(self) -> list[Path]:
        """All that the study is known to read."""
        study = self._study
        others = [*study.values_of("row_mask"), *argument_files(study), *(each.path for each in study.dependencies)]
        return [*self._stamps, *self._function_files, *(split_source(study.folder / name)[0] for name in others)]

    def parts(self) -> list[Dependency]:
        """Each is named after the contents of its main file, so that the two may be renamed or moved."""
        found = []
        for name, (main, *parts) in self._files.items():
            contents = self._study.checksums[name].split(":")[1]
            for part in parts:
                place = os.path.relpath(part, main.resolve().parent)
                found.append(self._dependency(f"{contents}/{place}", part, self._part_checksums[part]))
        return found

    def modules(self, loaded: Iterable[Module]) -> list[Dependency]:
        """Those that do not count in the identity of a case. Raises InputError if one that does was another."""
        for module in loaded:
            if self._function_files.get(module.path, module.checksum) != module.checksum:
                raise changed_during_the_run(os.path.relpath(module.path, self._study.folder))
        return [self._dependency(*module) for module in loaded if module.path not in self._function_files]

    def _dependency(self, name: str, path: Path, contents: str) -> Dependency:
        return Dependency(name, os.path.relpath(path, self._study.folder), contents)

    def require_unchanged(self, case: Case) -> None:
        """Raises InputError if a file of this case no longer has the contents that were checksummed."""
        problem = case.problem
        for name in self._files.keys() & {problem.data, problem.truth, problem.psf, problem.rows, *problem.inputs}:
            for path in self._files[name]:
                if (stamp := _stamp(path)) != self._stamps[path]:
                    known = self._part_checksums.get(path) or self._study.checksums[name]
                    if not (path.is_file() and known.startswith(checksum(path))):
                        raise changed_during_the_run(path.name if path in self._part_checksums else name)
                    self._stamps[path] = stamp


def changed_during_the_run(name: str) -> InputError:
    return InputError(
        f"{name} changed during the run, which therefore stops. The stored results are of its old "
        f"contents: {STALE_REMEDY}"
    )


def recorded_dependencies(runs: Iterable[dict[str, Any]]) -> list[Dependency]:
    """Those of all these runs. Runs of format 2 and before have none."""
    return list(dict.fromkeys(Dependency(*each) for run in runs for each in run.get("dependencies", ())))


def changed_dependencies(stored: Iterable[Dependency], present: Iterable[Dependency], folder: Path) -> list[str]:
    """The paths of those whose namesake has other contents now or, if none is loaded, whose file has."""
    namesakes: dict[str, set[str]] = {}
    for each in present:
        namesakes.setdefault(each.name, set()).add(each.checksum)

    def has_changed(each: Dependency) -> bool:
        if each.name in namesakes:
            return each.checksum not in namesakes[each.name]
        return (folder / each.path).is_file() and checksum(folder / each.path) != each.checksum

    return [each.path for each in stored if has_changed(each)]


def _stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return []
    return [status.st_size, status.st_mtime_ns]


def argument_files(study: Study) -> dict[str, list[int]]:
    """The sizes and dates of files that a factory's arguments name."""
    values = (value for key in study.keys if key.startswith("arg_") for value in study.values_of(key))
    names = {value for value in values if isinstance(value, str)}
    paths = {name: study.folder / name for name in sorted(names - set(study.checksums))[:_MOST_WATCHED]}
    return {name: _stamp(path) for name, path in paths.items() if os.path.isfile(path)}


def unverified_inputs(study: Study, runs: list[dict[str, Any]]) -> list[str]:
    """A remark for each file that the stored results may have drawn on, and that is gone or has another date."""
    now, before = argument_files(study), runs[0]["argument_files"] if runs else {}
    present = {each.name for each in study.dependencies}
    gone = [each for each in recorded_dependencies(runs) if not (study.folder / each.path).is_file()]
    return [
        f"{name} has changed since stored results were computed. If the factory reads it, they are stale: start afresh "
        "with --overwrite, and list the file under `inputs` in [problem]."
        for name in now
        if before.get(name, now[name]) != now[name]
    ] + [
        f"Stored results were computed with {each.path}, which is gone. If it was changed too, they are stale."
        for each in gone
        if each.name not in present
    ]
