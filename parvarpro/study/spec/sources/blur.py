"""The built-in blur problem: data from a file, or simulated from a truth."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import split_source
from parvarpro.imaging.better_start import better_start
from parvarpro.imaging.family import BlurFamily, blur_family, check_kernel
from parvarpro.imaging.geometry import blurred_axes, channel_count
from parvarpro.imaging.problem import blur_problem
from parvarpro.imaging.psf.measured import MeasuredPsf, Measurement
from parvarpro.imaging.scenes import SCENES
from parvarpro.imaging.settings import is_file
from parvarpro.imaging.simulation import blurred
from parvarpro.keys import show
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.layout import flattened
from parvarpro.notices import Notice, unused
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import format_names
from parvarpro.problem.simulated_noise import with_noise
from parvarpro.study.settings import ProblemSettings
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.sources.base import Source, make_prior, refuse_foreign_keys, resolved_lam
from parvarpro.study.spec.sources.blur_footprint import FOOTPRINT_KEYS, blur_footprint
from parvarpro.tomography.settings import ScanStudySettings

DEFAULT_LENGTH = 128
# σ, in pixels, of the blur from which a study starts unless it gives y0.
_DEFAULT_WIDTH = 2.0
_SHAPE_KEYS = ("data", "truth", "size", "psf", "psf_names")


class BlurSource(Source):
    """Everything about it can be checked before any work."""

    start_keys = _SHAPE_KEYS
    deciding_keys = ("data", "truth", "psf", "boundary", "regularizer", "lam", "criterion", "noise_level", "prior")

    def shape(self, settings: ProblemSettings) -> tuple[int, ...]:
        """That of the data, on which the files, the built-in truth and `size` must agree."""
        files = [name for name in (settings.data, settings.truth) if name is not None and name not in SCENES]
        shapes = {name: tuple(self.library.measurement(name).shape) for name in files}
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

    def _family(self, case: Case, group: Group) -> BlurFamily:
        settings, y0 = self.library.with_functions(case.problem), case.solver.y0
        with group.agreeing():
            shape = self.shape(settings)
            if is_file(name := settings.psf):
                source = self.library.file(name)
                settings = settings.model_copy(
                    update={"psf": Measurement(source.rows(0, source.shape[0]), f'"{name}"')}
                )
        if case.has_former_defaults:
            # A radius that is given does not grow.
            settings = settings.model_copy(update={"psf_radius": settings.psf_radius})
        box = None if y0 is None else case.solver.box(len(y0))
        return blur_family(group, shape, settings, box, channels=blurred_axes(shape) < len(shape))

    def check(self, study: Study) -> None:
        refuse_foreign_keys(study, "tomography", ScanStudySettings.model_fields)
        if "data" not in study.keys and "truth" not in study.keys:
            raise InputError(
                '[problem] needs `truth` to simulate data ("pieces", "phantom" or a file), `data`, or `factory`.'
            )
        study.implied = {"size": (DEFAULT_LENGTH,)}
        kernels = filter(is_file, study.values_of("psf"))
        for name in {*study.values_of("data"), *study.values_of("truth"), *kernels} - set(SCENES):
            if name in study.values_of("truth") and not (path := split_source(study.folder / name)[0]).exists():
                raise InputError(
                    f'[problem]: truth = "{name}" is neither "pieces", "phantom", nor a file: there is no {path}. '
                    "Paths are relative to the study file."
                )
            if name in (*study.values_of("data"), *study.values_of("truth")):
                self._check_measurement(study, name)
            else:
                study.checksums[name] = self.library.file_checksum(name)
        if len({blurred_axes(self.shape(case.problem)) == 3 for case in study.variants(_SHAPE_KEYS)}) > 1:
            raise InputError("[problem]: volumes cannot share a dataset with signals or images. Make two studies.")
        for case in study.variants((*_SHAPE_KEYS, "true_y", "oversampling")):
            _check_simulation(case.problem, self._family(case, Group()))
        for case in study.variants((*_SHAPE_KEYS, "regularizer", "lam", "criterion", "preconditioner", "operator")):
            _check_regularization(case, len(self.shape(case.problem)))

    def _check_measurement(self, study: Study, name: str) -> None:
        found, missing = self.library.measurement(name), self.library.count_missing(name)
        if missing and name in study.values_of("truth"):
            raise InputError(f'[problem]: truth = "{name}" lacks {missing:,} value(s), but a truth must be whole.')
        told = [found.taken] * bool(found.taken) + [each.message for each in found.missing_notice(missing)]
        study.readings |= {name: "; ".join(told)} if told else {}
        study.checksums[name] = self.library.measurement_checksum(name)

    def start(self, case: Case) -> SolverSettings:
        family = self._family(case, Group())
        solver = _with_start(case.solver, family)
        solver.check_start(family.parameter_names, family.lower, family.upper)
        check_kernel(family, np.array(solver.y0))
        return solver

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        settings, family = case.problem, self._family(case, group)
        shape, grid = self.shape(settings), family.geometry.data
        (data, weights), (truth, _) = (self._rows(name, grid, settings) for name in (settings.data, settings.truth))
        notices = []
        if data is not None:
            found, missing = self.library.measurement(str(settings.data)), int(group.sum(np.isnan(data).sum()))
            notices = [*found.doubts, *found.missing_notice(missing)]
            if weights is not None and settings.likelihood == "poisson":
                weights, remedy = None, "Add 'error=none' to the file's name."
                notices.append(unused("the file's column of errors", 'under likelihood = "poisson"', remedy))
            weights = (~np.isnan(data)).astype(float) if missing and weights is None else weights
        else:
            scene = partial(SCENES[settings.truth], repeats=settings.repeats) if settings.truth in SCENES else None
            y, channels = np.array(settings.true_y or ()), np.reshape(np.asarray(truth), (channel_count(shape), -1))
            clean = np.array([blurred(family, y, channel, settings.oversampling, scene) for channel in channels])
            data = with_noise(grid, clean, settings.noise, settings.noise_level, settings.seed)
        penalty = settings.model_copy(update={"lam": resolved_lam(case)})
        local = blur_problem(
            family,
            shape,
            penalty,
            data if weights is None else np.nan_to_num(data),
            truth,
            make_prior(settings),
            weights,
        )
        local.better_start = better_start(family, shape, local)
        local.data_like_x = data
        local.notices += [*notices, *self.unused(case)]
        return local, _with_start(case.solver, family)

    def _rows(self, name: str | None, grid: Grid, settings: ProblemSettings) -> list[np.ndarray | None]:
        """This rank's values, with NaN where they are missing, and their weights if the file has errors."""
        if name is None:
            return [None, None]
        if name in SCENES:
            return [SCENES[name](grid, settings.repeats), None]
        with grid.group.agreeing():
            source = self.library.measurement(name)
            channels, read = channel_count(source.shape), source.rows(grid.slabs.start, grid.slabs.stop)
        return [
            None
            if rows is None
            else np.concatenate([*map(grid.from_range, np.split(flattened(rows, channels), channels))])
            for rows in read
        ]

    def unused(self, case: Case) -> Iterator[Notice]:
        settings, lam = case.problem, resolved_lam(case)
        yield from super().unused(case)
        yield from settings.unused_in_blur()
        yield from settings.unused_in_penalty(lam, "regularizer" if settings.given("regularizer") else None)
        if settings.truth not in SCENES:
            yield from (unused(key, "on a file") for key in settings.given("size", "repeats"))
        if settings.data is not None:
            yield from settings.unused_noise_level(lam)
            for key in settings.given("seed", "true_y", "noise", "oversampling"):
                yield unused(key, "beside `data`, since nothing is simulated then")
        elif not settings.noise_level:
            for key in settings.given("seed", "noise"):
                yield unused(key, "without noise", "Give a noise_level, or remove it.")

    def footprint(self, study: Study, ranks: int) -> tuple[float, str]:
        def of(case: Case) -> tuple[float, str]:
            family = self._family(case, Group())
            y0 = _with_start(case.solver, family).y0
            return blur_footprint(study, case, family, y0, channel_count(self.shape(case.problem)), ranks)

        return max(map(of, study.variants((*_SHAPE_KEYS, *FOOTPRINT_KEYS))))


def _with_start(solver: SolverSettings, family: BlurFamily) -> SolverSettings:
    if solver.y0 is not None:
        return solver
    return solver.model_copy(update={"y0": tuple(np.asarray(family.psf.of_width(_DEFAULT_WIDTH)).tolist())})


def _check_simulation(settings: ProblemSettings, family: BlurFamily) -> None:
    if settings.data is not None:
        return
    names, true_y = family.parameter_names, settings.true_y or ()
    if len(true_y) != len(names):
        wanted = f"give {format_names(names)}" if names else "be left out"
        raise InputError(f"[problem]: to simulate data with psf = {show(settings.psf)}, true_y must {wanted}.")
    for each, value in zip(family.parameters, true_y, strict=True):
        if each.is_scale and not each.lower <= value <= each.upper:
            raise InputError(
                f"[problem]: true_y has {each.name} = {value:g}. It must be between {each.lower:g} and {each.upper:g}."
            )
    if isinstance(family.psf, MeasuredPsf) and settings.oversampling > 1:
        raise InputError("[problem]: a measured PSF is known at whole pixels only. Use oversampling = 1.")
    check_kernel(family, np.array(true_y))


def _check_regularization(case: Case, dimensions: int) -> None:
    regularizer, solver = case.problem.regularizer, case.solver
    is_regularized = regularizer != "none" and resolved_lam(case) != 0
    if regularizer == "oracle-tv" and case.problem.truth is None:
        raise InputError('[problem]: regularizer = "oracle-tv" is built from the truth. Give `truth`, or use "tv".')
    if solver.criterion not in ("auto", "residual") and not is_regularized:
        raise InputError(f'[solver]: criterion = "{solver.criterion}" needs a regularizer, and lam above 0 or a rule.')
    if regularizer == "power-law" and case.problem.operator == "sparse":
        raise InputError('[problem]: regularizer = "power-law" has no sparse form. Use operator = "auto".')
    fits = {
        "banded": dimensions == 1 and regularizer != "power-law",
        "multigrid": is_regularized and regularizer != "power-law",
        "jacobi": regularizer != "power-law",
        "gamg": regularizer != "power-law",
    }
    if not fits.get(solver.preconditioner, True):
        kind = "a signal" if dimensions == 1 else "an image or a volume"
        raise InputError(
            f'[solver]: preconditioner = "{solver.preconditioner}" does not suit {kind} with regularizer = '
            f'"{regularizer if is_regularized else "none"}". Use "auto", "spectral" or "none".'
        )
