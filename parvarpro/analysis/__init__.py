"""Convergence rates, ensemble statistics and checks of the paper's theory, from a study's dataset alone.

Every function takes and returns labelled xarray objects. docs/analysis.md is the reference.
"""

from parvarpro.analysis.basins import find_basins
from parvarpro.analysis.combining import combine
from parvarpro.analysis.coverage import interval_coverage
from parvarpro.analysis.growth import fit_growth
from parvarpro.analysis.rates import convergence_rates, fit_rates
from parvarpro.analysis.references import distances
from parvarpro.analysis.report import write_report
from parvarpro.analysis.statistics import ensemble_statistics
from parvarpro.analysis.theory import check_bounds, check_theorem
from parvarpro.analysis.work import cheapest_settings, work_to_accuracy

__all__ = [
    "cheapest_settings",
    "check_bounds",
    "check_theorem",
    "combine",
    "convergence_rates",
    "distances",
    "ensemble_statistics",
    "find_basins",
    "fit_growth",
    "fit_rates",
    "interval_coverage",
    "work_to_accuracy",
    "write_report",
]
