"""A matrix for each column of b, and sparse matrices that fall into blocks."""

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.inner.block_factor import BlockFactor, Partition
from parvarpro.parallel.group import Group
from tests.all_unknowns import WAYS, Dataset, Reference, batch, delayed, noise

TURNS = np.exp(1j * np.linspace(0, 3, 21))[:, None]
KINDS = {
    "plain": batch(),
    "one column": batch(1),
    "weights by row": batch(weights=np.linspace(0, 2, 21), L=np.diff(np.eye(3), axis=0), lam=0.1),
    "weights by datum": batch(weights=noise(1, (21, 5)) ** 2 + 0.2, offset=lambda y: y[0] * np.linspace(0, 1, 21) ** 2),
    "complex": Dataset(lambda y: TURNS * delayed(3, 21)(y), ["a", "b"], [0.7, 4], 2 + noise(2, (3, 3), True)),
    "enough for a stack": batch(24, 21, lam=0.01),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_and_its_deviations_are_scipys(kind, no_bias):
    dataset = KINDS[kind]
    reference = Reference(dataset)
    result = pv.solve(dataset.problem(), reference.y0)
    reference.check(result)
    np.testing.assert_allclose(result.fitted, dataset.fitted(result.y, result.x))


@pytest.mark.parametrize("way", WAYS[1:], ids=str)
def test_every_way(way, backend):
    dataset = KINDS["weights by datum"]
    reference = Reference(dataset)
    reference.check(pv.solve(dataset.problem(), reference.y0, backend=backend, **way), False)


def test_derivatives_are_used_and_checked():
    dataset = KINDS["plain"]
    reference, matrix = Reference(dataset), dataset.matrix

    def slopes(y, factor=1.0):
        return [
            factor * np.log(matrix(y)) * matrix(y) * unit / value for unit, value in zip(np.eye(3), y, strict=False)
        ]

    assert pv.check_model(pv.MatrixModel(matrix, slopes), dataset.y)
    reference.check(pv.solve(dataset.problem(pv.MatrixModel(matrix, slopes)), reference.y0))
    wrong = pv.MatrixModel(matrix, lambda y: slopes(y, 1.1))
    assert not pv.check_model(wrong, dataset.y)
    with pytest.warns(pv.ConvergenceWarning):
        assert "wrong-derivatives" in [each.code for each in pv.solve(dataset.problem(wrong), reference.y0).warnings]


def test_a_large_block_diagonal_matrix_is_factored_by_blocks():
    dataset = batch(300, 12)
    stacked = pv.solve(dataset.problem(), [0.8, 3])
    model = pv.MatrixModel(lambda y: sp.csr_array(sp.bsr_array((dataset.matrix(y), np.arange(300), np.arange(301)))))
    sparse = pv.solve(pv.Problem(model, dataset.b.T.ravel()), [0.8, 3])
    assert stacked.schedule == sparse.schedule == "exact" and stacked.success
    np.testing.assert_allclose(sparse.y, stacked.y, rtol=1e-6)
    np.testing.assert_allclose(sparse.y_std, stacked.y_std, rtol=1e-5)
    np.testing.assert_allclose(sparse.x_std, stacked.x_std.T.ravel(), rtol=1e-5)
    for k in (0, 299):
        right = np.linalg.lstsq(dataset.matrix(stacked.y)[k], dataset.b[:, k], rcond=None)[0]
        np.testing.assert_allclose(stacked.x[:, k], right, rtol=1e-9)


@pytest.mark.parametrize("digits", [16, 9])
def test_a_large_stack_takes_fewer_evaluations_unless_it_is_too_noisy(digits):
    t, calls = np.linspace(0, 4, 250) * np.linspace(0.6, 1.4, 140)[:, None], []

    def matrix(y):
        calls.append(y)
        return np.exp(-t[:, :, None] * y[:3]).round(digits)

    y, model = np.array([0.7, 4, 9, 2]), pv.MatrixModel(matrix, offset=lambda y: np.sin(y[3] * t.T))
    bound = pv.Problem(model, t.T)._bind(Group(), y, (np.zeros(4), np.array([9, 9, 9, 9.0]))).model
    calls.clear()
    slopes = [derivative(np.ones(420)).reshape(t.shape) for derivative in bound.derivatives(y)]
    np.testing.assert_allclose(
        slopes, [*(-t * np.exp(-t * rate) for rate in y[:3]), t * np.cos(2 * t)], atol=2e-5 if digits == 16 else 1e-3
    )
    assert (len(calls) == 5) == (digits == 16) and np.max(calls) <= 9


def test_blocks_of_any_shape_order_and_rank_give_the_pseudo_inverse():
    shapes = [(7, 2), (6, 2), (5, 2), (8, 2), (2, 3), (9, 4), (1, 1), (3, 1)]
    blocks = [noise(seed, shape) * 10.0 ** (seed % 3) for seed, shape in enumerate(shapes)]
    rng = np.random.default_rng(0)
    for is_regular in (True, False):
        kept = [*blocks[:4], *blocks[5:]] if is_regular else [*blocks, np.ones((6, 2)), np.zeros((2, 1))]
        M = sp.block_diag(kept).toarray()
        M = M[rng.permutation(len(M))][:, rng.permutation(M.shape[1])]
        factor, inverse = BlockFactor(Partition.of(sp.csr_array(M))), np.linalg.pinv(M)
        u, w, root = noise(1, (len(M), 2)), noise(2, (M.shape[1], 2)), factor.inverse_root()
        np.testing.assert_allclose(factor.solve(u, w), inverse @ (u - inverse.T @ w), atol=1e-9)
        np.testing.assert_allclose(factor.leverages(), np.diag(M @ inverse), atol=1e-10)
        np.testing.assert_allclose((root @ root.T).toarray(), inverse @ inverse.T, atol=1e-9)
        np.testing.assert_array_equal(factor.undetermined, np.diag(inverse @ M) < 1 - 1e-9)
        assert factor.norm() == pytest.approx(np.linalg.norm(M, 2))
        assert factor.rank == np.linalg.matrix_rank(M)
        assert factor.log_determinant() == (pytest.approx(np.linalg.slogdet(M.T @ M)[1]) if is_regular else -np.inf)


@pytest.mark.parametrize("rule", ["gcv", "marginal"])
def test_a_rule_for_lam_sees_what_it_does_with_one_matrix_for_all_columns(rule):
    A = np.exp(-(np.subtract.outer(np.arange(20), np.arange(0, 20, 2)) ** 2) / 9)
    b = A @ noise(0, (10, 12)) + 0.1 * noise(1, (20, 12))
    one, many = (
        pv.solve(pv.Problem(pv.MatrixModel(lambda y, M=M: M), b, lam=rule), []) for M in (A, np.array([A] * 12))
    )
    assert many.lam == pytest.approx(one.lam, rel=5e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pv.MatrixModel(delayed(4, 21)), r"shape \(4, 21, 3\).*\(5, rows, columns\)"),
        (pv.MatrixModel(delayed(5, 20)), "20 rows, but b has 21"),
        (pv.MatrixModel(delayed(5, 21), lambda y: [np.ones((21, 3))] * 2), r"derivative 0.*\(5, rows, columns\)"),
        (pv.MatrixModel(delayed(5, 21), sensitivity=lambda y, x: None), "give `derivatives` or neither"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(pv.InputError, match=message):
        pv.solve(KINDS["plain"].problem(model), [0.7, 4])
