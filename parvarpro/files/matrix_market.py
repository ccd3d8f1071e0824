"""Matrix Market files.

SciPy's reader stops at the first character that does not belong to a number, so it takes 1.5D+03 for 1.5 and
2,5 for 2 without a word. The entries therefore go through the strict reader of text tables.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.text.lines import Lines, read_lines
from parvarpro.files.text.numbers import read_numbers

_BANNER = re.compile(
    r"%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)",
    re.IGNORECASE,
)
#: How an entry's mirror image follows from it, where only one triangle is stored.
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
#: No 64-bit size has more digits, and `int` refuses very long words.
_MOST_DIGITS = 19


def load_matrix_market(path: Path, name: str | None) -> Any:
    """A dense array for the layout `array`, and a sparse one for `coordinate`."""
    checks.refuse_name(path, name)
    lines = read_lines(path)
    banner = _BANNER.match(lines.comments[0][1]) if lines.comments else None
    if banner is None or not lines.texts:
        raise InputError(
            f"{path}: a Matrix Market file begins with a line like '%%MatrixMarket matrix coordinate real general' "
            "and a line of sizes. Add them, or give a plain table the extension .txt."
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    shape, count = _read_sizes(lines, layout, symmetry)
    body = lines.part(1)
    if len(body.texts) != count:
        raise lines.error(0, f"announces {count} entries, but {len(body.texts)} follow. Copy or save the file again.")
    coordinate_width = 2 if field == "pattern" else 3
    width = (1 if layout == "array" else coordinate_width) + (field == "complex")
    entries = read_numbers(body, None) if count else np.empty((0, width))
    if entries.shape[1] != width:
        raise body.error(0, f"has {entries.shape[1]} numbers, but the first line calls for {width}. Correct either.")
    if field == "complex":
        entries = np.column_stack([entries[:, :-2], entries[:, -2] + 1j * entries[:, -1]])
    build = _dense if layout == "array" else _sparse
    return build(body, entries, shape, _MIRRORS[symmetry])


def _read_sizes(lines: Lines, layout: str, symmetry: str) -> tuple[tuple[int, int], int]:
    """The matrix's shape, and the number of entries that must follow."""
    words = lines.texts[0].split()
    expected = ["rows", "columns", "entries"][: 2 if layout == "array" else 3]
    if len(words) != len(expected) or not all(word.isdecimal() and len(word) <= _MOST_DIGITS for word in words):
        raise lines.error(0, f"is not the line of sizes. Give the numbers of {', '.join(expected)} here.")
    rows, columns, *entries = map(int, words)
    if symmetry != "general" and rows != columns:
        raise lines.error(0, f"a {symmetry} matrix must be square. Correct the sizes or the first line.")
    checks.check_size(lines.path, (max(rows, columns, *entries),) if entries else (rows, columns))
    in_array = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
    return (rows, columns), entries[0] if entries else in_array.get(symmetry, rows * (rows + 1) // 2)


def _dense(body: Lines, entries: np.ndarray, shape: tuple[int, int], mirror: Any) -> np.ndarray:
    """Entries come by columns. With a `mirror`, they are the lower triangle only."""
    if mirror is None:
        return entries.reshape(shape, order="F")
    upper = np.zeros(shape, entries.dtype)
    upper[np.triu_indices(shape[0], 1 if mirror is np.negative else 0)] = entries[:, 0]
    return upper.T + mirror(np.triu(upper, 1))


def _sparse(body: Lines, entries: np.ndarray, shape: tuple[int, int], mirror: Any) -> Any:
    """Entries are a row, a column and perhaps a value. A `mirror` adds their mirror images."""
    from scipy.sparse import coo_array

    places = entries[:, :2].real
    if (outside := ((places < 1) | (places > shape) | (places % 1 != 0)).any(axis=1)).any():
        message = f"is no position in a {checks.describe_shape(shape)} matrix. Count rows and columns from 1."
        raise body.error(int(outside.argmax()), message)
    rows, columns = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    if mirror is not None:
        mirrored = rows != columns
        if (twice := mirrored & np.isin(rows * shape[0] + columns, columns * shape[0] + rows)).any():
            message = "its mirror image is stored too, and would count twice. Store one triangle, or say 'general'."
            raise body.error(int(twice.argmax()), message)
        rows, columns = np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]]
        values = np.r_[values, mirror(values[mirrored])]
    return coo_array((values, (rows, columns)), shape)
