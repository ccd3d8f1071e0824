"""A problem with complex data and a real y, which the solver sees as a real one of twice the size.

Real data hold no noise in their imaginary parts. If x is real and A keeps it so, those parts are simply not counted.
If x is complex and the fit is real, as with conjugate pairs, the problem splits into two halves of the same spectrum:
one fits b, and the other zeros. The solution is right then, and the statistics are those of the first half alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.pairs import Paired, PairedGradient, from_pairs, is_complex
from parvarpro.linalg.stack import System
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.forms import Form
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Problem

# An imaginary misfit below this share of the real one holds no noise.
_NOISELESS_SHARE = 1e-3
# An imaginary part of Ax below this share of the real one is rounding, even that of single precision.
_ROUNDED_SHARE = 1e-6

REAL_DATA = Notice(
    "real-data",
    "b and the fit are both real, but their imaginary parts count as data, so deviations are too small",
    "Write the model in real terms, such as cos and sin or its real part, and keep b out of a complex type.",
)


@dataclass
class ComplexProblem(LocalProblem):
    """`data` holds real and imaginary parts in turns. So does x if it is complex."""

    has_complex_x: bool = True
    #: Whether b is real although `observations` counts its imaginary parts.
    counts_zeros: bool = False

    def as_data(self, flat: np.ndarray) -> np.ndarray:
        return from_pairs(flat)

    def _has_real_fit(self, y: np.ndarray, x: np.ndarray) -> bool:
        return self.counts_zeros and _is_real(self.group, self.data - self.model.at(y)(x), _NOISELESS_SHARE)

    @property
    def _can_be_halved(self) -> bool:
        """Not where the count of the data moves the solution itself, through a robust scale or a rule for λ."""
        moves_lam = isinstance(self.lam, str) and (self.absolute_weights or self.prior is not None)
        return self.has_complex_x and self.likelihood is None and not moves_lam

    def is_doubled(self, y: np.ndarray, x: np.ndarray) -> bool:
        return self._can_be_halved and self._has_real_fit(y, x)

    def doubts(self, y: np.ndarray, x: np.ndarray) -> Iterator[Notice]:
        yield from super().doubts(y, x)
        if not self._can_be_halved and self._has_real_fit(y, x):
            yield REAL_DATA


def _is_real(group: Group, pairs: np.ndarray, share: float) -> bool:
    return group.broadcast(group.norm(pairs[1::2]) < share * group.norm(pairs[::2]))


def root_of_real_half(root: Any, matrix: Any, rows: int) -> Any:
    """A root of (MᵀM)⁻¹ without what noise in the imaginary parts would add. The first `rows` of M are those of A."""
    image = matrix[1:rows:2] @ root
    return root - root @ (image.T @ image)


def complex_regularizer(problem: Problem, form: Form, layout: Layout) -> Operator:
    """The real form of a user's complex L."""
    group, size = layout.group, int(layout.offsets[-1])
    with group.agreeing():
        if np.shape(problem.L)[-1] != size:
            raise InputError(f"L has shape {np.shape(problem.L)}, but x has {size} entries. L needs a column for each.")
        try:
            return replace(form, batch=None).operator(problem.L, group, "L", whole=problem.model._whole)
        except ModelError as error:
            raise InputError(f"{error}.") from None


def complex_problem(local: LocalProblem, problem: Problem, form: Form, y0: np.ndarray) -> ComplexProblem:
    """`local` has its model, its data, its truth and any complex L in real form already."""
    bound = ComplexProblem(**{each.name: getattr(local, each.name) for each in fields(local)})
    bound.has_complex_x, bound.counts_zeros = form.has_complex_x, not local.group.any(bool(local.data[1::2].any()))
    if bound.counts_zeros and not form.has_complex_x:
        start = local.model.at(y0)
        x = np.random.default_rng(0).standard_normal(System(start.operator, None, 0.0, local.channels).columns)
        if _is_real(local.group, start(x), _ROUNDED_SHARE):
            bound.observations, bound.counts_zeros = local.observations // 2, False
    if form.has_complex_x and (L := local.regularizer) is not None and not is_complex(problem.L):
        bound.regularizer = PairedGradient(L) if isinstance(L, Gradient) else Paired(L)
    return bound
