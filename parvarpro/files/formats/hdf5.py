"""HDF5, through h5py.

A dataset may lie in other files: behind a link, as the sources of a virtual dataset, or as raw external storage. HDF5
fills in zeros for such a part that is missing or short, so each is looked for here before anything is read.
"""

import glob
import io
import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats.arrays import Array, Arrays, refusing
from parvarpro.files.formats.on_disk import OnDisk, left_on_disk
from parvarpro.files.metadata import Axis, Metadata

SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Stream(io.FileIO):
    """h5py takes the repr of a stream for its file's name."""

    def __repr__(self) -> str:
        return os.fspath(self.name)


def open_file(path: Path) -> Any:
    """By its path, against which links are resolved. Where HDF5 insists on a lock and gets none, as a stream."""
    import h5py

    try:
        return h5py.File(path.absolute(), "r")
    except OSError as error:
        if "lock" not in str(error):
            raise
        return h5py.File(_Stream(path.absolute()), "r")


def is_netcdf(path: Path) -> bool:
    """By the attributes that the NetCDF library writes."""
    with open_file(path) as root:
        marked = (isinstance(node, str) or "_Netcdf4Dimid" not in node.attrs for _, node in nodes(path, root))
        return "_NCProperties" in root.attrs or "_nc3_strict" in root.attrs or not all(marked)


def nodes(path: Path, group: Any, prefix: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """The datasets by their paths. In place of one that a link does not lead to stands the message for that."""
    import h5py

    seen = set() if seen is None else seen
    if prefix.count("/") > checks.MOST_NESTING:
        raise checks.too_deep(str(path))
    for key in group:
        try:
            node = child(group, key)
        except InputError as error:
            yield prefix + key, str(error)
            continue
        if isinstance(node, h5py.Dataset):
            yield prefix + key, node
        elif isinstance(node, h5py.Group) and (node, prefix.count("/")) not in seen:
            seen.add((node, prefix.count("/")))
            yield from nodes(path, node, f"{prefix}{key}/", seen)


def child(group: Any, key: str) -> Any:
    """Raises InputError for a link that leads nowhere."""
    link = group.get(key, getlink=True)
    if hasattr(link, "filename"):
        try:  # an older HDF5 goes on to a namesake where it cannot open the part
            open_file(_located(group, key, link.filename)).close()
        except OSError:
            raise _unresolved(group, key, link.filename) from None
    if (node := group.get(key)) is None:
        raise _unresolved(group, key, f"{getattr(link, 'filename', '')}:{link.path}".lstrip(":"))
    return node


def _unresolved(node: Any, key: str, target: str) -> InputError:
    return InputError(
        f"{node.file.filename}: '{key.lstrip('/')}' has its values in {target}, which is missing or cut short. "
        "Copy every part of the data, and keep their places relative to each other."
    )


def _located(node: Any, key: str, name: str) -> Path:
    """The file that HDF5 takes for this name. Its last resort, a namesake in the working folder, is not accepted."""
    if node.file.driver == "fileobj":  # HDF5 would look for the part within the same stream
        raise InputError(f"{node.file.filename}: cannot be locked, and has further parts. Unset HDF5_USE_FILE_LOCKING.")
    folder, given = Path(node.file.filename).parent, Path(name)
    places = [folder / given, folder / given.name if given.is_absolute() else given if given.parent.name else None]
    if (found := next((place for place in places if place and place.is_file()), None)) is None:
        raise _unresolved(node, key, name)
    return found.resolve()


def checked_parts(dataset: Any, depth: int = 0) -> set[Path]:
    """The files that hold its values. Raises InputError if one is missing or too short."""
    home, key = Path(dataset.file.filename).resolve(), dataset.name
    parts = {home}
    if depth > checks.MOST_NESTING:
        raise checks.too_deep(str(home))
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        if not (part := home.parent / name).is_file() or part.stat().st_size < offset + min(size, left):
            raise _unresolved(dataset, key, name)
        parts, left = parts | {part.resolve()}, max(left - size, 0)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%b" in source.file_name + source.dset_name:  # a series, which ends where its files do
            parts |= set(home.parent.glob(glob.escape(source.file_name).replace("%b", "*").removeprefix(".") or "?."))
            continue
        name = source.file_name.replace("%%", "%")
        with open_file(home if name == "." else _located(dataset, key, name)) as file:
            node, space = file.get(source.dset_name), source.src_space
            if node is None or node.size < min(source.vspace.get_select_npoints(), dataset.size) or _lacks(node, space):
                raise _unresolved(dataset, key, f"{name}:{source.dset_name}")
            parts |= {Path(file.filename).resolve()} | checked_parts(node, depth + 1)
    return parts


def _lacks(dataset: Any, selection: Any) -> bool:
    """Whether the selection reaches beyond the dataset."""
    ends = selection.get_select_bounds()[1] if selection.shape and selection.get_select_npoints() else ()
    return any(last >= length for last, length in zip(ends, dataset.shape, strict=False))


def parts_of(path: Path) -> set[Path]:
    """Those of all the datasets that can be read."""
    import h5py

    parts: set[Path] = set()
    if h5py.is_hdf5(path):
        with open_file(path) as root:
            for _, node in nodes(path, root):
                with suppress(InputError):
                    parts |= set() if isinstance(node, str) else checked_parts(node)
    return parts


def read(dataset: Any, selection: Any = ()) -> np.ndarray:
    """Its values as they are stored: HDF5 has no mark for a missing one."""
    checked_parts(dataset)
    # HDF5 looks for raw external storage in the working folder.
    with chdir(Path(dataset.file.filename).parent if dataset.external else "."):
        return np.asarray(dataset[selection])


def text_of(node: Any, attribute: str) -> str:
    """Empty if the node lacks the attribute."""
    value = np.ravel(node.attrs.get(attribute, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


@contextmanager
def open_hdf5(path: Path, name: str | None) -> Iterator[Arrays]:
    """Dimension scales are coordinates."""
    with open_file(path) as root:
        yield {
            key: refusing(node)
            if isinstance(node, str)
            else Array(
                node.shape, partial(_load, path, key, node), partial(_describe, node), node.is_scale, is_limited=False
            )
            for key, node in nodes(path, root)
            if isinstance(node, str) or (node.shape is not None and node.dtype.kind in "biufcV")
        }


def _load(path: Path, key: str, dataset: Any) -> OnDisk | np.ndarray:
    return left_on_disk(path, "HDF5", dataset, partial(_reopened, path.absolute(), key), read, dataset.chunks)


@contextmanager
def _reopened(path: Path, key: str) -> Iterator[Any]:
    with open_file(path) as root:
        yield reduce(child, key.split("/"), root)


def _describe(dataset: Any) -> Metadata:
    scales = [dimension[0] if len(dimension) else None for dimension in dataset.dims]
    for scale in (scale for scale in scales if scale is not None):
        checks.check_memory(Path(dataset.file.filename), (scale.size or 0,))
    axes = tuple(
        Axis(scale.name.rpartition("/")[2], scale[()], text_of(scale, "units"))
        if scale is not None and scale.shape == (length,) and scale.dtype.kind in "iuf"
        else None
        for scale, length in zip(scales, dataset.shape, strict=True)
    )
    names = tuple(axis.name for axis in axes if axis) if all(axes) else ()
    return Metadata(axes=axes, dimensions=names, name=dataset.name.rpartition("/")[2], unit=text_of(dataset, "units"))
