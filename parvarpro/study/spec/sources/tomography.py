"""The built-in tomography problem: a measured sinogram, or one simulated from a truth."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import split_source
from parvarpro.files.checksums import checksum
from parvarpro.files.sinogram import Sinogram, is_data_exchange, read_sinogram
from parvarpro.imaging.settings import BlurSettings
from parvarpro.linalg.grid import Grid
from parvarpro.notices import Notice, unused
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.simulated_noise import with_noise
from parvarpro.study.settings import ProblemSettings
from parvarpro.study.spec.definition import Case, Study
from parvarpro.study.spec.library import Library
from parvarpro.study.spec.sources.base import Source, make_prior, refuse_foreign_keys, resolved_lam
from parvarpro.tomography import memory, phantom
from parvarpro.tomography.geometry import Geometry, Scan, nominal_angles
from parvarpro.tomography.model import check_binning, scan_layout, scan_problem, surveyed
from parvarpro.tomography.projector import Grids
from parvarpro.tomography.simulation import START_ERRORS, TRUE_ERRORS, disturbed, scanned

_DEFAULT_SIDE = 128
# Sinograms that are held at a time. A sweep may name every slice of a file.
_MOST_SINOGRAMS = 2
_SHAPE_KEYS = ("data", "truth", "size", "angles", "angle_unit", "unknown", "centre", "binning", "slice", "bins")
_BLUR_KEYS = (*BlurSettings.model_fields, "repeats", "oversampling")
_ERROR_KEYS = ("angle_error", "shift_error")
_SIMULATION_KEYS = ("seed", "noise", "bins", *_ERROR_KEYS, "true_centre")


class _Setup(NamedTuple):
    scan: Scan
    layout: Grids
    measured: Sinogram | None


class TomographySource(Source):
    """Everything about it can be checked before any work."""

    start_keys = (*_SHAPE_KEYS, "start_spread")
    deciding_keys = ("data", "unknown", "regularizer", "lam", "criterion", "noise_level", "prior", "y0", *_ERROR_KEYS)

    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self._sinogram = lru_cache(_MOST_SINOGRAMS)(self._read)

    def _is_exchange(self, name: str) -> bool:
        path, picked = split_source(self.library.folder / name)
        return picked is None and is_data_exchange(path)

    def _whole(self, name: str) -> np.ndarray:
        return self.library.file(name).rows(0, self.library.file(name).shape[0])

    def _read(self, name: str, row: int | None, unit: str) -> Sinogram:
        if self._is_exchange(name):
            return read_sinogram(self.library.folder / name, row, angle_unit=unit)
        if row is not None:
            raise InputError(f"[problem]: slice picks from a Data Exchange file, and {name} is none. Remove it.")
        data = self.library.file(name).rows_with_gaps(0, self.library.file(name).shape[0])
        if (gaps := np.isnan(data)).all():
            raise InputError(f"[problem]: all the values in {name} are missing. Export the data again.")
        return Sinogram(np.nan_to_num(data), None, (~gaps).astype(float) if gaps.any() else None)

    def _setup(self, settings: ProblemSettings, group: Group) -> _Setup:
        """Without any collective call."""
        truth = None if settings.truth in (None, "phantom") else tuple(self.library.file(str(settings.truth)).shape)
        if settings.data is not None:
            measured = self._sinogram(settings.data, settings.slice, settings.angle_unit)
            if settings.angles is None and measured.angles is not None:
                settings = settings.model_copy(update={"angles": tuple(measured.angles)})
            scan = Scan.of(settings, measured.data.shape)
            return _Setup(scan, scan_layout(group, scan, settings.size, truth), measured)
        size = settings.size or (None if truth else (_DEFAULT_SIDE,))
        sides = size or truth or ()
        # Every view then sees the whole image.
        bins = settings.bins or settings.binning * math.ceil(math.hypot(sides[0], sides[-1]))
        scan = Scan.of(settings, (len(nominal_angles(settings)), bins))
        return _Setup(scan, scan_layout(group, scan, size, truth), None)

    def check(self, study: Study) -> None:
        if "true_y" in study.keys:
            raise InputError("[problem]: in place of true_y, tomography has angle_error, shift_error and true_centre.")
        refuse_foreign_keys(study, "blur", _BLUR_KEYS)
        if ("data" not in study.keys and "truth" not in study.keys) or "pieces" in study.values_of("truth"):
            raise InputError('[problem]: tomography needs `data`, or a `truth` to scan: "phantom" or an image\'s file.')
        for name in {*study.values_of("data"), *study.values_of("truth")} - {"phantom"}:
            is_exchange = name in study.values_of("data") and self._is_exchange(name)
            path = split_source(study.folder / name)[0]
            if name in study.values_of("truth"):
                study.checksums[name] = self.library.file_checksum(name)
            else:
                study.checksums[name] = checksum(path) if is_exchange else self.library.unread_checksum(name)
        for case in study.variants((*_SHAPE_KEYS, "true_centre")):
            scan, _, measured = self._setup(case.problem, Group())
            if measured is None:
                _true_geometry(case.problem, scan)
            elif measured.weights is not None:
                told = f"{np.count_nonzero(measured.weights == 0):,} of {measured.data.size:,} readings are missing"
                study.readings[str(case.problem.data)] = f"{told} or unusable, and have the weight 0"
        for case in study.variants(("truth", "regularizer", "lam", "criterion")):
            if case.problem.regularizer == "oracle-tv" and case.problem.truth is None:
                raise InputError('[problem]: regularizer = "oracle-tv" needs `truth`. Give it, or use "tv".')
            needs_penalty = case.solver.criterion not in ("auto", "residual")
            if needs_penalty and (case.problem.regularizer == "none" or not resolved_lam(case)):
                raise InputError(f'[solver]: criterion = "{case.solver.criterion}" needs a regularizer, and lam > 0.')

    def start(self, case: Case) -> SolverSettings:
        return _with_start(case, self._setup(case.problem, Group()).scan)

    def build(self, case: Case, group: Group) -> tuple[LocalProblem, SolverSettings]:
        settings, true_y = case.problem, None
        with group.agreeing():
            scan, layout, measured = self._setup(settings, group)
            given = None if settings.truth in (None, "phantom") else self._whole(str(settings.truth))
        memory.refuse_if_too_large(layout)
        own = layout.sinogram.own
        truth = None if given is None else layout.image.own(given).reshape(-1)
        if settings.truth == "phantom":
            truth = phantom.image(layout.image)
        if measured is None:
            geometry, grid = _true_geometry(settings, scan), Grid.in_slabs(group, (scan.views, scan.bins))
            clean, true_y = scanned(scan, layout, geometry, given).reshape(1, -1), scan.y_of(geometry)
            data = with_noise(grid, clean, settings.noise, settings.noise_level, settings.seed).reshape(
                grid.table_shape
            )
        else:
            data = own(measured.data)
        weights = None if measured is None or measured.weights is None else own(measured.weights)
        check_binning(scan, settings, weights is not None)
        if measured is not None:
            survey = surveyed(scan, measured.data, measured.weights, layout)
        else:
            # A simulated object lies within its image.
            survey = surveyed(scan, np.concatenate(group.allgather(data)), None)
        survey = survey._replace(may_extend=not case.has_former_defaults)
        solver = _with_start(case, scan, None if case.has_former_defaults else group.broadcast(survey.start))
        penalty, box = settings.model_copy(update={"lam": resolved_lam(case)}), solver.box(len(scan.parameters))
        local = scan_problem(scan, layout, survey, penalty, box, data, weights, truth, make_prior(settings))
        local.true_y = true_y
        if case.has_former_defaults:
            local.negligible_step = 0.0
        local.notices += self.unused(case)
        return local, solver

    def unused(self, case: Case) -> Iterator[Notice]:
        settings, lam = case.problem, resolved_lam(case)
        yield from super().unused(case)
        yield from settings.unused_in_penalty(lam, "regularizer" if settings.given("regularizer") else None)
        # Simulated data lie about `centre` unless `true_centre` is given.
        places_truth = settings.data is None and settings.true_centre is None
        for notice in settings.unused_in_start(case.solver.y0 is not None):
            if not (notice.key == "centre" and places_truth):
                yield notice
        if settings.data is not None:
            yield from settings.unused_noise_level(lam)
            for key in settings.given(*_SIMULATION_KEYS):
                yield unused(key, "beside `data`, since nothing is simulated then")
            return
        yield from (unused(key, "on simulated data") for key in settings.given("slice"))
        if not settings.noise_level:
            idle = ("noise",) if settings.angle_error or settings.shift_error else ("seed", "noise")
            yield from (
                unused(key, "without noise", "Give a noise_level, or remove it.") for key in settings.given(*idle)
            )

    def footprint(self, study: Study, ranks: int) -> tuple[float, str]:
        setups = (self._setup(case.problem, Group()) for case in study.variants(_SHAPE_KEYS))
        layouts = (
            layout.extended(surveyed(scan, given.data, given.weights, layout).margin if given else 0)
            for scan, layout, given in setups
        )
        return max(memory.bytes_a_rank(layout, ranks) for layout in layouts), memory.REMEDY


def _with_start(case: Case, scan: Scan, rough: float | None = None) -> SolverSettings:
    """By default the nominal geometry about the `rough` centre, or one `start_spread` from it, alike for any seed."""
    solver, spread, parameters = case.solver, case.problem.start_spread, scan.parameters
    if solver.y0 is None:
        centre = scan.about(rough if case.problem.centre is None else None).centre
        geometry = disturbed(scan, spread, spread, 0, START_ERRORS)._replace(centre=centre)
        y0 = scan.y_of(geometry).clip(*solver.box(len(parameters)))
        solver = solver.model_copy(update={"y0": tuple(y0.tolist())})
    solver.check_start([p.name for p in parameters], [p.lower for p in parameters], [p.upper for p in parameters])
    return solver


def _true_geometry(settings: ProblemSettings, scan: Scan) -> Geometry:
    geometry = disturbed(scan, settings.angle_error, settings.shift_error, settings.seed, TRUE_ERRORS)
    if settings.true_centre is None:
        return geometry
    scan.check_centre("[problem]: true_centre", settings.true_centre)
    if settings.true_centre != geometry.centre and "shifts" in scan.unknown and "centre" not in scan.unknown:
        raise InputError(
            '[problem]: the shifts would stand in for true_centre, and have no true values. Add "centre" to unknown.'
        )
    return geometry._replace(centre=settings.true_centre)
