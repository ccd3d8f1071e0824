"""Many signals in one file: a table of spectra, or an array with any number of axes. Values may be missing.

A table's first row or column may hold wavelengths, times or sample numbers. A fit to those would pass for a result, so
an edge that looks like labels is never taken for data unasked.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks, formats
from parvarpro.files.formats.tiff import AS_SAVED
from parvarpro.files.reading import check_numbers, split_source
from parvarpro.files.tables import evidence, spelling
from parvarpro.files.tables.text import TextTable
from parvarpro.files.tables.words import Role, role_of

#: By the axis that the edge lies across.
_EDGES = ("first-row", "first-column")
#: Fewer values are too often in order by chance.
_SHORTEST_EDGE = 3
#: Steps count as even within this share, which allows for labels that were rounded.
_EVEN_WITHIN = 0.02
_SAMPLED_LINES = 200


@dataclass
class Stack:
    """All but `values` is made of plain lists, numbers and texts, so that JSON can hold it."""

    #: In the file's own type and order of axes, with NaN for whatever is missing.
    values: np.ndarray
    #: One for each axis, or none at all.
    names: tuple[str, ...] = ()
    #: By the number of an axis: its "values", and attributes such as "units".
    coordinates: dict[int, dict[str, Any]] = field(default_factory=dict)
    #: Numbers that place the array in space.
    attributes: dict[str, list[float]] = field(default_factory=dict)
    #: What was taken for headings, in sentences.
    remarks: list[str] = field(default_factory=list)


def read_stack(source: str | os.PathLike, headings: str = "auto", *, has_flags: bool = False) -> Stack:
    """`headings` says which edges of a table label the rest. With `has_flags`, text may spell true and false."""
    path, name = split_source(source)
    if (kind := formats.format_of(path)) is None:
        return _of_text(TextTable(path, name, is_matrix=True, of_signals=True, has_flags=has_flags), name, headings)
    values, metadata = formats.load(path, kind, name, AS_SAVED if kind is formats.TIFF else None)
    check_numbers(str(path), values, may_be_complex=True)
    if hasattr(values, "toarray"):
        checks.check_size(path, values.shape)
        values = values.toarray()
    values = checks.as_double(values[:]) if values.dtype.names else values[:] if values.shape else values
    if values.ndim == 2 and kind.is_bare:
        return _without_headings(path, values, headings, None, None)
    if headings not in ("auto", "none"):
        raise InputError(f'{path} is no plain table, so headings = "{headings}" does not apply. Remove it.')
    coordinates = {
        number: {"values": axis.values.tolist(), **({} if metadata.dimensions else {"long_name": axis.name})}
        | ({"units": axis.unit} if axis.unit else {})
        | axis.attributes
        for number, axis in enumerate(metadata.axes[: values.ndim])
        if axis is not None
    }
    attributes = {"affine": metadata.affine} if metadata.affine else {}
    return Stack(values, metadata.dimensions[: values.ndim], coordinates, attributes)


def _of_text(text: TextTable, name: str | None, headings: str) -> Stack:
    """Words and dates label the rows if they come first, and are left out elsewhere."""
    table, width = text.table, text.table.values.shape[1]
    if name is not None:
        return _without_headings(table.path, table.column(table.find(name)).numbers()[:, None], headings, None, None)
    header = table.headers[0] if any(table.headers[0]) else None
    leading = int(width > 1 and 0 in table.labels)
    if header and width > 1:
        # As in "x, y, 400, 410, …", whose first columns say where each spectrum was taken.
        is_number = np.isfinite(spelling.numbers_of(header, ".", False, False))
        is_axis = role_of(*table.headings[0], []) is Role.AXIS and evidence.is_ordered(table.values[:, 0])
        leading = max(leading, not header[0] or (headings == "auto" and is_axis))
        leading = max(leading, int(is_number.argmax())) if is_number[is_number.argmax() :].all() else leading
    aside = [at for at in range(leading, width) if at in table.labels]
    while width - 1 > leading and not text.cell(0, width - 1) and np.isnan(table.values[:, width - 1]).all():
        aside.append(width := width - 1)
    table.spacers = frozenset([*range(leading), *aside])
    values, labels = table.whole(), None
    if leading:
        # Labelled rows need no empty ones to keep their places.
        rows = [row for row, line in enumerate(values) if text.cell(row, 0) or not np.isnan(line).all()]
        values, labels = values[rows], [", ".join(text.cell(row, at) for at in range(leading)) for row in rows]
    stack = _without_headings(table.path, values, headings, header and [header[at] for at in table.positions], labels)
    if left_out := [header[at] if header and header[at] else f"column {at + 1}" for at in sorted(table.spacers - {0})]:
        stack.remarks.append(f"No data are taken from {checks.abridged(left_out)}.")
    return stack


def _without_headings(path: Path, values: np.ndarray, headings: str, *known: list[str] | None) -> Stack:
    """`known` has the cells of a header, and those of a column of labels, that are no longer part of the values."""
    is_known = [cells is not None for cells in known]
    if headings == "auto":
        _refuse_doubtful_edges(path, values.real, is_known)
    top, left = (int(not has and headings in (edge, "both")) for edge, has in zip(_EDGES, is_known, strict=True))
    stack = Stack(values[top:, left:])
    if not stack.values.size:
        raise InputError(f"{path}: nothing is left beside its headings. Check the file, and the key `headings`.")
    edges = (values[0].real, top, left, 1), (values[:, 0].real, left, top, 0)
    for edge, cells, (numbers, is_cut, start, axis) in zip(_EDGES, known, edges, strict=True):
        if cells is not None or is_cut:
            labels = _labels(numbers[start:], None) if cells is None else _labels(None, cells[start:])
            stack.coordinates[axis] = {"values": labels}
            stack.remarks.append(f"Its {edge.replace('-', ' ')} ({labels[0]} to {labels[-1]}) is taken for headings.")
    return stack


def _labels(numbers: Any, cells: list[str] | None) -> list[Any]:
    """Whole numbers if all are, or else floats. Cells that are not all numbers stay text."""
    if cells is not None:
        if all(cell.isascii() and cell.isdigit() for cell in cells):
            return list(map(int, cells))
        numbers = spelling.numbers_of(cells, None, True, True).real
        if not np.isfinite(numbers).all():
            return cells
    is_whole = numbers.dtype.kind == "f" and np.all(np.abs(numbers) < 2.0**53) and not np.any(numbers % 1)
    return (numbers.astype(np.int64) if is_whole else numbers).tolist()


def _refuse_doubtful_edges(path: Path, values: np.ndarray, is_known: list[bool]) -> None:
    # Without the corner, which belongs to at most one of the two.
    lines = (values[:, 1 - is_known[1] :], values[1 - is_known[0] :].T)
    doubtful = [not known and _looks_like_labels(each) for known, each in zip(is_known, lines, strict=True)]
    if any(doubtful):
        edge = doubtful.index(True)
        start = ", ".join(f"{value:g}" for value in lines[edge][0, :3])
        word = "both" if all(doubtful) else _EDGES[edge]
        raise InputError(
            f"{path}: its {_EDGES[edge].replace('-', ' ')} (…, {start}, …) may be headings, such as times, wavelengths "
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
