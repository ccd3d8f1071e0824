"""Bounds on x, against SciPy's solvers inside `least_squares` and against the optimality conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, least_squares, lsq_linear, nnls

import parvarpro as pv
from tests.support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::parvarpro.ConvergenceWarning")

T, CENTRES = np.linspace(0, 1, 90), np.linspace(0, 1, 40)
L, LAM = np.diff(np.eye(40), axis=0), 0.3
TRUTH = np.maximum(np.sin(11 * CENTRES), 0) * (CENTRES < 0.8)
POSITIVE = (0, np.inf)


def peaks(y):
    return np.exp(-((T[:, None] - CENTRES) ** 2) / (2 * y[0] ** 2)) * (1 + y[1] * np.cos(70 * T))[:, None]


NOISE = np.random.default_rng(0).standard_normal((90, 3))
B = peaks([0.04, 0.2]) @ np.column_stack([TRUTH, TRUTH[::-1], np.roll(TRUTH, 5)]) + 0.03 * NOISE
START = [0.03, 0.1]


def within(matrix, b, box):
    if box is POSITIVE:
        return nnls(matrix, b, maxiter=9999)[0]
    return lsq_linear(matrix, b, box, "bvls", 1e-15, max_iter=9999).x


def expected(b, box=POSITIVE, weights=None):
    """y and x from SciPy alone."""
    columns = b.reshape(90, -1).T
    weights = np.ones_like(columns) if weights is None else np.broadcast_to(weights.T, columns.shape)

    def fits(y):
        for w, column in zip(weights, columns, strict=True):
            matrix, data = np.vstack([w[:, None] * peaks(y), LAM * L]), np.r_[w * column, np.zeros(39)]
            yield (x := within(matrix, data, box)), matrix @ x - data

    tight = {"xtol": 1e-14, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac"}
    y = least_squares(lambda y: np.concatenate([residual for _, residual in fits(y)]), START, **tight).x
    return y, np.transpose([x for x, _ in fits(y)]).reshape(40, *b.shape[1:])


def assert_agrees(result, y, x):
    assert result.status == "converged"
    assert result.y == pytest.approx(y, rel=1e-6)
    assert result.x == pytest.approx(x, abs=1e-5)


@pytest.fixture(scope="module")
def plain():
    return expected(B[:, 0])


@pytest.mark.parametrize("outer_solver", ["columns", "joint"])
@pytest.mark.parametrize("schedule", ["exact", "adaptive", "halving"])
def test_agrees_with_nnls_inside_least_squares(plain, schedule, outer_solver, backend):
    problem = pv.Problem(pv.MatrixModel(peaks), B[:, 0], L, LAM, x_bounds=POSITIVE)
    result = pv.solve(problem, START, schedule=schedule, outer_solver=outer_solver, backend=backend)
    assert_agrees(result, *plain)
    assert result.x.min() == 0 and np.array_equal(result.x == 0, plain[1] == 0)


MIXED = (np.where(CENTRES < 0.5, 0.05, -np.inf), np.where(np.arange(40) % 3, 0.8, np.inf))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "box", "weights"),
    [
        (B[:, 0], MIXED, None),
        (B[:, 0], (-np.inf, 0.7), None),
        (B, POSITIVE, 1 + T),
        (B, POSITIVE, 1 + 0.5 * np.sin(NOISE[::-1])),
    ],
    ids=["mixed", "upper", "channels", "weights by channel"],
)
def test_any_box_and_several_right_hand_sides(b, box, weights, no_bias):
    problem = pv.Problem(pv.MatrixModel(peaks), b, L, LAM, x_bounds=box, weights=weights)
    right = expected(b, box, weights)
    for schedule in ("exact", "adaptive"):
        assert_agrees(pv.solve(problem, START, schedule=schedule, backend="numpy"), *right)


@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(1, 14), st.sampled_from(["exact", "tight"]))
def test_x_is_the_minimizer_for_any_shape_and_box(seed, rows, columns, schedule):
    rng = np.random.default_rng(seed)
    matrix, b = rng.standard_normal((rows, columns)) * 10.0 ** rng.uniform(-2, 2, columns), rng.standard_normal(rows)
    lower = rng.choice([-np.inf, -1.0, 0.0, 0.5], columns)
    upper = np.maximum(lower, rng.choice([np.inf, 0.0, 2.0], columns))
    problem = pv.Problem(pv.MatrixModel(lambda y: matrix), b, x_bounds=(lower, upper))
    x = pv.solve(problem, 1.0, schedule=schedule, backend="numpy", bounds=(1, 1)).x
    assert np.all((lower <= x) & (x <= upper))
    pull = matrix.T @ (b - matrix @ x) / np.linalg.norm(matrix, axis=0)
    assert np.abs(pull[((x > lower) | (pull > 0)) & ((x < upper) | (pull < 0))]).max(initial=0) < 1e-5


def test_a_large_sparse_matrix_is_factored_face_by_face():
    matrix = sp.diags([0.25, 0.5, 0.25], [-1, 0, 1], (700, 700), format="csr")
    b = np.sin(np.arange(700) / 9) + np.random.default_rng(1).standard_normal(700)
    problem = pv.Problem(pv.MatrixModel(lambda y: matrix), b, lam=0.1, x_bounds=POSITIVE)
    x = pv.solve(problem, 1.0, schedule="exact", max_iterations=0, xtol=0, gtol=0).x
    pull = matrix.T @ (b - matrix @ x) - 0.01 * x
    assert 200 < np.count_nonzero(x) < 500 and x.min() == 0
    assert np.abs(pull[x > 0]).max() < 1e-12 and pull[x == 0].max() < 1e-12


@pytest.mark.parametrize("schedule", ["exact", "adaptive"])
def test_deviations_are_those_of_the_free_entries(schedule):
    t = np.linspace(0, 6, 60)

    def matrix(y):
        return np.column_stack([np.exp(-y[0] * t), np.exp(-y[1] * t), np.ones(60), t])

    b = matrix([0.5, 3]) @ [1, 2, -0.01, -0.005] + 0.005 * NOISE[:60, 0]
    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), b, x_bounds=POSITIVE), [0.4, 2], schedule=schedule)
    peer = least_squares(lambda p: matrix(p[:2])[:, :2] @ p[2:] - b, [0.5, 3, 1, 2], jac="3-point", xtol=1e-14)
    deviations = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / 56)
    assert result.x[2:].tolist() == result.x_std[2:].tolist() == [0, 0] and result.degrees_of_freedom == 56
    assert np.r_[result.y_std, result.x_std[:2]] == pytest.approx(deviations, rel=1e-4)
    assert np.sqrt(np.diag(result.x_cov)) == pytest.approx(result.x_std)


def test_bounds_that_do_not_bind_change_nothing():
    free, bounded = (
        pv.solve(pv.Problem(pv.MatrixModel(peaks), B[:, 0], L, LAM, x_bounds=box), START)
        for box in (None, Bounds(-9, 9))
    )
    assert_agrees(bounded, free.y, free.x)
    assert np.r_[bounded.y_std, bounded.x_std] == pytest.approx(np.r_[free.y_std, free.x_std], rel=1e-6)


def test_the_discrepancy_is_that_of_the_bounded_x():
    problem = pv.Problem(pv.MatrixModel(peaks), B[:, 0], L, "discrepancy", x_bounds=POSITIVE, noise_level=0.025)
    result = pv.solve(problem, START)
    assert np.linalg.norm(result.residuals) == pytest.approx(0.025 * np.linalg.norm(B[:, 0]), rel=2e-3)


def stars(boundary="reflect", **keys):
    rng, scene = np.random.default_rng(2), np.zeros((28, 24))
    scene[rng.integers(0, 28, 12), rng.integers(0, 24, 12)] = 1.0
    scene[8:16, 6:12] += 0.2
    down, across = (np.exp(-((np.arange(n)[:, None] - np.arange(n)) ** 2) / 3.0) / 3.07 for n in scene.shape)
    b = down @ scene @ across + 0.002 * rng.standard_normal(scene.shape)
    return pv.Problem(pv.BlurModel(boundary=boundary), b, "gradient", **{"lam": 0.03, "x_bounds": POSITIVE, **keys})


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflect", "zero"])
def test_the_evidence_chooses_y_and_lam_without_the_bounds(boundary, backend):
    found, free = (
        pv.solve(stars(boundary, lam="marginal", x_bounds=box), 1.5, criterion="marginal", backend=backend)
        for box in (POSITIVE, None)
    )
    assert [*found.y, found.lam] == pytest.approx([*free.y, free.lam], rel=1e-3) and free.x.min() < -0.01
    fixed = {"bounds": (found.y, found.y), "schedule": "exact"}
    assert found.x == pytest.approx(pv.solve(stars(boundary, lam=found.lam), found.y, **fixed).x, abs=1e-5)


def test_an_array_of_bounds_reaches_into_an_unknown_margin():
    upper = np.where(np.arange(24) < 12, np.inf, 0.01) * np.ones((28, 1))
    x = pv.solve(stars("unknown", x_bounds=(0, upper)), 1.2, bounds=(1.2, 1.2), backend="numpy").x
    assert x.min() == 0 and x[:, 12:].max() == 0.01 and x[:, :12].max() > 0.1


@pytest.mark.parametrize(
    ("box", "words"),
    [
        (0, "must be a pair"),
        ((0, 1, 2), "must be a pair"),
        ("01", "must be a pair"),
        ((1, 0), "above its upper"),
        ((np.inf, np.inf), "at inf"),
        ((np.nan, 1), "NaN"),
        ((np.zeros(39), 1), r"shape \(40,\) of x"),
        ((np.zeros((40, 2)), 1), r"shape \(40,\) of x"),
    ],
)
def test_bad_bounds_are_refused(box, words):
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.MatrixModel(peaks), B[:, 0], x_bounds=box), START)


def test_diagnostics_are_refused():
    with pytest.raises(pv.InputError, match="plain least squares"):
        pv.solve(pv.Problem(pv.MatrixModel(peaks), B[:, 0], L, LAM, x_bounds=POSITIVE), START, diagnostics=True)


def bounds_on_ranks(comm):
    problem = pv.Problem(pv.MatrixModel(peaks), B, L, LAM, x_bounds=MIXED)
    alone = pv.solve(problem, START)
    for keys in ({"schedule": "exact"}, {"schedule": "adaptive"}, {"schedule": "adaptive", "outer_solver": "joint"}):
        assert_agrees(shared := pv.solve(problem, START, comm=comm, **keys), alone.y, alone.x)
        assert shared.y_std == pytest.approx(alone.y_std, rel=0.02)
    rows, own, below = (pv.local_rows(count, comm) for count in (90, 40, 39))
    model, box = pv.DistributedModel(lambda y: peaks(y)[rows]), tuple(side[own] for side in MIXED)
    assert_agrees(
        pv.solve(pv.Problem(model, B[rows], L[below], LAM, x_bounds=box), START, comm=comm), alone.y, alone.x[own]
    )
    alone, shared = (pv.solve(stars(), 1.5, criterion="marginal", comm=each) for each in (None, comm))
    assert_agrees(shared, alone.y, alone.x)


def test_bounds_on_two_ranks():
    on_ranks(2, bounds_on_ranks, timeout=150)


def test_a_column_without_data_is_not_known_to_rest_on_its_bound():
    t = np.linspace(0, 8, 40)
    model = pv.MatrixModel(lambda y: np.column_stack([np.exp(-t * y), np.ones(40)]))
    b = 30 * np.exp(-0.6 * t) - 1 + 0.1 * np.random.default_rng(0).normal(size=40)
    problem = pv.Problem(model, np.c_[b, b], weights=np.tile([1, 0], (40, 1)), x_bounds=(0, None))
    x_std = pv.solve(problem, 0.5).x_std
    assert np.isinf(x_std[:, 1]).all() and x_std[1, 0] == 0 and 0 < x_std[0, 0] < np.inf
