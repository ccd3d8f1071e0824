"""A look over the whole range of λ at the last y.

λ follows its rule by Newton steps from a scan at y0. There the model's own error passes for signal, so the scan may
choose a dip of the score that is not the lowest once y is right. With few data GCV has many such dips.
"""

from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.outer.loop import Move
from parvarpro.outer.state import State

# Two dips can each be the lower one at the other's y. That ends at the larger λ, after at most so many jumps.
_MOST_JUMPS = 3
_DOWN, _UP = "down", "up"


class OtherLam(Recovery):
    """Moves λ to the lowest minimum of its rule's score. That is what the user asked for, so it needs no notice."""

    name = "lam"

    def attempt(self, state: State, verdict: Verdict) -> Move | Notice | None:
        problem, search, point = self._reduced.problem, self._reduced.lam_search, state.point
        has_run_out = verdict.code == "lam-at-limit"
        if search is None or not (has_run_out or (search.is_scanned and verdict.status == "converged")):
            return None
        if (lam := search.better(point, has_run_out)) is None:
            return None
        way, earlier = _DOWN if lam < point.lam else _UP, [jump.reason for jump in self._jumps(state)]
        if len(earlier) < _MOST_JUMPS and not (way == _DOWN and way in earlier) and self._has_steps_left(state):
            return Move(point.y, lam, point.x, way)
        if has_run_out:
            return None
        message = f'lam = "{problem.lam}" has two minima: at this y it prefers {lam:.2g} to {point.lam:.2g}'
        return Notice("ambiguous-lam", message, "Compare the fits with each given as lam, or use another rule.")
