"""`check_model`: tests of a user's derivatives and adjoints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError
from parvarpro.operators.base import Operator
from parvarpro.operators.matrices import as_operator
from parvarpro.outer.api import bind
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.problem.differencing import finite_differences
from parvarpro.problem.matrix_model import MatrixModel
from parvarpro.problem.model import Affine
from parvarpro.problem.problem import ForwardModel, Problem
from parvarpro.problem.user_model import UserModel

# Relative errors that rounding and finite differences can cause, with a wide margin.
_ADJOINT_TOLERANCE, _DERIVATIVE_TOLERANCE = 1e-10, 1e-5
# Differences of values with the precision η are right to about η^(2/3), and this many times that is allowed.
_DIFFERENCE_SLACK = 30
# Columns below this share of the largest are rounding.
_NEGLIGIBLE_COLUMN = 1e-9


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """Relative errors, by operator and by parameter. It is true if all are small, and prints as a table."""

    adjoint_errors: dict[str, float]
    derivative_errors: dict[str, float]
    _tolerance: float = _DERIVATIVE_TOLERANCE

    def _rows(self) -> list[tuple[str, float, bool]]:
        rows = [(f"adjoint of {n}", error, error < _ADJOINT_TOLERANCE) for n, error in self.adjoint_errors.items()]
        return rows + [(f"derivative in {n}", e, e < self._tolerance) for n, e in self.derivative_errors.items()]

    @property
    def ok(self) -> bool:
        return all(passed for _, _, passed in self._rows())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join(f"{'ok' if ok else 'WRONG':5} {what}: relative error {e:.1e}" for what, e, ok in self._rows())


def adjoint_error(operator: Operator) -> float:
    """|⟨Ax, u⟩ − ⟨x, Aᵀu⟩| for random x and u, relative to the size that such products have."""
    group = operator.group
    x, u = probe(group, operator.columns, 1), probe(group, operator.rows, 2)
    image, coimage = operator @ x, operator.adjoint_times(u)
    size = max(group.norm(image), group.norm(coimage))
    return abs(group.dot(image, u) - group.dot(x, coimage)) / size if size else 0.0


def _derivative_error(given: Affine, estimate: Affine) -> float:
    group, x = given.operator.group, probe(given.operator.group, given.operator.columns, 3)
    pairs = [(given.operator @ x, estimate.operator @ x)]
    if (left := given.operator.dense()) is not None and (right := estimate.operator.dense()) is not None:
        # Column by column, lest a small one hide behind a large one.
        pairs = list(zip(left.T, right.T, strict=True))
    if given.offset is not None and estimate.offset is not None:
        pairs.append((given.offset.reshape(-1), estimate.offset.reshape(-1)))
    sizes = [(group.norm(one - other), max(group.norm(one), group.norm(other))) for one, other in pairs]
    floor = _NEGLIGIBLE_COLUMN * max(size for _, size in sizes)
    return max((error / size for error, size in sizes if size > floor), default=0.0)


def check_model(subject: MatrixModel | Problem, y: ArrayLike, *, comm: Any = None) -> ModelCheck:
    """Tests a model, or a problem's model and L, at y.

    Each adjoint is tested with random vectors, and each derivative against finite differences.

    Parameters
    ----------
    subject : MatrixModel or Problem
        What to test.
    y : float or array_like
        Where to test it.
    comm : mpi4py communicator, optional
        That of a distributed model.

    Returns
    -------
    ModelCheck
        True if all is well, and prints as a table. `adjoint_errors` and `derivative_errors` hold the relative errors.
    """
    settings = SolverSettings.checked({"y0": np.asarray(y)}, "check_model")
    point, group = np.array(settings.y0), Group(comm)
    if isinstance(subject, MatrixModel):
        rows = as_operator(subject.matrix(point.copy()), group, "A(y)", whole=False).rows
        subject = Problem(subject, np.zeros(rows))
    if not isinstance(subject, Problem):
        kind = "This is not a model"
        if isinstance(subject, ForwardModel):
            kind = f"A {type(subject).__name__} gets its size from the data"
        raise InputError(f"{kind}. Give check_model a MatrixModel, or a Problem.")
    try:
        problem = bind(subject, group, settings)
        model = problem.model.unfitted
        given = model.derivatives(point)
        if isinstance(model, UserModel):
            estimates = model.estimated_derivatives(point)
        else:
            estimates = finite_differences(model, point, model.at)
        operators = {"A": model.at(point).operator}
        # Differences of operators lose the digits that this test asks for, and have A's adjoint anyway.
        if getattr(subject.model, "derivatives", True) is not None:
            operators |= {f"dA/d{n}": each.operator for n, each in zip(model.parameter_names, given, strict=True)}
        operators |= {} if subject.L is None or problem.regularizer is None else {"L": problem.regularizer}
        return ModelCheck(
            {name: adjoint_error(operator) for name, operator in operators.items()},
            dict(zip(model.parameter_names, map(_derivative_error, given, estimates), strict=True)),
            max([_DERIVATIVE_TOLERANCE, *(_DIFFERENCE_SLACK * each.precision ** (2 / 3) for each in estimates)]),
        )
    finally:
        group.release()
