"""Numbers and lists, as a sentence needs them."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def shown(value: Any, digits: int = 6) -> str:
    if np.ndim(value):
        return f"[{', '.join(shown(entry, digits) for entry in value if entry == entry)}]"
    return f"{value:.{digits}g}" if isinstance(value, float | np.floating) else str(value)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def span(values: np.ndarray, form: str = ".2g") -> str:
    """One number, or "least to most"."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return "an unknown value"
    return " to ".join(dict.fromkeys(format(end, form) for end in (finite.min(), finite.max())))


def factors(rates: np.ndarray) -> str:
    """Two digits would round a slow rate to 1."""
    return span(rates, ".2g" if np.all(np.abs(rates - 1) > 0.05) else ".3f")


def shortened(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
