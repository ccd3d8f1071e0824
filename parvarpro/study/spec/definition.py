"""A study and its cases. Cases are numbered in the C order of the sweep's grid, and made on demand."""

import hashlib
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parvarpro.keys import names_function
from parvarpro.migrations import FORMER_CRITERION
from parvarpro.outer.settings import SolverSettings
from parvarpro.study.settings import ARGUMENT_PREFIX, FUNCTION_KEYS, TABLES, OutputSettings, ProblemSettings, table_of
from parvarpro.study.spec.rows import ROW, RowGrid
from parvarpro.study.spec.sweep import Axis, label

FILE_KEYS = ("data", "truth", "factory", "inputs", "rows")
# 2⁶⁴ over the golden ratio: multiples of it, as they wrap round, are spread evenly.
_SHUFFLE = np.uint64(0x9E3779B97F4A7C15)
# Whole numbers below this are exact in floating point.
_EXACT_INTEGERS = 2**53
_ID_BYTES = 16


class Dependency(NamedTuple):
    """A file that a study reads although its settings do not name it: a module, or a part of a file of data."""

    name: str
    #: Relative to the study file.
    path: str
    checksum: str


@dataclass
class Case:
    """One point of the sweep."""

    problem: ProblemSettings
    solver: SolverSettings
    arguments: dict[str, Any]
    #: The folder that paths are relative to.
    folder: Path
    #: Keys that some case of the study has a use for, so that this one need not say if it has none.
    used_keys: frozenset[str] = frozenset()
    #: The number of cases in its study.
    study_size: int = field(default=1, kw_only=True)
    #: The number of its row, in a study over the rows of a file.
    row: int | None = None
    #: See `Study`.
    has_former_defaults: bool = field(default=False, kw_only=True)


@dataclass
class Study:
    """What a study file asks for."""

    name: str
    folder: Path
    text: str
    overrides: list[str]
    #: The keys that are given and not swept; a factory's arguments start with "arg_".
    fixed: dict[str, Any]
    axes: list[Axis]
    output: OutputSettings
    slurm: dict[str, Any] = field(default_factory=dict)
    #: The checksum of each input, under the name that the study gives it.
    checksums: dict[str, str] = field(default_factory=dict)
    #: Those that are known before any case has run.
    dependencies: list[Dependency] = field(default_factory=list)
    #: How each input was read, where there was a choice or something is missing.
    readings: dict[str, str] = field(default_factory=dict)
    #: The values that leaving a key out amounts to, where that is not the key's own default. None matches no value.
    implied: dict[str, Any] = field(default_factory=dict)
    #: See `Case`.
    used_keys: frozenset[str] = frozenset()
    #: In a study over the rows of a file, those that are to be fitted are the last axis, once the study is checked.
    rows: RowGrid | None = None
    #: Whether it was begun under the defaults that `parvarpro.migrations` lists, and so goes on under them.
    has_former_defaults: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def share(self, shard: tuple[int, int] | None) -> list[int]:
        """A shard's cases. They are dealt in shuffled order, lest a shard get all those of one dear schedule."""
        index, count = shard or (0, 1)
        order = np.argsort(np.arange(self.size, dtype=np.uint64) * _SHUFFLE)
        return sorted(order[index::count].tolist())

    def values_of(self, key: str) -> list[Any]:
        """The values that the study gives the key; none if it is left at its default."""
        for axis in self.axes:
            if key in axis.columns:
                return axis.columns[key]
        return [self.fixed[key]] if key in self.fixed else []

    @property
    def keys(self) -> list[str]:
        return [*self.fixed, *(key for axis in self.axes for key in axis.columns)]

    def swept_values(self, number: int) -> dict[str, Any]:
        positions = []
        for length in reversed(self.shape):
            number, position = divmod(number, length)
            positions.append(position)
        pairs = zip(self.axes, reversed(positions), strict=True)
        return {key: values[position] for axis, position in pairs for key, values in axis.columns.items()}

    def describe(self, number: int) -> str:
        parts = (
            self.rows.describe(value) if self.rows and key == ROW else f"{key} = {label(value)}"
            for key, value in self.swept_values(number).items()
        )
        return ", ".join(parts) or "the only case"

    @cached_property
    def _defaults(self) -> tuple[ProblemSettings, SolverSettings]:
        return ProblemSettings(), SolverSettings()

    @property
    def former_values(self) -> dict[str, Any]:
        """The values that leaving a key out amounts to, since they were the defaults when the study was begun."""
        return {"criterion": FORMER_CRITERION} if self.has_former_defaults else {}

    def _case(self, swept: dict[str, Any]) -> Case:
        values, (problem, solver) = self.former_values | self.fixed | swept, self._defaults
        return Case(
            problem.model_copy(update={key: values[key] for key in values.keys() & problem.__dict__.keys()}),
            solver.model_copy(update={key: values[key] for key in values.keys() & solver.__dict__.keys()}),
            {key.removeprefix(ARGUMENT_PREFIX): v for key, v in values.items() if key.startswith(ARGUMENT_PREFIX)},
            self.folder,
            self.used_keys,
            swept.get(ROW),
            study_size=self.size,
            has_former_defaults=self.has_former_defaults,
        )

    def case(self, number: int) -> Case:
        return self._case(self.swept_values(number))

    def variants(self, keys: Collection[str], kind: Callable[[Any], Any] = repr) -> Iterator[Case]:
        """One case for each combination of these keys that occurs, where values of one `kind` count as the same."""
        choices = []
        for axis in self.axes:
            relevant = [values for key, values in axis.columns.items() if key in keys]
            rows = enumerate(zip(*relevant, strict=True))
            firsts = {tuple(map(kind, row)): position for position, row in rows} or {(): 0}
            choices.append([{key: values[p] for key, values in axis.columns.items()} for p in firsts.values()])
        for parts in itertools.product(*choices):
            yield self._case({key: value for part in parts for key, value in part.items()})

    def is_input(self, value: Any) -> bool:
        """Whether a value names a file or a function, rather than being a word or an array."""
        return isinstance(value, str) and ("." in value or names_function(value)) and value in self.checksums

    @property
    def record_checksum(self) -> str | None:
        """That of `[output] record`, which is no part of a case's identity."""
        return self.checksums.get(self.output.record or "")

    def identity(self, key: str, value: Any) -> str | None:
        """What a setting adds to the identity of a case. Defaults add nothing, so new keys keep old cases valid."""
        if key in (ROW, "row_mask"):
            # A mask only chooses among the cases.
            return f"{key}={value}" if key == ROW else None
        if key in (implied := self.implied | self.former_values):
            if repr(_canonical(value)) == repr(_canonical(implied[key])):
                return None
        elif not key.startswith(ARGUMENT_PREFIX) and value == TABLES[str(table_of(key))].model_fields[key].default:
            return None
        if key in FILE_KEYS or (key in FUNCTION_KEYS and self.is_input(value)):
            value = [self.checksums.get(name, name) for name in (value if isinstance(value, tuple) else [value])]
        return f"{key}={json.dumps(_canonical(value), sort_keys=True)}"

    def case_ids(self) -> list[bytes]:
        def parts(values: dict[str, Any]) -> list[str]:
            return [part for key, value in values.items() if (part := self.identity(key, value))]

        choices = [[parts({k: v[p] for k, v in axis.columns.items()}) for p in range(len(axis))] for axis in self.axes]
        return [
            hashlib.sha256("\n".join(sorted(itertools.chain(*chosen))).encode()).digest()[:_ID_BYTES]
            for chosen in itertools.product([parts(self.fixed)], *choices)
        ]


def _canonical(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_canonical(entry) for entry in value]
    if isinstance(value, dict):
        return {name: _canonical(entry) for name, entry in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < _EXACT_INTEGERS else value
