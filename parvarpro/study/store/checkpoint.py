"""The state of an unfinished case, between two outer iterations. Any number of ranks can continue from it.

The file is a line of JSON with everything small, followed by the long vectors in their global order.
"""

import json
import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files.atomic import replacing, writing
from parvarpro.migrations import CHECKPOINT_NAMES
from parvarpro.outer.local_model import FactoredModel
from parvarpro.outer.state import Control, Jump, Point, Sample, Score, State
from parvarpro.parallel import shared_file
from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece, from_ranges, range_counts, range_starts, to_ranges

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


def save(
    path: Path, state: State, group: Group, pieces: list[Piece], flags: int, recorded: dict[str, Any] | None = None
) -> None:
    """Collective. `pieces` are the problem's. `flags` are those of `[output]`, on which the rows depend.

    `recorded` has the "rows" of the user's own quantities, and whatever else they need to go on.
    """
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
        **({"recorded": recorded} if recorded else {}),
    }
    parts = [part for vector in vectors.values() for part in to_ranges(pieces, vector)]
    with group.agreeing(), writing(path), ExitStack() as stack:
        file = None
        with group.agreeing(), writing(path):
            if group.rank == 0:
                file = stack.enter_context(stack.enter_context(replacing(path, path.parent)).open("wb"))
                file.write(json.dumps(header, default=lambda value: value.tolist()).encode() + b"\n")
        shared_file.append(group, file, parts)


def saved_iterates(path: Path) -> int:
    """How far the case has got: 0 without a checkpoint that can be read."""
    try:
        with path.open("rb") as file:
            return len(json.loads(file.readline())["state"]["rows"])
    except (OSError, ValueError, KeyError, TypeError):
        return 0


def recorded(path: Path, group: Group, rows: int) -> dict[str, Any]:
    """What was saved under that name with a state of so many rows, or else nothing. Collective."""
    found = {}
    if group.rank == 0:
        with suppress(OSError, ValueError, KeyError), path.open("rb") as file:
            found = json.loads(file.readline())["recorded"]
    return group.broadcast(found if len(found.get("rows", ())) == rows else {})


def load(path: Path, group: Group, pieces: list[Piece], flags: int) -> State | None:
    """None if there is no checkpoint, or a damaged one, or one of another layout or `[output]`."""
    starts, size = range_starts(group, pieces)
    try:
        found = _read(path, list(zip(starts, range_counts(pieces), strict=True)), size, flags)
    except (OSError, ValueError, KeyError, TypeError):
        found = None
    if group.any(found is None) or found is None:
        return None
    flat = {name: from_ranges(pieces, found[1].pop(name)) for name in list(found[1])}
    with suppress(ValueError, KeyError, TypeError):
        return _state(found[0], flat, group)
    return None


def _read(
    path: Path, ranges: list[tuple[int, int]], size: int, flags: int
) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]] | None:
    """The header, and of each vector of that size the ranges with those starts and lengths."""
    with path.open("rb") as file:
        header, origin, width = json.loads(file.readline()), file.tell(), _DOUBLE.itemsize
        is_whole = path.stat().st_size == origin + width * size * len(header["vectors"])
        if header["identity"] != [_LAYOUT, flags] or not is_whole:
            return None
        vectors: dict[str, list[np.ndarray]] = {name: [] for name in header["vectors"]}
        for number, parts in enumerate(vectors.values()):
            for start, count in ranges:
                file.seek(origin + width * (number * size + start))
                parts.append(np.frombuffer(file.read(width * count), _DOUBLE))
    return header, vectors


def _state(header: dict[str, Any], flat: dict[str, np.ndarray], group: Group) -> State:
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
