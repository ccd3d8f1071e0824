"""A problem with complex data and a real y, which the solver sees as a real one of twice the size."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.pairs import Paired, PairedGradient, from_pairs, is_complex
from parvarpro.notices import Notice
from parvarpro.problem.forms import Form
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.problem import Problem

# An imaginary misfit below this share of the real one holds no noise.
_NOISELESS_SHARE = 1e-3


@dataclass
class ComplexProblem(LocalProblem):
    """`data` holds real and imaginary parts in turns. So does x if it is complex."""

    def as_data(self, flat: np.ndarray) -> np.ndarray:
        return from_pairs(flat)

    def doubts(self, y: np.ndarray, x: np.ndarray) -> Iterator[Notice]:
        yield from super().doubts(y, x)
        if self.group.any(bool(self.data[1::2].any())):
            return
        misfit = self.data - self.model.at(y)(x)
        if self.group.norm(misfit[1::2]) < _NOISELESS_SHARE * self.group.norm(misfit[::2]):
            yield Notice(
                "real-data",
                "b and the fit are both real, but their imaginary parts count as data, so deviations are too small",
                "Give b a real type, and write the model in real terms, such as cos and sin or its real part.",
            )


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


def complex_problem(local: LocalProblem, problem: Problem, form: Form) -> ComplexProblem:
    """`local` has its model, its data, its truth and any complex L in real form already."""
    bound = ComplexProblem(**{each.name: getattr(local, each.name) for each in fields(local)})
    if form.has_complex_x and (L := local.regularizer) is not None and not is_complex(problem.L):
        bound.regularizer = PairedGradient(L) if isinstance(L, Gradient) else Paired(L)
    return bound
