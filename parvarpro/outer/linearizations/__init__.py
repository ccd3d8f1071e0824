"""The words of `outer_solver`. To add one, write a `Linearization` in a module of its own and list it here."""

from parvarpro.outer.linearizations.base import Linearization
from parvarpro.outer.linearizations.columns import Columns
from parvarpro.outer.linearizations.joint import Joint

OUTER_SOLVERS: dict[str, type[Linearization]] = {"columns": Columns, "joint": Joint}
