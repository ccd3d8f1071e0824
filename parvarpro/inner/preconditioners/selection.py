"""Which preconditioner a system gets: the user's own, the one that its operator offers, or a general one."""

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inner.preconditioners import PRECONDITIONERS
from parvarpro.inner.preconditioners.banded import is_narrow
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply, Preconditioner


def choose(system: System) -> str:
    """The word that "auto" stands for."""
    structure = system.A.structure()
    if structure is not None and (word := structure.default_preconditioner(system)):
        return word
    if not system.has_entries or system.A.is_compact:
        return "none"
    return "banded" if is_narrow(system) else "jacobi"


class Preconditioning:
    """The preconditioners of one solve. `choice` is a word of the table, "auto", or one that is ready made."""

    def __init__(self, choice: str | Preconditioner) -> None:
        self._choice = choice
        self._kept: dict[tuple[int, type[Preconditioner]], Preconditioner] = {}

    def build(self, whole: System, norm: float) -> Apply | None:
        if norm == 0:
            return None
        built = [self._build_part(number, part, norm) for number, part in enumerate(whole.parts)]
        if whole.parts[0] is whole or built[0] is None:
            return built[0]
        by_channel = list(filter(None, built)) * (whole.channels // len(built))

        def precondition(v: np.ndarray) -> np.ndarray:
            return np.concatenate([f(part) for f, part in zip(by_channel, v.reshape(whole.channels, -1), strict=True)])

        return precondition

    def _build_part(self, number: int, system: System, norm: float) -> Apply | None:
        if isinstance(self._choice, Preconditioner):
            return self._choice.build(system, norm)
        word, structure = choose(system) if self._choice == "auto" else self._choice, system.A.structure()
        offered = {} if structure is None else structure.preconditioners(system)
        if (kind := offered.get(word, PRECONDITIONERS[word])) is None:
            return None
        if (number, kind) not in self._kept:
            self._kept[number, kind] = kind()
        if (precondition := self._kept[number, kind].build(system, norm)) is None:
            raise InputError(f'preconditioner = "{word}" needs {kind.needs}. Use "auto" or "none".')
        return precondition
