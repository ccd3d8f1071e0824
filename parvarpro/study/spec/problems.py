"""From a case's settings to the problem that its group solves."""

from collections.abc import Mapping
from pathlib import Path

from parvarpro.keys import names_function
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.study.settings import FUNCTION_KEYS, ROW_KEYS
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.given import GivenFunction
from parvarpro.study.spec.library import Library
from parvarpro.study.spec.sources.base import Source, impose_conditions
from parvarpro.study.spec.sources.blur import BlurSource
from parvarpro.study.spec.sources.factory import FactorySource
from parvarpro.study.spec.sources.rows import RowSource
from parvarpro.study.spec.sources.tomography import TomographySource


class Problems:
    """Builds the problems of a study whose file is in `folder`."""

    def __init__(self, folder: Path, given: Mapping[str, GivenFunction] | None = None) -> None:
        self.library = Library(folder, given)
        self._factory, self._rows = FactorySource(self.library), RowSource(self.library)
        self._built_in = {"blur": BlurSource(self.library), "tomography": TomographySource(self.library)}

    def source(self, case: Case) -> Source:
        if not case.problem.model_fields_set.isdisjoint(ROW_KEYS):
            return self._rows
        return self._built_in[case.problem.model] if case.problem.factory is None else self._factory

    def import_functions(self, study: Study) -> None:
        """On every rank before the checksums are taken, so that what runs is what they describe."""
        for key in ("factory", *FUNCTION_KEYS):
            for name in study.values_of(key):
                if key == "factory" or names_function(name):
                    self.library.function(key, name)
        if study.output.record:
            self.library.function("record", study.output.record)

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        problem, settings = self.source(case).build(case, group)
        if case.problem.factory is None:
            impose_conditions(problem, case.problem)
        return problem, self.library.with_functions(settings)
