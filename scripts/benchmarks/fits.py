"""NIST's certified digits, beside `scipy.optimize.least_squares` on all parameters together."""

import os
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from tests.nist import MODELS, Nist


def _rival(problem, start, **options):
    def residual(p):
        y = p[~problem.linear]
        return problem.matrix(y) @ p[problem.linear] + problem.offset(y) - problem.b

    with np.errstate(all="ignore"):
        return problem.digits(least_squares(residual, problem.starts[start], **options).x, problem.deviations)[0]


def nist():
    folder = Path(os.environ.get("PARVARPRO_REFERENCE_DATA", "."), "nist")
    problems = [Nist.read(path) for path in sorted(folder.glob("*.dat")) if path.stem in MODELS]
    if not problems:
        print("  Put NIST's .dat files in $PARVARPRO_REFERENCE_DATA/nist to run this.")
        return
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac", "max_nfev": 10_000}
    runs = [(problem, start) for problem in problems for start in (0, 1)]
    with warnings.catch_warnings(action="ignore"):
        ours = np.array([problem.solve(start)[1:] for problem, start in runs])
    exempt = np.array([problem.name == "Lanczos1" for problem, _ in runs])
    print(
        f"  parvarpro: {np.sum(ours[:, 0] >= 6)} of {len(runs)} runs reach 6 digits (fewest {ours[:, 0].min():.1f}; "
        f"in the deviations {ours[~exempt, 1].min():.1f})"
    )
    for name, options in (("defaults", {}), ("tightest tolerances", tight)):
        print(f"  least_squares, {name}: {sum(_rival(*run, **options) >= 6 for run in runs)} of {len(runs)}")


PARTS = {"nist": nist}
