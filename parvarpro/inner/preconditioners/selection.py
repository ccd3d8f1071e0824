"""Which preconditioner a system gets: the user's own, the one that its operator or backend offers, or a general one."""

from collections.abc import Callable, Mapping

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inner.preconditioners import PRECONDITIONERS
from parvarpro.inner.preconditioners.banded import is_narrow
from parvarpro.inner.preconditioners.jacobi import column_spread
from parvarpro.inner.preconditioners.payoff import multigrid_pays
from parvarpro.inner.preconditioners.sharpening import may_sharpen
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner, on_block, structure_of
from parvarpro.parallel.noise import probe

# Where columns differ in length by more, the ratio test can pass before the short ones have had their say.
_WIDEST_COLUMN_SPREAD = 1e6

Maker = Callable[[], Preconditioner]


def evident_choice(system: System) -> str | None:
    """The word that "auto" stands for, where that does not depend on the entries of M."""
    if word := structure_of(system.A).default_preconditioner(system):
        return word
    return "none" if system.A.is_compact else None


def choose(system: System, norm: float | None = None) -> str:
    """The word that "auto" stands for. Only with ‖M‖₂ does it consider those that take products."""
    if word := evident_choice(system):
        return word
    if not system.has_entries:
        if norm is not None and column_spread(system) > _WIDEST_COLUMN_SPREAD:
            return "jacobi"
        has_prior = system.L is not None and system.L.has_entries and not system.A.has_entries
        return "prior" if norm is not None and has_prior else "none"
    if is_narrow(system):
        return "banded"
    if norm is not None and multigrid_pays(system, norm):
        return "gamg"
    return "sharpening" if norm is not None and may_sharpen(system, norm) else "jacobi"


class Preconditioning:
    """The preconditioners of one solve. `choice` is a word of the table or of `forms`, "auto", or a ready-made one.

    `forms` are the backend's, which rank between the operator's and the general ones.
    """

    def __init__(self, choice: str | Preconditioner, forms: Mapping[str, Maker | None] | None = None) -> None:
        self._choice, self._forms = choice, {**PRECONDITIONERS, **(forms or {})}
        self._kept: dict[tuple[int, Maker], Preconditioner] = {}
        self._in_use: dict[int, Preconditioner] = {}

    def still_serves(self, whole: System) -> bool:
        """Whether what was built last is worth keeping for this system."""
        with whole.counting_parts():
            parts = enumerate(part.system for part in whole.parts)
            return all(number in self._in_use and self._in_use[number].still_serves(each) for number, each in parts)

    def grown_at(self) -> list[float]:
        """The λ that must be loaded after the set-up, in this order, to bring it to its present state."""
        return sorted({each.grown_at for each in self._in_use.values() if each.grown_at > 0}, reverse=True)

    def build(self, whole: System, norm: float) -> Apply | None:
        """Each part of the system gets the one that it would have by itself."""
        self._in_use = {}
        if norm == 0:
            return None
        if isinstance(self._choice, Preconditioner):
            return self._choice.build(whole, norm)
        if not whole.is_split:
            return self._build_part(self._choice, 0, whole, norm)
        # Channels are alike. Datasets may differ in their norms, and in the scales of their preconditioners.
        parts, are_alike = whole.parts, whole.channels > 1
        with whole.counting_parts():
            norms = [norm if are_alike else largest_singular_value(part.system) for part in parts]
            built = [self._build_part(self._choice, k, part.system, norms[k]) for k, part in enumerate(parts)]
            if not any(built):
                return None
            maps = [each or np.copy for each in built]
            gains = [1.0 if are_alike else _unit_gain(part.system, maps[k]) for k, part in enumerate(parts)]

        def precondition(v: np.ndarray) -> np.ndarray:
            triples = zip(parts, maps, gains, strict=True)
            blocks = [gain * on_block(f, part.of(v, part.columns)) for part, f, gain in triples]
            return np.concatenate(blocks, axis=None)

        return precondition

    def _build_part(self, word: str, number: int, system: System, norm: float) -> Apply | None:
        if norm == 0:
            return None
        word = choose(system, norm) if word == "auto" else word
        offered = structure_of(system.A).preconditioners(system)
        if (kind := offered.get(word, self._forms[word])) is None:
            return None
        if (number, kind) not in self._kept:
            self._kept[number, kind] = kind()
        maker = self._in_use[number] = self._kept[number, kind]
        maker.is_optional = self._choice == "auto" and word in ("prior", "sharpening")
        if (precondition := maker.build(system, norm)) is not None or maker.is_optional:
            return precondition
        if word in PRECONDITIONERS:
            raise InputError(f'preconditioner = "{word}" needs {maker.needs}. Use "auto" or "none".')
        raise InputError(f"{word} needs {maker.needs}. Or remove that option.")


def _unit_gain(system: System, precondition: Apply) -> float:
    """The factor that brings the eigenvalues of PMᵀM to about one, since each kind of P has a scale of its own."""
    group, gradient = system.group, system.adjoint_times(probe(system.group, system.rows))
    direction = precondition(gradient)
    curvature = group.norm(system @ direction)
    return group.broadcast(group.dot(gradient, direction) / curvature / curvature if curvature else 1.0)
