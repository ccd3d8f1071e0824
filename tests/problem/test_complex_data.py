"""Complex data with a real y."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import parvarpro as pv
from tests.all_unknowns import WAYS, Dataset, Reference, decays, lines, noise, spectrum

DIFFERENCES = np.diff(np.eye(3), axis=0)
T = np.linspace(0, 3, 41)
KINDS = {
    "plain": spectrum(),
    "real x": spectrum(x=np.array([1.0, -2, 0.5]), lam=0.1),
    "weights and L": spectrum(weights=np.linspace(0, 2, 41), L=DIFFERENCES, lam=0.3),
    "complex L": spectrum(L=DIFFERENCES + 1j * np.eye(2, 3), lam=0.3),
    "complex L, real x": spectrum(x=np.array([1.0, -2, 0.5]), L=DIFFERENCES + 1j * np.eye(2, 3), lam=0.3),
    "columns": spectrum(x=1 + noise(1, (3, 2), True), weights=1 + noise(2, (41, 2)) ** 2),
    "offset": spectrum(offset=lambda y: np.exp(1j * y[0] * T)),
    "real A": Dataset(decays(30), ["slow", "fast"], [0.7, 4], np.array([2 + 1j, 1 - 3j])),
}


def slopes(y):
    return [T[:, None] * lines(41)(y) * factors for factors in ([-1, -1, 0], [1j, 0, 0], [0, 1j, 0])]


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_its_deviations_are_scipys(kind, no_bias):
    dataset = KINDS[kind]
    reference = Reference(dataset)
    result = pv.solve(dataset.problem(), reference.y0)
    reference.check(result)
    assert result.objective == pytest.approx(reference.cost)
    np.testing.assert_allclose(result.fitted, dataset.fitted(result.y, result.x))
    np.testing.assert_allclose(result.residuals, dataset.b - result.fitted)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize(
    ("form", "kind", "way"),
    [
        (sp.coo_matrix, "weights and L", WAYS[2]),
        (sp.coo_matrix, "complex L, real x", WAYS[1]),
        (aslinearoperator, "weights and L", WAYS[3]),
        (aslinearoperator, "complex L, real x", WAYS[2]),
    ],
)
@pytest.mark.slow
def test_every_form_and_way(form, kind, way, backend):
    dataset = KINDS[kind]
    reference, model = Reference(dataset), pv.MatrixModel(lambda y: form(dataset.matrix(y)))
    reference.check(pv.solve(dataset.problem(model, L=form(dataset.L)), reference.y0, backend=backend, **way), False)


def test_derivatives_and_the_sensitivity_are_used_and_checked():
    dataset = KINDS["plain"]
    reference = Reference(dataset)

    def sensitivity(y, x):
        return np.column_stack([slope @ x for slope in slopes(y)])

    for given in ({"derivatives": slopes}, {"sensitivity": sensitivity}):
        model = pv.MatrixModel(dataset.matrix, **given)
        assert pv.check_model(model, dataset.y)
        reference.check(pv.solve(dataset.problem(model), reference.y0))
    conjugated = pv.MatrixModel(dataset.matrix, lambda y: np.conj(slopes(y)))
    assert min(pv.check_model(conjugated, dataset.y).derivative_errors.values()) > 0.1


def test_an_adjoint_that_does_not_conjugate_is_found():
    def transposing(y):
        A = lines(41)(y)
        return LinearOperator(A.shape, A.dot, A.T.dot, dtype=complex)

    assert pv.check_model(pv.MatrixModel(transposing), [0.6, 4, 9]).adjoint_errors["A"] > 1e-3


def test_a_preconditioner_gets_complex_vectors(backend):
    dataset = KINDS["plain"]

    def inverse(y, lam):
        return np.linalg.inv(dataset.matrix(y).conj().T @ dataset.matrix(y))

    result = pv.solve(dataset.problem(), dataset.y, schedule="tight", preconditioner=inverse, backend=backend)
    assert result.success and result.history.inner_iterations[0] <= 2


def test_a_real_operator_never_sees_a_complex_vector():
    dataset = KINDS["real A"]

    def real_only(y):
        A = dataset.matrix(y)
        return LinearOperator(A.shape, lambda x: A @ x.astype(float), lambda u: A.T @ u.astype(float), dtype=float)

    reference = Reference(dataset)
    reference.check(pv.solve(dataset.problem(pv.MatrixModel(real_only)), reference.y0))


def test_a_named_regularizer_acts_on_both_parts_and_the_truth_is_complex(no_bias):
    dataset = KINDS["weights and L"]
    reference = Reference(dataset)
    result = pv.solve(dataset.problem(L="gradient", truth=dataset.x), reference.y0)
    reference.check(result)
    assert result.history.rre[-1] == pytest.approx(np.linalg.norm(result.x - dataset.x) / np.linalg.norm(dataset.x))


@pytest.mark.parametrize(("L", "lam"), [("tv", 0.1), ("laplacian", "marginal")])
@pytest.mark.slow
def test_turning_the_phase_of_the_data_turns_x(L, lam):
    blur = np.exp(-(np.subtract.outer(np.arange(30), np.arange(0, 30, 2)) ** 2) / 4)
    b = blur @ np.repeat([1, 2j, -1 + 1j], 5) + 0.05 * noise(0, 30, True)
    model = pv.MatrixModel(lambda y: blur)
    plain, turned = (pv.solve(pv.Problem(model, b * phase, L, lam, **smoothing(L)), []) for phase in (1, np.exp(0.7j)))
    np.testing.assert_allclose(turned.x, plain.x * np.exp(0.7j), atol=5e-3)
    assert np.abs(plain.x - np.repeat([1, 2j, -1 + 1j], 5)).max() < 0.5


def smoothing(L):
    return {"tv_smoothing": 0.01} if L == "tv" else {}


RINGING = np.exp(-0.6 * T) * np.cos(4 * T + 0.5) + 0.02 * noise(0, 41)
# From the amplitudes of cos and sin to the real and imaginary parts of those of a conjugate pair.
TO_PAIR = np.array([[1, 0], [0, -1], [1, 0], [0, 1]]) / np.sqrt(2)


def pair(y):
    return np.exp(np.outer(T, [-y[0] + 1j * y[1], -y[0] - 1j * y[1]])) / np.sqrt(2)


def cos_and_sin(y):
    return np.exp(-y[0] * T)[:, None] * np.column_stack([np.cos(y[1] * T), np.sin(y[1] * T)])


def assert_same_statistics(result, real):
    assert result.warnings == [] and result.degrees_of_freedom == pytest.approx(real.degrees_of_freedom, rel=1e-4)
    assert result.y[:2] == pytest.approx(real.y, rel=1e-4) and result.y_std[:2] == pytest.approx(real.y_std, rel=2e-3)


@pytest.mark.parametrize(
    ("b", "keys", "solver"),
    [
        (RINGING, {}, {}),
        (RINGING, {}, {"schedule": "tight"}),
        (RINGING, {"weights": np.linspace(0, 80, 41), "absolute_weights": True}, {}),
        (np.column_stack([RINGING, 0.02 * noise(1, 41) - RINGING]), {}, {}),
        (RINGING, {"L": "identity", "lam": 0.02}, {}),
        (RINGING, {"L": "identity", "lam": "marginal"}, {"criterion": "marginal"}),
    ],
    ids=["plain", "iterative", "absolute", "columns", "penalty", "marginal"],
)
def test_real_data_under_conjugate_pairs_have_the_statistics_of_cos_and_sin(b, keys, solver):
    problems = [pv.Problem(pv.MatrixModel(matrix), b, **keys) for matrix in (pair, cos_and_sin)]
    result, real = (pv.solve(problem, [0.5, 3.8], **solver) for problem in problems)
    assert_same_statistics(result, real)
    if b.ndim == 1:
        assert result.x_cov == pytest.approx(TO_PAIR @ real.x_cov @ TO_PAIR.T, abs=2e-3 * real.x_cov.max())
    ours, theirs = map(pv.profile_intervals, problems, (result, real))
    assert (ours.upper - ours.lower).values == pytest.approx((theirs.upper - theirs.lower).values, rel=2e-3)


def test_free_poles_that_pair_up_on_real_data_count_once():
    poles = pv.MatrixModel(lambda y: np.exp(np.outer(T, -y[::2] + 1j * y[1::2])))
    real = pv.solve(pv.Problem(pv.MatrixModel(cos_and_sin), RINGING), [0.5, 3.8])
    assert real.degrees_of_freedom == 37
    assert_same_statistics(pv.solve(pv.Problem(poles, RINGING), [0.5, 3.8, 0.7, -4.1]), real)


@pytest.mark.parametrize("keys", [{}, {"likelihood": "huber"}, {"L": "identity", "lam": "marginal"}], ids=str)
def test_a_real_model_of_a_complex_type_has_its_own_statistics(keys):
    typed = pv.MatrixModel(lambda y: np.fft.ifft(np.fft.fft(cos_and_sin(y), axis=0), axis=0))
    real = pv.solve(pv.Problem(pv.MatrixModel(cos_and_sin), RINGING, **keys), [0.5, 3.8])
    result = pv.solve(pv.Problem(typed, RINGING, real_x=True, **keys), [0.5, 3.8])
    assert_same_statistics(result, real)
    assert result.x_std == pytest.approx(real.x_std, rel=2e-3)


def test_real_data_get_a_warning_where_their_imaginary_parts_still_count():
    model = pv.MatrixModel(pair, names=["damping", "frequency"])
    for problem in (pv.Problem(model, RINGING, likelihood="huber"), pv.JointProblem([pv.Problem(model, RINGING)] * 2)):
        with pytest.warns(pv.ConvergenceWarning):
            assert "real-data" in [each.code for each in pv.solve(problem, [0.5, 3.8]).warnings]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: pv.Problem(pv.BlurModel(), d.b), "BlurModel takes real data"),
        (lambda d: d.problem(weights=d.b), "weights is complex"),
        (lambda d: d.problem(likelihood="poisson"), "b or the model is complex"),
        (lambda d: pv.solve(pv.Problem(d.problem().model, np.ones(41), likelihood="poisson"), d.y), "is complex"),
        (lambda d: pv.solve(d.problem(x_bounds=(0, np.inf)), d.y), "real_x=True"),
        (lambda d: d.problem(real_x="yes"), "True or False"),
        (lambda d: pv.solve(d.problem(real_x=True, truth=d.x), d.y), "truth is complex, but x is real"),
        (lambda d: pv.solve(d.problem(L=1j * np.eye(2), lam=1), d.y), "x has 3 entries"),
        (lambda d: pv.solve(d.problem(), np.array(d.y) + 1j), "y0"),
        (lambda d: pv.solve(pv.Problem(pv.MatrixModel(lambda y: d.matrix(y)[1:]), d.b), d.y), "40 rows, but b has 41"),
        (lambda d: pv.solve(pv.Problem(pv.MatrixModel(lambda y: np.emath.sqrt(T + y)), T), 0), "at y0 are real"),
        (lambda d: pv.solve(pv.Problem(pv.MatrixModel(lambda y: undeclared(d.matrix(y))), T), d.y), "dtype=complex"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(pv.InputError, match=message):
        attempt(KINDS["plain"])


def undeclared(A):
    return LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=float)
