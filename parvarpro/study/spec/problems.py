"""From a case's settings to the problem that its group solves."""

import copy
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import ArraySource, open_array
from parvarpro.imaging.blur import BlurFamily
from parvarpro.imaging.scenes import SCENES
from parvarpro.operators.grid import Grid
from parvarpro.outer.api import bind
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem, blur_family, blur_problem, flattened
from parvarpro.problem.priors import LogBarrierPrior, Prior, QuadraticPrior
from parvarpro.study.settings import ProblemSettings
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.factory import Factory, load_factory
from parvarpro.study.spec.simulation import simulate

DEFAULT_LENGTH = 128
_DEFAULT_WIDTH = 2.0


class Problems:
    """Builds problems, reading each file and importing each factory only once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[str, ArraySource] = {}
        self._factories: dict[str, Factory] = {}

    def file(self, name: str) -> ArraySource:
        if name not in self._files:
            if len(self._files) >= 4:
                self._files.pop(next(iter(self._files)))
            self._files[name] = open_array(self._folder / name)
        return self._files[name]

    def factory(self, name: str) -> Factory:
        if name not in self._factories:
            self._factories[name] = load_factory(name, self._folder)
        return self._factories[name]

    def import_functions(self, study: Study) -> None:
        for name in study.values_of("factory"):
            self.factory(name)

    def shape(self, settings: ProblemSettings) -> tuple[int, ...]:
        """That of the data, on which the files, the built-in truth and `size` must agree."""
        files = [name for name in (settings.data, settings.truth) if name is not None and name not in SCENES]
        shapes = {name: tuple(self.file(name).shape) for name in files}
        dimensions = {"pieces": 1, "phantom": 2}.get(str(settings.truth))
        if dimensions and (settings.size or not files):
            size = settings.size or (DEFAULT_LENGTH,)
            shapes["size"] = size * dimensions if len(size) == 1 else size
        if len(set(shapes.values())) > 1:
            found = " but ".join(f"{name} has {' × '.join(map(str, shape))}" for name, shape in shapes.items())
            raise InputError(f"[problem]: the shapes must be equal; {found}.")
        shape = next(iter(shapes.values()))
        if dimensions not in (None, len(shape)):
            raise InputError(
                f'[problem]: truth = "{settings.truth}" does not come in the shape {list(shape)}. '
                '"pieces" is a signal, and "phantom" a grey image.'
            )
        return shape

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        settings = case.problem
        if settings.factory is not None:
            return self._from_factory(case, group), case.solver
        with group.agreeing():
            shape = self.shape(settings)
        family, channels = blur_family(group, shape, settings), shape[2] if len(shape) == 3 else 1
        with group.agreeing():
            grid = family.geometry.data
            data, truth = (
                self._rows(name, grid, channels, settings.repeats) for name in (settings.data, settings.truth)
            )
        if data is None:
            data = simulate(family, settings, np.asarray(truth), channels)
        penalty = settings.model_copy(update={"lam": resolved_lam(case)})
        return blur_problem(family, shape, penalty, data, truth, make_prior(settings)), with_start(case.solver, family)

    def _rows(self, name: str | None, grid: Grid, channels: int, repeats: int) -> np.ndarray | None:
        if name is None:
            return None
        return (
            SCENES[name](grid, repeats)
            if name in SCENES
            else flattened(self.file(name).rows(grid.start, grid.stop), channels)
        )

    def _from_factory(self, case: Case, group: Group) -> LocalProblem:
        settings = case.problem
        problem = copy.copy(self.factory(str(settings.factory)).make(case, group))
        problem.lam = problem.lam if settings.lam is None else settings.lam
        problem.prior = make_prior(settings) if "prior" in settings.model_fields_set else problem.prior
        local = bind(problem, group, case.solver)
        local.noise_level = local.noise_level if settings.noise_level is None else settings.noise_level
        return local


def resolved_lam(case: Case) -> float | str:
    if case.problem.lam is not None:
        return case.problem.lam
    return "gcv" if case.solver.criterion == "residual" else case.solver.criterion


def with_start(solver: SolverSettings, family: BlurFamily) -> SolverSettings:
    if solver.y0 is not None:
        return solver
    return solver.model_copy(update={"y0": tuple(family.psf.of_width(_DEFAULT_WIDTH))})


def make_prior(settings: ProblemSettings) -> Prior | None:
    if settings.prior == "quadratic":
        if settings.prior_mean is None:
            raise InputError('[problem]: prior = "quadratic" needs prior_mean.')
        return QuadraticPrior(settings.prior_mean, settings.prior_weight)
    return LogBarrierPrior(settings.prior_weight) if settings.prior == "log-barrier" else None
