"""The words of `likelihood`. To add one, write a `Likelihood` in a module of its own and list it here."""

from parvarpro.problem.likelihoods.base import Likelihood
from parvarpro.problem.likelihoods.huber import Huber
from parvarpro.problem.likelihoods.poisson import Poisson

#: Gaussian noise gives least squares, which the solvers need no help with.
LIKELIHOODS: dict[str, type[Likelihood] | None] = {"gaussian": None, "poisson": Poisson, "huber": Huber}
