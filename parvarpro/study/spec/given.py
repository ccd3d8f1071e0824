"""Functions that a study holds as objects. Each gets a name, "python:NAME", and is then treated like one in a file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

from parvarpro.files.atomic import token
from parvarpro.keys import IN_MEMORY
from parvarpro.parallel.group import Group
from parvarpro.study.settings import FUNCTION_KEYS
from parvarpro.user_code.fingerprints import Opaque, fingerprint
from parvarpro.user_code.functions import name_of

#: Starts the checksum of a function that has no fingerprint. The rest is random, so that it matches no stored result.
UNCHECKED = "unchecked:"
UNCHECKED_REMEDY = 'Make that value inside the function, or name the function as "file.py:name".'
_KEYS = ("factory", "record", *FUNCTION_KEYS)


@dataclass(frozen=True)
class GivenFunction:
    function: Callable[..., Any]
    checksum: str
    #: Why a change of it would go unnoticed, if so.
    doubt: str = ""


class GivenFunctions:
    """Those of one study, on one rank."""

    def __init__(self) -> None:
        self._functions: dict[str, Callable[..., Any]] = {}
        #: The user's modules that count as they are in memory, and so must not be imported afresh. See `identified`.
        self.imported: set[str] = set()

    def named(self, value: Any, key: str = "") -> Any:
        """A table or a key's value, with names in the place of its functions."""
        if isinstance(value, Mapping):
            return {name: self.named(entry, str(name)) if name != "args" else entry for name, entry in value.items()}
        if type(value) in (list, tuple):
            return type(value)(self.named(entry, key) for entry in value)
        if not callable(value) or key.rpartition(".")[2] not in _KEYS or "args." in key:
            return value
        names = (f"{IN_MEMORY}:{_word(value)}" + f"_{number}" * (number > 1) for number in count(1))
        return next(name for name in names if self._functions.setdefault(name, value) is value)

    def identified(self, world: Group) -> dict[str, GivenFunction]:
        """Each with its checksum, by its name. Collective."""
        with world.agreeing():
            own = {name: self._checksum(function) for name, function in self._functions.items()}
        everyones, found = world.allgather(own), {}
        for name, function in self._functions.items():
            checksums, doubts = zip(*(each.get(name, ("", "")) for each in everyones), strict=True)
            cause = max(doubts) or "values that differ between the ranks" * (len(set(checksums)) > 1)
            doubt = cause and f"A change of {name} cannot be noticed, since it uses {cause}."
            found[name] = GivenFunction(function, f"{UNCHECKED}{token()}" if doubt else checksums[0], doubt)
        return found

    def _checksum(self, function: Callable[..., Any]) -> tuple[str, str]:
        """The checksum, or else what stands in the way."""
        try:
            found = fingerprint(function)
        except Opaque as obstacle:
            return "", str(obstacle)
        self.imported |= found.imported
        return f"{found.checksum}:{_word(function)}", ""


def _word(function: Callable[..., Any]) -> str:
    word = re.sub(r"\W", "", name_of(function))
    return word if word.isidentifier() else "function"
