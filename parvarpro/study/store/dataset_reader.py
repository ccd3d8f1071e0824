"""From a stored dataset back to records, so that the NetCDF file alone is enough to resume or grow a study."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.study.store import maps_reader, netcdf
from parvarpro.study.store.journal import STATUSES, Entry, JournalWriter, Record
from parvarpro.study.store.manifest import Manifest, require_known_format
from parvarpro.study.store.netcdf import BLOCK_BYTES, DOUBLE, Box
from parvarpro.study.store.positions import BY_CASE, shared_positions
from parvarpro.study.store.recorded import RECORDED, recorded_names
from parvarpro.variables import ARRAYS, DIAGNOSTICS, FIT_ARRAYS, HISTORY, INNER_STATUSES, NUMBERS, TEXTS

_FAILED, _PENDING = STATUSES.index("failed"), STATUSES.index("pending")
_VECTORS = ("y_std", "y_true", "y_lower", "y_upper")


@dataclass
class StoredDataset:
    """What a dataset says of itself, without its numbers."""

    manifest: Manifest
    #: Of the cases that are not pending. They have no place in a journal.
    entries: list[Entry]
    runs: list[dict[str, Any]]
    #: If so, `entries` are those of the cases that are still sound.
    is_damaged: bool = False


def read_index(path: Path) -> StoredDataset:
    """Raises InputError for a file that is no study's dataset."""
    with netcdf.opened(path) as dataset:
        attributes = {} if dataset is None else {name: dataset.getncattr(name) for name in dataset.ncattrs()}
        if isinstance(attributes.get("format_version"), int | np.integer):
            require_known_format(attributes["format_version"], path)
        if "map_dimensions" in attributes:
            return StoredDataset(*maps_reader.read_index(path, dataset, attributes), json.loads(attributes["runs"]))
        if "study_layout" not in attributes or not {"case_id", "status", "wall_seconds"} <= dataset.variables.keys():
            raise InputError(f"{path} does not hold the results of a study. Name another file.")
        case_ids = [bytes.fromhex(each.decode()) for each in netcdf.texts(dataset["case_id"][...]).reshape(-1).tolist()]
        manifest = Manifest.from_attributes(attributes, case_ids)
        if dataset["status"].shape[:-1] != manifest.study.shape:
            raise InputError(f"{path} is a part of a study's results, saved by another program. Name another file.")
        codes = {name.encode(): code for code, name in enumerate(STATUSES)}
        statuses = [codes[each] for each in netcdf.texts(dataset["status"][...]).reshape(-1).tolist()]
        seconds, flags = np.ravel(dataset["wall_seconds"][...]).tolist(), manifest.study.output.flags
        entries = [
            Entry(status < _FAILED, flags, 0.0, case_id, status, spent, None, 0)
            for case_id, status, spent in zip(case_ids, statuses, seconds, strict=True)
            if status != _PENDING
        ]
        return StoredDataset(manifest, entries, json.loads(attributes["runs"]))


def copy_to_journal(path: Path, stored: StoredDataset, wanted: set[bytes], journal: JournalWriter) -> None:
    """Appends the records of the wanted cases, as they were when the dataset was made of them."""
    study, entries = stored.manifest.study, {e.case_id: e for e in stored.entries if e.case_id in wanted}
    damaged: list[Box] | None = [] if stored.is_damaged else None
    if not entries:
        return
    if study.rows:
        maps_reader.copy_to_journal(path, stored.manifest, entries, journal, damaged)
        return
    with netcdf.opened(path) as dataset:
        history = [name for name in HISTORY | DIAGNOSTICS if name in dataset.variables]
        text_names = [name for name in (*TEXTS, "data_shape") if name in dataset.variables]
        optional = [name for name in (*NUMBERS, "diagnostics_estimated") if name in dataset.variables]
        parameters = np.array([name.decode() for name in netcdf.texts(dataset["parameter"][...])])
        arrays = _Arrays(dataset, [axis.dimension for axis in study.axes], study.shape, damaged)
        shared, own = (
            shared_positions(dataset),
            [name for name in dataset.dimensions if name + BY_CASE in dataset.variables],
        )
        recorded = recorded_names(dataset)
        width = len(parameters) + len(history) + len(recorded)
        case_bytes = DOUBLE * len(dataset["iteration"]) * width + dataset["traceback"].shape[-1]
        for box, first, cases in netcdf.blocks(study.shape, BLOCK_BYTES // (case_bytes + arrays.case_bytes)):
            block = {name: netcdf.get(dataset[name], box, damaged) for name in ("n_iterations", *text_names, *optional)}
            longest = int(block["n_iterations"].max()) + 1
            block |= {name: netcdf.get(dataset[name], box, damaged, longest) for name in ("y", *history, *recorded)}
            words = netcdf.texts(block["inner_status"])
            block["inner_status"] = np.select(
                [words == name.encode() for name in INNER_STATUSES], range(len(INNER_STATUSES)), np.nan
            )
            table = np.stack([block[name] for name in history], axis=-1)
            vectors = {name: netcdf.get(dataset[name], box, damaged) for name in _VECTORS if name in dataset.variables}
            texts = {name: netcdf.texts(block[name]) for name in text_names}
            positions = {name: netcdf.get(dataset[name + BY_CASE], box, damaged) for name in own}
            arrays.load(box, first, cases)
            for position, case_id in enumerate(stored.manifest.case_ids[first : first + cases]):
                if case_id not in entries:
                    continue
                entry, has = entries[case_id], ~np.isnan(block["y"][position, 0])
                rows = block["n_iterations"][position] + 1 if words[position, 0] else 0
                facts = {name: texts[name][position].decode() for name in text_names}
                facts |= {name: block[name][position].item() for name in optional}
                facts |= {
                    "parameters": parameters[has].tolist(),
                    "arrays": arrays.axes(first + position) if rows else {},
                }
                coords = {name: [v for v in values[position].tolist() if v == v] for name, values in positions.items()}
                if facts["arrays"] and (coords := shared | {name: each for name, each in coords.items() if each}):
                    facts["coords"] = coords
                facts["diagnostics_estimated"] = bool(facts.get("diagnostics_estimated"))
                facts |= {name: values[position, has].tolist() for name, values in vectors.items()}
                if recorded and rows:
                    facts[RECORDED] = {name: block[name][position, :rows].tolist() for name in recorded}
                values = np.hstack([block["y"][position, :rows][:, has], table[position, :rows]])
                record = Record(case_id, entry.status, entry.flags, entry.seconds, facts, values, finished_at=0.0)
                journal.append(record, arrays.chunks(first + position, facts["arrays"]))


class _Arrays:
    """x, b and the truth, case by case: from blocks where they are small, and in pieces where they are not."""

    def __init__(self, dataset: Any, sweep: list[str], shape: tuple[int, ...], damaged: list[Box] | None) -> None:
        self._variables = {name: dataset[name] for name in ARRAYS | FIT_ARRAYS if name in dataset.variables}
        self._sweep, self._shape, self._damaged = sweep, shape, damaged
        self._axes = {
            name: {axis: length for axis, length in zip(v.dimensions, v.shape, strict=True) if axis not in sweep}
            for name, v in self._variables.items()
        }
        self.case_bytes = sum(DOUBLE * math.prod(axes.values()) for axes in self._axes.values())
        self._blocks: dict[str, np.ndarray] = {}

    def _own(self, variable: Any, box: Iterable) -> tuple:
        return tuple(part for part, dimension in zip(box, self._sweep, strict=True) if dimension in variable.dimensions)

    def load(self, box: Box, first: int, cases: int) -> None:
        self._first, self._box_shape = first, tuple(part.stop - part.start for part in box)
        if self.case_bytes <= BLOCK_BYTES:
            self._blocks = {
                name: netcdf.read(v, self._own(v, box), self._damaged) for name, v in self._variables.items()
            }

    def _part(self, name: str, number: int, box: Box) -> np.ndarray:
        variable = self._variables[name]
        if self._blocks:
            return self._blocks[name][
                (*self._own(variable, np.unravel_index(number - self._first, self._box_shape)), *box)
            ]
        place = self._own(variable, (slice(at, at + 1) for at in map(int, np.unravel_index(number, self._shape))))
        return netcdf.read(variable, (*place, *box), self._damaged)[(0,) * len(place)]

    def _pieces(self, name: str, number: int, shape: list[int]) -> Iterator[np.ndarray]:
        for box, _, _ in netcdf.blocks(shape[:1], BLOCK_BYTES // (DOUBLE * math.prod(shape[1:]))):
            yield self._part(name, number, (*box, *(slice(0, length) for length in shape[1:])))

    def axes(self, number: int) -> dict[str, dict[str, int]]:
        """Those of each array of a case, without the NaN that pad it to the size of the largest."""
        found = {}
        for name, axes in self._axes.items():
            lengths, done = list(axes.values()), 0
            if np.isnan(self._part(name, number, tuple(slice(n - 1, n) for n in lengths))).all():
                pieces, lengths = self._pieces(name, number, lengths), [1] * len(axes)
                for piece in pieces:
                    for axis, places in enumerate(np.nonzero(~np.isnan(piece))):
                        lengths[axis] = max(lengths[axis], int(places.max(initial=-1 - done)) + 1 + done * (axis == 0))
                    done += len(piece)
            found[name] = dict(zip(axes, lengths, strict=True))
        return found

    def chunks(self, number: int, axes: dict[str, dict[str, int]]) -> Iterator[np.ndarray]:
        for name, lengths in axes.items():
            yield from self._pieces(name, number, list(lengths.values()))
