"""A dense matrix of which only a few columns are not zero, as a derivative in one term's parameter is."""

from functools import cached_property

import numpy as np

from parvarpro.linalg.matrices import Matrix


class FewColumns(Matrix):
    """On one rank, with the shape of `like`. Row k of `entries` is column `used[k]`."""

    def __init__(self, like: Matrix, used: np.ndarray, entries: np.ndarray) -> None:
        self.group, self._offsets, self.rows, self.columns = like.group, like._offsets, like.rows, like.columns
        self._used, self._entries = used, entries

    @cached_property
    def values(self) -> np.ndarray:
        values = np.zeros((self.rows, self.columns))
        values[:, self._used] = self._entries.T
        return values

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = x[..., self._used].dot(self._entries)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        out[..., self._used] = u.dot(self._entries.T)

    apply_block, apply_adjoint_block = apply, apply_adjoint  # type: ignore[assignment]
