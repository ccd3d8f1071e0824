"""Certified values, and real data."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import erfc, erfcx

import parvarpro as pv
from tests.nist import Nist

pytestmark = pytest.mark.reference


def test_nist_from_both_starts_with_defaults(reference):
    problems = [Nist.read(path) for path in sorted((reference / "nist").glob("*.dat"))]
    assert len(problems) >= 15
    for problem in problems:
        for start in (0, 1):
            result, digits, deviation_digits = problem.solve(start)
            assert result.status == "converged", (problem.name, start)
            assert digits >= 6, (problem.name, start)
            assert deviation_digits >= 4 or problem.name == "Lanczos1", (problem.name, start)


@pytest.mark.parametrize("y0", [(1, 5000), (1, 900)])
@pytest.mark.parametrize("schedule", ["auto", "halving"])
def test_a_model_that_underflows_at_the_start_never_converges(reference, schedule, y0):
    with pytest.warns(pv.ConvergenceWarning, match="does not depend on"):
        result = pv.solve(Nist.read(reference / "nist" / "Eckerle4.dat").problem(), y0, schedule=schedule)
    assert result.status == "degenerate"
    assert np.isfinite(result.x).all()


def test_fluorescence_with_one_y_for_all_wavelengths(reference):
    lines = (reference / "measured" / "glotaran_streak_fluorescence.ascii").read_text().splitlines()
    times, b = np.array(lines[4].split(), float), np.loadtxt(lines[5:], max_rows=49)[:, 1:].T

    def matrix(y):
        scaled, rates = (times[:, None] - y[0]) / (y[1] * np.sqrt(2)), y[2:] * y[1] / np.sqrt(2)
        with np.errstate(all="ignore"):
            early = erfcx(rates - scaled) * np.exp(-(scaled**2))
            return 0.5 * np.where(scaled < rates, early, np.exp(rates * (rates - 2 * scaled)) * erfc(rates - scaled))

    y0 = np.array([-83, 1.5, 0.2, 0.07, 0.02, 0.00016])
    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), b), y0)
    rival = least_squares(
        lambda y: (matrix(y) @ np.linalg.lstsq(matrix(y), b, rcond=None)[0] - b).ravel(), y0, x_scale="jac"
    )
    assert (result.status, result.x.shape) == ("converged", (4, 49))
    assert result.objective <= rival.cost * (1 + 1e-12)
