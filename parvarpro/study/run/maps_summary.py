"""The table that ends a run over the rows of a file."""

import numpy as np

from parvarpro.study.run.summary import aligned, heading_of
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.sweep import label
from parvarpro.study.store import netcdf
from parvarpro.study.store.folder import Store
from parvarpro.study.store.maps_reader import by_case, decoded

# The table's settings and parameters, and the digits of a value.
_MOST_SETTINGS, _MOST_PARAMETERS, _DIGITS = 12, 4, 4
_PERCENTILES = (50, 5, 95)


def maps_table(store: Store, study: Study) -> tuple[str, list[str]]:
    """The spread of y over the rows, for each swept setting; and the warnings that rows carry."""
    with netcdf.opened(store.output) as dataset:
        status, codes, places, y = (
            by_case(dataset, study, name) for name in ("status", "warnings", "message_number", "y_final")
        )
        names, messages = decoded(dataset["parameter"])[:_MOST_PARAMETERS], decoded(dataset["messages"])
    headings: dict[str, list[int]] = {}
    for number, (word, code) in enumerate(zip(status.tolist(), codes.tolist(), strict=True)):
        if heading := heading_of(word, code.decode()):
            headings.setdefault(heading, []).append(number)
    warnings = [
        f"{len(numbers):,} {heading}, such as {study.describe(numbers[0])}: {messages[places[numbers[0]]]}"
        for heading, numbers in headings.items()
    ]
    if store.failures.exists():
        warnings.append(f"The failures are listed in {store.failures}; --retry-failed runs them again.")
    is_good, count = np.isin(status, (b"converged", b"completed")), study.shape[-1]
    keys = [key for axis in study.axes[:-1] if len(axis) > 1 for key in axis.columns]
    table = [[*keys, "good", *(f"{name}: median (5 to 95%)" for name in names)]]
    for first in range(0, min(study.size, _MOST_SETTINGS * count), count):
        good, swept = is_good[first : first + count], study.swept_values(first)
        spreads = map(_spread, y[first : first + count, : len(names)].T)
        table.append([*(label(swept[key]) for key in keys), f"{good.sum():,}/{count:,}", *spreads])
    more = study.size // count - _MOST_SETTINGS
    return aligned(table) + f"\n… and {more:,} more settings" * (more > 0), warnings


def _spread(values: np.ndarray) -> str:
    if np.isnan(values).all():
        return "-"
    return "{} ({} to {})".format(*(f"{value:.{_DIGITS}g}" for value in np.nanpercentile(values, _PERCENTILES)))
