"""A study's `data` and `truth` as measurements."""

import dataclasses
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.files import open_array, split_source
from parvarpro.files.columns.spacing import Spacing
from parvarpro.files.measurement import Measurement, open_measurement
from parvarpro.notices import Notice


def open_for_study(source: Path) -> Measurement:
    """Where two columns cannot be told apart, the last is taken with a warning: stored studies must resume."""
    try:
        found = open_measurement(source)
    except InputError as error:
        try:
            array = open_array(source)
        except InputError:
            raise error from None
        if len(array.shape) > 1:
            raise
        path, name = split_source(source)
        doubt = Notice(
            "doubtful-data", f"{name or 'the last column'} of {path.name} was taken as the signal", str(error)
        )
        return Measurement(path, array, doubts=(doubt,))
    if len(found.shape) == 1 and (axis := found.metadata.axis(0)):
        return dataclasses.replace(found, doubts=(*found.doubts, *Spacing.of(axis).doubts(axis, is_followed=False)))
    return found
