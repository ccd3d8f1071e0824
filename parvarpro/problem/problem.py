"""How users describe a problem: a model, data, and a regularizer."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import as_operator, number_array, real_array
from parvarpro.parallel.group import Group
from parvarpro.problem.axes import checked_axes
from parvarpro.problem.conditions import checked_bounds, impose
from parvarpro.problem.likelihoods import LIKELIHOODS
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import default_names
from parvarpro.problem.priors import Prior
from parvarpro.problem.settings import FitSettings, PenaltySettings

Box = tuple[np.ndarray, np.ndarray]
_FIT_KEYS = tuple(FitSettings.model_fields)


class ForwardModel(ABC):
    """A model as users make it, before it has met data or ranks. Each application has its own kind."""

    #: Whether the problem's arrays are whole and the same on every rank, rather than each rank's own rows.
    _whole = True
    #: The most axes that b may have.
    _data_axes = 2
    _has_parameters = True
    _takes_complex = False
    #: Whether x has whatever axes the user gives it.
    _takes_axes = False

    @abstractmethod
    def _bind(self, problem: "Problem", group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        """This rank's part of the problem. `box` holds the user's bounds on y."""

    def _start(self, problem: "Problem") -> np.ndarray | None:
        """The y0 of a user who gives none, if the model knows one."""
        return None if self._has_parameters else np.empty(0)

    def _names(self, count: int) -> list[str]:
        """Those of the parameters, as far as they are known without a start that can be evaluated."""
        return default_names(count)

    def _stated_names(self, problem: "Problem") -> list[str] | None:
        """Those of the parameters, if neither they nor their number depend on y0."""
        return None

    def _in_rows(self, local: LocalProblem, flat: np.ndarray) -> np.ndarray:
        """A vector like the data, with whole rows of b on each rank. Collective."""
        return flat

    def _like_b(self, values: np.ndarray, shape: tuple[int, ...], channels: int) -> np.ndarray:
        """This rank's rows of an array like b, which has that shape, from a vector like the bound problem's data."""
        return values.reshape(channels, -1).T.reshape(-1, *shape[1:])


class Problem:
    """The problem min ½‖W(A(y)x + c(y) − b)‖² + ½λ²‖Lx‖², plus a prior on y.

    Parameters
    ----------
    model : MatrixModel, DistributedModel, BlurModel or TomographyModel
        A(y) and c(y).
    b : array_like
        A vector, or a column for each of several right-hand sides that share y. For a `BlurModel` it is a signal, an
        image, an image with its channels last, or a volume. For a `TomographyModel` it has a row for each view.
    L : matrix, linear operator or str, optional
        The regularizer, or the name of a built-in one: "gradient", "laplacian", "identity", "power-law", "tv",
        "oracle-tv" or "none". By default the identity.
    lam : float or str, optional
        λ, or the rule that chooses it: "discrepancy", "gcv", "lcurve" or "marginal". By default "marginal" if L is
        given, and else 0.
    weights : array_like, optional
        The diagonal of W, the reciprocals of the data's standard deviations: shaped like b, or like its first axis. A
        datum of weight 0 is left out, and may be NaN.
    prior : QuadraticPrior or LogBarrierPrior, optional
        A term in y that is added to the criterion.
    truth : array_like, optional
        The true x, for the history's `rre` and for "oracle-tv".
    x_shape : tuple of int, optional
        The axes of x for a `MatrixModel`, whose columns are the entries of `x.ravel()`. The built-in regularizers work
        along these axes, and `result.x` has them. By default they are those of `truth` if b is a vector.
    x_coords : dict, optional
        The same by name, with the positions along each axis for a study's dataset. They do not scale the differences.
    dm : petsc4py.PETSc.DMDA, optional
        The grid of x, on the solve's communicator. Each rank then has the entries of its global vectors. It gives the
        axes, with its first direction last, their coordinates, and the natural order in which a study stores x.
    x_order : array_like of int, optional
        For any other layout, such as a mesh's: the place in the stored x of each entry that this rank has.
    real_x : bool, default False
        Whether x is real although b or the model is complex. y is always real.
    x_bounds : pair, optional
        (lower, upper) for x, each a number or an array like x, or like one of its columns. inf is allowed.
    likelihood : {"gaussian", "poisson", "huber"}
        What takes the place of the sum of squares: half the deviance of counts, or a loss that resists outliers.
    absolute_weights : bool, default False
        Whether the weights are truly 1/σ, so that deviations are not rescaled by the misfit.
    huber_threshold : float, optional
        The weighted residual beyond which "huber" is linear. By default 1.345 robust standard deviations.

    Other Parameters
    ----------------
    {keys}

    Raises
    ------
    InputError
        If the arrays do not fit together, or hold inf or NaN.

    Notes
    -----
    With λ = 0 and a rank-deficient A, the schedule "exact" gives the x of least norm.

    On a DMDA, the built-in regularizers wrap round only if all its directions are periodic. With several degrees of
    freedom, x gets a last axis "component". Then, as under `x_order`, L must be "identity" or a matrix. Without `dm` or
    `x_order`, a PETSc Mat that a DMDA has made still gives x the natural order.
    """

    #: What the user gave where the weight is 0, and b holds zeros.
    _left_out: np.ndarray = np.empty(0)

    def __init__(
        self,
        model: ForwardModel,
        b: ArrayLike,
        L: Any = None,
        lam: float | str | None = None,
        *,
        weights: ArrayLike | None = None,
        prior: Prior | None = None,
        truth: ArrayLike | None = None,
        x_shape: Any = None,
        x_coords: Any = None,
        dm: Any = None,
        x_order: Any = None,
        real_x: bool = False,
        x_bounds: Any = None,
        likelihood: str = "gaussian",
        absolute_weights: bool = False,
        huber_threshold: float | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(model, ForwardModel):
            raise InputError(f"The model is a {type(model).__name__}. Wrap a function of y as MatrixModel(function).")
        if not isinstance(prior, Prior | None):
            raise InputError(f"The prior is a {type(prior).__name__}, not a QuadraticPrior or a LogBarrierPrior.")
        if "regularizer" in settings:
            raise InputError("Problem takes the regularizer as `L`.")
        self.model, self.L, self.lam, self.prior, self._settings = model, L, lam, prior, settings
        if not isinstance(real_x, bool | np.bool_):
            raise InputError(f"real_x must be True or False, not {real_x!r}.")
        self.b, self.real_x = number_array(b, "b"), bool(real_x)
        if np.iscomplexobj(self.b) and not model._takes_complex:
            raise InputError(
                f"b is complex, but a {type(model).__name__} takes real data. Give the real and imaginary parts as "
                "channels or as the datasets of a JointProblem, or write the model as a MatrixModel."
            )
        self.weights = None if weights is None else real_array(weights, "weights")
        numbers = number_array if model._takes_complex else real_array
        self.truth = None if truth is None else finite(numbers(truth, "truth"), "truth")
        self.x_shape, self.x_coords, self.dm, self.x_order = x_shape, x_coords, dm, x_order
        if (checked_axes(x_shape, x_coords) or dm is not None or x_order is not None) and not model._takes_axes:
            raise InputError(
                f"A {type(model).__name__} knows the axes of its x. Remove x_shape, x_coords, dm and x_order."
            )
        self.x_bounds, self.likelihood = checked_bounds(x_bounds), likelihood
        self.absolute_weights, self.huber_threshold = absolute_weights, huber_threshold
        self._penalty()
        if not 1 <= self.b.ndim <= model._data_axes or (model._whole and not self.b.size):
            raise InputError(f"b has shape {self.b.shape}. It must be a vector, or have one column a right-hand side.")
        if self.weights is not None:
            if self.weights.shape not in (self.b.shape, self.b.shape[:1]):
                raise InputError(f"weights has shape {self.weights.shape}, but b has {self.b.shape}. They must match.")
            if np.any(finite(self.weights, "weights") < 0):
                raise InputError("weights has negative entries. Give the reciprocals of the standard deviations.")
            self._left_out = self.b[self.weights == 0]
            self.b[self.weights == 0] = 0.0
        finite(self.b, "b", " To leave data out, give them the weight zero, as in weights=numpy.isfinite(b).")
        if (kind := LIKELIHOODS[self._fit_settings().likelihood]) and model._whole:
            kind.check(self.b, self.weights)

    def _fit_settings(self) -> FitSettings:
        return FitSettings.checked_again({name: getattr(self, name) for name in _FIT_KEYS}, "Problem")

    def _penalty(self) -> PenaltySettings:
        name = self.L if isinstance(self.L, str) else "identity"
        lam = self.lam.item() if isinstance(self.lam, np.ndarray) and self.lam.size == 1 else self.lam
        if lam is None:
            lam = 0.0 if self.L is None or name == "none" else "marginal"
        return PenaltySettings.checked_again({"regularizer": name, "lam": lam, **self._settings}, "Problem")

    def _bind(self, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        local, penalty = self.model._bind(self, group, y0, box), self._penalty()
        local.notices += penalty.unused_in_penalty(penalty.lam or 0.0, None if self.L is None else "L")
        local.notices += penalty.unused_noise_level(local.lam)
        local.notices += (fit := self._fit_settings()).unused_in_fit()
        impose(local, fit, checked_bounds(self.x_bounds))
        return local

    def _without_default_rule(self) -> "Problem":
        """The problem with λ = 0, unless it was given another."""
        plain = copy.copy(self)
        plain.lam = 0.0 if self.lam is None else self.lam
        return plain

    def _given_b(self) -> np.ndarray:
        """b with the user's own values where the weight is 0."""
        if self.weights is None or len(self._left_out) != np.count_nonzero(self.weights == 0) or self.weights.all():
            return self.b
        given = self.b.copy()
        given[self.weights == 0] = self._left_out
        return given

    def _fitted(self, local: LocalProblem, y: np.ndarray, x: np.ndarray) -> Any:
        """A(y)x + c(y) in the shape of b, from the problem as `_bind` gave it and the solver's x. Collective."""
        return self._as_b(local, local.fitted(y, x))

    def _as_b(self, local: LocalProblem, flat: np.ndarray) -> np.ndarray:
        """A vector like the bound problem's data, in the shape of b. Collective."""
        rows = self.model._like_b(self.model._in_rows(local, local.as_data(flat)), self.b.shape, local.channels)
        return np.concatenate(local.group.allgather(rows)) if local.layout.is_whole else rows

    def _fit(self, fitted: Any) -> tuple[Any, Any]:
        """The result's `fitted` and `residuals`. None stands for a fit that could not be evaluated."""
        fitted = np.full_like(self.b, np.nan) if fitted is None else fitted
        return fitted, self._given_b() - fitted

    def _weighted(self, fitted: Any, residuals: Any) -> Any:
        """The residuals on the scale of their noise, and NaN for data that are left out. None if all count alike."""
        kind = LIKELIHOODS[self._fit_settings().likelihood]
        residuals = residuals if kind is None else kind.even_residuals(fitted, residuals)
        if self.weights is None:
            return None if kind is None else residuals
        missing = complex(np.nan, np.nan) if np.iscomplexobj(residuals) else np.nan
        return (np.where(self.weights > 0, self.weights, 1.0).T * np.where(self.weights.T > 0, residuals.T, missing)).T

    def _given_regularizer(self, group: Group, columns: int, size: int) -> Operator | None:
        """L, if it is the user's own, for an x with `size` entries of which this rank holds `columns`."""
        if isinstance(self.L, str | None):
            return None
        offsets = group.offsets(columns)
        with group.agreeing():
            try:
                regularizer = as_operator(self.L, group, "L", whole=self.model._whole, column_offsets=offsets)
            except ModelError as error:
                raise InputError(f"{error}.") from None
        if group.any(regularizer.columns != columns):
            raise InputError(f"L has shape {np.shape(self.L)}, but x has {size} entries. L needs a column for each.")
        return regularizer


PenaltySettings.documents(Problem, "regularizer", "lam")


def finite(array: np.ndarray, name: str, remedy: str = "") -> np.ndarray:
    """The array, or an error that names its first entry that is not finite."""
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(f"{name}[{place}] is inf or NaN.{remedy}")
    return array
