"""The entries of y. A parameter's name is only a label: whatever the solver must know of it is stated here."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError

# Messages show this many entries of a longer list.
_MOST_SHOWN = 8


@dataclass(frozen=True)
class Parameter:
    """One entry of y."""

    name: str
    #: The ends of its domain.
    lower: float = -math.inf
    upper: float = math.inf
    #: The change that leaves the model as it is, as a half turn does with an ellipse.
    period: float | None = None
    #: The change that counts as large, where that does not depend on the value.
    size: float | None = None
    #: Whether it is positive and acts by its ratios, as a width does.
    is_scale: bool = False
    #: Below this the model has collapsed: it no longer shows the parameter in the data.
    collapses_below: float = -math.inf

    def is_collapsed(self, value: float) -> bool:
        return value < self.collapses_below


def default_names(count: int) -> list[str]:
    return [f"y{j + 1}" for j in range(count)]


def checked_names(names: Any) -> list[str]:
    """A user's labels for y."""
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(set(labels)) < len(labels):
        raise InputError(f"The parameters' names [{format_names(labels)}] must all differ.")
    return labels


def free_parameters(names: Sequence[str], lower: np.ndarray, upper: np.ndarray) -> list[Parameter]:
    """Parameters of which nothing is known but the user's bounds, within which finite differences then stay."""
    # One that its bounds hold fixed still needs room for differences.
    return [
        Parameter(name, low, high) if low < high else Parameter(name)
        for name, low, high in zip(names, lower.tolist(), upper.tolist(), strict=True)
    ]


def per_parameter(values: Any, count: int, name: str) -> np.ndarray:
    """One number for each parameter, from as many or from one for all."""
    array = np.array(values, dtype=float).reshape(-1)
    if len(array) not in (1, count):
        raise InputError(
            f"{name} has {len(array)} values, but there are {count} parameters. Give one, or one for each."
        )
    return array if len(array) == count else array.repeat(count)


def format_names(names: Iterable[str]) -> str:
    """A list for a message, cut short where it is long."""
    names = list(names)
    rest = f" and {len(names) - _MOST_SHOWN:,} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + rest


def format_vector(y: np.ndarray) -> str:
    if len(y) == 1:
        return f"{y[0]:.6g}"
    rest = f", … {len(y) - _MOST_SHOWN:,} more" if len(y) > _MOST_SHOWN else ""
    return "[" + ", ".join(f"{value:.6g}" for value in y[:_MOST_SHOWN]) + f"{rest}]"
