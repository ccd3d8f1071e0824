"""The exact inverse of MᵀM + μI that the splittings need, where the operator offers one."""

import numpy as np

from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Resolvent, structure_of


def resolvent_of(system: System) -> Resolvent | None:
    """That of the whole system, if its channels are alike."""
    single, count = system.channel, system.channels
    if single.channels > 1 or (own := structure_of(single.A).resolvent(single)) is None or not own.largest:
        return None

    def times(shift: float, factor: float) -> Apply:
        invert = own.times(shift, factor)
        return lambda v: np.concatenate([invert(part) for part in np.split(v, count)])

    return own if count == 1 else own._replace(times=times)
