"""How users name the columns: "scan.csv:axis=time,signal=counts,error=sigma"."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass

from parvarpro.errors import InputError

NONE, ALL = "none", "all"
_ASSIGNMENT = re.compile(r"(?:^|[,;])\s*(axis|signal|errors?|weights?)\s*=", re.IGNORECASE)
_FIELDS = {"errors": "error", "weight": "weights"}


@dataclass(frozen=True)
class Naming:
    """What is None is to be recognized. `NONE` says that there is no such column, and `ALL` takes an image."""

    axis: str | None = None
    signal: str | None = None
    error: str | None = None
    weights: str | None = None
    #: Whether the signal was named as in "scan.csv:counts", which asks for that column alone.
    is_bare: bool = False

    def __post_init__(self) -> None:
        if {self.error, self.weights}.isdisjoint((None, NONE)):
            raise InputError("Name the errors or the weights, not both: the weights are 1/error.")

    @classmethod
    def parse(cls, text: str | None) -> Naming:
        """Of what follows the file's name and the colon."""
        if text is None:
            return cls()
        before, *parts = _ASSIGNMENT.split(text)
        if not parts:
            return cls(signal=text, is_bare=True)
        pairs = [("signal", before)] * bool(before) + list(zip(parts[::2], parts[1::2], strict=True))
        names = {_FIELDS.get(key.lower(), key.lower()): name.strip() for key, name in pairs}
        if len(names) < len(pairs) or not all(names.values()):
            raise InputError(f"'{text}' must give each part one column, as in 'axis=time,signal=counts,error=sigma'.")
        return cls().updated(**names)

    def updated(self, **names: str | int | None) -> Naming:
        """With further names, where a number is a position, counted from 1."""
        changes: dict = {"is_bare": False}
        for key, name in names.items():
            if name is not None:
                text = name if isinstance(name, str) else f"column{name}"
                changes[key] = text.lower() if text.lower() in (NONE, ALL) else text
        return dataclasses.replace(self, **changes)

    @property
    def is_given(self) -> bool:
        return any((self.axis, self.signal, self.error, self.weights))
