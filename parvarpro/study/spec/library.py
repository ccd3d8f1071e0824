"""The files and functions that a study names, each read only once."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from parvarpro.files import ArraySource, open_array, split_source
from parvarpro.files.checksums import checksum
from parvarpro.files.measurement import Measurement
from parvarpro.keys import Table, names_function
from parvarpro.study.settings import FUNCTION_KEYS
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.given import GivenFunction
from parvarpro.study.spec.measured import open_for_study, stored_checksum
from parvarpro.user_code.functions import UserFunction, load_function

# Files that are held at a time. A sweep may name thousands.
_MOST_FILES = 4

Settings = TypeVar("Settings", bound=Table)


class Library:
    """Names are relative to `folder`, but for those of the `given` functions."""

    def __init__(self, folder: Path, given: Mapping[str, GivenFunction] | None = None) -> None:
        self.folder, self.given = folder, given or {}
        #: The checksums of stored results, by name. They say which columns those were computed from.
        self.stored_checksums: dict[str, str] = {}
        self._files: dict[str, ArraySource] = {}
        self._measurements: dict[str, Measurement] = {}
        self._functions: dict[tuple[str, str], UserFunction] = {}

    def file(self, name: str) -> ArraySource:
        if name not in self._files:
            if len(self._files) >= _MOST_FILES:
                self._files.pop(next(iter(self._files)))
            self._files[name] = open_array(self.folder / name)
        return self._files[name]

    def measurement(self, name: str) -> Measurement:
        """The file as data, which may be a table and have gaps."""
        if name not in self._measurements:
            if len(self._measurements) >= _MOST_FILES:
                self._measurements.pop(next(iter(self._measurements)))
            self._measurements[name] = open_for_study(self.folder / name, lambda: self._stored_columns(name))
        return self._measurements[name]

    def _stored_columns(self, name: str) -> str | None:
        stored, present = self.stored_checksums.get(name, ""), self.unread_checksum(name)
        return stored.removeprefix(present).removeprefix(":") if stored.startswith(present) else None

    @property
    def function_files(self) -> set[Path]:
        """The sources of the functions that were loaded."""
        return {path for function in self._functions.values() for path in function.sources}

    def function(self, key: str, name: str) -> UserFunction:
        if name in self.given:
            return UserFunction(key, name, self.given[name].function)
        if (key, name) not in self._functions:
            self._functions[key, name] = load_function(key, name, self.folder)
        return self._functions[key, name]

    def file_checksum(self, name: str) -> str:
        """Also reads the whole file once, so that a fault in it shows before any work."""
        source = self.file(name)
        for start, stop in source.blocks():
            source.rows(start, stop)
        return self.unread_checksum(name)

    def measurement_checksum(self, name: str) -> str:
        """A table's columns count too, unless they are the ones that its name and shape imply."""
        found, present = self.measurement(name), self.unread_checksum(name)
        present += f":{found.identity}" if found.identity else ""
        return stored_checksum(found, present, self.stored_checksums) if "=" in name else present

    def count_missing(self, name: str) -> int:
        """Reads the whole file once, so that a fault in it shows before any work."""
        found = self.measurement(name)
        return sum(int(np.isnan(found.rows(*block)[0]).sum()) for block in found.values.blocks())

    def unread_checksum(self, name: str) -> str:
        """Of the file and the name in it, without a look at the values."""
        path, picked = split_source(self.folder / name)
        return checksum(path) + (f":{picked}" if picked else "")

    def function_checksum(self, key: str, name: str) -> str:
        if name in self.given:
            return self.given[name].checksum
        return f"{checksum(*self.function(key, name).sources)}:{name.rpartition(':')[2]}"

    def doubts(self, study: Study) -> list[str]:
        """A sentence for each function of a checked study whose changes cannot be noticed."""
        return [each.doubt for name, each in self.given.items() if each.doubt and name in study.checksums]

    def with_functions(self, settings: Settings) -> Settings:
        """The settings with each function in the place of its name."""
        names = {key: str(value) for key in FUNCTION_KEYS if names_function(value := getattr(settings, key, None))}
        return (
            settings.model_copy(update={key: self.function(key, n) for key, n in names.items()}) if names else settings
        )
