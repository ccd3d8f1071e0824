"""A study of a user's model with a known true y: its intervals, their coverage, its fit, and the report of them."""

import csv
import runpy

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest

import parvarpro as pv
from parvarpro.analysis import interval_coverage, write_report
from parvarpro.analysis.report import coverage, fits
from parvarpro.analysis.report.survey import Survey
from tests.support import results, write_study

FACTORY = """
import numpy as np
import parvarpro as pv

def make(seed, true_y, samples=12):
    t, weights = np.linspace(0, 3, samples), np.arange(samples, dtype=float)
    b = np.exp(-np.outer(t, true_y)) * [1, 2] + 0.05 * np.random.default_rng(seed).standard_normal((samples, 2))
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(t, y)), names=["rate"]), b, weights=np.sign(weights))

def plain(seed):
    return make(seed, [1.0])
"""


def run(folder, name="s", problem=(), solver=(), sweep=(), **output):
    (folder / "model.py").write_text(FACTORY)
    tables = {"problem": {"factory": "model.py:make", "true_y": 1.0, **dict(problem)}, "sweep": dict(sweep)}
    study = write_study(folder / f"{name}.toml", **tables, solver={"y0": 0.8, **dict(solver)}, output=output)
    return pv.run_study(study, folder / f"{name}.nc", backend="numpy", quiet=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coverage")
    sweep = {"seed": [0, 1, 2], "arg_samples": [8, 12]}
    return folder, run(folder, sweep=sweep, profile_intervals=True, uncertainty=True)


def test_a_study_stores_what_python_gives(study):
    folder, dataset = study
    problem = runpy.run_path(folder / "model.py")["make"](1, [1.0], 8)
    result, case = pv.solve(problem, 0.8), dataset.sel(seed=1, arg_samples=8)
    intervals = pv.profile_intervals(problem, result)
    np.testing.assert_allclose([case.y_lower, case.y_upper], [intervals.lower, intervals.upper], rtol=1e-5)
    assert case.data_shape == "8x2 weighted" and case.y_true == 1 and case.fitted[16:].isnull().all()
    (fit,) = fits._stored_fits(Survey(dataset.sel(seed=[1])), 0)
    np.testing.assert_allclose([fit.fitted, fit.residuals], [result.fitted, result.residuals], rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(fit.weighted).any(axis=1), np.arange(8) == 0)


def test_a_grown_study_keeps_its_intervals_and_fits(tmp_path):
    for name, seeds in (("grown", [0]), ("grown", [0, 1]), ("whole", [0, 1])):
        run(tmp_path, name, sweep={"seed": seeds}, profile_intervals=True)
    xr.testing.assert_identical(results(tmp_path / "grown.nc"), results(tmp_path / "whole.nc"))


def test_a_large_study_stores_its_fit_only_if_asked(tmp_path, monkeypatch):
    monkeypatch.setattr("parvarpro.study.run.afterwards.UNASKED_FIT_VALUES", 40)
    unasked = run(tmp_path, sweep={"seed": [0, 1]})
    assert "fitted" not in unasked and "fit = true" in next(fits.findings(Survey(unasked)))
    assert run(tmp_path, sweep={"seed": [0, 1]}, fit=True).fitted.notnull().all()


def with_intervals(dataset, count, missed):
    """So many seeds, of which the first miss the truth from below, one has failed, and one has an open end."""
    made = dataset.isel(arg_samples=0, seed=np.zeros(count, int)).assign_coords(seed=np.arange(count)).copy(deep=True)
    made["y_lower"][:], made["y_upper"][:] = 0.5, np.where(np.arange(count) < missed, 0.9, 1.5)[:, None]
    made["y_upper"][-2], made["status"][-1] = np.inf, "failed"
    return made


def test_coverage_and_its_own_interval(study):
    made = with_intervals(study[1], 41, 3)
    found, expected = interval_coverage(made), binomtest(37, 40).proportion_ci(method="wilson")
    assert found.kind == "profile"
    names = ["coverage", "low", "high", "too_low", "too_high", "width", "members", "left_out"]
    np.testing.assert_allclose(found[names].to_array().squeeze(), [37 / 40, *expected, 3, 0, 1, 40, 1])
    assert interval_coverage(made, true_y=0.7).coverage == 1
    y, deviation = made.y_final[0].item(), made.y_std[0].item()
    shares = [interval_coverage(made, kind="linear", true_y=y + k * deviation).coverage for k in (1.95, 1.97)]
    assert shares == [1, 0]
    assert interval_coverage(study[1]).coverage.dims == ("arg_samples", "parameter")
    with pytest.raises(pv.InputError, match="profile_intervals = true"):
        interval_coverage(made.drop_vars("y_lower"), kind="profile")


@pytest.mark.parametrize(("missed", "is_short"), [(3, False), (9, True)])
def test_the_report_says_when_intervals_are_too_short(study, missed, is_short):
    sentence = next(coverage.findings(Survey(with_intervals(study[1], 41, missed))))
    assert f"profile interval covers the true rate in {1 - missed / 40:.1%} of 40 seeds" in sentence
    assert ("too short" in sentence) == is_short and "leaves out 1 run" in sentence


def test_the_report_tells_swapped_terms_from_short_intervals(study):
    made = with_intervals(study[1], 9, 0).isel(parameter=[0, 0]).assign_coords(parameter=["a", "b"])
    made["y_true"][:], made["y_lower"][:], made["y_upper"][:] = [1, 3], [2.5, 0.5], [3.5, 1.5]
    sentence = next(coverage.findings(Survey(made)))
    assert "In 8 runs two parameters cover each other's truth" in sentence and "too short" not in sentence


@pytest.mark.slow
def test_the_report_shows_the_fit_and_the_coverage(study, monkeypatch):
    monkeypatch.setattr("parvarpro.analysis.report.page.SECTIONS", {"Solutions": [fits.figure, coverage.table]})
    page = write_report(study[0] / "s.nc", study[0] / "report")
    rows = list(csv.DictReader((page.parent / "coverage.csv").read_text().splitlines()))
    assert [(row["arg_samples"], row["interval"], row["seeds"]) for row in rows] == [
        (samples, kind, "3") for samples in ("8", "12") for kind in ("profile", "linear")
    ]
    assert (page.parent / "fit.png").exists() and "covers the true y" in page.read_text()


def test_a_criterion_without_a_profile_is_told(tmp_path):
    dataset = run(tmp_path, problem={"lam": 0.01}, solver={"criterion": "gcv"}, profile_intervals=True)
    assert "no-profile" in dataset.warnings.item() and dataset.y_lower.isnull()


def test_what_is_refused(tmp_path):
    with pytest.raises(pv.InputError, match="a number for each parameter"):
        run(tmp_path, problem={"true_y": [1, 2]})
    sweep, factory = {"true_y": [1, 2]}, {"factory": "model.py:plain"}
    with pytest.raises(pv.InputError, match="must take an argument `true_y`"):
        pv.run_study(write_study(tmp_path / "t.toml", problem=factory, solver={"y0": 1}, sweep=sweep), quiet=True)
    blur = write_study(tmp_path / "b.toml", problem={"truth": "pieces", "true_y": 2}, output={"fit": True})
    with pytest.raises(pv.InputError, match="fit is for a factory"):
        pv.run_study(blur, quiet=True)
