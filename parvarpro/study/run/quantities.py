"""The user's own quantities of one case: what `[output] record` returns at each iterate."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.result import Iterate
from parvarpro.keys import show
from parvarpro.notices import Notice
from parvarpro.outer.loop import OuterLoop
from parvarpro.problem.local import LocalProblem
from parvarpro.solving import present_iterate
from parvarpro.study.store.recorded import is_taken
from parvarpro.user_code.functions import UserFunction

_NAME = re.compile(r"[^\W\d_]\w{0,59}")
# A value that is computed again on other ranks may differ by this share of the quantity's largest value.
_ROUNDING = 1e-6
_EXAMPLE = 'It must return a dict of real numbers, as in {"error": 0.1}.'


class Counters:
    """Turns the readings of the user's counters, which start anew in each process, into totals of the solve."""

    def __init__(self, totals: Mapping[str, float]) -> None:
        """`totals` are those at the iterate from which the solve resumes."""
        self.totals = dict(totals)
        self._reads: dict[str, Callable[[], float]] = {}
        self._readings: dict[str, float] = {}

    def total(self, name: str, read: Callable[[], float]) -> float:
        if not isinstance(name, str) or not callable(read):
            raise TypeError('total takes a name and a function, as in iterate.total("solves", lambda: pde.solves)')
        self._reads[name] = read
        return self.totals.setdefault(name, float(read()))

    def add_growth(self) -> None:
        for name, reading in self._readings.items():
            self.totals[name] += float(self._reads[name]()) - reading

    def mark(self) -> None:
        """Growth is counted from now on, so that what `record` itself has spent is left out."""
        self._readings = {name: float(read()) for name, read in self._reads.items()}


@dataclass(frozen=True)
class CaseIterate(Iterate):
    """What a study's `record` sees: an `Iterate`, and `comm`, the communicator of the case's ranks."""

    comm: Any
    _counters: Counters = field(repr=False)

    def total(self, name: str, read: Callable[[], float]) -> float:
        """The count of the counter that `read()` gives, as if the case had never been interrupted or recorded.

        It includes what the counter held at the first iterate. A case may lose a cache when it resumes, and then counts
        the work of filling it again.
        """
        return self._counters.total(name, read)


class Quantities:
    """Every method is collective. `axes` are the dataset's names for those of x."""

    def __init__(self, function: UserFunction, checksum: str, problem: LocalProblem, axes: Collection[str]) -> None:
        self._function, self._checksum, self._problem, self._axes = function, checksum, problem, axes
        self._rows: list[dict[str, float]] = []
        self._counters, self._is_resuming = Counters({}), False
        #: The quantities that came out otherwise when the case resumed.
        self._restarted: list[str] = []
        self.kept: dict[str, Any] = {}

    def keep(self) -> None:
        """Notes what a checkpoint of the present state needs. One may be written after the solve has gone on."""
        rows, totals = list(self._rows), dict(self._counters.totals)
        self.kept = {"checksum": self._checksum, "rows": rows, "totals": totals, "restarted": self._restarted}

    def resume(self, saved: Mapping[str, Any]) -> bool:
        """False if the checkpoint is of another function."""
        if saved.get("checksum") != self._checksum:
            return False
        self._rows, self._restarted, self._is_resuming = saved["rows"], saved["restarted"], True
        self._counters = Counters(saved["totals"])
        self.keep()
        return True

    def take(self, loop: OuterLoop) -> None:
        """Records the loop's last row, in the place of any values that it has."""
        number, values = len(loop.state.rows) - 1, self._values(loop)
        if self._is_resuming:
            # The stored values stand. This call has introduced the counters, and shows what depends on the process.
            self._is_resuming = False
            self._restarted += [name for name in self._differing(values) if name not in self._restarted]
            return
        self._rows[number:] = [values]

    def columns(self) -> dict[str, list[float]]:
        """NaN where the function has left a name out."""
        names = dict.fromkeys(name for row in self._rows for name in row)
        return {name: [row.get(name, math.nan) for row in self._rows] for name in names}

    def notices(self) -> list[Notice]:
        message = f"the record of {', '.join(self._restarted)} jumps where the case was resumed"
        remedy = "Read a counter through iterate.total, and keep no other state between the calls of record."
        return [Notice("record-restarted", message, remedy)] if self._restarted else []

    def _differing(self, values: dict[str, float]) -> list[str]:
        def is_same(name: str, column: list[float]) -> bool:
            scale = max((abs(each) for each in column if math.isfinite(each)), default=0.0)
            return bool(np.isclose(values[name], column[-1], rtol=0, atol=_ROUNDING * scale, equal_nan=True))

        return [name for name, column in self.columns().items() if name in values and not is_same(name, column)]

    def _values(self, loop: OuterLoop) -> dict[str, float]:
        """Those of the first rank."""
        group, function, counters = self._problem.group, self._function, self._counters
        where = f"at iteration {len(loop.state.rows) - 1}"
        with group.agreeing(), function.blamed(where):
            counters.add_growth()
        iterate = CaseIterate(**vars(present_iterate(loop, self._problem.source)), comm=group.comm, _counters=counters)
        with group.agreeing():
            try:
                with function.blamed(where):
                    returned = function.function(iterate)
                    counters.mark()
            except ModelError as error:
                raise function.fault(f"failed {where}: {error}", "Mend the function.") from error
            values = self._checked(returned, where) if group.rank == 0 else None
        return group.broadcast(values)

    def _checked(self, returned: Any, where: str) -> dict[str, float]:
        fault = self._function.fault
        if not isinstance(returned, Mapping):
            raise fault(f"returned {show(returned)} {where}", _EXAMPLE)
        values = {}
        for name, value in returned.items():
            if not (isinstance(name, str) and _NAME.fullmatch(name) and name.isidentifier()):
                remedy = "A name is a letter and then letters, digits or _, up to 60 in all."
                raise fault(f"returned the name {show(name)}", remedy)
            if is_taken(name) or name in self._axes:
                raise fault(f'returned the name "{name}", which is taken', f'Choose another, such as "my_{name}".')
            try:
                values[name] = _as_float(value)
            except (TypeError, OverflowError):
                raise fault(f"returned {name} = {show(value)} {where}", _EXAMPLE) from None
        return values


def _as_float(value: Any) -> float:
    number = value.item() if getattr(value, "shape", None) == () and not np.ma.is_masked(value) else value
    if not isinstance(number, Real):
        raise TypeError("not a real number")
    return float(number)
