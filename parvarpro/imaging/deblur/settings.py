"""The options of `deblur`."""

from collections.abc import Iterator, Mapping
from typing import Any

from parvarpro.errors import InputError
from parvarpro.imaging.psf.families import PSFS
from parvarpro.imaging.settings import PsfSettings, as_psf
from parvarpro.keys import as_number, as_vector, as_word, choice, flag, key, listed, number, part, vector
from parvarpro.notices import Notice, unused
from parvarpro.problem.lam_rules import LAM_RULES

# Display curves lie between 1.8 and 2.6. Powers beyond these would overflow, or leave no contrast.
_GAMMAS = (0.1, 10.0)
_PSF_WORDS = (*PSFS, "auto")


def _as_fixed(value: Any) -> dict[str, float] | tuple[float, ...]:
    if isinstance(value, Mapping):
        return {str(name): as_number(entry) for name, entry in value.items()}
    return as_vector(value)


def _as_gamma(value: Any) -> float | str:
    if isinstance(value, str):
        return as_word(value, ["srgb"])
    if not _GAMMAS[0] <= as_number(value) <= _GAMMAS[1]:
        raise ValueError("out of range")
    return float(value)


class DeblurSettings(PsfSettings):
    """The keywords of the function, which are also the flags of the command."""

    psf: Any = key(
        "gaussian",
        lambda value: as_psf(value, _PSF_WORDS),
        f'one of {listed(_PSF_WORDS)}; a function f(offsets, y), or its name as "file.py:name"; or a measured '
        "kernel, as a vector, table or stack of finite numbers or as the name of its file",
        meaning='The point-spread function. "auto" compares the families.',
    )
    y0: tuple[float, ...] | None = vector(meaning="Where to start instead of searching. A function as psf needs it.")
    fixed: Any = key(
        None,
        _as_fixed,
        "a number for each of the PSF's parameters, or a dict of numbers by name for some of them",
        meaning="Parameters that are known, and are not searched for.",
    )
    criterion: str = part("marginal", "parvarpro.outer.criteria:CRITERIA", meaning="What the blur minimizes.")
    regularizer: str = choice(
        "auto",
        "auto",
        "power-law",
        "gradient",
        "laplacian",
        "identity",
        "tv",
        "adaptive",
        meaning='For the restoration. "auto" is "power-law", or "adaptive" for peaks under nonnegative or "poisson".',
    )
    lam: float | str = number("auto", positive=True, words=("auto", *LAM_RULES), meaning="λ of the restoration.")
    noise_level: float | None = number(None, positive=True, meaning="‖noise‖ / ‖data‖, if known; it then sets λ.")
    boundary: str = choice(
        "auto", "auto", "reflect", "zero", "periodic", "unknown", meaning="What lies beyond the edges of the data."
    )
    nonnegative: bool = flag(False, "Whether the result is kept from falling below zero, as for lines and stars.")
    likelihood: str = choice("gaussian", "gaussian", "poisson", meaning='The noise: "poisson" is for counts.')
    gamma: float | str | None = key(
        None,
        _as_gamma,
        f'a number from {_GAMMAS[0]:g} to {_GAMMAS[1]:g}, such as 2.2, or "srgb"',
        meaning="The display curve of the data, which is undone, and put back on the result. 1 stands for none.",
    )
    find_bad_pixels: bool = flag(True, "Whether hot, dead and saturated pixels are searched for, and left out.")
    saturation: float | None = key(
        None, as_number, "a finite number", meaning="The level from which the data are clipped, if it is known."
    )
    backend: str = choice("auto", "auto", "petsc", "numpy", meaning="Where the solves run.")

    def refuse_conflicts(self) -> None:
        if self.likelihood == "poisson" and self.gamma not in (None, 1):
            raise InputError(
                f'likelihood = "poisson" needs counts, but the data have the display curve gamma = {self.gamma}. '
                'Use likelihood = "gaussian", or gamma = 1 if they are counts after all.'
            )
        if self.regularizer == "adaptive" and isinstance(self.lam, str) and self.lam != "auto":
            raise InputError(
                f'regularizer = "adaptive" sets its own strength, so lam = "{self.lam}" cannot. Leave lam out, or '
                "give a number: 2 smooths twice as much as the default."
            )

    def unused(self) -> Iterator[Notice]:
        yield from self.unused_in_psf()
        if self.y0 is not None and isinstance(self.fixed, tuple):
            yield unused("y0", "while fixed holds every parameter")
        is_aimed_at = self.lam == "auto" or (isinstance(self.lam, str) and LAM_RULES[self.lam].uses_noise_level)
        if self.noise_level is not None and not is_aimed_at:
            yield unused("noise_level", 'unless lam is "auto" or "discrepancy"')
