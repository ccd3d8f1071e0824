"""The words of `inner_solver`. To add one, write its recurrence in a module of its own and list it here."""

from parvarpro.inner.methods.base import Method
from parvarpro.inner.methods.cgls import cgls
from parvarpro.inner.methods.lsmr import lsmr
from parvarpro.inner.methods.lsqr import lsqr

METHODS = {
    "lsqr": Method(lsqr, ksp_type="lsqr"),
    "lsmr": Method(lsmr),
    "cgls": Method(cgls),
}
