"""A user's own preconditioner: `preconditioner = f`, where f(y, lam) approximates (MᵀM)⁻¹ for one right-hand side.

A poor one costs iterations and never accuracy, since the ratio test is that of the unpreconditioned M.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.blocks import spans
from parvarpro.linalg.layout import JointLayout, Layout
from parvarpro.linalg.matrices import PetscMatrix, number_array, real_array
from parvarpro.linalg.pairs import as_pairs, from_pairs
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe
from parvarpro.parallel.pieces import from_ranges, own_counts, range_counts, to_ranges
from parvarpro.user_code.functions import UserFunction

# |uᵀPv − vᵀPu| / ‖Pv‖ for random u and v may be this large, which lets an incomplete LU factor through.
_MOST_ASYMMETRY = 0.3
_PROBES = 3
_MOST_SHOWN = 8
_REMEDY = "It must return a symmetric positive definite matrix, linear operator, function, PC or KSP."


class Kept(Preconditioner):
    """A map that another solver has built."""

    needs = ""

    def __init__(self, apply: Apply) -> None:
        self._apply = apply

    def build(self, system: System, norm: float) -> Apply:
        return self._apply


class UserPreconditioner(Preconditioner):
    """The function's vectors are those of one channel of the `layout`, or join the x of all its datasets."""

    needs = ""

    def __init__(self, function: UserFunction, layout: Layout) -> None:
        self._function, self._takes_comm = function, takes_comm(function)
        self._is_complex, self._whole = layout.is_complex, layout.is_whole and not self._takes_comm
        is_joint = isinstance(layout, JointLayout) and len(layout.members) > 1
        pieces = layout.pieces if is_joint else layout.pieces[:1]
        # The function of a built-in model's user sees whole rows, and not the solver's blocks.
        self._order = pieces if layout.is_whole and layout.group.size > 1 else own_counts(pieces)
        self._pieces = range_counts(self._order) if is_joint else None

    def build(self, system: System, norm: float) -> Apply:
        assert system.y is not None
        group, columns = system.group, system.columns // system.channels
        where = f"at lam = {system.lam:.6g} and y = {np.array2string(system.y, threshold=_MOST_SHOWN)}"
        keywords = {"comm": group.comm} if self._takes_comm else {}
        with group.agreeing():
            given = self._function(where, system.y.copy(), system.lam, **keywords)
        on_ranges, ends = (
            self._on_parts(given, group, sum(counts := range_counts(self._order)), where),
            np.cumsum(counts),
        )

        def apply(v: np.ndarray) -> np.ndarray:
            return from_ranges(
                self._order, np.split(on_ranges(np.concatenate([*to_ranges(self._order, v)])), ends[:-1])
            )

        self._check(apply, group, columns, where)
        if system.channels == 1:
            return apply
        return lambda v: np.concatenate([apply(part) for part in v.reshape(system.channels, -1)])

    def _on_parts(self, given: Any, group: Group, columns: int, where: str) -> Apply:
        """The map on this rank's part of a vector, whichever form and layout it came in."""
        function, width = self._function, 1 + self._is_complex
        lengths = group.stacked(np.array(self._pieces or [columns]))
        size, columns = int(lengths.sum()) // width, columns // width
        places, own = (
            _places(lengths, group.rank) if self._pieces else (slice(None), spans(lengths[:, 0].tolist())[group.rank])
        )
        with group.agreeing():
            multiply, shape = self._multiplier(given, group, where)
        shape = shape or ((size, size) if self._whole else (columns, columns))
        layouts = [(columns, columns), (size, size), (columns, size)]
        fitting = [layout for layout in layouts if not group.any(shape != layout)]
        if not fitting:
            raise function.fault(f"has shape {shape} {where}, but x has {size} entries", "It must be square in them.")
        gathers, slices = fitting[0] is not layouts[0], fitting[0] is layouts[1]

        def apply(v: np.ndarray) -> np.ndarray:
            source = group.joined(v)[places] if gathers else v.copy()
            with group.agreeing():
                with function.blamed(where):
                    image = self._numbers(multiply(from_pairs(source) if self._is_complex else source), "its product")
                    image = image.reshape(-1)
                if len(image) != shape[0]:
                    raise function.fault(f"gives {len(image)} values for {shape[0]} {where}", _REMEDY)
                if not np.isfinite(image).all() and np.isfinite(source).all():
                    raise function.fault(f"gives inf or NaN {where}", _REMEDY)
            image = as_pairs(image) if self._is_complex else image
            return image[own] if slices else image

        return apply

    def _numbers(self, given: Any, name: str) -> np.ndarray:
        return (number_array if self._is_complex else real_array)(given, name)

    def _multiplier(self, given: Any, group: Group, where: str) -> tuple[Apply, tuple[int, ...] | None]:
        """The product with what the function returned, and its shape if it has one."""
        if petsc.is_matrix(given):
            return PetscMatrix(group, given).__matmul__, given.getLocalSize()
        if petsc.is_solver(given):
            if not given.getOperators()[1].getType():
                raise self._function.fault(f"has no matrix {where}", "Call setOperators with one that is near MᵀM.")
            return partial(petsc.solved, group, given), given.getOperators()[1].getLocalSize()
        if hasattr(given, "matvec"):
            return given.matvec, tuple(map(int, given.shape))
        if callable(given):
            return given, None
        try:
            matrix = given if sp.issparse(given) else self._numbers(given, "it")
        except (InputError, ModelError):
            matrix = np.empty(())
        if matrix.ndim not in (1, 2):
            raise self._function.fault(f"returned a {type(given).__name__} {where}", _REMEDY)
        # Not the array's own method: NumPy takes a large array that only a method refers to for a temporary.
        return (lambda v: matrix * v, 2 * matrix.shape) if matrix.ndim == 1 else (matrix.__matmul__, matrix.shape)

    def _check(self, apply: Apply, group: Group, columns: int, where: str) -> None:
        vectors = [probe(group, columns, seed) for seed in range(_PROBES)]
        images = [apply(v) for v in vectors]
        products = group.sum(np.array(vectors) @ np.array(images).T)
        if not np.all(np.diag(products) > 0):
            raise self._function.fault(f"is not positive definite {where}", _REMEDY)
        if np.abs(products - products.T).max() > _MOST_ASYMMETRY * max(map(group.norm, images)):
            raise self._function.fault(f"is not symmetric {where}", _REMEDY)


def takes_comm(function: UserFunction) -> bool:
    """Whether the function wants the communicator. Raises InputError if it cannot be called as a preconditioner."""
    if not (function.accepts(2, "comm") or function.accepts(2)):
        raise function.fault("does not take the arguments (y, lam)", "Define it with those two.")
    return function.accepts(2, "comm")


def _places(lengths: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that takes the ranks' vectors, one after the other, to the whole x; and this rank's places in that."""
    order = np.argsort(np.resize(np.arange(lengths.shape[1]), lengths.size).repeat(lengths.ravel()), kind="stable")
    return order, np.argsort(order)[spans(lengths.sum(axis=1))[rank]]
