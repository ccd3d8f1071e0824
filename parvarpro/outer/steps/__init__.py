"""The words of `step`. To add one, write a `StepRule` in a module of its own and list it here."""

from parvarpro.outer.steps.base import StepRule
from parvarpro.outer.steps.full import FullStep
from parvarpro.outer.steps.safeguarded import SafeguardedStep

STEP_RULES: dict[str, type[StepRule]] = {"safeguarded": SafeguardedStep, "full": FullStep}
