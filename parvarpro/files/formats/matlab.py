"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5. A struct's field is `name.field`.

Before 7.3, the shape of a sparse or logical variable is checked only after loading, and the number of sparse entries is
not limited.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.files import checks
from parvarpro.files.formats import hdf5
from parvarpro.files.formats.arrays import Array, Arrays, refusing

_INTEGER_CLASSES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}


@contextmanager
def open_mat(path: Path, name: str | None) -> Iterator[Arrays]:
    """Only the structs that `name` may lie in are loaded to be listed."""
    import h5py
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        with hdf5.open_file(path) as root:
            yield dict(_nodes(path, root))
        return
    arrays: dict[str, Array] = {}
    for key, shape, kind in whosmat(str(path), appendmat=False):
        if kind in _NUMERIC_CLASSES:
            # The listing does not tell a sparse logical matrix from a dense one.
            arrays[key] = Array(shape, partial(_load, path, key, kind), is_limited=kind not in ("sparse", "logical"))
        elif kind == "struct" and (name is None or name.partition(".")[0].casefold() == key.casefold()):
            arrays |= _fields(path, key, _load(path, key, kind))
        elif kind in ("struct", "cell"):
            arrays[key] = _container(path, key, kind)
    yield arrays


def _container(path: Path, key: str, kind: str) -> Array:
    return refusing(f"{path}: '{key}' is a {kind} array, which is not read. Save the data as a variable or a field.")


def _load(path: Path, key: str, kind: str) -> Any:
    from scipy.io import loadmat

    value = loadmat(str(path), appendmat=False, variable_names=[key])[key]
    if not isinstance(value, np.ndarray):
        return checks.sound_sparse(path, value)
    checks.check_size(path, value.shape)
    # MATLAB packs whole doubles into small integers. SciPy's `mat_dtype` undoes that, but drops imaginary parts.
    return value if value.dtype.kind in "cVO" else value.astype(bool if kind == "logical" else kind, copy=False)


def _fields(path: Path, key: str, value: Any) -> Iterator[tuple[str, Array]]:
    if hasattr(value, "tocsr"):
        yield key, Array(value.shape, partial(checks.sound_sparse, path, value), is_limited=False)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(path, f"{key}.{field}", value[field].item())
    elif value.dtype.kind in "VO":
        yield key, _container(path, key, "struct" if value.dtype.names else "cell")
    elif value.dtype.kind in "biufc":
        # A field's class is not listed, so packed doubles cannot be told from integers.
        yield key, Array(value.shape, partial(checks.as_double, value))


def _nodes(path: Path, group: Any, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """MATLAB stores by columns, so HDF5 sees the axes in reverse."""
    for key in (key for key in group if not key.startswith("#")):
        node = hdf5.child(group, key)
        kind = hdf5.text_of(node, "MATLAB_class") or "double"
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            yield prefix + key, Array(shape, partial(_read_sparse, path, node, shape), is_limited=False)
        elif not hasattr(node, "shape"):
            yield from _nodes(path, node, f"{prefix}{key}.")
        elif node.dtype.kind == "O":
            yield prefix + key, _container(path, prefix + key, "cell or struct")
        elif kind in _NUMERIC_CLASSES and not node.attrs.get("MATLAB_empty"):
            yield prefix + key, Array(node.shape[::-1], lambda node=node: hdf5.read(node).T)  # type: ignore[misc]


def _read_sparse(path: Path, group: Any, shape: checks.Shape) -> Any:
    """MATLAB's compressed columns: `ir` holds the rows, and `jc` where each column starts."""
    from scipy.sparse import csc_array

    for part in group.values():
        checks.check_size(path, part.shape)
    if "data" not in group:  # all zeros
        return checks.sound_sparse(path, csc_array(shape))
    values, rows, starts = (hdf5.read(group[part]).ravel() for part in ("data", "ir", "jc"))
    matrix = csc_array((checks.as_double(values), rows.astype(np.int64), starts.astype(np.int64)), shape)
    return checks.sound_sparse(path, matrix)
