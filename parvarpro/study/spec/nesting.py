"""The limit on how deeply a study's values may be nested.

Values are shown, hashed and pickled by recursion. So they are measured here first, level by level, which also ends for
a list that contains itself.
"""

import re
import tomllib
from collections import deque
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from parvarpro.files.checks import MOST_NESTING, too_deep

_TEXT_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*"?|' r"'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*", re.DOTALL
)
_OVERLONG_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{MOST_NESTING + 1}}}")


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """Raises InputError for too deep a nesting, and another ValueError for what is not TOML."""
    # tomllib needs memory in the square of a dotted key's length, so such a key must not reach it.
    if _OVERLONG_KEY.search(_TEXT_OR_COMMENT.sub("_", text)):
        raise too_deep(where)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep(where) from None
    _check_levels(document, where)
    return document


def check_value(value: Any, where: str) -> None:
    """Raises InputError if a Python value has too many levels of lists, tables or the like."""
    _check_levels([value], where)


def _check_levels(top: Any, where: str) -> None:
    """Counts the levels below `top`, without recursion."""
    level = [top]
    for _ in range(MOST_NESTING + 1):
        if not (level := _inner_containers(level)):
            return
    raise too_deep(where)


def _inner_containers(level: list[Any]) -> list[Any]:
    """The containers directly inside these, each once however often it occurs."""
    entries = [entry for container in level for entry in container]
    entries += [entry for container in level if isinstance(container, Mapping) for entry in container.values()]
    distinct = {id(entry): entry for entry in entries}.values()
    unpacked = (entry.tolist() if isinstance(entry, np.ndarray) else entry for entry in distinct)
    return [entry for entry in unpacked if isinstance(entry, list | tuple | Set | deque | Mapping)]
