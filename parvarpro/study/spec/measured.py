"""A study's `data` and `truth` as measurements."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files import formats, open_array, split_source
from parvarpro.files.measurement import Measurement, open_measurement
from parvarpro.files.tables.roles import Ambiguous
from parvarpro.imaging.spacing import Spacing
from parvarpro.notices import Notice


def open_for_study(source: Path, stored_columns: Callable[[], str | None]) -> Measurement:
    """Where the columns cannot be told apart, a study with stored results goes on with those that it was begun with.

    Otherwise the last of two is taken with a warning, unless it may hold errors.
    """
    try:
        found = open_measurement(source)
    except InputError as error:
        (path, name), columns = split_source(source), stored_columns()
        if not columns:
            if columns is None and (not isinstance(error, Ambiguous) or error.may_be_errors):
                raise
            return _last_column(source, error)
        named = [part for part in (name or "").split(",") if part.strip().lower().startswith("axis")]
        found = open_measurement(f"{path}:{','.join([*named, columns, *['error=none'] * (',' not in columns)])}")
    if len(found.shape) == 1 and (axis := found.metadata.axis(0)):
        return replace(found, doubts=(*found.doubts, *Spacing.of(axis).doubts(axis, is_followed=False)))
    return found


def _last_column(source: Path, doubt: InputError) -> Measurement:
    """Or the named one. Raises the doubt where `read_array` gives no signal either."""
    with suppress(InputError):
        if len((array := open_array(source)).shape) == 1:
            path, name = split_source(source)
            message = f"{name or 'the last column'} of {path.name} was taken as the signal"
            return Measurement(path, array, array.metadata, doubts=(Notice("doubtful-data", message, str(doubt)),))
    raise doubt


def stored_checksum(found: Measurement, present: str, stored: dict[str, str]) -> str:
    """Naming the columns that stored results were computed from does not make them other cases."""
    contents = ":".join(present.split(":")[:2])
    same = [old for old in stored.values() if old.startswith(contents) and old.endswith(f":{found.identity}")]
    is_one_table = formats.format_of(found.path) in (None, formats.NPY)
    return same[0] if same and is_one_table and present not in same else present
