"""Which preconditioner a system gets: the user's own, the one that its operator or backend offers, or a general one."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from parvarpro.errors import InputError
from parvarpro.inner.preconditioners import PRECONDITIONERS
from parvarpro.inner.preconditioners.banded import is_narrow
from parvarpro.inner.preconditioners.payoff import multigrid_pays
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply, Preconditioner
from parvarpro.parallel.noise import probe

Maker = Callable[[], Preconditioner]


def choose(system: System, norm: float | None = None) -> str:
    """The word that "auto" stands for. Only with ‖M‖₂ does it consider a hierarchy, which takes products."""
    structure = system.A.structure()
    if structure is not None and (word := structure.default_preconditioner(system)):
        return word
    if not system.has_entries or system.A.is_compact:
        return "none"
    if is_narrow(system):
        return "banded"
    return "gamg" if norm is not None and multigrid_pays(system, norm) else "jacobi"


class Preconditioning:
    """The preconditioners of one solve. `choice` is a word of the table or of `forms`, "auto", or a ready-made one.

    `forms` are the backend's, which rank between the operator's and the general ones.
    """

    def __init__(self, choice: str | Preconditioner, forms: Mapping[str, Maker | None] | None = None) -> None:
        self._choice, self._forms = choice, {**PRECONDITIONERS, **(forms or {})}
        self._kept: dict[tuple[int, Maker], Preconditioner] = {}
        self._in_use: dict[int, Preconditioner] = {}
        self._members: list[Preconditioning] = []

    def still_serves(self, whole: System) -> bool:
        """Whether what was built last is worth keeping for this system."""
        if self._members and whole.members:
            with whole.counting_members():
                return all(own.still_serves(member) for own, member in zip(self._members, whole.members, strict=True))
        with _counting(whole):
            return all(n in self._in_use and self._in_use[n].still_serves(part) for n, part in enumerate(whole.parts))

    def build(self, whole: System, norm: float) -> Apply | None:
        self._in_use = {}
        if norm == 0:
            return None
        if whole.members and isinstance(self._choice, str):
            with whole.counting_members():
                return self._build_members(whole)
        with _counting(whole):
            built = [self._build_part(number, part, norm) for number, part in enumerate(whole.parts)]
        if whole.parts[0] is whole or built[0] is None:
            return built[0]
        by_channel = list(filter(None, built)) * (whole.channels // len(built))

        def precondition(v: np.ndarray) -> np.ndarray:
            return np.concatenate([f(part) for f, part in zip(by_channel, v.reshape(whole.channels, -1), strict=True)])

        return precondition

    def _build_members(self, whole: System) -> Apply | None:
        """Each dataset gets the one that it would have by itself."""
        members = whole.members
        self._members = self._members or [Preconditioning(self._choice, self._forms) for _ in members]
        built = [own.build(m, largest_singular_value(m)) for own, m in zip(self._members, members, strict=True)]
        if not any(built):
            return None
        maps = [each or np.copy for each in built]
        parts = list(zip(map(_unit_gain, members, maps), maps, whole.member_spans[1], strict=True))
        return lambda v: np.concatenate([gain * precondition(v[span]) for gain, precondition, span in parts])

    def _build_part(self, number: int, system: System, norm: float) -> Apply | None:
        if isinstance(self._choice, Preconditioner):
            return self._choice.build(system, norm)
        word, structure = choose(system, norm) if self._choice == "auto" else self._choice, system.A.structure()
        offered = {} if structure is None else structure.preconditioners(system)
        if (kind := offered.get(word, self._forms[word])) is None:
            return None
        if (number, kind) not in self._kept:
            self._kept[number, kind] = kind()
        maker = self._in_use[number] = self._kept[number, kind]
        if (precondition := maker.build(system, norm)) is not None:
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


@contextmanager
def _counting(whole: System) -> Iterator[None]:
    """Adds the products with single channels to the count of the whole system."""
    parts = [part for part in whole.parts if part is not whole]
    before = sum(part.products for part in parts)
    yield
    whole.products += math.ceil((sum(part.products for part in parts) - before) / whole.channels)
