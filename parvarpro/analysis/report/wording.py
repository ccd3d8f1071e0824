"""Numbers and lists, as a sentence needs them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

#: The significant digits that tell swept values apart: those to which a sweep rounds them.
KEY_DIGITS = 12
_DEFAULT_DIGITS = 6
#: A longer vector is not written out.
_MOST_ENTRIES = 10
#: A rate within this of 1 needs a third digit.
_NEAR_ONE = 0.05
_WHOLE_FROM = 100


def shown(value: Any, digits: int = _DEFAULT_DIGITS) -> str:
    """A swept value as text. A vector loses the NaN that pads it. A long one is known by its start and its norm."""
    if np.ndim(value):
        entries = np.asarray(value)[np.asarray(value) == value]
        if len(entries) > _MOST_ENTRIES:
            norm = shown(np.hypot.reduce(entries), digits)
            return f"[{shown(entries[0], digits)}, … {len(entries):,} values of norm {norm}]"
        return f"[{', '.join(shown(entry, digits) for entry in entries)}]"
    return f"{value:.{digits}g}" if isinstance(value, float | np.floating) else str(value)


def counted(count: int, noun: str, plural: str = "") -> str:
    """As in "1 case" and "1,200 cases"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def amount(cost: float) -> str:
    """A count in full, and a small cost such as seconds to three digits."""
    return f"{cost:,.0f}" if cost >= _WHOLE_FROM else f"{cost:.3g}"


def listed(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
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
    return span(rates, ".2g" if np.all(np.abs(rates - 1) > _NEAR_ONE) else ".3f")


def shortened(text: str, most: int) -> str:
    """One line of at most `most` characters. The middle goes, since a path is known by its end."""
    text = " ".join(text.split())
    head = (most - 1) // 2
    return text if len(text) <= most else f"{text[:head]}…{text[head + 1 - most :]}"


def shortened_apart(texts: Sequence[str], most: int) -> list[str]:
    """Shortens each text, and numbers those that would then look alike."""
    short = [shortened(text, most) for text in texts]
    meanings = Counter(brief for brief, _ in set(zip(short, texts, strict=True)))
    return [f"{brief} ({number})" if meanings[brief] > 1 else brief for number, brief in enumerate(short, start=1)]
