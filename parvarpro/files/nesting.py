"""The one limit on how deeply a study's values, or the groups of a data file, may be nested.

Values are shown, hashed and pickled by recursion, and the NetCDF library opens groups by recursion. So whatever is
nested is measured here first, level by level, which also ends for a list or a group that contains itself.
"""

import re
import tomllib
from collections import deque
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError

#: Far more levels than any real input has, and far fewer than exhaust Python's stack.
MOST_NESTING = 32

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
    _check_levels(document, _inner_containers, where)
    return document


def check_value(value: Any, where: str) -> None:
    """Raises InputError if a Python value has too many levels of lists, tables or the like."""
    _check_levels([value], _inner_containers, where)


def check_groups(path: Path) -> None:
    """Raises InputError if an HDF5 file has too many levels of groups. A loop of them crashes the NetCDF library."""
    import h5py

    def subgroups(level: list[Any]) -> list[Any]:
        return list({each for group in level for each in group.values() if isinstance(each, h5py.Group)})

    # What h5py cannot open is left for the NetCDF library to judge. Through a Python file HDF5 takes no lock.
    with suppress(OSError), path.open("rb") as file, h5py.File(file, "r") as root:
        _check_levels(root, subgroups, str(path))


def too_deep(where: str) -> InputError:
    """The message for every way of passing MOST_NESTING."""
    return InputError(
        f"{where}: lists, tables or groups are nested more than {MOST_NESTING} deep. Remove the surplus brackets, "
        "dots or groups."
    )


def _check_levels(top: Any, next_level: Callable[[list[Any]], list[Any]], where: str) -> None:
    """Counts the levels below `top`, without recursion."""
    level = [top]
    for _ in range(MOST_NESTING + 1):
        if not (level := next_level(level)):
            return
    raise too_deep(where)


def _inner_containers(level: list[Any]) -> list[Any]:
    """The containers directly inside these, each once however often it occurs."""
    entries = [entry for container in level for entry in container]
    entries += [entry for container in level if isinstance(container, Mapping) for entry in container.values()]
    distinct = {id(entry): entry for entry in entries}.values()
    unpacked = (entry.tolist() if isinstance(entry, np.ndarray) else entry for entry in distinct)
    return [entry for entry in unpacked if isinstance(entry, list | tuple | Set | deque | Mapping)]
