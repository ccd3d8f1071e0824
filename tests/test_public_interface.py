"""What programs and study files are written against. Add to these tables; never rename or remove."""

import argparse
import inspect

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.cli.parser import make_parser
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.notices import CODES, NOTES
from parvarpro.study.settings import TABLES
from parvarpro.study.slurm_settings import SlurmSettings
from tests.support import ROOT

MODEL = (
    "(matrix, derivatives=None, *, offset=None, offset_derivatives=None, names=None, sensitivity=None, invariances=0, "
    "vectorized=False)"
)
SIGNATURES = {
    "BlurModel": "(psf='gaussian', *, channels=None, **settings)",
    "Data": "(axis, signal, errors, weights, missing, axis_name, axis_unit, signal_name, signal_unit, summary)",
    "DistributedModel": MODEL,
    "JointProblem": "(problems, lam=None, *, prior=None, noise_level=None)",
    "LogBarrierPrior": "(weight=1.0, lower=0.0, upper=inf)",
    "MatrixModel": MODEL,
    "Problem": "(model, b, L=None, lam=None, *, weights=None, prior=None, truth=None, x_shape=None, x_coords=None, "
    "dm=None, x_order=None, real_x=False, x_bounds=None, likelihood='gaussian', absolute_weights=False, "
    "huber_threshold=None, **settings)",
    "QuadraticPrior": "(mean, weight=1.0)",
    "TomographyModel": "(angles, unknown='centre', **settings)",
    "check_model": "(subject, y, *, comm=None)",
    "deblur": "(data, psf='gaussian', *, mask=None, weights=None, comm=None, **options)",
    "local_rows": "(count, comm=None)",
    "plot_fit": "(result, axis=None, *, label='')",
    "profile_intervals": "(problem, result, level=0.95, *, parameters=None, comm=None)",
    "read_array": "(source)",
    "read_data": "(source, *, axis=None, signal=None, error=None, weights=None)",
    "read_matrix": "(source)",
    "read_sinogram": "(path, slice=None, *, angle_unit='degrees')",
    "run_study": "(study, output=None, *, overrides=None, ranks_per_case=1, backend='auto', time_limit=None, "
    "retry_failed=False, overwrite=False, quiet=False, comm=None, case_time_limit=None, stall_warning=None)",
    "solve_rows": "(model, rows, y0, L=None, lam=None, *, weights=None, comm=None, backend='auto', **keywords)",
    "solve": "(problem, y0, *, comm=None, backend='auto', callback=None, diagnostics=False, **settings)",
}
ANALYSIS = {
    "cheapest_settings": "(dataset, accuracy, share=0.9, *, cost='operator_products', error=None)",
    "check_bounds": "(dataset)",
    "check_theorem": "(dataset)",
    "combine": "(datasets, *, check_inputs=True)",
    "convergence_rates": "(dataset, over=None, *, error=None)",
    "distances": "(dataset)",
    "ensemble_statistics": "(dataset, values, over='seed', *, statistic='median', confidence=0.95, resamples=2000)",
    "find_basins": "(dataset, tolerance=0.01)",
    "fit_growth": "(dataset, size=None, over=None, *, cost=None)",
    "fit_rates": "(errors, floor=0.0)",
    "interval_coverage": "(dataset, over='seed', *, kind='auto', true_y=None)",
    "work_to_accuracy": "(dataset, accuracy, *, cost='operator_products', error=None)",
    "write_report": "(dataset, folder, *, error=None, cost=None, size=None)",
}
STUDY_FLAGS = "s.toml -o a --output a --set a=1 --ranks-per-case 2 --backend numpy --retry-failed --overwrite --dry-run"
COMMANDS = [
    f"run {STUDY_FLAGS} --shard 0/2 --time-limit 1h --quiet",
    f"submit {STUDY_FLAGS}",
    "status a.nc",
    "merge a.nc",
    "report a.nc -o a --output a --error e --cost c --size n",
    "deblur a.png -o a --output a --picture a --psf moffat --psf-radius 9 --y0 2,3 --criterion gcv --regularizer tv "
    "--lam gcv --noise-level 0.1 --boundary zero --backend numpy --quiet",
    "deblur a.png --fixed sigma=2 --gamma srgb --mask a --no-find-bad-pixels --saturation 9 --nonnegative "
    "--likelihood poisson",
    "deblur a.csv --weights w.npy",
    "deblur a.png --psf own.py:psf --psf-names a,b --find-bad-pixels",
    "new a",
    "doctor",
    "doctor --self-test a --time-limit 2m",
    "run s.toml --case-time-limit 1h --stall-warning 5m",
    "submit s.toml --case-time-limit 1h --stall-warning 5m",
    "job s.toml -o a --shard 0/2 --launcher srun --max-requeues 3 --case-time-limit 1h --overwrite --quiet",
    "job s.toml --output a --set a=1 --backend numpy --ranks-per-case 2 --retry-failed --time-limit 1h "
    "--stall-warning 5m",
]
# Each key's default, then the other words that it takes.
KEYS = {
    "problem": {
        "absolute_weights": [False],
        "angle_error": [0.0],
        "angle_unit": ["degrees", "radians"],
        "angles": [None],
        "binning": [1],
        "bins": [None],
        "boundary": ["reflect", "zero", "periodic", "unknown"],
        "centre": [None],
        "data": [None],
        "factory": [None],
        "headings": ["auto", "none", "first-row", "first-column", "both"],
        "huber_threshold": [None],
        "inputs": [()],
        "knee": [0.0],
        "lam": [None, "discrepancy", "gcv", "lcurve", "marginal"],
        "likelihood": ["gaussian", "poisson", "huber"],
        "margin": [16],
        "model": ["blur", "tomography"],
        "noise": ["gaussian", "laplace", "poisson"],
        "noise_level": [None],
        "normalization": ["unit-sum", "first-row"],
        "operator": ["auto", "sparse", "matrix-free"],
        "oversampling": [1],
        "prior": ["none", "quadratic", "log-barrier"],
        "prior_mean": [None],
        "prior_weight": [(1.0,)],
        "psf": ["gaussian", "anisotropic-gaussian", "moffat", "defocus", "motion", "axial-gaussian"],
        "psf_names": [None],
        "psf_radius": [32],
        "regularizer": ["gradient", "identity", "laplacian", "power-law", "tv", "oracle-tv", "none"],
        "repeats": [1],
        "row_mask": [None],
        "rows": [None],
        "seed": [0],
        "shift_error": [0.0],
        "signal_axis": [None],
        "size": [None],
        "slice": [None],
        "slope": [2.6],
        "softness": [0.0],
        "start_spread": [0.0],
        "true_centre": [None],
        "true_y": [None],
        "truth": [None, "pieces", "phantom"],
        "tv_smoothing": [None],
        "unknown": [("centre",), ("angles", "shifts")],
        "x_bounds": [None],
    },
    "solver": {
        "acceleration": ["auto", "anderson", "none"],
        "bounds": [None],
        "criterion": ["auto", "residual", "marginal", "gcv"],
        "eps0": ["auto"],
        "eps0_kappa": [0.1],
        "eps_factor": [0.5],
        "gtol": [1e-10],
        "inner_max_iterations": [10_000],
        "method": ["varpro", "gauss-newton", "alternating"],
        "inner_solver": ["lsqr", "cgls", "lsmr"],
        "jacobian": ["full", "kaufman", "ruano"],
        "jacobian_tolerance": ["auto"],
        "max_iterations": [200],
        "outer_solver": ["auto", "columns", "joint"],
        "preconditioner": ["auto", "none", "spectral", "multigrid", "banded", "jacobi", "gamg", "prior"],
        "recovery": [True],
        "schedule": ["auto", "exact", "fixed", "harmonic", "halving", "tight", "adaptive"],
        "step": ["safeguarded", "full"],
        "warm_start": [True],
        "xtol": [1e-9],
        "y0": [None],
    },
    "output": {
        "diagnostics": [False],
        "fit": [False],
        "profile_intervals": [False],
        "record": [None],
        "samples": [False],
        "solution": [False],
        "start_solution": [False],
        "uncertainty": [False],
    },
    "slurm": {
        "account": [None],
        "extra": [()],
        "launcher": ["auto"],
        "max_requeues": [100],
        "memory": [None],
        "modules": [()],
        "nodes": [None],
        "partition": [None],
        "setup": [()],
        "shards": [1],
        "tasks": [None],
        "tasks_per_node": [None],
        "time": [None],
    },
    "deblur": {
        "backend": ["auto", "petsc", "numpy"],
        "boundary": ["auto", "reflect", "zero", "periodic", "unknown"],
        "criterion": ["marginal", "gcv", "residual"],
        "find_bad_pixels": [True],
        "fixed": [None],
        "likelihood": ["gaussian", "poisson"],
        "nonnegative": [False],
        "gamma": [None, "srgb"],
        "saturation": [None],
        "lam": ["auto", "discrepancy", "gcv", "lcurve", "marginal"],
        "noise_level": [None],
        "psf": ["gaussian", "anisotropic-gaussian", "moffat", "defocus", "motion", "axial-gaussian"],
        "psf_names": [None],
        "psf_radius": [32],
        "regularizer": ["auto", "power-law", "gradient", "laplacian", "identity", "tv"],
        "y0": [None],
    },
}
RESULT = (
    "backend bad_pixels "
    "degrees_of_freedom fitted history huber_threshold lam message n_iterations noise_estimate objective "
    "operator_products parameter_names plan psf residuals samples schedule status success wall_seconds warnings x "
    "x_cov x_std y y_cov y_interval y_std"
)
ITERATE = "criterion_value gradient_norm iteration lam objective operator_products problem x y"
BY_ITERATION = (
    "condition criterion_value exact_gradient_norm gradient_norm inner_iterations inner_status jacobian_error "
    "jacobian_error_bound jacobian_iterations lam_used objective operator_norm operator_products ratio residual_error "
    "residual_error_bound rre seconds tolerance x_error x_error_bound y"
)
BY_CASE = (
    "b case_id diagnostics_estimated message n_iterations noise_estimate schedule_used status traceback wall_seconds x "
    "warnings x_std x_true y_final y_std"
)
ATTRIBUTES = (
    "backend format_version input_checksums library_versions name ranks ranks_per_case runs settings slurm_job_id "
    "study study_layout study_overrides value_sums"
)

OPTIONAL = "data_shape fitted residuals x_start y_lower y_true y_upper"
MAPS = (
    "criterion_value data_shape fitted lam_used message_number messages n_iterations noise_estimate objective "
    "residuals rre schedule_used status wall_seconds warnings x_final x_std y_final y_lower y_std y_upper"
)
COVERAGE = "coverage high left_out low members too_high too_low width"
PROFILE = "estimate lower lower_status path statistic upper upper_status value"
FITTED_RATE = "exponent fit_end fit_start level r_squared rate regime scatter"
# Each function's further arguments, and the variables that it returns.
FINDINGS = {
    "cheapest_settings": ([1e-3], "best_schedule cheapest left_out members share_reached undecidable work"),
    "check_bounds": (
        [],
        "checked estimated exceeded_from first_violation held rounding_from too_loose unmet violations worst_ratio",
    ),
    "check_theorem": (
        [],
        "checked first_violation held holds_from reference rounding_from tolerance_halves violations",
    ),
    "convergence_rates": (
        ["seed"],
        f"{FITTED_RATE} gap_{FITTED_RATE.replace(' ', ' gap_')} left_out members reference",
    ),
    "distances": ([], "error floor gap gap_reference reference y_star"),
    "ensemble_statistics": (["n_iterations"], "deviation estimate high left_out low members"),
    "find_basins": ([], "basin minimizer share start"),
    "work_to_accuracy": ([1e-3], "decidable reached reference steps work"),
}
DOUBTS = (
    "ambiguous-lam at-infinity bad-start biased-criterion collapse degenerate-model depends-on-lam doubtful-data "
    "exception few-pixels huge-outlier lam-at-limit local-minimum loose-solve lower-minimum max-iterations maximum "
    "model-failure narrow-blur negative-data no-profile no-signal no-zeros noise-hidden not-counts object-cut-off "
    "overdispersed overshoot psf-misfit psf-truncated psf-wrapped real-data record-restarted second-minimum small-lam "
    "stalled unclassified uneven-axis unfinished-profile unfinished-solves unidentified unscaled-columns vague-blur "
    "weak-term wrong-derivatives"
)
MERE_NOTES = "bad-pixels below-zero columns display-curve missing-data psf-chosen recovered unused-setting"
TIMES = np.linspace(0, 1, 9)


def decay():
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(TIMES, y))), 1 / (1 + TIMES))


def public(instance):
    return sorted(name for name in dir(instance) if not name.startswith("_"))


def test_exported_names():
    assert set(pv.__all__) == {
        *SIGNATURES,
        "ConvergenceWarning",
        "DataWarning",
        "InputError",
        "Result",
        "SettingWarning",
        "analysis",
    }
    assert set(pv.analysis.__all__) == set(ANALYSIS)
    assert issubclass(pv.InputError, ValueError)
    assert issubclass(pv.ConvergenceWarning, UserWarning)


@pytest.mark.parametrize("name", [*SIGNATURES, *ANALYSIS])
def test_signatures(name):
    signature = inspect.signature(getattr(pv if name in SIGNATURES else pv.analysis, name))
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in signature.parameters.values()])
    assert str(bare) == (SIGNATURES | ANALYSIS)[name]


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_commands_and_flags(line):
    assert make_parser().parse_args(line.split()).command == line.split()[0]


def test_every_flag_is_pinned():
    (commands,) = (each for each in make_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        pinned = {word for line in COMMANDS if line.split()[0] == name for word in line.split()}
        assert pinned >= {name, *parser._option_string_actions} - {"-h", "--help"}


@pytest.mark.parametrize("name", KEYS)
def test_keys_with_their_defaults_and_words(name):
    table = (TABLES | {"slurm": SlurmSettings, "deblur": DeblurSettings})[name]
    assert {key: field.default for key, field in table.model_fields.items()} == {
        key: values[0] for key, values in KEYS[name].items()
    }
    for key, (_, *words) in KEYS[name].items():
        assert [getattr(table.model_validate({key: word}), key) for word in words] == words


def test_what_a_solve_returns():
    seen = []
    result = pv.solve(decay(), 1.0, callback=seen.append, diagnostics=True)
    assert public(result) == RESULT.split()
    assert public(seen[0]) == ITERATE.split()
    assert sorted(result.history.data_vars) == BY_ITERATION.split()


def test_what_a_study_stores(tmp_path):
    dataset = pv.run_study(ROOT / "tests/data/format-1/study.toml", tmp_path / "out.nc", quiet=True)
    assert set(dataset.data_vars) == {*BY_CASE.split(), *BY_ITERATION.split()}
    assert sorted(dataset.attrs) == ATTRIBUTES.split()


def test_what_a_study_stores_on_request(tmp_path):
    sample, asked = ROOT / "tests/data/format-2", {"fit": True, "profile_intervals": True}
    fits = pv.run_study(sample / "fits.toml", tmp_path / "fits.nc", quiet=True)
    assert set(fits.data_vars) - {*BY_CASE.split(), *BY_ITERATION.split()} == set(OPTIONAL.split())
    assert fits.x.dims[-3:] == ("index", "part", "dataset")
    covered = pv.analysis.interval_coverage(fits)
    assert sorted(covered.data_vars) == COVERAGE.split()
    maps = pv.run_study(sample / "maps.toml", tmp_path / "maps.nc", overrides=asked, quiet=True)
    assert sorted(maps.data_vars) == MAPS.split()
    assert set(maps.attrs) == {*ATTRIBUTES.split(), "map_dimensions", "rows_read", "tracebacks"}


@pytest.mark.parametrize("name", FINDINGS)
def test_what_an_analysis_returns(name):
    arguments, variables = FINDINGS[name]
    found = getattr(pv.analysis, name)(xr.load_dataset(ROOT / "tests/data/format-1/study.nc"), *arguments)
    assert set(found.data_vars) == set(variables.split())


def test_what_a_profile_holds():
    intervals = pv.profile_intervals(decay(), pv.solve(decay(), 1.0))
    assert sorted(intervals.data_vars) == PROFILE.split()
    assert sorted(intervals.attrs) == ["degrees_of_freedom", "lam", "level", "message", "threshold", "warnings"]


def test_what_models_and_problems_show():
    problem = "L absolute_weights b dm huber_threshold lam likelihood model prior real_x truth weights x_bounds"
    problem += " x_coords x_order x_shape"
    assert public(decay()) == problem.split()
    assert public(pv.JointProblem([decay(), decay()])) == ["L", "b", "lam", "model", "names", "prior", "problems"]
    for model in (decay().model, pv.DistributedModel(lambda y, comm: None)):
        assert public(model) == [
            "derivatives",
            "invariances",
            "matrix",
            "names",
            "offset",
            "offset_derivatives",
            "sensitivity",
            "vectorized",
        ]
    scan = pv.TomographyModel([0, 60, 120])
    assert public(scan) == ["geometry"] and scan.geometry([4.0], 9)._fields == ("angles", "shifts", "centre")
    assert inspect.get_annotations(pv.read_sinogram, eval_str=True)["return"]._fields == ("data", "angles", "weights")


def test_warnings_and_their_codes():
    assert set(NOTES) == set(MERE_NOTES.split()) and set(CODES) - set(NOTES) == set(DOUBTS.split())
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(decay(), 3.0, max_iterations=1)
    assert public(result.warnings[0]) == ["code", "is_doubt", "key", "message", "remedy"]
