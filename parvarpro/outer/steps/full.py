"""The paper's step, y ← y − J†g: Español and Jeronimo (2024), sections 2 and 3."""

from parvarpro.outer.state import State
from parvarpro.outer.steps.base import Step, StepRule


class FullStep(StepRule):
    """Stays within the user's bounds. Leaving the model's own domain is a failure."""

    def take(self, state: State, tolerance: float) -> Step:
        reduced, point = self._reduced, state.point
        # The paper's objective sets no limit. A likelihood does, as it levels off where Newton's step would lead.
        scales, longest = reduced.criterion.trust_region(point, state.control.scales)
        step = point.model.step(reduced.room(point, reduced.user_box), longest, scales)
        return Step(*reduced.trial(point, step, tolerance, reduced.user_box), point, state.control)
