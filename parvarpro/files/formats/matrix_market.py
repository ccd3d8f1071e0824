"""Matrix Market files, through SciPy.

Its reader stops at the first character that does not belong to a number, so it would take 1.5D+03 for 1.5 and 2,5 for 2
without a word. It therefore gets only entries whose spelling has been checked.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.decoding import read_text
from parvarpro.files.formats.arrays import UNNAMED, Array, Arrays
from parvarpro.files.tables.cells import quoted

_HEADER = re.compile(
    rb"\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)\s+"
    rb"(general|symmetric|skew-symmetric|hermitian)[^\r\n]*\n(?:[ \t]*(?:%.*)?\n)*"
    rb"[ \t]*(\d{1,19}(?:[ \t]+\d{1,19})+)[ \t]*\n",
    re.IGNORECASE,
)
_DIGITS = b"0123456789"
_NUMBER = rb"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# Fortran writes D for E, and no letter in an exponent of three digits. SciPy takes no comment and no leading plus.
_FORTRAN_EXPONENT, _IDLE = re.compile(rb"[dD]|(?<=\d{4})(?=[-+]\d{3}\b)"), re.compile(rb"%.*|\+(?<![eE\d]\+)")


@contextmanager
def open_matrix_market(path: Path, name: str | None) -> Iterator[Arrays]:
    """A dense array for the layout `array`, and a sparse one for `coordinate`."""
    header = _HEADER.match(path.read_bytes()) or _HEADER.match(f"{read_text(path)}\n".encode())
    if header is None or len(sizes := list(map(int, header[4].split()))) != 2 + (header[1].lower() != b"array"):
        raise InputError(
            f"{path}: a Matrix Market file begins with a line like '%%MatrixMarket matrix coordinate real general' "
            "and a line of sizes. Add them, or give a plain table the extension .txt."
        )
    yield {UNNAMED: Array((max(sizes),) if len(sizes) == 3 else tuple(sizes), partial(_load, path, header, sizes))}


def _load(path: Path, header: re.Match, sizes: list[int]) -> Any:
    from scipy.io import mmread

    layout, field, symmetry = (word.decode().lower() for word in header.groups()[:3])
    indices, values = 2 * (layout == "coordinate"), {"pattern": 0, "complex": 2}.get(field, 1)
    if symmetry != "general" and sizes[0] != sizes[1]:
        raise InputError(f"{path}: a {symmetry} matrix must be square. Correct the sizes or the first line.")
    triangle = sizes[0] * (sizes[0] + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = sizes[2] if indices else sizes[0] * sizes[1] if symmetry == "general" else triangle
    # As reals, since SciPy would cut 2.5 short in a field of integers.
    banner = f"%%MatrixMarket matrix {layout} {field if values != 1 else 'real'} {symmetry}\n".encode()
    source: Any = os.fspath(path)
    # SciPy reads a path more quickly than a stream. It takes one that ends otherwise for another format.
    is_named = path.suffix == ".mtx" and path.stat().st_size == len(header.string)
    if not (header.string.startswith(banner) and _is_plain(header, indices, values, count)):
        body = _IDLE.sub(b"", _FORTRAN_EXPONENT.sub(b"e", header.string[header.end() :].replace(b"\r", b"")))
        _check_entries(path, body, indices, values, count, above := header[0].count(b"\n"))
        source = io.BytesIO(banner + b"%\n" * (above - 2) + header[4] + b"\n" + body + b"\n")
    elif not is_named:
        source = io.BytesIO(header.string)
    try:
        matrix = mmread(source)
    except ValueError as error:
        if not (found := re.match(r"Line (\d+): .*index out of bounds", str(error))):
            raise
        shape = checks.describe_shape(tuple(sizes[:2]))
        raise InputError(f"{path}, line {found[1]}: is no position in a {shape} matrix. Count from 1.") from None
    # SciPy appends the mirror images to the stored entries.
    if indices and symmetry != "general" and np.any(matrix.row[:count] < matrix.col[:count]):
        places = matrix.row.astype(np.int64) * sizes[0] + matrix.col
        if np.isin(places[count:], places[:count]).any():
            raise InputError(f"{path}: holds entries of both triangles, which would count twice. Say 'general'.")
    return matrix


def _is_plain(header: re.Match, indices: int, values: int, count: int) -> bool:
    """Whether the entries are as programs write them. Without their digits, they have only a few different forms."""
    skeleton, start = header.string.translate(None, _DIGITS), len(header[0].translate(None, _DIGITS))
    form = b" ".join([b""] * indices + [rb"-?(?:\.(?:[eE][-+]?)?|[eE][-+]?)?"] * values) + b"\n"
    # The forms that the file begins with are tried first, which is three times as fast.
    usual = {line for line in skeleton[start : start + 1000].splitlines(True) if re.fullmatch(form, line)}
    lines = re.compile(b"(?:%b)*+" % b"|".join([*map(re.escape, usual), form]))
    is_whole = header.string.endswith(b"\n") and skeleton.count(b"\n", start) == count
    return is_whole and bool(lines.fullmatch(skeleton, start))


def _check_entries(path: Path, body: bytes, indices: int, values: int, count: int, above: int) -> None:
    """`above` lines precede them."""
    entry = rb"[ \t]*" + rb"[ \t]+".join([rb"\d+"] * indices + [_NUMBER] * values) + rb"[ \t]*$"
    if misfit := re.search(rb"^(?![ \t]*$|%b).*" % entry, body, re.MULTILINE):
        place = above + body.count(b"\n", 0, misfit.start()) + 1
        raise InputError(
            f"{path}, line {place}: {quoted(misfit[0].decode(errors='replace'))} is no entry: the first line calls for "
            f"{indices + values} finite numbers in each, with a decimal point if any. Correct either."
        )
    if (found := len(re.findall(rb"\S.*", body))) != count:
        raise InputError(f"{path}: announces {count} entries, but {found} follow. Copy or save the file again.")
