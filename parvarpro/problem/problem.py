"""How users describe a problem: a model, data, and a regularizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import InputError, ModelError
from parvarpro.operators.base import Operator
from parvarpro.operators.composite import FittedModel, Identity
from parvarpro.operators.grid import Grid
from parvarpro.operators.matrices import as_operator, real_array
from parvarpro.operators.regularizers import smooth_regularizer
from parvarpro.outer.settings import BlurSettings, PenaltySettings
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.problem.local import LocalProblem, blur_family, blur_problem, flattened
from parvarpro.problem.priors import Prior
from parvarpro.problem.user_model import Function, UserFunctions, UserModel


class MatrixModel:
    """The model b ≈ A(y)x + c(y), from functions of the vector y.

    `matrix` returns A(y) as an array, a SciPy sparse matrix, or a SciPy or PyLops linear operator, and `derivatives` a
    list of the same with ∂A/∂y_j. `offset` returns c(y), a term without a coefficient, and `offset_derivatives` a list
    of its derivatives. Missing derivatives come from finite differences. `names` label the entries of y.
    """

    _whole = True

    def __init__(
        self,
        matrix: Function,
        derivatives: Function | None = None,
        *,
        offset: Function | None = None,
        offset_derivatives: Function | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        functions = {"matrix": matrix, "derivatives": derivatives, "offset": offset}
        for name, function in {**functions, "offset_derivatives": offset_derivatives}.items():
            if hasattr(function, "matvec") or not (callable(function) or (function is None and name != "matrix")):
                raise InputError(f"`{name}` must be a function of y, not a {type(function).__name__}.")
        if offset_derivatives is not None and offset is None:
            raise InputError("`offset_derivatives` is given without `offset`. Give both.")
        self.matrix, self.derivatives = matrix, derivatives
        self.offset, self.offset_derivatives = offset, offset_derivatives
        self.names = None if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
        if self.names and len(set(self.names)) < len(self.names):
            raise InputError(f"The parameters' names {self.names} must all differ.")

    def _bind(self, group: Group, data_shape: tuple[int, ...], box: tuple[np.ndarray, np.ndarray]) -> UserModel:
        count = len(box[0])
        if self.names is not None and len(self.names) != count:
            raise InputError(f"y0 has {count} values, but the model's parameters are {self.names}. Give one for each.")
        functions = UserFunctions(self.matrix, self.derivatives, self.offset, self.offset_derivatives, self._whole)
        # A parameter that its bounds hold fixed still needs room for differences.
        room = np.where(box[0] == box[1], [[-np.inf], [np.inf]], box)
        return UserModel(functions, group, data_shape, self.names or [f"y{j + 1}" for j in range(count)], tuple(room))


class DistributedModel(MatrixModel):
    """A `MatrixModel` of which each rank gives only its own rows: sparse or dense with all columns, or a PETSc Mat.

    The problem's b, weights and L are then this rank's rows too. x and the truth are shared out as `local_rows` does.
    """

    _whole = False


class BlurModel:
    """Convolution of a signal or image with a built-in point-spread function. Keywords are the `[problem]` keys `psf`,
    `psf_radius`, `normalization`, `boundary`, `margin` and `operator`."""

    def __init__(self, psf: str = "gaussian", **settings: Any) -> None:
        self._settings = BlurSettings.checked({"psf": psf, **settings}, "BlurModel")


class Problem:
    """min ½‖W(A(y)x + c(y) − b)‖² + ½λ²‖Lx‖², plus a prior on y.

    `b` is a vector, or has a column for each of several right-hand sides that share y; for a `BlurModel` it is a
    signal, an image, or an image with channels. `L` is a matrix or the name of a built-in regularizer, and None is the
    identity. `lam` is a number or the name of a rule. `weights` are the diagonal of W, the reciprocals of the data's
    standard deviations. `truth` is the true x, for `rre`. Further keywords are the `[problem]` keys `noise_level`,
    `tv_smoothing`, `slope`, `knee` and `softness`.
    """

    def __init__(
        self,
        model: MatrixModel | BlurModel,
        b: ArrayLike,
        L: Any = None,
        lam: float | str = 0.0,
        *,
        weights: ArrayLike | None = None,
        prior: Prior | None = None,
        truth: ArrayLike | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(model, MatrixModel | BlurModel):
            raise InputError(f"The model is a {type(model).__name__}. Wrap a function of y as MatrixModel(function).")
        if not isinstance(prior, Prior | None):
            raise InputError(f"The prior is a {type(prior).__name__}, not a QuadraticPrior or a LogBarrierPrior.")
        if "regularizer" in settings:
            raise InputError("Problem takes the regularizer as `L`.")
        self.model, self.L, self.lam, self.prior, self._settings = model, L, lam, prior, settings
        self.b = real_array(b, "b")
        self.weights = None if weights is None else real_array(weights, "weights")
        self.truth = None if truth is None else finite(real_array(truth, "truth"), "truth")
        self._penalty()
        if not 1 <= self.b.ndim <= 2 + isinstance(model, BlurModel) or (self._whole and not self.b.size):
            raise InputError(f"b has shape {self.b.shape}. It must be a vector, or have one column a right-hand side.")
        if self.weights is not None:
            if self.weights.shape not in (self.b.shape, self.b.shape[:1]):
                raise InputError(f"weights has shape {self.weights.shape}, but b has {self.b.shape}. They must match.")
            if np.any(finite(self.weights, "weights") < 0):
                raise InputError("weights has negative entries. Give the reciprocals of the standard deviations.")
            self.b[self.weights == 0] = 0.0
        finite(self.b, "b", " To leave data out, give them the weight zero.")

    @property
    def _whole(self) -> bool:
        return not isinstance(self.model, DistributedModel)

    def _penalty(self) -> PenaltySettings:
        name = self.L if isinstance(self.L, str) else "identity"
        lam = self.lam.item() if isinstance(self.lam, np.ndarray) and self.lam.size == 1 else self.lam
        return PenaltySettings.checked({"regularizer": name, "lam": lam, **self._settings}, "Problem")

    def _bind(self, group: Group, y0: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> LocalProblem:
        if isinstance(self.model, BlurModel):
            return self._bind_blur(self.model, group)
        penalty, channels = self._penalty(), self.b.shape[1] if self.b.ndim == 2 else 1
        base = self.model._bind(group, self.b.shape, box)
        columns = base.at(y0).operator.columns
        size = int(group.sum(columns))
        weights = None if self.weights is None else self._own(self.weights, group).T
        model = base if channels == 1 and weights is None and self.b.ndim == 1 else FittedModel(base, channels, weights)
        data = self._own(self.b, group).T
        counted = data.size if weights is None else np.count_nonzero(np.broadcast_to(weights, data.shape))
        truth = None if self.truth is None else flattened(self._own(self.truth, group), channels)
        with group.agreeing():
            if self.truth is not None and truth is not None and truth.size != columns * channels:
                raise InputError(f"truth has shape {self.truth.shape}, but A(y) has {size} columns.")
        return LocalProblem(
            model=model,
            data=(data if weights is None else weights * data).flatten(),
            regularizer=self._regularizer(penalty, group, columns, size),
            lam=penalty.lam or 0.0,
            x_axes={"index": size, "channel": channels} if self.b.ndim == 2 else {"index": size},
            observations=int(group.sum(counted)),
            channels=channels,
            truth=truth,
            prior=self.prior,
            noise_level=penalty.noise_level,
            tv_smoothing=(penalty.tv_smoothing or 1e-6) if penalty.regularizer == "tv" else None,
        )

    def _own(self, array: np.ndarray, group: Group) -> np.ndarray:
        start, stop = split_evenly(len(array), group.size)[group.rank : group.rank + 2]
        return array[start:stop] if self._whole else array

    def _regularizer(self, penalty: PenaltySettings, group: Group, columns: int, size: int) -> Operator | None:
        if self.L is None:
            return Identity(group, columns)
        if isinstance(self.L, str):
            if penalty.regularizer == "oracle-tv":
                raise InputError('L = "oracle-tv" needs a BlurModel. Give the weighted differences as a matrix.')
            return smooth_regularizer(penalty.regularizer, Grid.split(group, (size,)), penalty.spectrum)
        return self._given_regularizer(group, columns, size)

    def _given_regularizer(self, group: Group, columns: int, size: int) -> Operator:
        with group.agreeing():
            try:
                regularizer = as_operator(self.L, group, "L", whole=self._whole)
            except ModelError as error:
                raise InputError(f"{error}.") from None
            if regularizer.columns != columns:
                raise InputError(
                    f"L has shape {np.shape(self.L)}, but x has {size} entries. L needs a column for each."
                )
        return regularizer

    def _bind_blur(self, model: BlurModel, group: Group) -> LocalProblem:
        shape = self.b.shape
        channels = shape[2] if len(shape) == 3 else 1
        if self.truth is not None and self.truth.shape != shape:
            raise InputError(f"truth has shape {self.truth.shape}, but b has {shape}. They must be equal.")
        family = blur_family(group, shape, model._settings)
        data, truth = (None if a is None else flattened(self._own(a, group), channels) for a in (self.b, self.truth))
        local = blur_problem(family, shape, self._penalty(), np.asarray(data), truth, self.prior)
        if not isinstance(self.L, str | None):
            scene = family.geometry.scene
            local.regularizer = self._given_regularizer(group, scene.slab_size, scene.size)
            local.lacks_truth = False
        if self.weights is not None:
            weights = flattened(self._own(np.broadcast_to(self.weights.T, shape[::-1]).T, group), channels)
            local.model = FittedModel(family, channels, weights.reshape(channels, -1))
            local.data, local.is_weighted = weights * local.data, True
            local.observations = int(group.sum(np.count_nonzero(weights)))
        return local


def finite(array: np.ndarray, name: str, remedy: str = "") -> np.ndarray:
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise InputError(f"{name}[{place}] is inf or NaN.{remedy}")
    return array
