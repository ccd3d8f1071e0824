"""`check_model`: tests of a user's derivatives and adjoints."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.blocks import Batch
from parvarpro.linalg.pairs import is_complex
from parvarpro.linalg.stack import System
from parvarpro.outer.jacobian import terms_of_slopes
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.plan.binding import bind
from parvarpro.problem.differencing import finite_differences
from parvarpro.problem.forms import Form, is_stack
from parvarpro.problem.joint import JointProblem
from parvarpro.problem.matrix_model import MatrixModel
from parvarpro.problem.model import Affine, Model
from parvarpro.problem.problem import ForwardModel, Problem
from parvarpro.problem.user_model import UserModel

# Relative errors that rounding and finite differences can cause, with a wide margin.
_ADJOINT_TOLERANCE, _DERIVATIVE_TOLERANCE = 1e-10, 1e-5
# Differences of values with the precision η are right to about η^(2/3), and this many times that is allowed.
_DIFFERENCE_SLACK = 30
# Columns below this share of the largest are rounding.
_NEGLIGIBLE_COLUMN = 1e-9
_MOST_ROWS = 20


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
        rows = self._rows()
        # A long table shows its worst.
        shown = rows if len(rows) <= _MOST_ROWS else sorted(rows, key=lambda row: (row[2], -row[1]))[:_MOST_ROWS]
        lines = [f"{'ok' if ok else 'WRONG':5} {what}: relative error {error:.1e}" for what, error, ok in shown]
        if len(shown) < len(rows):
            lines.append(f"… {len(rows):,} tests in all, of which {sum(not ok for *_, ok in rows):,} failed")
        return "\n".join(lines)


def adjoint_error(operator: Operator) -> float:
    """|⟨Ax, u⟩ − ⟨x, Aᵀu⟩| for random x and u, relative to the size that such products have."""
    group = operator.group
    x, u = probe(group, operator.columns, 1), probe(group, operator.rows, 2)
    image, coimage = operator @ x, operator.adjoint_times(u)
    size = max(group.norm(image), group.norm(coimage))
    return abs(group.dot(image, u) - group.dot(x, coimage)) / size if size else 0.0


def _test_vector(operator: Operator) -> np.ndarray:
    return probe(operator.group, operator.columns, 3)


def _given_slopes(model: Model, y: np.ndarray) -> Iterable[Affine | np.ndarray]:
    if model.has_derivatives:
        return model.derivatives(y)
    A = model.at(y).operator
    blocks = terms_of_slopes(System(A, None, 0.0), model.sensitivity(y, _test_vector(A)), np.arange(len(y)))
    return (column for block in blocks for column in block.u)


def _derivative_error(given: Affine | np.ndarray, estimate: Affine) -> float:
    """`given` is a derivative, or a column of the sensitivity at the test vector."""
    group, x = estimate.operator.group, _test_vector(estimate.operator)
    if isinstance(given, np.ndarray):
        offset = 0.0 if estimate.offset is None else np.atleast_2d(estimate.offset)[0]
        pairs = [(given, estimate.operator @ x + offset)]
    else:
        pairs = [(given.operator @ x, estimate.operator @ x)]
        if (left := given.operator.dense()) is not None and (right := estimate.operator.dense()) is not None:
            # Column by column, lest a small one hide behind a large one.
            pairs = list(zip(left.T, right.T, strict=True))
        elif isinstance(given.operator, Batch) and isinstance(estimate.operator, Batch):
            pairs = list(zip(given.operator.values.T, estimate.operator.values.T, strict=True))
        if given.offset is not None and estimate.offset is not None:
            pairs.append((given.offset.reshape(-1), estimate.offset.reshape(-1)))
    sizes = [(group.norm(one - other), max(group.norm(one), group.norm(other))) for one, other in pairs]
    floor = _NEGLIGIBLE_COLUMN * max(size for _, size in sizes)
    return max((error / size for error, size in sizes if size > floor), default=0.0)


def _joined(checks: list[ModelCheck]) -> ModelCheck:
    """Those of a joint problem's datasets, as one."""

    def labelled(errors: list[dict[str, float]]) -> dict[str, float]:
        return {f"{name} (dataset {k})": error for k, each in enumerate(errors) for name, error in each.items()}

    adjoints, derivatives = [each.adjoint_errors for each in checks], [each.derivative_errors for each in checks]
    return ModelCheck(labelled(adjoints), labelled(derivatives), max(each._tolerance for each in checks))


def check_model(subject: MatrixModel | Problem, y: ArrayLike, *, comm: Any = None) -> ModelCheck:
    """Tests a model, or a problem's model and L, at y.

    Each adjoint is tested with random vectors, and each derivative or column of the sensitivity against
    finite differences.

    Parameters
    ----------
    subject : MatrixModel, Problem or JointProblem
        What to test.
    y : float or array_like
        Where to test it.
    comm : mpi4py communicator, optional
        That of a distributed model.

    Returns
    -------
    ModelCheck
        True if all is well, and prints as a table. `adjoint_errors` and `derivative_errors` hold the relative errors.

    Notes
    -----
    A model that rounds its values, to single precision for example, gets longer steps and a looser test.
    """
    settings = SolverSettings.checked({"y0": np.asarray(y)}, "check_model")
    point, group = np.array(settings.y0), Group(comm)
    if isinstance(subject, MatrixModel):
        given = subject.matrix(point.copy())
        form = Form(is_complex(given), batch=len(given) if is_stack(given) else None)
        rows = form.shape_of(form.operator(given, group, "A(y)", whole=False))[0]
        subject = Problem(subject, np.zeros(rows if form.batch is None else (rows, form.batch)))
    if isinstance(subject, JointProblem):
        return _joined([check_model(member, point[own], comm=comm) for member, own in subject._members(len(point))])
    if not isinstance(subject, Problem):
        kind = "This is not a model"
        if isinstance(subject, ForwardModel):
            kind = f"A {type(subject).__name__} gets its size from the data"
        raise InputError(f"{kind}. Give check_model a MatrixModel, or a Problem.")
    try:
        problem = bind(subject, group, settings)
        model = problem.model.unfitted
        if isinstance(model, UserModel):
            estimates = model.estimated_derivatives(point)
        else:
            estimates = finite_differences(model, point, model.at)
        adjoints, errors, precisions = {"A": adjoint_error(model.at(point).operator)}, {}, [0.0]
        # Differences of operators lose the digits that the test of an adjoint asks for, and have A's anyway.
        tests_adjoints = getattr(subject.model, "derivatives", True) is not None
        slopes = _given_slopes(model, point)
        for name, given, estimate in zip(model.parameter_names, slopes, estimates, strict=True):
            if isinstance(given, Affine) and tests_adjoints:
                adjoints[f"dA/d{name}"] = adjoint_error(given.operator)
            errors[name] = _derivative_error(given, estimate)
            precisions.append(estimate.precision)
        if subject.L is not None and problem.regularizer is not None:
            adjoints["L"] = adjoint_error(problem.regularizer)
        return ModelCheck(adjoints, errors, max(_DERIVATIVE_TOLERANCE, _DIFFERENCE_SLACK * max(precisions) ** (2 / 3)))
    finally:
        group.release()
