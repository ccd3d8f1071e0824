"""The vectors of a binary file as the columns of a table: a FITS table, or variables of one length."""

import math
from collections import Counter
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.columns.sheet import Column, Sheet
from parvarpro.files.formats import format_of, load
from parvarpro.files.metadata import read_metadata
from parvarpro.files.reading import open_array

#: Each vector is loaded to be judged. A file with more of them is a workspace or a catalogue, not a measurement.
_MOST_VECTORS = 32


def listed_arrays(path: Path) -> dict[str, checks.Shape]:
    """The shapes by name; none for a format that holds one array."""
    try:
        load(path, "", as_matrix=False)  # no array has this name
    except checks.NoSuchArray as error:
        return error.shapes
    except InputError:
        pass
    return {}


def sheet_of_vectors(path: Path, signal: str | None) -> Sheet | None:
    """Those as long as the named one; without a name, the file's largest arrays. None if that makes no table."""
    shapes = listed_arrays(path)
    lengths = {key: max(shape) for key, shape in shapes.items() if shape and max(shape) == math.prod(shape) > 1}
    is_fits = format_of(path) == "FITS"
    names = {key: key.partition(".")[2] or key if is_fits else key for key in lengths}
    if signal is None:
        length = max(map(math.prod, shapes.values()), default=0)
    else:
        length = next(
            (lengths[key] for key in lengths if signal.casefold() in (key.casefold(), names[key].casefold())), 0
        )
    if not 1 < Counter(lengths.values())[length] <= _MOST_VECTORS:
        return None
    columns: list[Column] = []
    for key in (key for key in lengths if lengths[key] == length):
        try:
            array = open_array(f"{path}:{key}", may_be_complex=True)
            unit = read_metadata(path, key, array.shape, array.dtype).unit
            column = Column(len(columns), array.rows_with_gaps(0, length), names[key], unit, aliases=(key,))
        except InputError as error:
            column = Column(len(columns), None, names[key], labels=("",) * length, fault=error, aliases=(key,))
        columns.append(column)
    return Sheet(path, columns)
