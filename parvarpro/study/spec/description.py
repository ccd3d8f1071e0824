"""A study as its user has put it: a file or a dict, and the overrides."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from parvarpro.errors import InputError
from parvarpro.study.spec import nesting
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.given import GivenFunctions
from parvarpro.study.spec.studyfile import Origin, read_study, study_of
from parvarpro.study.spec.sweep import MOST_CASES


class Tables(NamedTuple):
    """The dict that `run_study` was given."""

    tables: Mapping[str, Any]
    #: What messages call it, and the study's name unless it has one.
    label: str
    name: str
    #: The folder that paths are relative to.
    folder: Path


class Description:
    """Every rank makes one, since functions cannot be sent. One rank reads it."""

    def __init__(self, study: Path | Tables, overrides: Mapping[str, Any]) -> None:
        self.functions = GivenFunctions()
        if isinstance(study, Tables):
            nesting.check_value(study.tables, study.label)
            study = study._replace(tables=self.functions.named(_as_in_a_file(study.tables)))
        for name, value in overrides.items():
            nesting.check_value(value, f"the override of {name}")
        self._study, self._overrides = study, self.functions.named(overrides)

    def read(self) -> Study:
        if isinstance(study := self._study, Path):
            return read_study(study, self._overrides)
        text = json.dumps(study.tables, indent=2, ensure_ascii=False, default=repr)
        origin = Origin(study.label, study.name, study.folder, text)
        return study_of(_as_in_a_file(study.tables), origin, self._overrides)


def _as_in_a_file(value: Any) -> Any:
    """A copy in the types that TOML has. A key whose value is None is left out, unless it is a factory's argument."""
    if isinstance(value, Mapping):
        if odd := [name for name in value if not isinstance(name, str)]:
            raise InputError(f"The keys of a study must be text, and {odd[0]!r} is not.")
        tables = {name: _as_in_a_file(entry) for name, entry in value.items() if entry is not None}
        if isinstance(arguments := value.get("args"), Mapping):
            tables["args"] = dict(arguments) | tables["args"]
        return tables
    if isinstance(value, range) and value[MOST_CASES:]:
        raise InputError(f"{value} has more than {MOST_CASES:,} values, which is the limit for a study.")
    if isinstance(value, list | tuple | range):
        return [_as_in_a_file(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") and not callable(value) else value
