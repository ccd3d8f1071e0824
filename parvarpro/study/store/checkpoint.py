"""The state of an unfinished case, between two outer iterations. Any number of ranks can continue from it.

The file is a line of JSON with everything small, followed by the long vectors in their global order.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro import __version__
from parvarpro.files.atomic import replacing, writing
from parvarpro.outer.local_model import LocalModel
from parvarpro.outer.state import Point, State
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank

_SMALL_ARRAYS = ("y", "scales", "anchor", "R", "c", "idle")


def _plain(instance: Any, *left_out: str) -> dict[str, Any]:
    values = {field.name: getattr(instance, field.name) for field in fields(instance) if field.name not in left_out}
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}


def _with_arrays(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if name in _SMALL_ARRAYS else value for name, value in plain.items()}


def save(path: Path, state: State, group: Group, channels: int, flags: int) -> None:
    point = state.point
    vectors = {"x": point.x, **{f"z{j}": z for j, z in enumerate(point.z)}}
    vectors |= {} if state.weights_from is None else {"weights_from": state.weights_from}
    vectors = {name: vector for name, vector in vectors.items() if group.any(len(vector) > 0)}
    header = {
        "identity": [__version__, flags],
        "state": _plain(state, "point", "weights_from"),
        "point": _plain(point, "x", "z", "model"),
        "model": _plain(point.model),
        "vectors": list(vectors),
    }
    stream = stream_to_first_rank(group, [part for vector in vectors.values() for part in vector.reshape(channels, -1)])
    with group.agreeing():
        try:
            if group.rank == 0:
                with writing(path), replacing(path, path.parent) as temporary, temporary.open("wb") as file:
                    file.write(json.dumps(header, default=np.generic.item).encode() + b"\n")
                    for chunk in stream:
                        file.write(chunk.astype("<f8", copy=False).data)
        finally:
            drain(stream)


def saved_iterates(path: Path) -> int:
    """How far the case has got: 0 without a checkpoint that can be read."""
    try:
        with path.open("rb") as file:
            return len(json.loads(file.readline())["state"]["rows"])
    except (OSError, ValueError, KeyError, TypeError):
        return 0


def load(path: Path, group: Group, local_size: int, channels: int, flags: int) -> State | None:
    """None if there is no checkpoint, or a damaged one, or one from another version or `[output]`."""
    offsets = group.offsets(local_size // channels)
    try:
        state = _read(path, offsets[group.rank], local_size // channels, offsets[-1], channels, flags)
    except (OSError, ValueError, KeyError, TypeError):
        state = None
    return None if group.any(state is None) else state


def _read(path: Path, start: int, count: int, size: int, channels: int, flags: int) -> State | None:
    with path.open("rb") as file:
        header, origin = json.loads(file.readline()), file.tell()
        names = header["vectors"]
        is_whole = path.stat().st_size == origin + 8 * size * channels * len(names)
        if header["identity"] != [__version__, flags] or not is_whole:
            return None
        vectors = {name: np.empty((channels, count)) for name in names}
        for number, part in enumerate(part for vector in vectors.values() for part in vector):
            file.seek(origin + 8 * (number * size + start))
            part[:] = np.frombuffer(file.read(8 * count), "<f8")
    flat = {name: vector.reshape(-1) for name, vector in vectors.items()}
    state, point, model = (_with_arrays(header[part]) for part in ("state", "point", "model"))
    z = [flat.get(f"z{j}", np.empty(0)) for j in range(len(point["y"]))]
    restored = Point(**point, x=flat["x"], z=z, model=LocalModel(**model))
    return State(**state, point=restored, weights_from=flat.get("weights_from"))
