"""How a solve ended, in words that name the cause and the remedy."""

import math
from typing import NamedTuple

from parvarpro.errors import ModelError
from parvarpro.notices import Notice, rendered
from parvarpro.outer.state import State
from parvarpro.outer.steps.base import Ending
from parvarpro.problem.parameters import format_vector


class Verdict(NamedTuple):
    """A status, with the reason for a good one or the notice that explains any other, and further notices."""

    status: str
    outcome: str | Notice
    notices: tuple[Notice, ...] = ()

    @property
    def code(self) -> str | None:
        """That of the notice which explains the status."""
        return self.outcome.code if isinstance(self.outcome, Notice) else None

    @property
    def warnings(self) -> list[Notice]:
        return [self.outcome, *self.notices] if isinstance(self.outcome, Notice) else list(self.notices)

    @property
    def codes(self) -> list[str]:
        return [each.code for each in self.warnings]

    @property
    def message(self) -> str:
        return rendered(self.outcome, self.notices)


def bad_start(error: ModelError) -> Verdict:
    """The model cannot be evaluated at y0."""
    remedy = "Choose another y0, or check the model."
    return Verdict("failed", Notice("bad-start", f"the start cannot be evaluated: {error}", remedy))


def first_verdict(ending: Ending, state: State, is_safeguarded: bool, trusts_derivatives: bool) -> Verdict:
    """What the loop's ending means, before the last iterate has been looked at."""
    steps = len(state.rows) - 1
    if ending.kind == "converged":
        return Verdict("converged", ending.detail)
    if ending.kind == "completed":
        return Verdict("completed", f"all {steps} steps ran")
    if ending.kind == "stopped":
        return Verdict("stopped", "stopped by the callback")
    if ending.kind == "model-failure":
        remedy = "Set bounds on y." if is_safeguarded else 'Use step = "safeguarded", a closer y0, or bounds.'
        message = f"step {steps + 1} failed: {ending.detail}. The result is the last good iterate"
        return Verdict("failed", Notice("model-failure", message, remedy))
    if ending.kind == "stalled":
        where = format_vector(state.point.y)
        message = f"no step from y = {where} lowers the criterion, although its gradient is not zero"
        remedy = "Test the derivatives with check_model; the model may also be noisy, not smooth, or undefined nearby."
        if trusts_derivatives:
            remedy = "Try another y0, a prior, or a model with fewer parameters."
        return Verdict("failed", Notice("stalled", message, remedy))
    message, remedy = f"not converged after {steps} steps", "Raise max_iterations, or start from this y."
    if state.control.refuted_tolerance < math.inf:
        message += f": y has settled at the inner tolerance {state.point.tolerance:.1e}, but a tighter solve moves it"
        remedy = 'Lower eps0, or use schedule = "halving" or "adaptive".'
    return Verdict("max_iterations", Notice("max-iterations", message, remedy))
