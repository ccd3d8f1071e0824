"""The rivals of variable projection, against dense scripts and SciPy."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import least_squares

import parvarpro as pv
from tests import dense
from tests.many_parameters import Frames
from tests.nist import Nist

T = np.linspace(0, 5, 60)
B = 2 * np.exp(-0.5 * T) + np.exp(-3 * T) + 0.01 * np.random.default_rng(0).standard_normal(60)
RIVALS = ["gauss-newton", "alternating"]


def decays(y):
    return np.exp(-np.outer(T, y))


def slopes(y):
    return [-T[:, None] * decays(y) * unit for unit in np.eye(len(y))]


def fit(**keys):
    return pv.Problem(pv.MatrixModel(decays, slopes), B, **keys)


def iterates(problem, y0, **settings):
    seen = []
    result = pv.solve(problem, y0, callback=lambda iterate: seen.append([*iterate.y, *iterate.x]), **settings)
    return np.array(seen), result


@pytest.mark.parametrize("step", ["safeguarded", "full"])
@pytest.mark.parametrize("lam", [0.0, 0.05])
def test_alternating_is_a_solve_and_a_step_in_turn(step, lam, no_bias):
    y, expected = np.array([0.3, 2.0]), []
    for _ in range(31):
        x = np.linalg.solve(decays(y).T @ decays(y) + lam**2 * np.eye(2), decays(y).T @ B)
        expected.append([*y, *x])
        y = y + np.linalg.lstsq(-T[:, None] * decays(y) * x, B - decays(y) @ x, rcond=None)[0]
    problem = fit(L=np.eye(2), lam=lam) if lam else fit()
    seen, result = iterates(problem, [0.3, 2.0], method="alternating", step=step, max_iterations=30, xtol=0, gtol=0)
    assert seen == pytest.approx(np.array(expected), rel=1e-10)
    assert result.plan.method.word == "alternating" and "in turn" in str(result.plan)


@pytest.mark.parametrize("step", ["safeguarded", "full"])
@pytest.mark.parametrize("lam", [0.0, 0.05])
def test_gauss_newton_steps_in_x_and_y_together(step, lam, no_bias):
    y, expected = np.array([0.4, 2.5]), []
    x = dense.tikhonov(decays(y), B, np.eye(2), lam)
    for _ in range(5):
        expected.append([*y, *x])
        J = np.block([[-T[:, None] * decays(y) * x, decays(y)], [np.zeros((2, 2)), lam * np.eye(2)]])
        y, x = np.split(np.r_[y, x] + np.linalg.lstsq(J, np.r_[B - decays(y) @ x, -lam * x], rcond=None)[0], 2)
    problem = fit(L=np.eye(2), lam=lam) if lam else fit()
    seen, result = iterates(problem, [0.4, 2.5], method="gauss-newton", step=step, max_iterations=4, xtol=0, gtol=0)
    assert seen == pytest.approx(np.array(expected), rel=1e-9)
    assert result.history.inner_status.values.tolist() == ["converged"] + ["stepped"] * 4
    squares = [np.sum((decays(row[:2]) @ row[2:] - B) ** 2) + lam**2 * row[2:] @ row[2:] for row in seen]
    assert 2 * result.history.objective.values == pytest.approx(squares)


@pytest.mark.reference
def test_gauss_newton_reaches_nist_wherever_least_squares_does(reference):
    reached = 0
    for nist in map(Nist.read, sorted((reference / "nist").glob("*.dat"))):
        for start in (0, 1):

            def residual(values, nist=nist):
                return nist.matrix(y := values[~nist.linear]) @ values[nist.linear] + nist.offset(y) - nist.b

            y0 = nist.starts[start][~nist.linear]
            first = nist.joined(dense.tikhonov(nist.matrix(y0), nist.b - nist.offset(y0)), y0)
            with warnings.catch_warnings(action="ignore"):
                peer = least_squares(residual, first, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=300)
                result, digits, _ = nist.solve(start, method="gauss-newton")
            if nist.digits(peer.x, nist.deviations)[0] >= 4:
                reached += 1
                assert (result.status, digits >= 6) == ("converged", True), (nist.name, start, digits)
    assert reached >= 25


def test_steps_that_x_makes_up_for_are_not_called_converged():
    """Far from the origin, a decay's amplitude can take the place of its rate but for a part in 10⁵."""
    t = 300 + np.linspace(0, 0.01, 20)
    model = pv.MatrixModel(lambda y: np.exp(-y[0] * t)[:, None], lambda y: [(-t * np.exp(-y[0] * t))[:, None]])
    problem = pv.Problem(model, np.exp(-0.2 * (t - 300)))
    assert pv.solve(problem, 0.1).y == pytest.approx([0.2])
    for keys in ({"method": "alternating"}, {"jacobian": "ruano", "acceleration": "none"}):
        with pytest.warns(pv.ConvergenceWarning, match="too short to leave"):
            assert pv.solve(problem, 0.1, recovery=False, **keys).status == "failed"


PEAK = np.linspace(-4, 4, 50)


def peak(y):
    return np.column_stack([np.exp(-(((PEAK - y[0]) / y[1]) ** 2)), np.ones(50), PEAK])


COUNTS = np.random.default_rng(1).poisson(peak([0.5, 1.0]) @ [200, 20, -1]).astype(float)


@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ({}, {}),
        ({}, {"schedule": "halving"}),
        ({}, {"schedule": "adaptive", "acceleration": "anderson"}),
        ({}, {"bounds": [[-1, 0.1], [0.4, 0.9]]}),
        ({"x_bounds": (0, None)}, {}),
        ({"likelihood": "poisson"}, {}),
        ({"likelihood": "huber", "huber_threshold": 3.0}, {}),
        ({"prior": pv.QuadraticPrior([0, 1], 300.0)}, {}),
        ({"L": "identity", "lam": "gcv"}, {"criterion": "residual"}),
    ],
)
def test_a_rival_ends_where_variable_projection_does(method, keys, settings):
    problem = pv.Problem(pv.MatrixModel(peak), COUNTS, **keys)
    ours, rival = (pv.solve(problem, [0.2, 0.8], method=each, **settings) for each in ("varpro", method))
    assert rival.status == "converged"
    close = 1e-3 if "lam" in keys else 1e-6
    assert rival.y == pytest.approx(ours.y, rel=close)
    # Under a named schedule, variable projection leaves x at that schedule's last tolerance.
    exact = pv.solve(problem, [0.2, 0.8]) if "schedule" in settings else ours
    assert rival.x == pytest.approx(exact.x, rel=close, abs=1e-9)
    assert rival.y_std == pytest.approx(ours.y_std, rel=1e-2, nan_ok=True)


@pytest.mark.parametrize("boundary", ["zero", "periodic"])
def test_gauss_newton_on_an_image(boundary, backend, no_bias):
    model, truth = pv.BlurModel("gaussian", boundary=boundary), np.random.default_rng(0).random((48, 48))
    blur = dense.paper_matrix(1.5, 48)
    prior = pv.QuadraticPrior([1.5], 10.0)
    problem = pv.Problem(model, blur @ truth @ blur.T, "gradient", lam=0.05, prior=prior)
    with warnings.catch_warnings(action="ignore"):
        ours, rival = (pv.solve(problem, 1.8, method=each, backend=backend) for each in ("varpro", "gauss-newton"))
    assert rival.status == ours.status == "converged"
    assert rival.y == pytest.approx(ours.y, rel=1e-6)
    assert rival.x == pytest.approx(ours.x, abs=1e-4)
    assert not rival.history.inner_iterations[1:-1].any()


def test_gauss_newton_with_many_parameters_counts_its_products(no_bias):
    frames, count = Frames(24, 6), [0]
    problem = frames.problem("sensitivity", weight=1.0)
    ours, rival = (pv.solve(problem, np.zeros(12), method=each) for each in ("varpro", "gauss-newton"))
    assert rival.status == "converged" and rival.y == pytest.approx(ours.y, abs=1e-5)

    def counted(y):
        matrix = frames.matrix(y)

        def times(v, matrix=matrix):
            count[0] += 1
            return matrix @ v

        return sp.linalg.LinearOperator(matrix.shape, times, lambda u: times(u, matrix.T), dtype=float)

    model = pv.MatrixModel(counted, sensitivity=frames.sensitivity)
    free = pv.Problem(model, problem.b, problem.L, lam=problem.lam, prior=problem.prior)
    result = pv.solve(free, np.zeros(12), method="gauss-newton", schedule="adaptive")
    assert result.y == pytest.approx(ours.y, abs=1e-5)
    assert result.operator_products == pytest.approx(count[0], rel=0.05)


@pytest.mark.parametrize("method", RIVALS)
def test_a_rival_minimizes_the_objective_alone(method):
    with pytest.raises(pv.InputError, match='criterion = "marginal" has no x'):
        pv.solve(fit(L="identity"), [0.4, 2.5], method=method, criterion="marginal")
    with pytest.warns(pv.SettingWarning, match=f'jacobian has no effect with method = "{method}"'):
        result = pv.solve(fit(), [0.4, 2.5], method=method, jacobian="kaufman", max_iterations=2, xtol=0, gtol=0)
    assert result.plan.criterion.word == "residual" and "acceleration" not in str(result.plan)
