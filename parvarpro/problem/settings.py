"""The keys that describe the regularization and the noise."""

from collections.abc import Iterator

from parvarpro.keys import Table, choice, flag, number, part, show
from parvarpro.notices import Notice, unused
from parvarpro.problem.lam_rules import LAM_RULES

REGULARIZERS = ("gradient", "identity", "laplacian", "power-law", "tv", "oracle-tv", "none")
# The keys that only some regularizers have a use for.
_USERS = {"tv_smoothing": ("tv", "oracle-tv"), **dict.fromkeys(("slope", "knee", "softness"), ("power-law",))}


class PenaltySettings(Table):
    """L and λ, as `Problem` and the table `[problem]` take them."""

    regularizer: str = choice("gradient", *REGULARIZERS)
    lam: float | str | None = number(None, words=tuple(LAM_RULES))
    tv_smoothing: float | None = number(
        None,
        positive=True,
        meaning='τ, the slope below which "tv" and "oracle-tv" turn quadratic. By default 0.003 of the spread that '
        'the data imply for x, and 1e-6 for "oracle-tv".',
    )
    slope: float = number(2.6, below=8, meaning='The exponent with which the power of x falls, for "power-law".')
    knee: float = number(0.0, meaning="The frequency, in radians a sample, below which that power is flat.")
    softness: float = number(0.0, below=2, meaning="The σ of a Gaussian blur with which it rolls off.")
    noise_level: float | None = number(None, meaning='‖noise‖ / ‖clean data‖, which lam = "discrepancy" aims at.')

    @property
    def power_law(self) -> tuple[float, float, float]:
        return self.slope, self.knee, self.softness

    def unused_in_penalty(self, lam: float | str, regularizer_key: str | None) -> Iterator[Notice]:
        """`lam` has its default resolved. `regularizer_key` is the name under which the user gave L, if so."""
        if self.regularizer == "none" and self.lam and regularizer_key:
            yield unused("lam", f'with {regularizer_key} = "none"', "Remove it, or choose a regularizer.")
        if self.regularizer != "none" and regularizer_key and not lam:
            yield unused(regularizer_key, "while lam is 0", "Give lam a positive value or a rule.")
        for name in self.given(*_USERS):
            if self.regularizer not in _USERS[name]:
                yield unused(name, "unless the regularizer is " + " or ".join(map(show, _USERS[name])))

    def unused_noise_level(self, lam: float | str) -> Iterator[Notice]:
        """For data that are not simulated."""
        if self.noise_level is not None and not (isinstance(lam, str) and LAM_RULES[lam].uses_noise_level):
            yield unused("noise_level", 'on given data unless lam is "discrepancy"')


class FitSettings(Table):
    """How the misfit is measured, as `Problem` and the table `[problem]` take it."""

    likelihood: str = part("gaussian", "parvarpro.problem.likelihoods:LIKELIHOODS")
    absolute_weights: bool = flag(False)
    huber_threshold: float | None = number(None, positive=True)

    def unused_in_fit(self) -> Iterator[Notice]:
        if self.huber_threshold is not None and self.likelihood != "huber":
            yield unused("huber_threshold", 'unless likelihood = "huber"')
