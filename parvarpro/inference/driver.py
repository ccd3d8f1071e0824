"""One solve from its plan to its verdict: the loop minimizes, a review judges, and a recovery may send the loop on."""

import math
from contextlib import suppress

from parvarpro.errors import ModelError
from parvarpro.inference.probing import PROBE_TOLERANCE, aside
from parvarpro.inference.recovery import RECOVERIES
from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.review import Review
from parvarpro.inference.verdicts import Verdict, first_verdict
from parvarpro.outer.loop import Move, Watch
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.outer.steps.base import Ending
from parvarpro.plan.assembly import planned_loop
from parvarpro.plan.unused import unused_settings
from parvarpro.problem.local import LocalProblem


class Solve:
    """Every method is collective. `backend` is the one that the user asked for."""

    def __init__(
        self, problem: LocalProblem, settings: SolverSettings, backend: str, diagnostics: bool = False
    ) -> None:
        self.problem, self.settings, self.backend = problem, settings, backend
        self.plan, self.loop = planned_loop(problem, settings, backend, diagnostics)
        self._recoveries = [RECOVERIES[name](self.loop, self.plan) for name in self.plan.recoveries]

    @property
    def state(self) -> State:
        return self.loop.state

    def run(self, saved: State | None = None, watch: Watch = lambda _: False) -> Verdict:
        """Solves from y0, or on from `saved`. `watch` sees every iterate, and returns True to stop.

        Raises ModelError only if y0 itself cannot be evaluated.
        """
        self.loop.start() if saved is None else self.loop.resume(saved)
        verdict = None
        while verdict is None:
            ending = self.loop.minimize(watch, self._recovers_early)
            verdict = self._first_verdict(ending)
            if ending.kind != "stopped":
                verdict = self._recovered(self._reviewed(verdict), self._recoveries)
        told = [notice for recovery in self._recoveries for notice in recovery.notices(self.state, verdict)]
        unused = unused_settings(self.plan, self.settings, self.problem)
        return verdict._replace(notices=(*verdict.notices, *told, *self.problem.notices, *unused))

    def settles(self) -> bool:
        """Minimizes in the valley of y0, without doubts or recoveries, and returns whether that came to rest."""
        self.loop.start()
        verdict = self._first_verdict(self.loop.minimize())
        # A parameter that has run off to where it has no effect is at rest too.
        is_at_rest = verdict.status == "converged" or Review(self.loop, self.plan).degeneracy(verdict) is not None
        return is_at_rest and not self.state.unfinished_solves

    def _first_verdict(self, ending: Ending) -> Verdict:
        return first_verdict(ending, self.state, self.loop.step_rule.may_tighten)

    def _reviewed(self, verdict: Verdict) -> Verdict:
        loop, search = self.loop, self.loop.reduced.lam_search
        noise = math.nan if search is None else search.relative_noise(self.state.point.y)
        loop.state = self.state._replace(noise_estimate=noise)
        verdict = Review(loop, self.plan).of(verdict)
        return verdict

    def _recovers_early(self) -> bool:
        """Whether a recovery has taken the place of the next step."""
        due = [recovery for recovery in self._recoveries if recovery.is_due(self.state)]
        return bool(due) and self._recovered(self._first_verdict(Ending("max-iterations")), due) is None

    def _recovered(self, verdict: Verdict, recoveries: list[Recovery]) -> Verdict | None:
        """The verdict with the recoveries' doubts, or None if one has moved the loop to a better point."""
        for recovery in recoveries:
            found = None
            with aside(self.loop.evaluator), suppress(ModelError):
                found = recovery.attempt(self.state, verdict)
            if isinstance(found, Move):
                with suppress(ModelError):
                    self.loop.jump(recovery.name, found, PROBE_TOLERANCE)
                    return None
            elif found is not None:
                verdict = verdict._replace(notices=(*verdict.notices, found))
        self.loop.account()
        return verdict
