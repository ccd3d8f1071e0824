"""A user's own problem for each signal in a file: `rows = "stack.npy"` beside a factory."""

import contextlib
import copy
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import split_source
from parvarpro.files.checksums import checksum
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group, describe
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Problem
from parvarpro.rows.together import PlainRow, plain_row
from parvarpro.study.settings import CONDITION_KEYS, ROW_KEYS
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.library import Library
from parvarpro.study.spec.signals import Signals
from parvarpro.study.spec.sources.factory import Factory, FactorySource
from parvarpro.study.spec.sweep import MOST_CASES
from parvarpro.user_code.functions import UserFunction

#: Points in all the maps of one quantity. Masked rows are no cases, but they do take room in the dataset.
_MOST_POINTS = 50_000_000


class RowFactory(Factory):
    """A function of a row that returns its `Problem`, and perhaps a start for it."""

    def __init__(self, loaded: UserFunction) -> None:
        super().__init__(loaded)
        self._row: dict[str, Any] = {}
        #: What `make_rows` has made last, by row; and for some, a test that it has not changed since.
        self._made: dict[int, tuple[Problem, Any] | Exception] = {}
        self.is_unchanged: dict[int, Callable[[], bool]] = {}
        self._latest: int | None = None

    def _arguments(self, case: Case, comm: Any) -> dict[str, Any]:
        return {name: value for name, value in self._row.items() if self.takes(name)} | super()._arguments(case, comm)

    def check_row(self, case: Case, signals: Signals) -> None:
        if not self.takes("b") or "b" in case.arguments:
            raise InputError(f"{self.name} must take the row as an argument `b`, which [problem.args] must not set.")
        self._row = signals.arguments(0)
        lacks_coordinate = "coordinate" not in self._row and "coordinate" not in case.arguments
        wanted = self._signature.parameters.get("coordinate")
        if lacks_coordinate and wanted and wanted.default is wanted.empty:
            raise InputError(
                f"{self.name} takes `coordinate`, but {case.problem.rows} has no numbers that label its signal axis. "
                "If they are a table's first row or column, say so with `headings`. Else make them in the factory."
            )

    def make_row(self, case: Case, group: Group, signals: Signals) -> tuple[Problem, Any]:
        """The problem, and the start that came with it, if any."""
        assert case.row is not None
        if isinstance(made := self._made.pop(case.row, None), Exception):
            raise made
        # A later call may have changed something that this row's model reads.
        if made and (case.row == self._latest or self.is_unchanged.get(case.row, bool)()):
            return made
        self._row, self._latest = signals.arguments(case.row), None
        return self.make(case, group)

    def make_rows(
        self, case: Case, rows: Sequence[int], signals: Signals
    ) -> Generator[tuple[Problem, Any] | None, None, None]:
        """The same for each of these rows; None where it fails. `make_row` then has no need to call it again."""
        self._row, self._made, self.is_unchanged = {}, {}, {}
        names, shared = [name for name in signals.arguments(0) if self.takes(name)], self._arguments(case, None)
        is_constant = all(isinstance(value, str | int | float) for value in shared.values())
        with contextlib.chdir(case.folder):
            for row in rows:
                own, self._latest = signals.arguments(row), row
                own = {name: own[name] for name in names} | (shared if is_constant else copy.deepcopy(shared))
                try:
                    self._made[row] = made = self._checked(self.function(**own))
                except Exception as error:
                    self._made[row], made = error, None
                yield made


class RowSource(FactorySource):
    """The file is read once by each rank."""

    _keys = (*FactorySource._keys, *ROW_KEYS)

    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self._row_factories: dict[str, RowFactory] = {}
        self._signals: Signals | None = None
        self._fitted = np.empty(0, dtype=int)

    def _factory(self, name: str | None) -> RowFactory:
        if (name := str(name)) not in self._row_factories:
            self._row_factories[name] = RowFactory(self.library.function("factory", name))
        return self._row_factories[name]

    def _read(self, case: Case) -> Signals:
        if self._signals is None:
            self._signals = Signals(self.library.folder, case.problem)
        return self._signals

    def check(self, study: Study) -> None:
        _check_keys(study)
        signals = self._read(study.case(0))
        for case in study.variants(["factory"]):
            self._factory(case.problem.factory).check_row(case, signals)
        super().check(study)
        for name in (*study.values_of("rows"), *study.values_of("row_mask")):
            path, picked = split_source(study.folder / name)
            study.checksums[name] = checksum(path) + (f":{picked}" if picked else "")
        # However the axis was named, the cases are the same.
        study.fixed["signal_axis"] = signals.axis
        grid = signals.grid(taken_names=[*study.keys, *(axis.dimension for axis in study.axes)])
        _check_size(study.size, len(grid.fitted), math.prod(grid.shape))
        study.rows, self._fitted = grid, grid.fitted
        study.axes.append(grid.axis())

    def prepare(self, study: Study) -> None:
        self._read(study.case(0))

    def start(self, case: Case) -> SolverSettings:
        """Without a y0 of the study's, that of the first row for which the factory has one."""
        if case.solver.y0 is not None:
            return super().start(case)
        factory, first_fault = self._factory(case.problem.factory), ""
        for row in self._fitted.tolist():
            try:
                _, y0 = factory.make_row(replace(case, row=row), Group(), self._read(case))
                if y0 is not None:
                    return super().start(factory.started(case, y0, Group()))
            except Exception as error:
                first_fault = first_fault or describe(error)
            else:
                raise factory.no_start()
        raise InputError(f"{factory.name} gives no problem with a usable start for any row. The first: {first_fault}")

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        factory = self._factory(case.problem.factory)
        problem, y0 = factory.make_row(case, group, self._read(case))
        return self._bound(problem, factory.started(case, y0, group), group)

    def may_step(self, case: Case) -> bool:
        return not (any(self.unused(case)) or self._factory(case.problem.factory).takes("comm"))

    def plain_rows(self, case: Case, rows: Sequence[int]) -> list[PlainRow | None]:
        """The first of these rows under the case's settings, up to one that cannot be stepped with others."""
        factory, found = self._factory(case.problem.factory), list[PlainRow | None]()
        is_changed = bool(case.problem.model_fields_set & {"lam", "noise_level", "prior", *CONDITION_KEYS})
        start, made_rows = np.array(case.solver.y0, dtype=float), factory.make_rows(case, rows, self._read(case))
        with contextlib.closing(made_rows), np.errstate(all="ignore"):
            for row, made in zip(rows, made_rows, strict=True):
                found.append(None)
                if made is None:
                    continue
                problem = self._with_keys(made[0], case) if is_changed else made[0]
                if case.solver.y0 is None:
                    try:
                        start = np.array(factory.started(case, made[1], Group()).solver.y0)
                    except InputError:
                        break
                if (plain := plain_row(problem, start, case.solver)) is None:
                    break
                found[-1], factory.is_unchanged[row] = plain, plain.is_unchanged
        return found

    def footprint(self, study: Study, ranks: int) -> tuple[float, str] | None:
        remedy = "Each rank holds the file's array: use fewer ranks a node, or crop or split the file."
        return self._read(study.case(0)).bytes, remedy


def _check_keys(study: Study) -> None:
    for key in ROW_KEYS:
        if key in study.keys and key not in study.fixed:
            raise InputError(f"[sweep]: {key} cannot be swept, since all maps of a study have the same rows.")
        if key in study.keys and "rows" not in study.keys:
            raise InputError(f'[problem]: {key} is for a study over rows. Add rows = "FILE", or remove it.')
    if "factory" not in study.keys:
        raise InputError('[problem]: rows needs a model. Add factory = "model.py:make", a function of the row `b`.')
    for key in ("diagnostics", "start_solution", "samples", "record"):
        if getattr(study.output, key):
            raise InputError(f"[output]: {key} is not available with rows, of which only the last iterate is kept.")


def _check_size(settings: int, fitted: int, rows: int) -> None:
    times = f", for each of {settings:,} swept settings" if settings > 1 else ""
    if settings * fitted > MOST_CASES:
        raise InputError(
            f"There are {fitted:,} rows to fit{times}, and the limit is {MOST_CASES:,} cases. "
            "Give a row_mask, sweep less, or split the file."
        )
    if settings * rows > _MOST_POINTS:
        raise InputError(
            f"The maps would have {rows:,} points{times}, and the limit is {_MOST_POINTS:,}. Crop the file."
        )
