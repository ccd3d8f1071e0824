"""MATLAB's .mat files: versions 4 to 7 through SciPy, and 7.3, which is HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks

_INTEGER_CLASSES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC_CLASSES = {"double", "single", "logical", "sparse", *_INTEGER_CLASSES}


def load_mat(path: Path, name: str | None) -> Any:
    """One numeric variable of a file of version 4 to 7. The others are not loaded."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        variables = {key: (shape, matlab_class) for key, shape, matlab_class in whosmat(file)}
        key = _pick_numeric(path, name, variables)
        shape, matlab_class = variables[key]
        # The listing does not tell a sparse logical matrix from a dense one.
        if matlab_class not in ("sparse", "logical"):
            checks.check_size(path, shape)
        value = loadmat(file, variable_names=[key])[key]
    if not isinstance(value, np.ndarray):
        return checks.sound_sparse(path, value)
    checks.check_size(path, shape)
    # MATLAB packs whole doubles into small integers. SciPy's `mat_dtype` undoes that, but drops imaginary parts.
    if value.dtype.kind == "c":
        return value
    return value.astype(bool if matlab_class == "logical" else matlab_class, copy=False)


def load_mat_hdf5(path: Path, name: str | None) -> Any:
    """One numeric variable of a file of version 7.3."""
    import h5py

    # Through a Python file HDF5 takes no lock, which many cluster file systems lack.
    with path.open("rb") as file, h5py.File(file, "r") as root:
        variables = {key: _describe(root[key]) for key in root if not key.startswith("#")}
        key = _pick_numeric(path, name, variables)
        shape, matlab_class = variables[key]
        if matlab_class == "sparse":
            return _read_sparse(path, root[key], shape)
        checks.check_size(path, shape)
        # MATLAB stores by columns, so HDF5 sees the axes in reverse.
        return np.asarray(root[key][()]).T if all(shape) else np.empty(shape)


def _pick_numeric(path: Path, name: str | None, variables: dict[str, tuple[checks.Shape, str]]) -> str:
    """The variable to read, given the shape and MATLAB class of each."""
    shapes = {key: shape for key, (shape, matlab_class) in variables.items() if matlab_class in _NUMERIC_CLASSES}
    # Unless told otherwise, do not pass over a struct or cell array: the data may well be inside it.
    for key, (_, matlab_class) in variables.items():
        if matlab_class in ("struct", "cell") and (name is None or name.partition(".")[0] == key):
            others = f", or pick one of {checks.abridged(list(shapes))} with '{path.name}:name'" if shapes else ""
            raise InputError(f"{path}: '{key}' is a {matlab_class}. Save the array as a variable of its own{others}.")
    return checks.pick(path, name, shapes)


def _describe(node: Any) -> tuple[checks.Shape, str]:
    """The shape and MATLAB class of an HDF5 dataset or group."""
    if "MATLAB_sparse" in node.attrs:
        return (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), "sparse"
    if not hasattr(node, "shape"):
        return (1, 1), "struct"
    matlab_class = node.attrs.get("MATLAB_class", "double")
    # An empty array is stored as the list of its dimensions.
    shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
    return shape, matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class


def _read_sparse(path: Path, group: Any, shape: checks.Shape) -> Any:
    """MATLAB's compressed columns: `ir` holds the rows, and `jc` where each column starts."""
    from scipy.sparse import csc_array

    for part in group.values():
        checks.check_size(path, part.shape)
    if "data" not in group:  # all zeros
        return checks.sound_sparse(path, csc_array(shape))
    values, rows, column_starts = (group[part][()].ravel() for part in ("data", "ir", "jc"))
    if checks.is_complex(values.dtype):
        values = checks.as_double(values)
    return checks.sound_sparse(path, csc_array((values, rows.astype(np.int64), column_starts.astype(np.int64)), shape))
