"""One criterion from its plan to its verdict: the loop minimizes, a review judges, and a recovery may send it on."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.probing import PROBE_TOLERANCE, aside
from parvarpro.inference.recovery import RECOVERIES
from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.review import Review
from parvarpro.inference.verdicts import Verdict, first_verdict
from parvarpro.inner.solver import InnerSolver
from parvarpro.outer.loop import Move, OuterLoop, Watch
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.outer.steps.base import Ending
from parvarpro.plan.assembly import planned_loop
from parvarpro.problem.local import LocalProblem

#: Is shown the loop whenever its last row is new or may have been replaced. Its time is not the solve's.
Observer = Callable[[OuterLoop], None]


class Stage:
    """Every method is collective. It goes on with the `inner` solver of another stage where that suits its plan."""

    def __init__(
        self,
        problem: LocalProblem,
        settings: SolverSettings,
        backend: str,
        diagnostics: bool = False,
        inner: InnerSolver | None = None,
    ) -> None:
        self.plan, self.loop = planned_loop(problem, settings, backend, diagnostics, inner)
        self._recoveries = [RECOVERIES[name](self.loop, self.plan) for name in self.plan.recoveries]
        self.backend, self._known_noise = backend, math.nan
        self.observer: Observer | None = None
        #: Whether its solver still has what it has set up, which ends when the group is released.
        self.is_running = True
        problem.group.on_release(partial(_end, weakref.ref(self)))

    @property
    def state(self) -> State:
        return self.loop.state

    def run(
        self,
        saved: State | None = None,
        watch: Watch = lambda _: False,
        x: np.ndarray | None = None,
        noise_estimate: float = math.nan,
    ) -> Verdict:
        """Solves from y0 and any guess at x, or on from `saved`. `watch` sees every iterate, and returns True to stop.

        Raises ModelError only if y0 itself cannot be evaluated.
        """
        self._known_noise = noise_estimate
        self.loop.start(x) if saved is None else self.loop.resume(saved)
        return self.finish(watch)

    def finish(self, watch: Watch = lambda _: False) -> Verdict:
        """Goes on from the loop's present state."""

        def observed(state: State) -> bool:
            self._show()
            return watch(state)

        verdict = None
        while verdict is None:
            ending = self.loop.minimize(observed, self._recovers_early)
            verdict = self._first_verdict(ending)
            if ending.kind != "stopped":
                self._show()
                verdict = self._recovered(self._reviewed(verdict), self._recoveries)
        told = [notice for recovery in self._recoveries for notice in recovery.notices(self.state, verdict)]
        return verdict._replace(notices=(*verdict.notices, *told))

    def _show(self) -> None:
        if self.observer is not None:
            self.observer(self.loop)
            self.loop.recorder.lap()

    def settles(self) -> bool:
        """Minimizes in the valley of y0, without doubts or recoveries, and returns whether that came to rest."""
        self.loop.start()
        verdict = self._first_verdict(self.loop.minimize())
        # A parameter that has run off to where it has no effect is at rest too.
        is_at_rest = verdict.status == "converged" or Review(self.loop, self.plan).degeneracy(verdict) is not None
        return is_at_rest and not self.state.unfinished_solves

    def _first_verdict(self, ending: Ending) -> Verdict:
        loop = self.loop
        return first_verdict(
            ending, self.state, loop.step_rule.may_tighten, loop.problem.model.guarantees.right_derivatives
        )

    def _reviewed(self, verdict: Verdict) -> Verdict:
        loop, noise = self.loop, self._known_noise
        noise = loop.reduced.relative_noise(self.state.point) if math.isnan(noise) else noise
        loop.state = self.state._replace(noise_estimate=noise)
        return Review(loop, self.plan).of(verdict)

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


def _end(reference: "weakref.ref[Stage]") -> None:
    if (stage := reference()) is not None:
        stage.is_running = False
