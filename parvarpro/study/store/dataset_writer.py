"""From journal records to the NetCDF dataset, a block of cases at a time. docs/dataset.md describes the format."""

import json
import math
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.migrations import recovered_codes
from parvarpro.study.settings import table_of
from parvarpro.study.store import netcdf
from parvarpro.study.store.coordinates import write_coordinate, write_sweep
from parvarpro.study.store.journal import STATUSES, Entry, JournalReader, Record
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.netcdf import BLOCK_BYTES, DOUBLE, NewDataset
from parvarpro.study.store.positions import BY_CASE, Positions
from parvarpro.study.store.recorded import RECORDED, recorded_table
from parvarpro.variables import (
    ARRAYS,
    DIAGNOSTICS,
    FIT_ARRAYS,
    HISTORY,
    INNER_STATUSES,
    LONG_NAMES,
    NUMBERS,
    SAMPLES,
    SOLUTIONS,
    TEXTS,
    UNASKED_FIT_VALUES,
)

# About the bytes of a record's small facts.
_FACTS_BYTES = 2000
# The room that a number takes in a Python list.
_DOUBLES_IN_A_FLOAT = 4
# A study that has grown to so many times the size for unasked fits drops those that it has.
_OUTGROWN = 4
# The last axes of x. Those before them are matched by their order, where cases differ.
_MATCHED_BY_NAME = ("part", "dataset")
# Arrays are copied in small pieces, so that the merging rank needs no more memory than the others.
_ARRAY_BYTES = 1 << 21
_STATUS_WIDTH = max(map(len, STATUSES + INNER_STATUSES))


@dataclass
class _Extent:
    """The sizes that hold every record."""

    iterations: int = 1
    parameters: dict[str, int] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=lambda: dict.fromkeys(TEXTS, 1))
    axes: dict[str, int] = field(default_factory=dict)
    arrays: set[str] = field(default_factory=set)
    positions: Positions = field(default_factory=Positions)
    #: Whether any record was made with the codes of its warnings. If none was, the dataset stays as it always was.
    has_codes: bool = False
    has_true_y: bool = False
    has_conditions: bool = False
    #: The length of the stored fits, and that of the text which gives their shapes.
    data: int = 0
    shape_width: int = 1
    #: The names of the user's own quantities, in the order in which they first occur.
    recorded: dict[str, None] = field(default_factory=dict)

    def include(self, record: Record) -> None:
        self.has_codes, facts = self.has_codes or "warnings" in record.facts, _facts(record)
        self.has_true_y = self.has_true_y or "y_true" in facts
        self.has_conditions = self.has_conditions or bool(facts.get("conditions"))
        self.positions.include(facts)
        self.recorded |= dict.fromkeys(facts.get(RECORDED, ()))
        self.iterations = max(self.iterations, facts["table"][0])
        for name in facts["parameters"]:
            self.parameters.setdefault(name, len(self.parameters))
        for name in TEXTS:
            self.widths[name] = max(self.widths[name], len(netcdf.encoded(facts.get(name, ""))))
        for name, axes in facts["arrays"].items():
            self.arrays.add(name)
            if name in FIT_ARRAYS:
                self.data = max(self.data, axes["datum"])
                self.shape_width = max(self.shape_width, len(facts["data_shape"]))
                continue
            self.axes = holding({axis: length for axis, length in axes.items() if axis != "sample"}, self.axes)


def holding(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    """Axes that hold arrays with either's."""
    last = {name: max(one.get(name, 1), other.get(name, 1)) for name in _MATCHED_BY_NAME if name in one | other}
    one, other = ({name: length for name, length in axes.items() if name not in last} for axes in (one, other))
    names = one if (len(one), "row" in one) > (len(other), "row" in other) else other
    return dict(zip(names, map(max, zip_longest(one.values(), other.values(), fillvalue=1)), strict=True)) | last


def shape_within(axes: dict[str, int], held: dict[str, int]) -> list[int]:
    """An array's length along each of the axes that are `holding` it."""
    first = [length for axis, length in axes.items() if axis not in _MATCHED_BY_NAME]
    last = [axes.get(axis, 1) for axis in _MATCHED_BY_NAME if axis in held]
    return first + [1] * (len(held) - len(first) - len(last)) + last


def _facts(record: Record) -> dict[str, Any]:
    """The record's facts, with the codes that its message tells of if it has none."""
    facts = record.facts
    return (
        facts
        if "warnings" in facts
        else {**facts, "warnings": recovered_codes(STATUSES[record.status], facts["message"])}
    )


def write_dataset(path: Path, manifest: Manifest, entries: list[Entry | None], runs: list[dict[str, Any]]) -> None:
    """`entries` has one item a case, in order; None stands for a pending one."""
    reader, extent = JournalReader(), _Extent()
    try:
        for entry in filter(None, entries):
            extent.include(reader.record(entry, with_table=False))
        if not manifest.study.output.fit and extent.data * manifest.study.size > _OUTGROWN * UNASKED_FIT_VALUES:
            extent.data, extent.arrays = 0, extent.arrays.difference(FIT_ARRAYS)
        with NewDataset(path, [axis.dimension for axis in manifest.study.axes]) as dataset:
            dataset.file.setncatts(global_attributes(manifest, runs))
            dataset.file.setncatts({RECORDED: " ".join(extent.recorded)} if extent.recorded else {})
            writer = _Writer(dataset, manifest, entries, reader, extent)
            writer.write_cases()
            for name in ARRAYS | FIT_ARRAYS:
                if name in extent.arrays:
                    writer.write_array(name)
            for axis in sorted(extent.positions.by_case.intersection(extent.axes)):
                writer.write_positions(axis)
    finally:
        reader.close()


def global_attributes(manifest: Manifest, runs: list[dict[str, Any]]) -> dict[str, Any]:
    """What a dataset says of its study, and of the runs that made it."""
    latest = runs[-1] if runs else {}
    settings = manifest.study.case(0)
    swept = {key for axis in manifest.study.axes for key in axis.columns}
    fixed = {**dict(settings.problem), **dict(settings.solver), **manifest.study.fixed}
    attributes = {
        **manifest.attributes(),
        "settings": json.dumps({key: value for key, value in fixed.items() if key not in swept}),
        "backend": ", ".join(dict.fromkeys(run["backend"] for run in runs)),
        "library_versions": json.dumps(latest.get("versions", {})),
        "ranks": latest.get("ranks", 0),
        "ranks_per_case": latest.get("ranks_per_case", 0),
        "slurm_job_id": ", ".join(dict.fromkeys(run["slurm_job_id"] for run in runs if run["slurm_job_id"])),
        "runs": json.dumps(runs),
    }
    return {name: netcdf.encoded(v).decode() if isinstance(v, str) else v for name, v in attributes.items()}


class _Writer:
    """Makes each variable when its first block is put."""

    def __init__(
        self,
        dataset: NewDataset,
        manifest: Manifest,
        entries: list[Entry | None],
        reader: JournalReader,
        extent: _Extent,
    ) -> None:
        self._dataset, self._manifest, self._extent = dataset, manifest, extent
        self._entries, self._reader = entries, reader
        self._study = study = manifest.study
        self._sweep = tuple(axis.dimension for axis in study.axes)
        data = {"datum": extent.data} if extent.data else {}
        data |= {"sample": SAMPLES} if "x_samples" in extent.arrays else {}
        write_coordinate(dataset, "parameter", list(extent.parameters), long_name=LONG_NAMES["parameter"])
        for name, length in {"iteration": extent.iterations, **extent.axes, **data}.items():
            extent.positions.write(dataset, name, length)
        write_sweep(dataset, study.axes, len(extent.parameters))

    def _put(self, name: str, long_name: str, inner: tuple[str, ...], box: netcdf.Box, values: np.ndarray) -> None:
        if name not in self._dataset.file.variables:
            self._dataset.create(name, values.dtype, (*self._sweep, *inner), long_name=long_name)
        self._dataset.put(name, box, values)

    def write_cases(self) -> None:
        extent, output = self._extent, self._study.output
        history = HISTORY | DIAGNOSTICS if output.diagnostics else HISTORY
        count, long_names = len(extent.parameters), LONG_NAMES | TEXTS | NUMBERS | history
        is_held = {"warnings": extent.has_codes, "conditions": extent.has_conditions}
        texts = [name for name in TEXTS if is_held.get(name, True)]
        width = count + len(history) + 3 + _DOUBLES_IN_A_FLOAT * len(extent.recorded)
        case_bytes = DOUBLE * extent.iterations * width + sum(extent.widths.values()) + _FACTS_BYTES
        for box, first, cases in netcdf.blocks(self._study.shape, BLOCK_BYTES // case_bytes):
            entries = self._entries[first : first + cases]
            records = [entry and self._reader.record(entry) for entry in entries]
            longest = max((len(record.table) for record in records if record), default=0)
            table = np.full((cases, longest, count + len(history)), np.nan)
            y_final, y_std, y_true, y_lower, y_upper = np.full((5, cases, count), np.nan)
            steps = np.zeros(cases, dtype=np.int32)
            facts: list[dict[str, Any]] = [{}] * cases
            for position, record in enumerate(records):
                if record is None:
                    continue
                facts[position], (rows, columns) = _facts(record), record.table.shape
                if rows:
                    places = [extent.parameters[name] for name in record.facts["parameters"]]
                    recorded = min(columns - len(places), len(history))
                    table[position, :rows, count : count + recorded] = record.table[:, len(places) :][:, :recorded]
                    table[position][:rows, places] = record.table[:, : len(places)]
                    y_final[position], steps[position] = table[position, rows - 1, :count], rows - 1
                    y_std[position, places] = record.facts.get("y_std", math.nan)
                    y_true[position, places] = record.facts.get("y_true", math.nan)
                    y_lower[position, places] = record.facts.get("y_lower", math.nan)
                    y_upper[position, places] = record.facts.get("y_upper", math.nan)

            def put(name: str, values: Any, *inner: str, box: netcdf.Box = box) -> None:
                self._put(name, long_names[name], inner, box, np.asarray(values))

            codes = [STATUSES.index("pending") if entry is None else entry.status for entry in entries]
            put("status", np.array(STATUSES, dtype=f"S{_STATUS_WIDTH}")[codes])
            for name in texts:
                words = [netcdf.encoded(each.get(name, "")) for each in facts]
                put(name, np.array(words, dtype=f"S{extent.widths[name]}"))
            identifiers = [each.hex() for each in self._manifest.case_ids[first : first + cases]]
            put("case_id", np.array(identifiers, dtype="S32"))
            put("n_iterations", steps)
            seconds = [math.nan if entry is None else entry.seconds for entry in entries]
            put("wall_seconds", seconds)
            for name in NUMBERS:
                put(name, [each.get(name, math.nan) for each in facts])
            put("y_final", y_final, "parameter")
            if extent.has_true_y:
                put("y_true", y_true, "parameter")
            if output.uncertainty:
                put("y_std", y_std, "parameter")
            if output.profile_intervals:
                put("y_lower", y_lower, "parameter")
                put("y_upper", y_upper, "parameter")
            if extent.data:
                put("data_shape", np.array([each.get("data_shape", "") for each in facts], f"S{extent.shape_width}"))
            if output.diagnostics:
                estimated = [each.get("diagnostics_estimated", False) for each in facts]
                put("diagnostics_estimated", estimated)
            put("y", table[:, :, :count], "iteration", "parameter")
            for column, name in enumerate(history, start=count):
                values = table[:, :, column]
                if name == "inner_status":
                    words_by_code = np.array([*INNER_STATUSES, ""], dtype=f"S{_STATUS_WIDTH}")
                    values = words_by_code[np.nan_to_num(values, nan=-1).astype(int)]
                put(name, values, "iteration")
            for name in extent.recorded:
                self._put(name, name.replace("_", " "), ("iteration",), box, recorded_table(name, facts, longest))

    def write_positions(self, axis: str) -> None:
        """Each case's own, along one axis of x."""
        for box, first, _ in netcdf.blocks(self._study.shape, 1):
            facts = self._reader.record(entry, with_table=False).facts if (entry := self._entries[first]) else {}
            values = np.array([facts.get("coords", {}).get(axis, [])], dtype=float)
            self._put(axis + BY_CASE, f"position of each entry along {axis}", (axis,), box, values)

    def _axes_of(self, name: str) -> dict[str, int]:
        if name in FIT_ARRAYS:
            return {"datum": self._extent.data}
        return ({"sample": SAMPLES} if name == "x_samples" else {}) | self._extent.axes

    def write_array(self, name: str) -> None:
        axes = self._axes_of(name)
        study, shape, is_solved = self._study, tuple(axes.values()), name in SOLUTIONS | FIT_ARRAYS
        kept = [is_solved or any(table_of(key) == "problem" for key in axis.columns) for axis in study.axes]
        dimensions = [dimension for dimension, keep in zip(self._sweep, kept, strict=True) if keep]
        self._dataset.create(name, float, (*dimensions, *axes), long_name=(ARRAYS | FIT_ARRAYS)[name])
        has_result = np.array([entry is not None and entry.has_result for entry in self._entries]).reshape(study.shape)
        numbers = np.arange(study.size).reshape(study.shape)
        if not is_solved:
            # Any case with a result stands for those that differ from it in the solver only.
            numbers = np.where(has_result, numbers, -1).max(axis=tuple(np.flatnonzero(np.logical_not(kept))))
        numbers = np.asarray(numbers)
        for box, first, cases in netcdf.blocks(numbers.shape, _ARRAY_BYTES // (DOUBLE * math.prod(shape))):
            entries = [self._entries[number] if number >= 0 else None for number in numbers.flat[first : first + cases]]
            arrays = [entry and self._find_array(entry, name) for entry in entries]
            # Only as much is written as the block's largest array needs.
            rows, *inner = np.max([[0] * len(shape), *(array[2] for array in arrays if array)], axis=0).tolist()
            for (part,), start, count in netcdf.blocks((rows,), _ARRAY_BYTES // (DOUBLE * max(math.prod(inner), 1))):
                values = np.full((cases, count, *inner), np.nan)
                for target, array in zip(values, arrays, strict=True):
                    if array:
                        self._read_rows(*array, start, target)
                self._dataset.put(name, (*box, part), values.reshape(cases * count, *inner))

    def _find_array(self, entry: Entry, name: str) -> tuple[Entry, int, list[int]] | None:
        """Where it lies in its journal, and its length along each of the dataset's axes."""
        record = self._reader.record(entry, with_table=False)
        if (axes := record.facts["arrays"].get(name)) is None:
            return None
        return entry, record.array_offsets[name], shape_within(axes, self._axes_of(name))

    def _read_rows(self, entry: Entry, offset: int, shape: list[int], start: int, target: np.ndarray) -> None:
        count, row_size = max(min(shape[0] - start, len(target)), 0), math.prod(shape[1:])
        values = self._reader.values(entry, offset + DOUBLE * start * row_size, count * row_size)
        target[tuple(map(slice, (count, *shape[1:])))] = values.reshape(count, *shape[1:])
