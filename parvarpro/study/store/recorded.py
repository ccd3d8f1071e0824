"""The user's own quantities in a dataset. A record has them among its facts, as a list for each name."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from parvarpro.study.settings import table_of
from parvarpro.study.store.positions import BY_CASE, TAKEN
from parvarpro.variables import GRID_AXES

#: The key of the facts, and the dataset's attribute that lists the names.
RECORDED = "recorded"


def is_taken(name: str) -> bool:
    """Whether a variable or a dimension of ours has this name, or would have it if the study grew."""
    if name.endswith(("_char", BY_CASE)) and is_taken(name.rpartition("_")[0]):
        return True
    is_key = table_of(re.sub(r"_(value|entry)$", "", name)) in ("problem", "solver")
    return is_key or name in TAKEN or name in GRID_AXES or bool(re.fullmatch(r"(zip|sample)\d+", name))


def recorded_table(name: str, facts: Sequence[dict[str, Any]], iterations: int) -> np.ndarray:
    """A row for each case, padded with NaN."""
    table = np.full((len(facts), iterations), np.nan)
    for row, each in zip(table, facts, strict=True):
        values = each.get(RECORDED, {}).get(name, ())
        row[: len(values)] = values
    return table


def recorded_names(dataset: Any) -> list[str]:
    """Those that an open NetCDF file holds."""
    return [name for name in getattr(dataset, RECORDED, "").split() if name in dataset.variables]
