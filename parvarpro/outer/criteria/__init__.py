"""The words of `criterion`. To add one, write a `Criterion`, or an `Evidence` with its rule, and list it here."""

from parvarpro.errors import InputError
from parvarpro.outer.criteria.base import Criterion
from parvarpro.outer.criteria.evidence import evidence_of
from parvarpro.outer.criteria.residual import Residual
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood
from parvarpro.problem.likelihoods.base import Likelihood

CRITERIA: dict[str, type[Criterion]] = {
    "residual": Residual,
    "marginal": evidence_of(MarginalLikelihood()),
    "gcv": evidence_of(CrossValidation()),
}


def refuse_if_unfit(criterion: str, likelihood: Likelihood | type[Likelihood] | None) -> None:
    """Raises InputError for a criterion that cannot judge y under this likelihood."""
    if likelihood is not None and not likelihood.has_evidence and CRITERIA[criterion].rule is not None:
        raise InputError(
            f'criterion = "{criterion}" is made for Gaussian noise or counts, and outliers would rule it. '
            'Use criterion = "residual" with this likelihood, or give the outliers the weight 0.'
        )
