"""Complex numbers in the cells of a table, as programs and spreadsheets write them: 1+2j, (1+2j), 1 + 2i."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parvarpro.files.text.cells import COMPLEX, Separator, quoted
from parvarpro.files.text.lines import Lines
from parvarpro.files.text.numbers import Columns, convert

_ZERO = re.compile(r"-?[0.,]+(?:[eEdD].*)?")


def convert_any(rows: Lines, columns: Columns, separator: Separator, context: Sequence[Sequence[str]]) -> np.ndarray:
    """As `convert`, but complex where any cell is."""
    if not any(map(holds_complex, columns.values())):
        return convert(rows, columns, separator, context)
    # Both parts go through one conversion, which settles the decimal mark: the imaginary ones below the real ones.
    stacked: Columns = {}
    for column, cells in columns.items():
        real, imaginary = zip(*map(_parts, cells), strict=True)
        if separator is None and column and not any(real):
            message = f"{quoted(cells[0])} may belong to the number before it. Write 1+2j without spaces, or 0+2j."
            raise rows.error(0, message, column)
        stacked[column] = [*(part or ("0" if cell else "") for part, cell in zip(real, cells, strict=True)), *imaginary]
    twice = replace(rows, texts=2 * rows.texts, numbers=np.tile(rows.numbers, 2))
    real_parts, imaginary_parts = np.split(convert(twice, stacked, separator, context), 2)
    return real_parts + 1j * imaginary_parts


def holds_complex(cells: Sequence[str]) -> bool:
    """Whether any cell does."""
    text = "".join(cells)
    return ("j" in text or "i" in text) and any(map(COMPLEX.fullmatch, cells))


def refuse_as_axis(rows: Lines, column: int, cells: Sequence[str]) -> None:
    """For a column that is about to be passed over. An axis may be saved as complex, but has no imaginary part."""
    if holds_complex(cells) and not all(_ZERO.fullmatch(_parts(cell)[1]) for cell in cells):
        remedy = f"Name one, as in '{rows.path.name}:column{column + 1}', or take both with read_matrix."
        raise rows.error(0, f"this column is complex, so it is no axis for the next. {remedy}", column)


def _parts(cell: str) -> tuple[str, str]:
    """The real and the imaginary part as texts. A cell of another kind is left for `convert` to judge."""
    if not (match := COMPLEX.fullmatch(cell)):
        return cell, "0"
    return match["real"] or "", "-" * (match["sign"] or match["lone"] or "").count("-") + match["imaginary"]
