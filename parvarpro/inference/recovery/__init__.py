"""The recoveries by their names. To add one, write a `Recovery`, list it here, and say in the plan when it applies."""

from parvarpro.inference.recovery.base import Recovery
from parvarpro.inference.recovery.guess import Guess
from parvarpro.inference.recovery.limit import Limit
from parvarpro.inference.recovery.other_lam import OtherLam
from parvarpro.inference.recovery.restart import Restart

RECOVERIES: dict[str, type[Recovery]] = {kind.name: kind for kind in (Guess, Restart, Limit, OtherLam)}
