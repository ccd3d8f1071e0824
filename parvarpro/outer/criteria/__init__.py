"""The words of `criterion`. To add one, write a `Criterion`, or an `Evidence` with its rule, and list it here."""

from parvarpro.outer.criteria.base import Criterion
from parvarpro.outer.criteria.evidence import evidence_of
from parvarpro.outer.criteria.residual import Residual
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood

CRITERIA: dict[str, type[Criterion]] = {
    "residual": Residual,
    "marginal": evidence_of(MarginalLikelihood()),
    "gcv": evidence_of(CrossValidation()),
}
