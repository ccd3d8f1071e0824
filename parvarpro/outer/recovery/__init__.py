"""The recoveries, in the order in which they are asked. To add one, write a `Recovery` and list it here."""

from parvarpro.outer.recovery.base import Recovery
from parvarpro.outer.recovery.limit import Limit
from parvarpro.outer.recovery.other_lam import OtherLam
from parvarpro.outer.recovery.restart import Restart

RECOVERIES: tuple[type[Recovery], ...] = (Restart, Limit, OtherLam)
