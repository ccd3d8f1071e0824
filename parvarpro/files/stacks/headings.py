"""The first row and column of a table, which may be wavelengths, times or sample numbers, and not data.

A fit to such an edge would pass for a result. So an edge that looks like one is never taken for data unasked.
"""

from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.stacks.stack import Stack

#: By the axis that the edge lies across.
EDGES = ("first-row", "first-column")
#: Fewer values are too often in order by chance.
_SHORTEST_EDGE = 3
#: Steps count as even within this share, which allows for labels that were rounded.
_EVEN_WITHIN = 0.02
_SAMPLED_LINES = 200


def without_headings(
    path: Path, values: np.ndarray, headings: str, texts: tuple[list[str] | None, list[str] | None] = (None, None)
) -> Stack:
    """`texts` has the cells of the first row, and those of the first column, where these are known to be headings."""
    chosen = [cells is not None or headings in (edge, "both") for edge, cells in zip(EDGES, texts, strict=True)]
    if headings == "auto":
        _refuse_doubtful_edges(path, values.real, chosen)
    top, left = map(int, chosen)
    stack = Stack(values[top:, left:])
    if not stack.values.size:
        raise InputError(f"{path}: nothing is left beside its headings. Check the file, and the key `headings`.")
    for edge, numbers, cells, start, axis in zip(
        EDGES, (values[0].real, values[:, 0].real), texts, (left, top), (1, 0), strict=True
    ):
        if chosen[1 - axis]:
            labels = _labels(numbers[start:], None if cells is None else cells[start:])
            stack.coordinates[axis] = {"values": labels}
            stack.remarks.append(f"Its {edge.replace('-', ' ')} ({labels[0]} to {labels[-1]}) is taken for headings.")
    return stack


def _labels(numbers: np.ndarray, cells: list[str] | None) -> list[Any]:
    if cells is not None and not np.isfinite(numbers).all():
        return cells
    is_whole = np.all(np.abs(numbers) < 2.0**53) and not np.any(numbers % 1)
    return numbers.astype(np.int64 if is_whole else float).tolist()


def _refuse_doubtful_edges(path: Path, values: np.ndarray, chosen: list[bool]) -> None:
    # Without the corner, which belongs to at most one of the two.
    lines = (values[:, 1:], values[1:].T)
    doubtful = [not is_chosen and _looks_like_labels(each) for is_chosen, each in zip(chosen, lines, strict=True)]
    if any(doubtful):
        edge = doubtful.index(True)
        start = ", ".join(f"{value:g}" for value in lines[edge][0, :3])
        word = "both" if all(doubtful) else EDGES[edge]
        raise InputError(
            f"{path}: its {EDGES[edge].replace('-', ' ')} (…, {start}, …) may be headings, such as times, wavelengths "
            f'or sample numbers. In [problem], set headings = "{word}" if so, or headings = "none" if it is data.'
        )


def _looks_like_labels(lines: np.ndarray) -> bool:
    """Whether the first line is in order, and either evenly spaced or unlike most of the others in that."""
    if len(lines) < 2 or lines.shape[1] < _SHORTEST_EDGE:
        return False
    with np.errstate(invalid="ignore"):
        steps = np.diff(lines[:: max(len(lines) // _SAMPLED_LINES, 1)].astype(float), axis=1)
        steps *= np.sign(steps[0].sum())
        # Repeated measurements at one time or b-value are common.
        if not (np.all(steps[0] >= 0) and np.count_nonzero(steps[0]) >= _SHORTEST_EDGE - 1):
            return False
        return bool(np.ptp(steps[0]) <= _EVEN_WITHIN * steps[0].mean() or np.all(steps[1:] >= 0, axis=1).mean() < 0.5)
