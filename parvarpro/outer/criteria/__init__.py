"""The words of `criterion`. To add one, write a `Criterion`, or a rule for λ, and list it here."""

from parvarpro.outer.criteria.base import Criterion
from parvarpro.outer.criteria.differenced import differenced
from parvarpro.outer.criteria.residual import Residual
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood

CRITERIA: dict[str, type[Criterion]] = {
    "residual": Residual,
    "marginal": differenced(MarginalLikelihood()),
    "gcv": differenced(CrossValidation()),
}
