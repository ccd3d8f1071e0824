"""Measured data as a file holds them: a signal with its axis, errors and gaps, or an image."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks, formats
from parvarpro.files.formats.arrays import Arrays, NoSuchArray, pick
from parvarpro.files.metadata import Axis, Metadata
from parvarpro.files.reading import ArraySource, open_array, split_source
from parvarpro.files.tables import evidence
from parvarpro.files.tables.errors import deviations
from parvarpro.files.tables.naming import ALL, NONE, Naming
from parvarpro.files.tables.roles import Roles, find_roles, is_table
from parvarpro.files.tables.table import MOST_ROWS_ON_ITS_SIDE, NARROW, Column, Table
from parvarpro.files.tables.text import TextTable
from parvarpro.files.tables.words import ERROR_ROLES, Role, role_by_name
from parvarpro.notices import Notice

#: Each vector is loaded to be judged. A file with more of them is a workspace or a catalogue, not a measurement.
_MOST_VECTORS = 32


@dataclass(frozen=True, eq=False)
class Measurement:
    """It is read by rows, as `ArraySource` is."""

    path: Path
    values: ArraySource
    metadata: Metadata
    #: Reads rows of the standard deviations, with NaN where none is known.
    errors: Callable[[int, int | None], np.ndarray] | None = None
    #: In words, which column plays which part. Empty where there was no choice.
    taken: str = ""
    doubts: tuple[Notice, ...] = ()
    #: The columns in use, where the numbers are not simply the named array, the last of two columns, or the whole.
    identity: str = ""

    @property
    def shape(self) -> checks.Shape:
        return self.values.shape

    def rows_and_errors(self, start: int = 0, stop: int | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The values and σ, both with NaN where either is missing."""
        values = self.values.rows_with_gaps(start, stop)
        if self.errors is None:
            return values, None
        errors = self.errors(start, stop)
        gaps = np.isnan(errors) | np.isnan(values)
        values[gaps] = errors[gaps] = np.nan
        return values, errors

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, and their weights if there are errors."""
        values, errors = self.rows_and_errors(start, stop)
        return values, None if errors is None else weights_of(errors)

    def missing_notice(self, count: int) -> list[Notice]:
        """For the number of NaN in all the rows."""
        if count == (total := math.prod(self.shape)):
            raise InputError(f"{self.path}: all {total:,} values are missing. Export the data again.")
        message = f"{count:,} of the {total:,} values in {self.path.name} {'is' if count == 1 else 'are'} missing"
        return [Notice("missing-data", message, "Such data have the weight 0.")] if count else []


def weights_of(errors: np.ndarray) -> np.ndarray:
    """1/σ, and 0 for NaN."""
    return np.fmax(weights := 1 / errors, 0, out=weights)


def open_measurement(source: str | os.PathLike) -> Measurement:
    """Real data, from "file", "file:name" or "file:signal=name,…"."""
    path, name = split_source(source)
    found = measurement_in(path, Naming.parse(name))
    checks.check_real(os.fspath(source), found.values.dtype)
    return found


def measurement_in(path: Path, naming: Naming) -> Measurement:
    """Real or complex data."""
    name = None if naming.signal == ALL else naming.signal
    if (kind := formats.format_of(path)) is None:
        return _from_text(TextTable(path, name), naming)
    if name is not None and name.casefold().startswith("column") and kind.is_bare:
        name = None
    with formats.opened(path, kind, name) as arrays:
        try:
            key, refusal = pick(path, name, arrays, kind.noun), None
        except NoSuchArray as error:
            key, refusal = None, error
        vectors = _vectors(path, arrays, key) if bool(name) != bool(refusal) else {}
        stored = None if vectors or key is None else formats.loaded(path, arrays[key])
    if stored is None:
        # Variables that merely have one length are no table.
        if refusal and not (
            vectors and (naming.is_given or any(evidence.is_ordered(v.rows_with_gaps()) for v in vectors.values()))
        ):
            raise refusal
        return _from_vectors(path, vectors, [arrays[key].alias or key for key in vectors], naming)
    array = ArraySource(f"{path}:{name}" if name else str(path), *stored)
    if kind.is_bare and len(array.shape) == 2 and min(array.shape) <= MOST_ROWS_ON_ITS_SIDE:
        matrix = array.rows_with_gaps()
        table = Table(path, matrix if len(matrix) >= matrix.shape[1] else matrix.T, needs_axis=True)
        if name is None and naming.signal != ALL and (naming.is_given or is_table(table)):
            return _from_columns(table, find_roles(table, naming))
    return _from_array(path, name, array, naming)


def _vectors(path: Path, arrays: Arrays, key: str | None) -> dict[str, ArraySource]:
    """Those as long as the named one; without a name, the file's largest arrays. Empty if that makes no table."""
    length = max(math.prod(array.shape) for array in ([arrays[key]] if key else arrays.values()))
    keys = [each for each, array in arrays.items() if math.prod(array.shape) == length and length in array.shape]
    if length < 2 or not 1 < len(keys) <= _MOST_VECTORS or key not in (None, *keys):
        return {}
    stored = {each: formats.loaded(path, arrays[each]) for each in keys}
    numeric = [
        each for each, (v, _) in stored.items() if each == key or not v.dtype.names or checks.is_complex(v.dtype)
    ]
    return {each: ArraySource(f"{path}:{each}", *stored[each]) for each in numeric}


def _declared(path: Path, array: ArraySource, naming: Naming) -> tuple[Metadata, tuple[Notice, ...]]:
    """What the file says of the array, and any doubt about that."""
    metadata = replace(array.metadata, axes=()) if naming.axis == NONE else array.metadata
    message = f"the header of {path.name} cannot be understood ({metadata.fault}), so its units and curve are unknown"
    return metadata, (Notice("doubtful-data", message, "Save the file again."),) * bool(metadata.fault)


def _from_array(path: Path, name: str | None, array: ArraySource, naming: Naming) -> Measurement:
    """Errors and weights are further arrays of the same shape."""
    metadata, doubts = _declared(path, array, naming)
    if naming.axis not in (None, NONE):
        raise InputError(f"{path}: an axis can be named only beside a signal of the same length. Leave out 'axis='.")
    if (other := next((each for each in (naming.error, naming.weights) if each not in (None, NONE)), None)) is None:
        return Measurement(path, array, metadata, doubts=doubts)
    if (second := open_array(f"{path}:{other}")).shape != array.shape:
        shapes = map(checks.describe_shape, (second.shape, array.shape))
        raise InputError("{}: '{}' has shape {}, but the signal has {}. They must match.".format(path, other, *shapes))

    def errors_and_words(start: int, stop: int | None) -> tuple[np.ndarray, str]:
        signal = Column(0, array.rows_with_gaps(start, stop), name or "")
        column = Column(0, second.rows_with_gaps(start, stop), other, role=role_by_name(other))
        errors, kind = _errors(path, signal, column, other == naming.weights)
        return np.where(np.isinf(errors), np.nan, errors), f"{kind} {column}"

    # The names alone decide the words.
    return Measurement(
        path, array, metadata, lambda *rows: errors_and_words(*rows)[0], errors_and_words(0, 0)[1], doubts
    )


def _from_text(text: TextTable, naming: Naming) -> Measurement:
    table, path = text.table, text.table.path
    if len(table.values) == 1 and not table.is_headed and not naming.is_given:
        return Measurement(path, ArraySource(str(path), table.whole()), Metadata())
    if naming.signal != ALL and (turned := table.turned()) is not None:
        is_positional = naming.is_bare and turned.needs_axis
        if not is_positional and (naming.is_given or not turned.needs_axis or is_table(turned)):
            return _from_columns(turned, find_roles(turned, naming))
    roles = find_roles(table, naming)
    is_last = len(table.positions) <= 2 and roles.signal is table.columns[-1]
    found = _from_columns(table, roles, naming.is_bare or is_last)
    if table.values.shape[1] > 1 or not text.empty_lines:
        return found
    lines = checks.abridged(list(map(str, text.empty_lines)), 3)
    message = f"empty lines in {path.name} were skipped ({lines}), which closes the gaps if they are missing values"
    return replace(found, doubts=(Notice("doubtful-data", message, "Write NaN in them, or remove them."),))


def _from_vectors(path: Path, vectors: dict[str, ArraySource], names: list[str], naming: Naming) -> Measurement:
    """The signal keeps what the file declares about it."""
    sources = list(vectors.values())
    headings = [(name, source.metadata.unit) for name, source in zip(names, sources, strict=True)]
    table = Table(path, np.array([source.rows_with_gaps() for source in sources]).T, headings, [list(vectors)])
    found = _from_columns(table, roles := find_roles(table, naming), naming.is_bare)
    if roles.signal is None:
        return found
    declared, doubts = _declared(path, sources[roles.signal.position], naming)
    if roles.axis is not None and (naming.axis or not declared.axis(0)):
        declared = replace(declared, axes=found.metadata.axes, native=declared.native | {"has_own_axis": True})
    return replace(found, metadata=replace(declared, name=found.metadata.name), doubts=found.doubts + doubts)


def _from_columns(table: Table, roles: Roles, is_plain: bool = False) -> Measurement:
    path, signal, width = table.path, roles.signal, len(table.positions)
    axis = _axis(roles.axis) if roles.axis else None
    if signal is None:
        image = ArraySource(str(path), table.whole(roles.axis.position if roles.axis else None))
        told = f"an image of {width - bool(axis)} columns" if width < NARROW or axis else ""
        return Measurement(path, image, Metadata(axes=(axis,)), taken=told + f", axis {roles.axis}" * bool(axis))
    values, errors, doubts = signal.numbers(), None, []
    parts, marked = [f"signal {signal}"], evidence.sentinels(values.real)
    if marked.size:
        parts[0] += f" (where {values[marked[0]]:g} is a missing value)"
        values[marked], is_plain = np.nan, False
    if roles.axis is not None:
        parts.insert(0, f"axis {roles.axis}")
        if not np.isnan(values[unplaced := ~np.isfinite(roles.axis.values)]).all():
            values[unplaced], is_plain = np.nan, False
    if other := roles.error or roles.weights:
        errors, kind = _errors(path, signal, other, other is roles.weights)
        parts.append(f"{kind} {other}")
        doubts = [] if other is roles.weights else _unusable_errors(path, other, values, errors)
    used = {"axis": roles.axis, "signal": signal, "error": roles.error, "weights": roles.weights}
    taken = ", ".join(parts) if width > 1 or marked.size else ""
    if unused := [column for column in table.columns if column not in used.values()]:
        taken += f"; not used: {checks.abridged(list(map(str, unused)), 6)}"
        if is_plain and other is None and any(column.role in ERROR_ROLES for column in unused):
            taken += f" (for weights, say '{path.name}:signal={signal.name or signal.key}')"
    identity = ",".join(f"{part}={column.key}" for part, column in used.items() if column and part != "axis")
    return Measurement(
        path,
        ArraySource(str(path), values),
        Metadata(axes=(axis,), name=signal.name, unit=signal.unit),
        None if errors is None else ArraySource(str(path), errors).rows_with_gaps,
        taken,
        tuple(doubts),
        "" if is_plain and other is None else identity,
    )


def _axis(column: Column) -> Axis:
    """A missing place is filled in, so that a model can be evaluated in every row."""
    values = column.numbers().real.copy()
    if (gaps := ~np.isfinite(values)).any():
        if np.count_nonzero(~gaps) < 2:
            raise InputError(f"The axis {column} has next to no values. Fill them in, or say 'axis=none'.")
        known, wanted = np.flatnonzero(~gaps), np.flatnonzero(gaps)
        after = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
        low, high = known[after - 1], known[after]
        values[wanted] = values[low] + (values[high] - values[low]) * (wanted - low) / (high - low)
    return Axis(column.name, values, column.unit if column.labels is None else "s", column.labels)


def _errors(path: Path, signal: Column, column: Column, holds_weights: bool) -> tuple[np.ndarray, str]:
    """σ, with NaN where it is not positive, and the words for the column that gave it."""
    if np.iscomplexobj(values := column.numbers()):
        raise InputError(f"{path}: {column} is complex, but errors and weights are real. Save one for each datum.")
    if not holds_weights:
        return deviations(path, column, signal)
    if np.any(values < 0):
        raise InputError(f"{path}: {column} has negative entries, so it holds no weights. Name another.")
    return 1 / np.where((values > 0) & (values < np.inf), values, np.nan), "weights"


def _unusable_errors(path: Path, column: Column, values: np.ndarray, errors: np.ndarray) -> list[Notice]:
    """An error of 0 often stands beside a count of 0, which is a measurement like any other."""
    remedy, known = f"Correct them, or do without with '{path.name}:error=none'.", ~np.isnan(values)
    if np.count_nonzero(lacking := known & np.isnan(errors)) > np.count_nonzero(known) / 2:
        raise InputError(f"{path}: most errors in {column} are missing, zero or negative. {remedy}")
    if column.role is Role.INVERSE_VARIANCE or not (count := np.count_nonzero(column.numbers()[lacking] <= 0)):
        return []
    message = f"{count:,} of the errors in {path.name} are zero or negative, and those data are left out"
    return [Notice("doubtful-data", message, remedy)]
