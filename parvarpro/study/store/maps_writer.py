"""From the records of a study over rows to its dataset of maps. docs/many-fits.md describes the format.

A map has the dimensions of the sweep and then those of the file. It holds a number only where a fit ended well.
"""

import json
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.rows import FATES, FITTED, RowGrid
from parvarpro.study.store import netcdf
from parvarpro.study.store.coordinates import write_coordinate, write_sweep
from parvarpro.study.store.dataset_writer import global_attributes, holding, shape_within
from parvarpro.study.store.journal import PENDING, STATUSES, Entry, JournalReader, Record
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.netcdf import BLOCK_BYTES, DOUBLE, NewDataset
from parvarpro.study.store.positions import Positions
from parvarpro.variables import ARRAYS, FIT_ARRAYS, HISTORY, LONG_NAMES, MAP_HISTORY, MAP_LONG_NAMES, NUMBERS, TEXTS

GOOD = (STATUSES.index("converged"), STATUSES.index("completed"))
#: The facts with a value for each parameter.
VECTORS = ("y_std", "y_true", "y_lower", "y_upper")
#: Texts that are maps themselves. Messages are too long for that.
SHORT_TEXTS = ("warnings", "schedule_used", "data_shape")
#: The variable of each array whose own name is too likely that of an axis.
RENAMED = {"x": "x_final"}
_MOST_TRACEBACKS = 100
# About the bytes that a point takes in memory while its block is written, apart from its arrays.
_POINT_BYTES = 1000
_LONG_NAMES = LONG_NAMES | TEXTS | NUMBERS | HISTORY | ARRAYS | FIT_ARRAYS | MAP_LONG_NAMES


@dataclass
class Block:
    """A box of a map's points, and the cases in it, which are consecutive."""

    box: tuple[slice, ...]
    fates: np.ndarray
    cases: slice

    def spread(self, values: np.ndarray, filler: Any) -> np.ndarray:
        """From a value for each case to one for each point."""
        points = np.full((len(self.fates), *values.shape[1:]), filler, dtype=values.dtype)
        points[self.fates == FITTED] = values
        return points

    def read(self, variable: Any, damaged: list[netcdf.Box] | None = None) -> np.ndarray:
        """The cases' values."""
        return netcdf.get(variable, self.box, damaged)[self.fates == FITTED]


def blocks(study: Study, point_bytes: int = 0) -> Iterator[Block]:
    """Cuts the maps into boxes that fit in memory, where each point takes so many bytes more than usual."""
    assert study.rows is not None
    rows, done = study.rows, 0
    for box, first, count in netcdf.blocks(
        (*study.shape[:-1], *rows.shape), BLOCK_BYTES // (_POINT_BYTES + point_bytes)
    ):
        fates = rows.fates[np.arange(first, first + count) % len(rows.fates)]
        cases = slice(done, done := done + int(np.count_nonzero(fates == FITTED)))
        yield Block(box, fates, cases)


@dataclass
class _Extent:
    """The sizes and lists that hold every record."""

    parameters: dict[str, int] = field(default_factory=dict)
    #: Number 0 is the empty message of a row without a fit.
    messages: dict[str, int] = field(default_factory=lambda: {"": 0})
    tracebacks: dict[str, str] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=lambda: {"warnings": 1})
    vectors: set[str] = field(default_factory=set)
    arrays: dict[str, dict[str, int]] = field(default_factory=dict)
    positions: Positions = field(default_factory=Positions)

    def include(self, record: Record) -> None:
        facts = record.facts
        for name in facts["parameters"]:
            self.parameters.setdefault(name, len(self.parameters))
        self.messages.setdefault(facts["message"], len(self.messages))
        if facts["traceback"] and len(self.tracebacks) < _MOST_TRACEBACKS:
            self.tracebacks.setdefault(facts["message"], facts["traceback"])
        for name in SHORT_TEXTS:
            if text := facts.get(name):
                self.widths[name] = max(self.widths.get(name, 1), len(netcdf.encoded(text)))
        if record.status not in GOOD:
            return
        self.positions.include(facts)
        self.vectors.update(facts.keys() & VECTORS)
        for name, axes in facts["arrays"].items():
            if (known := self.arrays.setdefault(name, axes)) != axes:
                self.arrays[name] = holding(axes, known)


def write_maps(path: Path, manifest: Manifest, entries: list[Entry | None], runs: list[dict[str, Any]]) -> None:
    """`entries` has one item a case, in order; None stands for a pending one."""
    extent, study = _Extent(), manifest.study
    assert study.rows is not None
    dimensions = (*(axis.dimension for axis in study.axes[:-1]), *study.rows.sizes)
    with closing(JournalReader()) as reader, NewDataset(path, dimensions) as dataset:
        for entry in filter(None, entries):
            extent.include(reader.record(entry, with_table=False))
        dataset.file.setncatts(global_attributes(manifest, runs) | study.rows.attributes)
        dataset.file.map_dimensions = json.dumps(list(study.rows.sizes))
        dataset.file.rows_read = netcdf.encoded(study.rows.reading).decode()
        writer = _Writer(dataset, study, study.rows, reader, extent)
        writer.write_messages()
        for block in blocks(study, writer.array_bytes):
            writer.write_block(block, entries[block.cases])
        # In a group, which xarray passes over: only parvarpro needs them.
        group = dataset.file.createGroup("cases")
        identities = np.frombuffer(b"".join(manifest.case_ids), np.uint8).reshape(study.size, -1)
        for name, length in zip(("case", "byte"), identities.shape, strict=True):
            group.createDimension(name, length)
        options = {"fill_value": False, "fletcher32": True, "zlib": True, "complevel": 1}
        group.createVariable("case_id", "u1", ("case", "byte"), **options)[:] = identities


class _Writer:
    """Writes the coordinates, and makes each map when its first block is put."""

    def __init__(
        self, dataset: NewDataset, study: Study, rows: RowGrid, reader: JournalReader, extent: _Extent
    ) -> None:
        self._dataset, self._reader, self._extent = dataset, reader, extent
        self._dimensions = (*(axis.dimension for axis in study.axes[:-1]), *rows.sizes)
        self._parameters = list(extent.parameters)
        self._vectors = sorted(extent.vectors | ({"y_std"} if study.output.uncertainty else set()))
        write_coordinate(dataset, "parameter", list(extent.parameters), long_name=LONG_NAMES["parameter"])
        for name, length in rows.sizes.items():
            given = {"long_name": name, **rows.coordinates[name]} if name in rows.coordinates else None
            write_coordinate(
                dataset, name, **given or {"values": range(length), "long_name": f"{name}, counted from 0"}
            )
        write_sweep(dataset, study.axes[:-1], len(extent.parameters))
        lengths: dict[str, int] = {}
        self._array_axes = {
            name: [f"x_{axis}" if axis in rows.sizes else axis for axis in axes] for name, axes in extent.arrays.items()
        }
        for name, axes in self._array_axes.items():
            for axis, length in zip(axes, extent.arrays[name].values(), strict=True):
                lengths[axis] = max(length, lengths.get(axis, 0))
        for axis, length in lengths.items():
            is_renamed = axis.removeprefix("x_") in rows.sizes and all(
                axis not in own for own in extent.arrays.values()
            )
            extent.positions.write(dataset, axis, length, axis.removeprefix("x_") if is_renamed else None)
        self._shapes = {name: tuple(map(lengths.__getitem__, axes)) for name, axes in self._array_axes.items()}
        self.array_bytes = DOUBLE * sum(map(math.prod, self._shapes.values()))

    def write_messages(self) -> None:
        dataset, messages = self._dataset, np.array(list(map(netcdf.encoded, self._extent.messages)), dtype="S")
        write_coordinate(dataset, "message_list", range(len(messages)), long_name=_LONG_NAMES["message_list"])
        dataset.put_whole("messages", messages, ("message_list",), long_name=_LONG_NAMES["messages"])
        dataset.file.tracebacks = json.dumps(self._extent.tracebacks)

    def _put(self, name: str, block: Block, values: np.ndarray, *inner: str) -> None:
        if name not in self._dataset.file.variables:
            self._dataset.create(name, values.dtype, (*self._dimensions, *inner), long_name=_LONG_NAMES.get(name, name))
        self._dataset.put(name, block.box, values)

    def write_block(self, block: Block, entries: list[Entry | None]) -> None:
        extent, count = self._extent, len(entries)
        vectors: dict[str, np.ndarray] = {
            name: np.full((count, len(extent.parameters)), np.nan) for name in ("y_final", *self._vectors)
        }
        numbers: dict[str, np.ndarray] = {name: np.full(count, np.nan) for name in (*MAP_HISTORY, *NUMBERS)}
        arrays = {name: np.full((count, *shape), np.nan) for name, shape in self._shapes.items()}
        facts: list[dict[str, Any]] = [{}] * count
        for position, entry in enumerate(entries):
            if entry is not None:
                record = self._reader.record(entry, with_table=entry.status in GOOD)
                facts[position] = record.facts
                if entry.status in GOOD:
                    self._fill(position, record, vectors, numbers)
                    self._fill_arrays(position, entry, record, arrays)
        words = np.array([*STATUSES, *FATES], dtype="S")
        codes = len(STATUSES) + block.fates.astype(int)
        codes[block.fates == FITTED] = [PENDING if entry is None else entry.status for entry in entries]
        self._put("status", block, words[codes])
        for name, values in vectors.items():
            self._put(name, block, block.spread(values, np.nan), "parameter")
        for name, values in arrays.items():
            self._put(RENAMED.get(name, name), block, block.spread(values, np.nan), *self._array_axes[name])
        numbers["wall_seconds"] = np.array([math.nan if entry is None else entry.seconds for entry in entries])
        numbers["n_iterations"] = np.array([each.get("steps", math.nan) for each in facts], dtype=float)
        for name, values in numbers.items():
            self._put(name, block, block.spread(values, np.nan))
        for name, width in extent.widths.items():
            texts = np.array([netcdf.encoded(each.get(name, "")) for each in facts], dtype=f"S{width}")
            self._put(name, block, block.spread(texts, b""))
        places = np.array([extent.messages[each.get("message", "")] for each in facts], dtype=np.int32)
        self._put("message_number", block, block.spread(places, 0))

    def _fill(
        self, position: int, record: Record, vectors: dict[str, np.ndarray], numbers: dict[str, np.ndarray]
    ) -> None:
        facts, last = record.facts, record.table[-1].tolist()
        names, count = facts["parameters"], len(facts["parameters"])
        places = slice(count) if names == self._parameters else [self._extent.parameters[name] for name in names]
        found = facts | dict(zip(HISTORY, last[count:], strict=False)) | {"y_final": last[:count]}
        for name, values in vectors.items():
            values[position, places] = found.get(name, math.nan)
        for name, values in numbers.items():
            values[position] = found.get(name, math.nan)

    def _fill_arrays(self, position: int, entry: Entry, record: Record, arrays: dict[str, np.ndarray]) -> None:
        for name, axes in record.facts["arrays"].items():
            is_whole = axes == self._extent.arrays[name] and len(axes) == 1
            shape = list(axes.values()) if is_whole else shape_within(axes, self._extent.arrays[name])
            values = self._reader.values(entry, record.array_offsets[name], math.prod(shape))
            arrays[name][position][tuple(map(slice, shape))] = values.reshape(shape)
