"""The state of an unfinished case, between two outer iterations. Any number of ranks can continue from it.

The file is a line of JSON with everything small, followed by the long vectors in their global order.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files.atomic import replacing, writing
from parvarpro.linalg.blocks import spans
from parvarpro.migrations import CHECKPOINT_NAMES
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.state import Control, Jump, Point, Sample, Score, State
from parvarpro.parallel.group import Group
from parvarpro.parallel.streaming import drain, stream_to_first_rank

# Changes only when a file of the layout before can no longer be continued.
_LAYOUT = "0.1.0"
_DOUBLE = np.dtype("<f8")
_OF_WEIGHTS = ("weights_from", "earlier_x")
_SMALL_ARRAYS = ("y", "scales", "setup_point")


def _plain(instance: Any, *left_out: str) -> dict[str, Any]:
    return {
        CHECKPOINT_NAMES.get(name, name): value for name, value in instance._asdict().items() if name not in left_out
    }


def _fields(kind: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `_plain`. A field that the file lacks keeps its default."""
    found = {name: stored[key] for name in kind._fields if (key := CHECKPOINT_NAMES.get(name, name)) in stored}
    return {name: np.array(value, dtype=float) if name in _SMALL_ARRAYS else value for name, value in found.items()}


def save(path: Path, state: State, group: Group, pieces: list[int], flags: int) -> None:
    """Collective. `pieces` are the problem's. `flags` are those of `[output]`, on which the rows depend."""
    point, model = state.point, state.point.model
    vectors = {"x": point.x, **{f"z{j}": z for j, z in enumerate(point.z)}}
    vectors |= {f"probe{k}": z for k, z in enumerate(point.probes)}
    vectors |= {name: x for name in _OF_WEIGHTS if (x := getattr(state, name)) is not None}
    vectors |= {f"past{k}": sample.x for k, sample in enumerate(state.control.past) if sample.x is not None}
    vectors = {name: vector for name, vector in vectors.items() if group.any(len(vector) > 0)}
    header = {
        "identity": [_LAYOUT, flags],
        "state": _plain(state, "point", "control", *_OF_WEIGHTS, "model_tolerance") | _plain(state.control, "past"),
        "point": _plain(point, "x", "z", "expansion", "probes"),
        "model": model.stored(),
        "past": [(sample.y, sample.step) for sample in state.control.past],
        "vectors": list(vectors),
    }
    stream = stream_to_first_rank(group, [vector[span] for vector in vectors.values() for span in spans(pieces)])
    with group.agreeing():
        try:
            if group.rank == 0:
                with writing(path), replacing(path, path.parent) as temporary, temporary.open("wb") as file:
                    file.write(json.dumps(header, default=lambda value: value.tolist()).encode() + b"\n")
                    for chunk in stream:
                        file.write(chunk.astype(_DOUBLE, copy=False).data)
        finally:
            drain(stream)


def saved_iterates(path: Path) -> int:
    """How far the case has got: 0 without a checkpoint that can be read."""
    try:
        with path.open("rb") as file:
            return len(json.loads(file.readline())["state"]["rows"])
    except (OSError, ValueError, KeyError, TypeError):
        return 0


def load(path: Path, group: Group, pieces: list[int], flags: int) -> State | None:
    """None if there is no checkpoint, or a damaged one, or one of another layout or `[output]`."""
    lengths = np.array(group.allgather(pieces))
    try:
        state = _read(path, group, lengths, flags)
    except (OSError, ValueError, KeyError, TypeError):
        state = None
    return None if group.any(state is None) else state


def _read(path: Path, group: Group, lengths: np.ndarray, flags: int) -> State | None:
    """`lengths` has a row for each rank, with those of its pieces."""
    own, size, width = lengths[group.rank], int(lengths.sum()), _DOUBLE.itemsize
    starts = (lengths.T.cumsum().reshape(lengths.T.shape) - lengths.T)[:, group.rank].tolist()
    with path.open("rb") as file:
        header, origin = json.loads(file.readline()), file.tell()
        names = header["vectors"]
        is_whole = path.stat().st_size == origin + width * size * len(names)
        if header["identity"] != [_LAYOUT, flags] or not is_whole:
            return None
        flat = {name: np.empty(own.sum()) for name in names}
        for number, vector in enumerate(flat.values()):
            for start, span in zip(starts, spans(own), strict=True):
                file.seek(origin + width * (number * size + start))
                vector[span] = np.frombuffer(file.read(width * len(vector[span])), _DOUBLE)
    point, state, model = _fields(Point, header["point"]), _fields(State, header["state"]), header["model"]
    expansion = FactoredModel.restored(group, model) if "R" in model else None
    state["model_tolerance"] = model.get("tolerance", math.nan)
    z = tuple(flat.get(f"z{j}", np.empty(0)) for j in range(len(point["y"]) + bool(point.get("score"))))
    if score := point.get("score"):
        point["score"] = Score._make(np.array(each) if isinstance(each, list) else each for each in score)
    point["probes"] = tuple(vector for name, vector in flat.items() if name.startswith("probe"))
    state |= {"rows": tuple(state["rows"]), **{name: flat.get(name) for name in _OF_WEIGHTS}}
    state["jumps"] = tuple(Jump._make([*each[:-1], tuple(each[-1])]) for each in state.get("jumps", ()))
    restored = Point(**point, x=flat["x"], z=z, expansion=expansion)
    pairs = enumerate(np.array(header.get("past", ())))
    past = tuple(Sample(y, step, flat.get(f"past{k}")) for k, (y, step) in pairs)
    return State(restored, Control(**_fields(Control, header["state"]), past=past), **state)
