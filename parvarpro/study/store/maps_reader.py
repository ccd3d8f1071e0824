"""From a dataset of maps back to records, so that the NetCDF file alone is enough to resume or grow its study."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.study.spec.definition import Study
from parvarpro.study.store import netcdf
from parvarpro.study.store.journal import FAILED, PENDING, STATUSES, Entry, JournalWriter, Record
from parvarpro.study.store.manifest import Manifest
from parvarpro.study.store.maps_writer import GOOD, RENAMED, SHORT_TEXTS, VECTORS, blocks
from parvarpro.study.store.positions import shared_positions
from parvarpro.variables import HISTORY, MAP_HISTORY, NUMBERS


def by_case(dataset: Any, study: Study, name: str) -> np.ndarray:
    """A map's values for each case, in order. Text comes as bytes."""
    values = np.concatenate([block.read(dataset[name]) for block in blocks(study)])
    return netcdf.texts(values) if values.dtype.kind == "S" else values


def decoded(variable: Any) -> list[str]:
    """A list of texts."""
    return [text.decode() for text in netcdf.texts(variable[...]).tolist()]


def read_index(path: Path, dataset: Any, attributes: dict[str, Any]) -> tuple[Manifest, list[Entry]]:
    """The study, and the entries of its cases that are not pending."""
    if "cases" not in dataset.groups:
        raise InputError(f"{path} is a copy of a study's maps, saved by another program. Name another file.")
    identities = dataset["cases/case_id"][...]
    case_ids = identities.view(f"V{identities.shape[1]}")[:, 0].tolist()
    manifest = Manifest.from_attributes(attributes, case_ids)
    codes, flags = {name.encode(): code for code, name in enumerate(STATUSES)}, manifest.study.output.flags
    statuses = map(codes.__getitem__, by_case(dataset, manifest.study, "status").tolist())
    seconds = by_case(dataset, manifest.study, "wall_seconds").tolist()
    return manifest, [
        Entry(status < FAILED, flags, 0.0, case_id, status, spent, None, 0)
        for case_id, status, spent in zip(case_ids, statuses, seconds, strict=True)
        if status != PENDING
    ]


def copy_to_journal(
    path: Path, manifest: Manifest, known: dict[bytes, Entry], journal: JournalWriter, damaged: list[netcdf.Box] | None
) -> None:
    """Appends records of the `known` cases, from which the same maps would be made again."""
    with netcdf.opened(path) as dataset:
        parameters, messages = np.array(decoded(dataset["parameter"])), decoded(dataset["messages"])
        tracebacks, arrays = json.loads(dataset.tracebacks), _array_axes(dataset)
        coords = {"coords": shared} if (shared := shared_positions(dataset)) else {}
        own_names = {variable: name for name, variable in RENAMED.items()}
        array_facts = {own_names.get(name, name): axes for name, axes in arrays.items()}
        vectors = [name for name in VECTORS if name in dataset.variables]
        numbers = [name for name in (*MAP_HISTORY, *NUMBERS) if name in dataset.variables]
        worded = [name for name in SHORT_TEXTS if name in dataset.variables]
        names = ("y_final", "n_iterations", "message_number", *vectors, *numbers, *arrays)
        for block in blocks(manifest.study, netcdf.DOUBLE * sum(math.prod(axes.values()) for axes in arrays.values())):
            values = {name: block.read(dataset[name], damaged) for name in names}
            texts = {name: netcdf.texts(block.read(dataset[name], damaged)).tolist() for name in worded}
            for position, case_id in enumerate(manifest.case_ids[block.cases]):
                if (entry := known.get(case_id)) is None:
                    continue
                message, y = messages[values["message_number"][position]], values["y_final"][position]
                facts = {name: texts[name][position].decode() for name in worded}
                facts |= {name: values[name][position].item() for name in numbers}
                facts |= {"message": message, "traceback": tracebacks.get(message, "")}
                facts |= {"steps": values["n_iterations"][position].item(), "parameters": [], "arrays": {}}
                record = Record(case_id, entry.status, entry.flags, entry.seconds, facts, finished_at=0.0)
                if entry.status in GOOD:
                    has = ~np.isnan(y)
                    facts |= {name: values[name][position, has].tolist() for name in vectors}
                    facts |= {"parameters": parameters[has].tolist(), "arrays": array_facts} | coords
                    record.table = np.array([[*y[has], *(facts.pop(name, math.nan) for name in HISTORY)]])
                journal.append(record, [values[name][position] for name in arrays if facts["arrays"]])


def _array_axes(dataset: Any) -> dict[str, dict[str, int]]:
    """The variables that hold an array for each point, with the axes of that array."""
    depth = len(dataset["wall_seconds"].dimensions)
    return {
        name: dict(zip(variable.dimensions[depth:], variable.shape[depth:], strict=True))
        for name, variable in dataset.variables.items()
        if variable.dtype == float
        and variable.dimensions[:depth] == dataset["wall_seconds"].dimensions
        and variable.dimensions[depth:] not in ((), ("parameter",))
    }
