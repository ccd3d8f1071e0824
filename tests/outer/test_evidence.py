"""y, λ and their uncertainty by default, against the likelihood of the data's dense covariance."""

import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from tests.inner.sparse_models import differences
from tests.outer.fields import BandPass, Cooling, Layer, Plume
from tests.support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")


def distance(field, b, result, weights=1.0):
    """In standard errors. The deviations must be the exact ones too."""
    y, deviations = field.likeliest(b, result.y, result.y_std / 2, weights)
    assert result.status == "converged" and result.y_std == pytest.approx(deviations, rel=0.25)
    return np.abs((result.y - y) / deviations).max()


@pytest.mark.parametrize(
    ("field", "noise"), [(Plume(20, 40), 0.01), (Layer(22), 0.003), (Cooling(24), 0.1), (Plume(16, 30), 1e-4)]
)
def test_probes_find_the_likeliest_y_and_count_every_product(field, noise, backend):
    b = field.data(1, noise)
    result = pv.solve(field.problem(b), field.start, backend=backend)
    assert result.plan.determinant.word == "probes" and result.operator_products == field.products
    str(result), result.y_cov
    assert result.operator_products == field.products
    assert distance(field, b, result) < 1
    at_y = field.likelihood(b, result.y)
    assert at_y(np.log(result.lam)) < min(map(at_y, np.linspace(-13, 0, 500))) + 0.5
    assert np.array_equal(pv.solve(field.problem(b), field.start, backend=backend).y, result.y)


def test_weights_count_in_the_likelihood():
    field, rng = Cooling(20), np.random.default_rng(0)
    weights = np.exp(rng.standard_normal(field.rows))
    b = field.data(0, 0.0) + 0.005 * rng.standard_normal(field.rows) / weights
    assert distance(field, b, pv.solve(field.problem(b, weights=weights), field.start), weights) < 1


def test_a_prior_has_the_weight_of_one_over_its_variance():
    field = Layer(20)
    free = pv.solve(field.problem(b := field.data()), field.start)
    prior = pv.QuadraticPrior(free.y + 2 * free.y_std, free.y_std**-2)
    held = pv.solve(field.problem(b, prior=prior), field.start)
    assert (held.y - free.y) / free.y_std == pytest.approx(1, abs=0.35)
    assert held.y_std == pytest.approx(free.y_std / np.sqrt(2), rel=0.15)


def test_datasets_add_their_likelihoods():
    field = Layer(18)
    alone = pv.solve(field.problem(b := field.data()), field.start)
    twice = pv.solve(pv.JointProblem([field.problem(b), field.problem(b)]), field.start)
    y, deviations = field.likeliest(b, alone.y, alone.y_std / 2)
    assert abs(twice.y - y) < deviations / np.sqrt(2)
    assert twice.y_std == pytest.approx(deviations / np.sqrt(2), rel=0.2)


def test_the_products_do_not_grow_with_the_mesh():
    coarse, fine = (pv.solve((f := Plume(side, 40)).problem(f.data()), f.start).operator_products for side in (24, 72))
    assert fine < 1.5 * coarse


@pytest.mark.parametrize(("field", "noise"), [(BandPass(24), 0.01), (Layer(22), 1e-6)])
def test_a_level_spectrum_and_clean_data_take_few_products(field, noise):
    """The first needs a search space that shows no gain until its end, and the second one that is renewed in time.

    Otherwise each takes over 170,000.
    """
    result = pv.solve(field.problem(b := field.data(1, noise)), field.start)
    assert field.products == result.operator_products < 30_000
    assert distance(field, b, result) < 1


def states_after_resuming_identically(likelihood):
    field, settings = Layer(16), SolverSettings(y0=2.0)
    problem = field.problem(field.data(), likelihood=likelihood)

    def run(saved=None):
        states = []
        Solve(bind(problem, Group(), settings), settings, "numpy").run(saved, lambda state: states.append(state))
        return states

    states = run()
    assert len(states) > 2
    for saved in states[1:-1:2]:
        assert np.array_equal(run(saved)[-1].point.x, states[-1].point.x)
    return states


def test_a_solve_that_renews_its_search_space_midway_resumes_identically():
    with (
        mock.patch("parvarpro.inner.preconditioners.prior._SearchSpace.patience", return_value=2),
        mock.patch.object(IterativeSolver, "_renew", autospec=True, side_effect=IterativeSolver._renew) as spy,
    ):
        states_after_resuming_identically("gaussian")
    assert spy.called


def test_a_solve_whose_threshold_follows_the_likelihood_resumes_identically():
    assert len({state.likelihood_scale for state in states_after_resuming_identically("huber")}) > 1


@pytest.mark.slow
def test_short_steps_under_probes_do_not_spoil_the_curvature():
    """If they do, the noise of the probes seems large, and eight times as many are solved for."""
    field = BandPass(72)
    result = pv.solve(field.problem(field.data(1)), field.start)
    assert abs(result.y - field.true_y) < 2 * result.y_std and result.operator_products < 50_000


@pytest.mark.parametrize("lam", [None, "gcv", "discrepancy"])
def test_outliers_under_huber_leave_the_y_of_the_other_data(lam):
    field, rng = Cooling(16, 0.5), np.random.default_rng(0)
    clean, is_outlier = field.data(), rng.random(field.rows) < 0.04
    b = clean + is_outlier * 10 * clean.std() * rng.standard_normal(field.rows)
    result = pv.solve(field.problem(b, lam, likelihood="huber"), field.start)
    y, deviations = field.likeliest(clean, field.true_y, np.array([0.02, 0.01]))
    assert (result.status, result.plan.criterion.word, list(result.warnings)) == ("converged", "marginal", [])
    assert np.all(np.abs(result.y - y) < 2 * deviations)
    assert np.all((0.9 * deviations < result.y_std) & (result.y_std < 1.6 * deviations))
    assert result.huber_threshold == pytest.approx(1.345 * 0.01 * clean.std(), rel=0.35)


@pytest.mark.parametrize(("field", "error"), [(Cooling(24, 0.6), 1e-4), (Plume(24, 40), 0.02)])
def test_data_without_noise_give_y(field, error):
    """Their likelihood rises down to λ = 0, where no probe could be solved for."""
    result = pv.solve(field.problem(field.data(0, 0.0)), field.start)
    assert result.status == "converged" and result.operator_products < 30_000
    assert result.y == pytest.approx(field.true_y, abs=error) and np.all(result.y_std < 5 * error)


@pytest.mark.parametrize(("field", "form"), [(Cooling(16, 0.4), "matrix"), (Layer(16), "dense")])
def test_full_steps_find_the_likeliest_y_too(field, form):
    b = field.data()
    result = pv.solve(pv.Problem(pv.MatrixModel(getattr(field, form)), b, field.L), field.start, step="full")
    assert distance(field, b, result) < 1


def test_a_trial_step_to_a_huge_operator_is_only_rejected():
    field, points = Layer(16), []

    def matrix(y):
        points.extend({y[0]} - {*points} if abs(y[0] - 2) > 0.01 else ())
        return field.matrix(y) * (1e170 if points[:1] == [y[0]] else 1.0)

    problem = pv.Problem(pv.MatrixModel(matrix, field.derivatives), b := field.data(), field.L)
    with warnings.catch_warnings(action="ignore"):
        assert distance(field, b, pv.solve(problem, 2.0)) < 1


@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
def test_y_has_a_deviation_where_a_given_lam_lets_x_fit_all_data():
    field = Cooling(12, 0.12)
    b, model = field.data(), pv.MatrixModel(field.dense)
    likeliest = pv.solve(pv.Problem(model, b, field.L), field.start)
    result = pv.solve(pv.Problem(model, b, field.L, 1e-9), field.true_y, bounds=([3.9, 1.4], [4.1, 1.6]))
    assert result.degrees_of_freedom < 0.5
    assert np.all(np.abs(result.y - likeliest.y) + likeliest.y_std < 2 * result.y_std)


@pytest.mark.slow
def test_a_threshold_that_has_collapsed_with_y_is_found_anew():
    field, rng = Layer(12), np.random.default_rng(1)
    clean, model = field.data(), pv.MatrixModel(field.dense)
    b = clean + (rng.random(field.rows) < 0.04) * clean.std() * rng.standard_normal(field.rows)
    result = pv.solve(pv.Problem(model, b, field.L, 0.002, likelihood="huber"), field.start)
    assert (result.status, [each.code for each in result.warnings]) == ("converged", ["recovered"])
    assert abs(result.y - field.true_y) < 2 * result.y_std < 0.2 * field.true_y


def test_data_too_few_to_show_their_noise_still_give_y():
    field = Plume(24, 20)
    result = pv.solve(field.problem(b := field.data()), field.start)
    at_y = field.likelihood(b, result.y)
    assert at_y(-14) < min(map(at_y, np.linspace(-9, 0, 50))) and distance(field, b, result) < 1


class Gains:
    """Detectors see one smooth line, each with a tilt of its own. The first has none."""

    def __init__(self, count, n):
        rng, self.L = np.random.default_rng(0), differences(n)
        self.slope, self.owner = np.tile(np.linspace(-1, 1, n), count + 1), np.repeat(np.arange(count + 1), n)
        self.copies, self.true_y = sp.vstack([sp.identity(n)] * (count + 1), format="csr"), 0.2 * rng.random(count)
        line = 1 + np.cumsum(0.05 * rng.standard_normal(n))
        self.b = self.matrix(self.true_y) @ line + 0.2 * rng.standard_normal(len(self.owner))

    def matrix(self, y):
        return sp.csr_array(sp.diags(1 + np.append(0, y)[self.owner] * self.slope) @ self.copies)

    def sensitivity(self, y, x):
        return sp.csr_array((self.slope * (self.copies @ x), (np.arange(len(self.owner)), self.owner)))[:, 1:]

    def likeliest(self):
        roughness = (self.L.T @ self.L).toarray()

        def value(point):
            A = self.matrix(point[:-1])
            gram, pulled = (A.T @ A).toarray() + np.exp(2 * point[-1]) * roughness, A.T @ self.b
            squares = self.b @ self.b - pulled @ np.linalg.solve(gram, pulled)
            volume = np.linalg.slogdet(gram)[1] / 2 - (len(gram) - 1) * point[-1]
            return (len(self.b) - 1) / 2 * np.log(squares) + volume

        return minimize(value, np.append(self.true_y, 1.0), method="L-BFGS-B", jac="3-point", tol=1e-12).x[:-1]


@pytest.mark.parametrize(
    ("count", "n", "keys", "word", "errors"),
    [
        (6, 40, {}, "factor", 0.01),
        pytest.param(2, 700, {}, "sparse factor", 0.01, marks=pytest.mark.slow),
        (10, 40, {"outer_solver": "joint"}, "probes", 0.7),
    ],
)
def test_each_source_of_the_determinant_gives_the_likeliest_y(count, n, keys, word, errors):
    gains = Gains(count, n)
    model = pv.MatrixModel(gains.matrix, sensitivity=gains.sensitivity if keys else None)
    result = pv.solve(pv.Problem(model, gains.b, gains.L), np.zeros(count), **keys)
    assert result.plan.determinant.word == word
    assert np.all(np.abs(result.y - gains.likeliest()) < errors * result.y_std)


def test_a_rule_for_lam_changes_x_but_not_y():
    field = Layer(18)
    plain, smooth = (pv.solve(field.problem(field.data(), lam), field.start) for lam in (None, "discrepancy"))
    A = field.dense(smooth.y)
    x = np.linalg.solve(A.T @ A + smooth.lam**2 * (field.L.T @ field.L).toarray(), A.T @ field.data())
    assert np.array_equal(plain.y, smooth.y) and smooth.lam != plain.lam
    assert np.linalg.norm(smooth.x - x) < 1e-3 * np.linalg.norm(x)


@pytest.mark.slow
def test_a_depth_that_collapses_while_a_grows_without_end_is_found():
    field = Layer(24)
    b = field.data()
    likeliest = pv.solve(field.problem(b), field.start)
    result = pv.solve(field.problem(b, likeliest.lam), field.start)
    assert [each.code for each in result.warnings] == ["recovered"]
    assert abs(result.y - likeliest.y) < likeliest.y_std


def test_intervals_with_a_given_lam_reach_the_likeliest_y():
    field = Cooling(14, share=0.4)
    b, model = field.data(0, 0.1), pv.MatrixModel(field.dense)
    likeliest = pv.solve(pv.Problem(model, b, field.L), field.start)
    result = pv.solve(problem := pv.Problem(model, b, field.L, 4 * likeliest.lam), field.start)
    assert np.any(np.abs(result.y - likeliest.y) > likeliest.y_std / 2)
    assert np.all(result.y_std > 0.9 * np.hypot(result.y - likeliest.y, likeliest.y_std))
    intervals = pv.profile_intervals(problem, result)
    assert np.all(intervals.lower < likeliest.y - likeliest.y_std)
    assert np.all(intervals.upper > likeliest.y + likeliest.y_std)


@cache
def posterior(side=46, share=0.05):
    """A solved problem, by default too large for a factor, with the deviations of x by dense algebra."""
    field = Cooling(side, share)
    result = pv.solve(field.problem(b := field.data()), field.start)
    A = field.dense(result.y)
    inverse = np.linalg.inv(A.T @ A + result.lam**2 * (field.L.T @ field.L).toarray())
    variance = (np.sum((b - A @ result.x) ** 2) + result.lam**2 * np.sum((field.L @ result.x) ** 2)) / (len(b) - 1)
    moves = inverse @ A.T @ np.transpose([each @ result.x for each in field.derivatives(result.y)])
    return field, result, np.sqrt(variance * np.diag(inverse) + np.sum(moves @ result.y_cov * moves, axis=1))


def test_x_std_and_samples_follow_the_posterior():
    _, result, exact = posterior()
    assert np.median(np.abs(result.x_std / exact - 1)) < 0.1
    drawn = result.samples(60, seed=1)
    assert np.mean(((drawn - result.x) / exact) ** 2) == pytest.approx(1, abs=0.1)
    assert np.allclose(result.samples(2, seed=1), drawn[:2], atol=0.1 * exact.min())
    assert not np.allclose(result.samples(2, seed=2), drawn[:2], atol=0.1 * exact.min())


@pytest.mark.parametrize("count", [0, -1, 2.5, True])
def test_a_bad_count_of_samples_is_refused(count):
    with pytest.raises(pv.InputError, match="whole number"):
        posterior()[1].samples(count)


def shared_solve(comm):
    field, alone, exact = posterior(16, 0.3)
    result, own = pv.solve(field.shared_problem(field.data(), comm), field.start, comm=comm), pv.local_rows(16**2, comm)
    assert result.status == "converged" and np.all(np.abs(result.y - alone.y) < alone.y_std)
    assert np.median(np.abs(result.x_std / exact[own] - 1)) < 0.1
    assert np.mean(((result.samples(2) - result.x - (alone.samples(2) - alone.x)[:, own]) / exact[own]) ** 2) < 0.3
    for kind in ("PC", "KSP"):
        petsc_objects_precondition(comm, kind)


def test_ranks_share_the_likelihood_and_the_samples():
    on_ranks(2, shared_solve)


def petsc_objects_precondition(comm, kind):
    gains, PETSc = Gains(1, 3000), petsc.module()
    gram = sp.csr_matrix(2 * sp.identity(3000) + 400 * gains.L.T @ gains.L)
    own = gram[pv.local_rows(3000, comm)]
    matrix = PETSc.Mat().createAIJ(((own.shape[0], 3000),) * 2, csr=(own.indptr, own.indices, own.data), comm=comm)
    solver = getattr(PETSc, kind)().create(comm)
    solver.setOperators(matrix)
    (solver if kind == "PC" else solver.getPC()).setType("redundant")
    problem = pv.Problem(pv.MatrixModel(gains.matrix), gains.b, gains.L, 20.0)
    plain, *others = (
        pv.solve(problem, 0.1, bounds=(0.1, 0.1), comm=comm, preconditioner=each, eps0=1e-9)
        for each in ("none", solver, lambda y, lam: solver)
    )
    for result in others:
        assert result.history.inner_iterations.sum() < plain.history.inner_iterations.sum() / 10
        assert np.allclose(result.x, plain.x, atol=1e-5)
    with pytest.raises(pv.InputError, match="setOperators"):
        pv.solve(problem, 0.1, comm=comm, preconditioner=getattr(PETSc, kind)().create(comm))


def test_an_operator_in_single_precision_converges():
    field = Cooling(20, share=0.6)
    b = field.data()

    def single(y):
        A = field.dense(y).astype(np.float32)
        return LinearOperator(A.shape, lambda x: A @ x.astype("f4"), lambda w: A.T @ w.astype("f4"), dtype="f4")

    for lam in (None, 0.02):
        exact = pv.solve(field.problem(b, lam), field.start)
        result = pv.solve(pv.Problem(pv.MatrixModel(single), b, field.L, lam), field.start)
        assert result.status == "converged" and np.all(np.abs(result.y - exact.y) < exact.y_std / 2)


@pytest.mark.parametrize("y0", [[-3.3, 0.0], [-2.0, 1.0]])
def test_where_x_fits_any_data_no_y_is_a_success_and_none_is_searched_for(y0):
    field = Plume(24, 5)
    with pytest.warns(pv.ConvergenceWarning, match="x alone can fit any data"):
        result = pv.solve(pv.Problem(pv.MatrixModel(field.matrix, field.derivatives), field.data()), y0)
    assert result.status == "degenerate" and field.products < 10_000


def test_declared_invariances_make_a_factorization_a_success():
    rng = np.random.default_rng(0)
    whole, seen = rng.standard_normal((10, 2)) @ rng.standard_normal((2, 40)), rng.random((10, 40)).argsort(0) < 7
    b, y0 = whole + 0.01 * rng.standard_normal(whole.shape), rng.standard_normal(20)

    def solve(invariances):
        model = pv.MatrixModel(lambda y: y.reshape(10, 2), invariances=invariances)
        return pv.solve(pv.Problem(model, b, weights=1.0 * seen), y0)

    assert np.abs(solve(4).fitted - whole).max() < 0.1
    with pytest.warns(pv.ConvergenceWarning, match="degenerate"):
        solve(3)
    for wrong in (-1, 1.5, True, 20):
        with pytest.raises(pv.InputError, match="invariances"):
            solve(wrong)


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("outer_solver", ["columns", "joint"])
def test_a_matrix_as_the_priors_weight_with_any_form_of_the_sensitivity(form, outer_solver):
    gains, G = Gains(12, 30), 3 * differences(12)

    def objective(y):
        A = gains.matrix(y).toarray()
        return np.linalg.lstsq(A, gains.b, rcond=None)[1][0] + np.sum((G @ (y - 0.1)) ** 2)

    model = pv.MatrixModel(gains.matrix, sensitivity=lambda y, x: form(gains.sensitivity(y, x)))
    problem = pv.Problem(model, gains.b, prior=pv.QuadraticPrior(0.1, G.T @ G))
    result = pv.solve(problem, np.zeros(12), outer_solver=outer_solver)
    assert result.y == pytest.approx(minimize(objective, gains.true_y, jac="3-point", tol=1e-10).x, abs=1e-5)
