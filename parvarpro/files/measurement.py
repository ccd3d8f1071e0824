"""Measured data as a file holds them: a signal with its axis, errors and gaps, or an image."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.columns import evidence
from parvarpro.files.columns.arrays import sheet_of_vectors
from parvarpro.files.columns.errors import deviations
from parvarpro.files.columns.naming import ALL, NONE, Naming
from parvarpro.files.columns.roles import Roles, find_roles, is_table
from parvarpro.files.columns.sheet import NARROW, Column, Sheet
from parvarpro.files.columns.words import ERROR_ROLES, Role, role_by_name
from parvarpro.files.formats import format_of
from parvarpro.files.formats import is_table as is_text
from parvarpro.files.metadata import Axis, Metadata, read_metadata
from parvarpro.files.reading import ArraySource, open_array, split_source
from parvarpro.files.text.sheet import load_sheet
from parvarpro.notices import Notice

#: Formats in which a table is saved as a bare matrix.
_MATRIX_FORMATS = ("a .npy file", "a .npz file", "a .mat file")
#: A matrix with more columns than an axis, a signal and the errors of both is taken as it is.
_WIDEST_BINARY_TABLE = 4


@dataclass(frozen=True, eq=False)
class Measurement:
    """It is read by rows, as `ArraySource` is."""

    path: Path
    values: ArraySource
    metadata: Metadata = dataclasses.field(default_factory=Metadata)
    #: The standard deviations, with NaN where none is known.
    errors: ArraySource | None = None
    #: In words, which column plays which part. Empty where there was no choice.
    taken: str = ""
    doubts: tuple[Notice, ...] = ()
    #: The columns in use, where the numbers are not simply the named array, the last of two columns, or the whole.
    identity: str = ""

    @property
    def shape(self) -> checks.Shape:
        return self.values.shape

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, with NaN where they or their errors are missing, and 1/σ if there are errors, with 0 there."""
        values = self.values.rows_with_gaps(start, stop)
        if self.errors is None:
            return values, None
        errors = self.errors.rows_with_gaps(start, stop)
        values[~(errors > 0)] = np.nan
        return values, np.divide(1, errors, out=np.zeros_like(errors), where=~np.isnan(values))

    def missing_notice(self, count: int) -> list[Notice]:
        """For the number of NaN in all the rows."""
        total = int(np.prod(self.shape))
        if count == total:
            raise InputError(f"{self.path}: all {total:,} values are missing. Export the data again.")
        message = f"{count:,} of the {total:,} values in {self.path.name} {'is' if count == 1 else 'are'} missing"
        return [Notice("missing-data", message, "Such data have the weight 0.")] if count else []


def open_measurement(source: str | os.PathLike) -> Measurement:
    """Real data, from "file", "file:name" or "file:signal=name,…"."""
    path, name = split_source(source)
    found = measurement_in(path, Naming.parse(name))
    checks.check_real(os.fspath(source), found.values.dtype)
    return found


def measurement_in(path: Path, naming: Naming) -> Measurement:
    """Real or complex data."""
    hint = None if naming.signal == ALL else naming.signal
    if is_text(path):
        return _from_text(load_sheet(path, hint), naming)
    if hint is not None and hint.casefold().startswith("column") and format_of(path) in _MATRIX_FORMATS:
        hint = None
    try:
        array = open_array(f"{path}:{hint}" if hint else path, may_be_complex=True)
    except checks.NoSuchArray:
        # Variables that merely have one length are no table.
        if (sheet := sheet_of_vectors(path, hint)) is None:
            raise
        if not naming.is_given and not any(
            each.values is not None and evidence.is_ordered(each.values) for each in sheet.columns
        ):
            raise
        return _from_vectors(sheet, naming)
    if len(array.shape) == 1 and hint and (sheet := sheet_of_vectors(path, hint)):
        return _from_vectors(sheet, naming)
    if len(array.shape) == 2 and min(array.shape) <= _WIDEST_BINARY_TABLE and format_of(path) in _MATRIX_FORMATS:
        matrix = array.rows_with_gaps(0, array.shape[0])
        sheet = Sheet.of_array(path, matrix if array.shape[0] >= array.shape[1] else matrix.T)
        if hint is None and naming.signal != ALL and (naming.is_given or is_table(sheet)):
            return _from_columns(sheet, find_roles(sheet, naming))
    return _from_array(path, hint, array, naming)


def _declared(path: Path, name: str | None, array: ArraySource) -> tuple[Metadata, tuple[Notice, ...]]:
    """A damaged header does not make the numbers unreadable."""
    try:
        return read_metadata(path, name, array.shape, array.dtype), ()
    except Exception as error:
        message = (
            f"the header of {path.name} cannot be understood ({error}), so its units and display curve are unknown"
        )
        return Metadata(), (Notice("doubtful-data", message, "Save the file again."),)


def _from_array(path: Path, name: str | None, array: ArraySource, naming: Naming) -> Measurement:
    """Errors and weights are further arrays of the same shape."""
    metadata, doubts = _declared(path, name, array)
    if naming.axis not in (None, NONE):
        raise InputError(f"{path}: an axis can be named only beside a signal of the same length. Leave out 'axis='.")
    if naming.axis == NONE:
        metadata = dataclasses.replace(metadata, axes=())
    other = next((each for each in (naming.error, naming.weights) if each not in (None, NONE)), None)
    if other is None:
        return Measurement(path, array, metadata, doubts=doubts)
    second = open_array(f"{path}:{other}")
    if second.shape != array.shape:
        shapes = map(checks.describe_shape, (second.shape, array.shape))
        raise InputError("{}: '{}' has shape {}, but the signal has {}. They must match.".format(path, other, *shapes))
    pair = [
        Column(0, each.rows_with_gaps(0, array.shape[0]), key or "") for key, each in ((name, array), (other, second))
    ]
    pair[1].role = role_by_name(other)
    errors, kind = _errors(path, Roles(None, pair[0], *((pair[1], None) if other == naming.error else (None, pair[1]))))
    return Measurement(path, array, metadata, ArraySource(str(path), errors), f"{kind} {pair[1]}", doubts)


def _from_text(sheet: Sheet, naming: Naming) -> Measurement:
    if sheet.length == 1 and not sheet.is_headed and not naming.is_given:
        return Measurement(sheet.path, ArraySource(str(sheet.path), sheet.whole(), may_be_complex=True))
    if naming.signal != ALL and (turned := sheet.turned()) is not None:
        is_positional = naming.is_bare and turned.needs_axis
        if not is_positional and (naming.is_given or not turned.needs_axis or is_table(turned)):
            return _from_columns(turned, find_roles(turned, naming))
    roles = find_roles(sheet, naming)
    is_plain = naming.is_bare or (len(sheet.columns) <= 2 and roles.signal is sheet.columns[-1]) or roles == Roles()
    return _from_columns(sheet, roles, is_plain)


def _from_vectors(sheet: Sheet, naming: Naming) -> Measurement:
    """The signal keeps what the file declares about it."""
    roles = find_roles(sheet, naming)
    found = _from_columns(sheet, roles, naming.is_bare)
    if roles.signal is None:
        return found
    array = open_array(f"{sheet.path}:{roles.signal.aliases[0]}", may_be_complex=True)
    declared, doubts = _declared(sheet.path, roles.signal.aliases[0], array)
    if roles.axis is not None and (naming.axis or not declared.axis(0)):
        native = declared.native | {"has_own_axis": True}
        declared = dataclasses.replace(declared, axes=found.metadata.axes, native=native)
    metadata = dataclasses.replace(
        declared, name=found.metadata.name, axes=() if naming.axis == NONE else declared.axes
    )
    return dataclasses.replace(found, metadata=metadata, doubts=found.doubts + doubts)


def _from_columns(sheet: Sheet, roles: Roles, is_plain: bool = False) -> Measurement:
    path, signal = sheet.path, roles.signal
    axis = None if roles.axis is None else _axis(roles.axis)
    if signal is None:
        image = ArraySource(str(path), sheet.whole(roles.axis), may_be_complex=True)
        told = f"an image of {len(sheet.columns) - bool(axis)} columns" if len(sheet.columns) < NARROW or axis else ""
        return Measurement(path, image, Metadata((axis,)), taken=told + (f", axis {roles.axis}" if axis else ""))
    values, parts, doubts = signal.numbers().copy(), [f"signal {signal}"], list(_doubts(sheet))
    if (marked := evidence.sentinels(values.real)).any():
        parts[0] += f" (where {values[marked][0]:g} is a missing value)"
        values[marked], is_plain = np.nan, False
    if roles.axis is not None:
        parts.insert(0, f"axis {roles.axis}")
        if (unplaced := np.isnan(roles.axis.numbers()) & ~np.isnan(values)).any():
            values[unplaced], is_plain = np.nan, False
    errors = None
    if other := roles.error or roles.weights:
        errors, kind = _errors(path, roles)
        parts.append(f"{kind} {other}")
        doubts += _unusable_errors(path, other, values, errors, is_weight=other is roles.weights)
    used = {"axis": roles.axis, "signal": signal, "error": roles.error, "weights": roles.weights}
    taken = ", ".join(parts) if len(sheet.columns) > 1 or marked.any() else ""
    if unused := [column for column in sheet.columns if column not in used.values()]:
        taken += f"; not used: {checks.abridged(list(map(str, unused)), 6)}"
        if is_plain and other is None and any(column.role in ERROR_ROLES for column in unused):
            taken += f" (for weights, say '{path.name}:signal={signal.name or signal.key}')"
    identity = ",".join(f"{part}={column.key}" for part, column in used.items() if column and part != "axis")
    return Measurement(
        path,
        ArraySource(str(path), values, may_be_complex=True),
        Metadata((axis,), signal.name, signal.unit),
        None if errors is None else ArraySource(str(path), errors),
        taken,
        tuple(doubts),
        "" if is_plain and other is None else identity,
    )


def _axis(column: Column) -> Axis:
    """A missing place is filled in, so that a model can be evaluated in every row."""
    values = column.numbers().real.copy()
    if (gaps := np.isnan(values)).any():
        if np.count_nonzero(~gaps) < 2:
            raise InputError(f"The axis {column} has next to no values. Fill them in, or say 'axis=none'.")
        from scipy.interpolate import make_interp_spline

        values[gaps] = make_interp_spline(np.flatnonzero(~gaps), values[~gaps], k=1)(np.flatnonzero(gaps))
    return Axis(column.name, values, "s" if column.labels else column.unit, column.labels)


def _errors(path: Path, roles: Roles) -> tuple[np.ndarray, str]:
    """σ, and the words for the column that gave it."""
    assert roles.signal is not None
    for column in filter(None, (roles.error, roles.weights)):
        if column.imaginary is not None:
            raise InputError(f"{path}: {column} is complex, but errors and weights are real. Save one for each datum.")
    if roles.weights is not None:
        weights = roles.weights.numbers()
        if np.any(weights < 0):
            raise InputError(f"{path}: {roles.weights} has negative entries, so it holds no weights. Name another.")
        return 1 / np.where(weights > 0, weights, np.nan), "weights"
    assert roles.error is not None
    return deviations(path, roles.error, roles.signal)


def _unusable_errors(
    path: Path, column: Column, values: np.ndarray, errors: np.ndarray, *, is_weight: bool
) -> list[Notice]:
    """An error of 0 often stands beside a count of 0, which is a measurement like any other."""
    remedy = f"Correct them, or do without with '{path.name}:error=none'."
    known = ~np.isnan(values)
    if not is_weight and np.count_nonzero(known & np.isnan(errors)) > np.count_nonzero(known) / 2:
        raise InputError(f"{path}: most errors in {column} are missing, zero or negative. {remedy}")
    if (
        is_weight
        or column.role is Role.INVERSE_VARIANCE
        or not (count := np.count_nonzero(known & (column.numbers() <= 0)))
    ):
        return []
    message = f"{count:,} of the errors in {path.name} are zero or negative, and those data are left out"
    return [Notice("doubtful-data", message, remedy)]


def _doubts(sheet: Sheet) -> list[Notice]:
    if not sheet.empty_lines:
        return []
    lines = checks.abridged(list(map(str, sheet.empty_lines)), 3)
    message = (
        f"empty lines in {sheet.path.name} were skipped ({lines}), which closes the gaps if they are missing values"
    )
    return [Notice("doubtful-data", message, "Write NaN in them, or remove them.")]
