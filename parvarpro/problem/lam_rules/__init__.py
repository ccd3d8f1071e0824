"""The rules that choose λ. To add one, write a `LamRule` in a module of its own and list it here."""

from parvarpro.problem.lam_rules.base import LamRule
from parvarpro.problem.lam_rules.discrepancy import Discrepancy
from parvarpro.problem.lam_rules.gcv import CrossValidation
from parvarpro.problem.lam_rules.lcurve import LCurve
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood

LAM_RULES: dict[str, LamRule] = {
    rule.name: rule for rule in (Discrepancy(), CrossValidation(), LCurve(), MarginalLikelihood())
}
