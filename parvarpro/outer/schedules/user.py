"""A user's own schedule: `schedule = f`, where f(k, eps0) returns ε_k."""

import numpy as np

from parvarpro.keys import as_number, show
from parvarpro.outer.schedules.base import FLOOR, Progress, Schedule
from parvarpro.parallel.group import Group
from parvarpro.user_code.functions import UserFunction

# A power of a tolerance below this can underflow to zero, which then means "as tight as rounding allows".
_MAY_UNDERFLOW = FLOOR


class UserSchedule(Schedule):
    """Every rank calls the function, and the first rank's answer counts."""

    def __init__(self, function: UserFunction, group: Group) -> None:
        if not function.accepts(2):
            raise function.fault("does not take the arguments (k, eps0)", "Define it with those two.")
        self.name, self._function, self._group = function.name, function, group

    def tolerance(self, progress: Progress) -> float:
        where = f"at k = {progress.k}"
        with self._group.agreeing():
            given = self._function(where, progress.k, progress.eps0)
            try:
                value = as_number(given.item() if isinstance(given, np.ndarray) and given.size == 1 else given)
            except ValueError:
                value = -1.0
            if value < 0 or (value == 0 and progress.previous > _MAY_UNDERFLOW):
                raise self._function.fault(f"returned {show(given)} {where}", "It must return one number above 0.")
        return self._group.broadcast(value)
