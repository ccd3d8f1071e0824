"""The options of `deblur`."""

from collections.abc import Iterator

from parvarpro.imaging.settings import PsfSettings
from parvarpro.keys import choice, number, part, vector
from parvarpro.notices import Notice, unused
from parvarpro.problem.lam_rules import LAM_RULES


class DeblurSettings(PsfSettings):
    """The keywords of the function, which are also the flags of the command."""

    y0: tuple[float, ...] | None = vector(meaning="Where to start instead of searching. A function as psf needs it.")
    criterion: str = part("marginal", "parvarpro.outer.criteria:CRITERIA", meaning="What the blur minimizes.")
    regularizer: str = choice(
        "power-law", "power-law", "gradient", "laplacian", "identity", "tv", meaning="That of the restoration."
    )
    lam: float | str = number("auto", positive=True, words=("auto", *LAM_RULES), meaning="λ of the restoration.")
    noise_level: float | None = number(None, positive=True, meaning="‖noise‖ / ‖data‖, if known; it then sets λ.")
    boundary: str = choice(
        "auto", "auto", "reflect", "zero", "periodic", "unknown", meaning="What lies beyond the edges of the data."
    )
    backend: str = choice("auto", "auto", "petsc", "numpy", meaning="Where the solves run.")

    def unused(self) -> Iterator[Notice]:
        yield from self.unused_in_psf()
        is_aimed_at = self.lam == "auto" or (isinstance(self.lam, str) and LAM_RULES[self.lam].uses_noise_level)
        if self.noise_level is not None and not is_aimed_at:
            yield unused("noise_level", 'unless lam is "auto" or "discrepancy"')
