"""The paper's algorithm as a user would write it with NumPy, SciPy and PyLops: halving tolerances and full steps."""

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from tests.dense import paper_derivative, paper_matrix


def signal(b, L, lam, sigma, eps0, steps):
    d = np.concatenate([b, np.zeros(len(L))])
    for k in range(steps):
        A, slope = paper_matrix(sigma), paper_derivative(sigma)
        M = np.vstack([A, lam * L])
        x = lsqr(M, d, atol=eps0 / 2**k, btol=0, conlim=0, iter_lim=10_000)[0]
        Q, R = scipy.linalg.qr(M, mode="economic")
        u = np.concatenate([slope @ x, np.zeros(len(L))])
        column = u - Q @ (Q.T @ u - scipy.linalg.solve_triangular(R, slope.T @ (b - A @ x), trans="T"))
        sigma -= column @ (M @ x - d) / (column @ column)
    return sigma


def joint(b, L, lam, sigma):
    """`least_squares` in x and y together, with its exact Jacobian, until y is good to about 1e-8."""

    def residual(p):
        return np.concatenate([paper_matrix(p[-1]) @ p[:-1] - b, lam * L @ p[:-1]])

    def jacobian(p):
        slope = np.concatenate([paper_derivative(p[-1]) @ p[:-1], np.zeros(len(L))])
        return np.column_stack([np.vstack([paper_matrix(p[-1]), lam * L]), slope])

    return least_squares(residual, np.append(b, sigma), jacobian, method="lm", xtol=1e-9, ftol=1e-15, gtol=1e-15).x[-1]


def weighted_gradient(truth, tau):
    n = len(truth)
    line = sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
    D = sp.vstack([sp.kron(line, sp.identity(n)), sp.kron(sp.identity(n), line)], format="csr")
    return sp.csr_array(sp.diags(((D @ truth.ravel()) ** 2 + tau**2) ** -0.25) @ D)


def _blurs(shape, sigma):
    """A and its derivative, with the kernel cut at 6σ, where it no longer shows in y's seventh digit."""
    radius = int(np.ceil(6 * sigma))
    squares = np.add.outer(*[np.arange(-radius, radius + 1) ** 2.0] * 2)
    kernel = np.exp(-squares / (2 * sigma**2))
    kernel /= kernel.sum()
    slope = kernel * (squares - np.sum(kernel * squares)) / sigma**3
    return [pylops.signalprocessing.Convolve2D(shape, h, offset=(radius, radius)) for h in (kernel, slope)]


def image(b, L, lam, sigma, eps0, steps):
    m, penalty = b.size, lam * L
    transposed, d = sp.csr_array(penalty.T), np.concatenate([b.ravel(), np.zeros(L.shape[0])])
    for k in range(steps):
        A, slope = _blurs(b.shape, sigma)
        M = LinearOperator(
            (len(d), m),
            lambda x, A=A: np.concatenate([A.matvec(x), penalty @ x]),
            lambda u, A=A: A.rmatvec(u[:m]) + transposed @ u[m:],
            dtype=float,
        )
        x = lsqr(M, d, atol=eps0 / 2**k, btol=0, conlim=0, iter_lim=10_000)[0]
        g, u = M @ x - d, np.concatenate([slope.matvec(x), np.zeros(L.shape[0])])
        column = u - M @ cg(M.T @ M, M.T @ u + slope.rmatvec(g[:m]), rtol=1e-6, maxiter=10_000)[0]
        sigma -= column @ g / (column @ column)
    return sigma
