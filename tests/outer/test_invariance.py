"""What must not change a result: a parameter's name, the units of the data, or steps past convergence."""

import warnings

import numpy as np
import pytest
import scipy.ndimage

import parvarpro as pv
from tests.dense import paper_arrays, paper_matrix, tikhonov
from tests.imaging.scenes import error, observed, steps
from tests.support import PAPER_SOLVER

B = observed(steps(112), 2.0, 0.02)[0]


def blur(sigma):
    return scipy.ndimage.gaussian_filter1d(np.eye(len(B)), sigma, axis=0, truncate=9)


@pytest.mark.parametrize("criterion", ["residual", "marginal"])
@pytest.mark.parametrize("kind", ["matrix", "psf"])
def test_a_name_carries_no_behaviour(kind, criterion):
    """The second parameter does next to nothing, which is harmless in a true angle only."""

    def psf(offsets, y):
        return np.exp(-0.5 * (offsets[0] / (y[0] + 1e-9 * np.sin(y[1]))) ** 2)

    def solved(*names):
        model = pv.MatrixModel(lambda y: blur(y[0] + 1e-9 * np.sin(y[1])), names=names)
        problem = pv.Problem(model if kind == "matrix" else pv.BlurModel(psf, psf_names=names), B, "gradient", 0.1)
        with warnings.catch_warnings(action="ignore"):
            return pv.solve(problem, [2.0, 4.0], criterion=criterion, bounds=([1.5, -9], [3, 9]), max_iterations=8)

    plain, named = solved("first", "second"), solved("sigma", "angle")
    assert (named.status, named.y.tolist()) == (plain.status, plain.y.tolist())
    assert [each.code for each in named.warnings] == [each.code for each in plain.warnings]
    assert criterion == "residual" or named.status == "degenerate"


@pytest.mark.parametrize("rule", [0.03, pytest.param("discrepancy", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("of_b", "of_A", "weight"), [(1e4, 1, 1), (1e-5, 1, 1), (1, 1e3, 1), (1e3, 1e3, 1), (1, 1, 50)]
)
@pytest.mark.slow
def test_tv_on_a_users_model_has_no_units(of_b, of_A, weight, rule):
    def solved(of_b, of_A, weight):
        # The misfit scales as (weight · b)², and the total variation as b / A.
        lam = rule if isinstance(rule, str) else rule * weight * np.sqrt(of_b * of_A)
        model, weights = pv.MatrixModel(lambda y: of_A * blur(y[0])), None if weight == 1 else np.full(len(B), weight)
        noise = {"noise_level": 0.02} if isinstance(rule, str) else {}
        result = pv.solve(pv.Problem(model, of_b * B, "tv", lam, weights=weights, **noise), 2.0, bounds=(2, 2))
        assert result.status == "converged"
        return result.x * of_A / of_b

    assert error(solved(of_b, of_A, weight), solved(1, 1, 1)) < (2e-3 if isinstance(rule, str) else 1e-7)


@pytest.mark.slow
def test_x_keeps_its_accuracy_once_halving_passes_rounding(backend):
    b, truth, L = paper_arrays()
    problem = pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), b, "oracle-tv", 0.0379, truth=truth)
    errors = []

    def measure(iterate):
        errors.append(error(iterate.x, tikhonov(paper_matrix(iterate.y[0]), b, L, 0.0379)))

    keys = {"schedule": "halving", "eps0": 1e-4, "max_iterations": 48}
    pv.solve(problem, 2.0, backend=backend, callback=measure, **PAPER_SOLVER, **keys)
    # Rounding leaves up to 8e-13, and by luck a quarter of that at some steps.
    assert max(errors[34:]) < 2e-12
