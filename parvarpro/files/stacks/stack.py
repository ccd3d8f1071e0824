"""An array of any shape, with what its file says about the axes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class Stack:
    """All but `values` is made of plain lists, numbers and texts, so that JSON can hold it."""

    #: In the file's own type, with NaN for whatever is missing.
    values: np.ndarray
    #: One for each axis, or none at all.
    names: tuple[str, ...] = ()
    #: By the number of an axis: its "values", and attributes such as "units".
    coordinates: dict[int, dict[str, Any]] = field(default_factory=dict)
    #: Numbers that place the array in space.
    attributes: dict[str, list[float]] = field(default_factory=dict)
    #: What was taken for headings, in sentences.
    remarks: list[str] = field(default_factory=list)
