"""A point-spread function of which some parameters, or all, are known."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Profile, Psf
from parvarpro.keys import suggestion
from parvarpro.notices import Notice
from parvarpro.problem.parameters import Parameter, format_names

# A kernel is tested for symmetry at this σ, and at this angle if that is free: one that no symmetry favours.
_TRIAL = (2.0, 0.3)


class HeldPsf(Psf):
    """Its y holds the other parameters of `family`. `known` has values by name, or one for each parameter."""

    def __init__(self, family: Psf, known: Mapping[str, float] | Sequence[float]) -> None:
        if not family.names:
            raise InputError("fixed has nothing to hold, since a measured PSF has no parameters. Remove it.")
        if not isinstance(known, Mapping):
            if len(known) != len(family.names):
                raise InputError(
                    f"fixed has {len(known)} values, but the PSF has the parameters {format_names(family.names)}. "
                    "Give one for each, or name those that are known."
                )
            known = dict(zip(family.names, known, strict=True))
        for name, value in known.items():
            if name not in family.names:
                raise InputError(f'fixed: the PSF has no parameter "{name}". {suggestion(name, family.names)}')
            if not (each := family.parameters[family.names.index(name)]).lower <= value <= each.upper:
                raise InputError(f"fixed has {name} = {value:g}. It must be between {each.lower:g} and {each.upper:g}.")
        self.family, self._values = family, np.array([known.get(name, np.nan) for name in family.names])
        self.is_free = np.isnan(self._values)
        self.is_smooth, self.guarantees = family.is_smooth, family.guarantees
        super().__init__(family.shape, support=family.support)

    def whole(self, y: np.ndarray) -> np.ndarray:
        """All parameters of the family."""
        values = self._values.copy()
        values[self.is_free] = y
        return values

    def describe(self) -> list[Parameter]:
        return [each for each, is_free in zip(self.family.parameters, self.is_free, strict=True) if is_free]

    def reach(self, y: np.ndarray) -> float:
        return self.family.reach(self.whole(y))

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        values, slopes = self.family.profile(self.whole(y), down, across)
        return values, [slopes[j] for j in np.flatnonzero(self.is_free)]

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        kernel, *slopes = self.family.kernels(self.whole(y), oversampling, derivatives=derivatives and bool(len(y)))
        return [kernel, *(slope for slope, is_free in zip(slopes, self.is_free, strict=False) if is_free)]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray | None:
        y = self.family.of_width(sigma, angle) if self.names else self._values
        return None if y is None else y[self.is_free]

    def width(self, y: np.ndarray) -> float:
        return self.family.width(self.whole(y))

    @property
    def is_mirror_symmetric(self) -> bool:
        y = self.of_width(*_TRIAL)
        return y is not None and self.kernels(y, derivatives=False)[0].is_mirror_symmetric

    def is_collapsed(self, y: np.ndarray) -> bool:
        return bool(len(y)) and self.family.is_collapsed(self.whole(y))

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        return self.family.doubts(self.whole(y))
