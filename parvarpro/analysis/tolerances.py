"""Where the inner solves were tighter than their schedule asked for.

The safeguard tightens ε where an inexact x could hide a decrease, and so does the test that confirms convergence. The
rate and the cost of such a run are not those of its schedule.
"""

import contextlib

import numpy as np

from parvarpro.analysis.cases import Cases

#: A tolerance below this share of the scheduled one differs by more than rounding.
_SHORTFALL = 0.99


def scheduled(cases: Cases) -> np.ndarray:
    """ε_k by case and iteration, for the schedules that ε₀ determines. NaN for the others."""
    first = cases.history("tolerance")[:, 0].astype(float)
    for number, given in enumerate(cases.values_of("eps0")):
        # "auto" shows only in the first tolerance that was used.
        with contextlib.suppress(TypeError, ValueError):
            first[number] = float(given)
    k, schedule = cases.iterations, cases.schedule[:, None]
    shares = {"fixed": 1.0, "harmonic": 1 / (k + 1), "halving": cases.eps_factor[:, None] ** k}
    return first[:, None] * np.select([schedule == name for name in shares], list(shares.values()), np.nan)


def tightened(cases: Cases) -> np.ndarray:
    """Whether each solve, by case and iteration, had a lower tolerance than the scheduled one."""
    return cases.history("tolerance") < _SHORTFALL * scheduled(cases)
