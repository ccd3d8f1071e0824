"""Models that users give as functions of y that return matrices."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.matrices import PetscMatrix
from parvarpro.linalg.pairs import is_complex
from parvarpro.linalg.regularizers import Identity, built_in_regularizer
from parvarpro.linalg.resliced import resliced
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.problem.axes import Axes, checked_axes
from parvarpro.problem.complex_data import complex_problem, complex_regularizer
from parvarpro.problem.forms import Form
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.model import FittedModel
from parvarpro.problem.parameters import checked_names, default_names, format_names, free_parameters
from parvarpro.problem.placement import COMPONENT, Placement, of_dmda, placement
from parvarpro.problem.problem import Box, ForwardModel, Problem
from parvarpro.problem.user_model import UserModel
from parvarpro.problem.user_values import Function, UserFunctions
from parvarpro.user_code.functions import UserFunction


class MatrixModel(ForwardModel):
    """The model b ≈ A(y)x + c(y), from functions of the vector y.

    Parameters
    ----------
    matrix : callable
        Returns A(y): an array, a SciPy sparse matrix, or a SciPy or PyLops linear operator. It may be complex. An
        array of shape (k, m, n) holds a matrix for each of the k columns of b.
    derivatives : callable, optional
        Returns a list of the same, with ∂A/∂y_j for each j. By default they come from finite differences.
    offset : callable, optional
        Returns c(y), a term without a coefficient.
    offset_derivatives : callable, optional
        Returns a list with ∂c/∂y_j for each j.
    names : sequence of str, optional
        Labels for the entries of y, which change nothing else. By default "y1", "y2" and so on.
    sensitivity : callable, optional
        f(y, x) returns ∂(A(y)x)/∂y for the x of one right-hand side, with a column for each parameter: an array,
        a sparse matrix, or a linear operator with its adjoint. For many parameters it replaces `derivatives`.
    invariances : int, default 0
        So many directions of y leave the fit unchanged, as any mix of a factor's columns does. They are then no reason
        for the status "degenerate", and the deviations of y are those across them.
    vectorized : bool, default False
        Whether the functions take many y at once, as an array of shape (k, r). `matrix` then returns (k, m, n),
        `offset` returns (k, m), and each derivative has the shape of its function. It speeds up fits of many rows.

    See Also
    --------
    check_model : Tests the derivatives and adjoints.

    Examples
    --------
    >>> t = np.linspace(0, 5, 100)
    >>> decays = MatrixModel(lambda y: np.exp(-np.outer(t, y)), names=["slow", "fast"])
    """

    _takes_complex = _takes_axes = True

    def __init__(
        self,
        matrix: Function,
        derivatives: Function | None = None,
        *,
        offset: Function | None = None,
        offset_derivatives: Function | None = None,
        names: Sequence[str] | None = None,
        sensitivity: Callable[[np.ndarray, np.ndarray], Any] | None = None,
        invariances: int = 0,
        vectorized: bool = False,
    ) -> None:
        functions = {"matrix": matrix, "derivatives": derivatives, "offset": offset}
        for name, function in {**functions, "offset_derivatives": offset_derivatives}.items():
            if hasattr(function, "matvec") or not (callable(function) or (function is None and name != "matrix")):
                raise InputError(f"`{name}` must be a function of y, not a {type(function).__name__}.")
        if offset_derivatives is not None and offset is None:
            raise InputError("`offset_derivatives` is given without `offset`. Give both.")
        if sensitivity is not None and not (callable(sensitivity) and UserFunction("", "", sensitivity).accepts(2)):
            raise InputError("`sensitivity` must be a function of y and x.")
        if sensitivity is not None and derivatives is not None:
            raise InputError("`sensitivity` takes the place of `derivatives`. Give one of the two.")
        if isinstance(invariances, bool) or not isinstance(invariances, int | np.integer) or invariances < 0:
            raise InputError(f"`invariances` must be a number of directions, 0 or more, not {invariances!r}.")
        if not isinstance(vectorized, bool | np.bool_) or (vectorized and sensitivity is not None):
            raise InputError("`vectorized` must be True or False, and does not go with `sensitivity`.")
        self.invariances, self.vectorized = int(invariances), bool(vectorized)
        self.matrix, self.derivatives, self.sensitivity = matrix, derivatives, sensitivity
        self.offset, self.offset_derivatives = offset, offset_derivatives
        self.names = None if names is None else checked_names(names)

    def _names(self, count: int) -> list[str]:
        if self.names is not None and len(self.names) != count:
            raise InputError(
                f"y0 has {count} values, but the model's parameters are {format_names(self.names)}. Give one for each."
            )
        return self.names or default_names(count)

    def _for_one_y(self) -> tuple[Any, ...]:
        """The matrix, its derivatives, the offset and its derivatives, as functions of one y."""
        given = self.matrix, self.derivatives, self.offset, self.offset_derivatives
        if not self.vectorized:
            return given
        return tuple(each and partial(_at_one_y, each, place % 2 == 1) for place, each in enumerate(given))

    def _stated_names(self, problem: Problem) -> list[str] | None:
        return self.names

    def _bind(self, problem: Problem, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        b, penalty = problem.b, problem._penalty()
        channels = b.shape[1] if b.ndim == 2 else 1
        placed = placement(problem.dm, problem.x_order, group, self._whole)
        matrix, derivatives, offset, of_offset = self._for_one_y()
        takes_own_x = placed is not None and not self._whole
        functions = UserFunctions(matrix, derivatives, offset, of_offset, self._whole, self.sensitivity, takes_own_x)
        form = Form(is_complex(b), column_offsets=None if placed is None else group.offsets(placed.share.count))
        base = UserModel(functions, group, b.shape, free_parameters(self._names(len(y0)), *box), form)
        if self.invariances and self.invariances >= len(y0):
            raise InputError(f"invariances = {self.invariances} leaves nothing to find of {len(y0)} parameter(s).")
        base.invariances = self.invariances
        form = base.settle_form(y0, problem.real_x)
        layout = self._layout(problem, form, base.at(y0).operator, placed)
        weights = None if problem.weights is None else self._own(problem.weights, group).T.repeat(form.row_width, -1)
        data = form.data(self._own(b, group).T)
        counted = data.size if weights is None else np.count_nonzero(np.broadcast_to(weights, data.shape))
        truth = None if problem.truth is None else _own_truth(problem.truth, layout)
        regularizer: Operator | None
        if form.has_complex_data and is_complex(problem.L):
            regularizer = complex_regularizer(problem, form, layout)
        else:
            regularizer = _regularizer(problem, layout)
        is_plain = weights is None and b.ndim == 1 and not base.is_batched
        local = LocalProblem(
            model=base if is_plain else FittedModel(base, channels, weights),
            data=(data if weights is None else weights * data).flatten(),
            regularizer=regularizer,
            lam=0.0 if regularizer is None else penalty.lam or 0.0,
            layout=layout,
            observations=int(group.sum(counted)),
            truth=truth,
            prior=problem.prior,
            noise_level=penalty.noise_level,
            is_reweighted=penalty.regularizer == "tv",
            tv_smoothing=penalty.tv_smoothing,
        )
        return complex_problem(local, problem, form, y0) if form.has_complex_data else local

    def _layout(self, problem: Problem, form: Form, first: Operator, placed: Placement | None) -> Layout:
        """`first` is A(y0)."""
        group, columns = first.group, form.shape_of(first)[1]
        offsets, b, shape = group.offsets(columns), problem.b, () if problem.truth is None else problem.truth.shape
        size, placed = int(offsets[-1]), placed or _placement_of(first)
        if placed is not None and group.any(placed.share.count != columns):
            raise InputError(
                f"The {size:,} columns of A(y) are not shared out as the {int(group.sum(placed.share.count)):,} "
                f"entries of {'x_order' if problem.dm is None else 'dm'} are. Each rank needs one for each."
            )
        axes = checked_axes(problem.x_shape, problem.x_coords)
        if placed is not None and placed.axes is not None:
            if axes is not None and axes.shape != placed.axes.shape:
                raise InputError(f"x has the shape {axes.shape}, but dm has {placed.axes.shape}, first direction last.")
            axes = axes if axes is not None and axes.coords else placed.axes
        if axes is None:
            is_shaped = b.ndim == 1 and math.prod(shape) == size and sum(length > 1 for length in shape) > 1
            axes = Axes.of_shape((size,) if group.any(not is_shaped) else shape)
        if math.prod(axes.shape) != size:
            raise InputError(
                f"x has the shape {axes.shape}, with {math.prod(axes.shape):,} entries, but A(y) has {size:,} columns. "
                "Give the axes of one right-hand side's x."
            )
        last = ({"channel": b.shape[1]} if b.ndim == 2 else {}) | ({"part": 2} if form.has_complex_x else {})
        return Layout(group, axes.lengths | last, offsets, self._whole, axes.coords, share=placed and placed.share)

    def _own(self, array: np.ndarray, group: Group) -> np.ndarray:
        return Grid.in_slabs(group, array.shape).own(array) if self._whole and group.size > 1 else array


class DistributedModel(MatrixModel):
    """A `MatrixModel` of which each rank gives only its own rows.

    Parameters
    ----------
    matrix, derivatives, offset, offset_derivatives, names, sensitivity, invariances, vectorized
        As for `MatrixModel`, but a matrix is this rank's rows, sparse or dense with all columns, or a PETSc Mat.
        `sensitivity` returns this rank's rows. It gets this rank's x under the problem's `dm` or `x_order`, and else
        the whole.

    Notes
    -----
    The problem's b, weights and L are then this rank's rows too. x and the truth are shared out as `local_rows` says,
    or as the problem's `dm` or `x_order`, or the columns of a PETSc Mat.
    """

    _whole = False


def _at_one_y(function: Function, is_derivatives: bool, y: np.ndarray) -> np.ndarray:
    """The value of a vectorized function. Derivatives may have their parameters before the axis of k, or after it."""
    values = np.asarray(function(y[None]))
    if is_derivatives and values.shape[:2] in ((1, len(y)), (len(y), 1)):
        return values.reshape(len(y), *values.shape[2:])
    if is_derivatives or values.ndim < 2 or len(values) != 1:
        raise InputError(
            f"A vectorized function returned the shape {values.shape} for a y of shape {(1, len(y))}. It must have a "
            "value for each row of y along its first axis, and derivatives must be a list of such arrays."
        )
    return values[0]


def _placement_of(first: Operator) -> Placement | None:
    """The order of a DMDA that has made the user's matrix, where it differs from the natural one."""
    if not isinstance(first, PetscMatrix) or first.group.size == 1 or not petsc.is_dmda(dm := first.dm()):
        return None
    share = of_dmda(dm, first.group).share
    return None if isinstance(share, Grid) and share.is_in_slabs else Placement(share)


def _own_truth(truth: np.ndarray, layout: Layout) -> np.ndarray:
    """This rank's entries. The truth may have further axes of length one, but must have all channels."""
    entries = math.prod(layout.shape) if layout.is_whole else layout.count * layout.channels
    with layout.group.agreeing():
        if is_complex(truth) and not layout.is_complex:
            raise InputError("truth is complex, but x is real. Give its real part, or let x be complex.")
        fits = truth.size in (entries, math.prod(layout.shape))
        is_flat = fits and (len(layout.grid_shape) == 1 or np.squeeze(truth).ndim <= 1)
        own = layout.own(truth.reshape(truth.size // layout.channels, layout.channels) if is_flat else truth)
        if own is None or not fits:
            columns = math.prod(layout.grid_shape)
            raise InputError(f"truth has shape {truth.shape}, but A(y) has {columns} columns, and x is {layout.shape}.")
    return own


def _regularizer(problem: Problem, layout: Layout) -> Operator | None:
    group, columns, penalty = layout.group, layout.count, problem._penalty()
    if not isinstance(problem.L, str | None):
        return problem._given_regularizer(group, columns, math.prod(layout.grid_shape))
    if penalty.regularizer == "identity":
        return Identity(group, layout.share or columns)
    if penalty.regularizer == "oracle-tv":
        raise InputError('L = "oracle-tv" needs an x shaped like the data. Give the weighted differences as a matrix.')
    if layout.share is not None and (layout.grid is None or COMPONENT in layout.axes):
        raise InputError(
            f'L = "{penalty.regularizer}" needs a grid with one entry a point. Give its dm, or L as a matrix.'
        )
    grid = layout.grid or Grid.in_slabs(group, layout.grid_shape)
    named = built_in_regularizer(penalty.regularizer, grid, penalty.power_law)
    return named if named is None or layout.grid else resliced(named, grid, layout)
