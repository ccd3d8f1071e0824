"""What identifies a function that is given as an object, and so has no file that could stand for it.

The fingerprint is taken of what is in memory, since that is what runs: the bytecode, and every value that the function
reaches through its defaults, its closure, the globals that it names and the user's modules that it imports. Installed
packages count by name. Any other object is taken apart as pickle would do it, but a pickle itself will not serve: it
holds a function by its name alone, and a set in an order that changes with the process.
"""

import builtins
import copyreg
import dis
import hashlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from functools import cached_property
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from parvarpro.files.checksums import checksum
from parvarpro.user_code.modules import users_file, users_path

_PLAIN = (type(None), bool, int, float, complex, str, type(...))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# Through these, code can read any variable without naming it.
_OPAQUE_BUILTINS = ("eval", "exec", "globals")
# What Python notes in a module or a class, of where it came from or for its own speed.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__doc__", "__file__", "__loader__", "__path__", "__spec__", "__warningregistry__"),
    *("__dict__", "__weakref__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"),
    *("__annotations__", "__annotate__", "__annotate_func__", "__annotations_cache__"),
}
_PICKLE_PROTOCOL = 4
# CPython's flag for a type that compiled code has defined, and that Python code cannot change.
_IMMUTABLE_TYPE = 1 << 8


class Fingerprint(NamedTuple):
    checksum: str
    #: The user's modules and packages that are imported inside functions, and count as they are in memory.
    imported: frozenset[str]


class Opaque(Exception):
    """The function uses something whose state cannot be read. The text completes "it uses …"."""


def fingerprint(function: Any) -> Fingerprint:
    """The same in every process where the function would do the same. Raises Opaque where that cannot be told."""
    walk = _Walk({}, set())
    try:
        return Fingerprint(f"sha256:{walk.digest_of(function, 'itself')}", frozenset(walk.imported))
    except RecursionError:
        raise Opaque("values that are nested too deeply to compare") from None


class _Named(NamedTuple):
    """A part with the name that a message is to give it."""

    name: str
    value: Any


class _Walk:
    """`seen` numbers the objects so far, so that a cycle ends. It holds them, lest another object get the same id."""

    def __init__(self, seen: dict[int, tuple[int, Any]], imported: set[str]) -> None:
        self._seen, self.imported, self._digest = seen, imported, hashlib.sha256()

    def digest_of(self, value: Any, name: str) -> str:
        self._add(value, name)
        return self._digest.hexdigest()

    def _write(self, kind: str, data: bytes = b"") -> None:
        self._digest.update(f"{kind} {len(data)}:".encode())
        self._digest.update(data)

    def _add(self, value: Any, name: str) -> None:
        kind = type(value)
        if kind is _Named:
            self._add((value.name, value.value), f"`{value.name}`")
        elif kind in _PLAIN:
            self._write(kind.__name__, (hex(value) if kind is int else ascii(value)).encode())
        elif kind is bytes:
            self._write("bytes", value)
        elif kind is tuple:
            self._write(f"tuple of {len(value)}")
            for part in value:
                self._add(part, name)
        elif kind in (set, frozenset):
            digests = sorted(_Walk(dict(self._seen), self.imported).digest_of(each, name) for each in value)
            self._write(kind.__name__, "".join(digests).encode())
        elif (outside := _outside_name(value)) is not None:
            self._write("outside", outside.encode())
        elif id(value) in self._seen:
            self._write(f"object {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add(self._parts(value, name), name)

    def _parts(self, value: Any, name: str) -> tuple[Any, ...]:
        """All on which the object's behaviour depends."""
        kind = type(value)
        if kind is list:
            return "list", *value
        if kind in (dict, MappingProxyType):
            return "dict", *value.items()
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return "array", str(value.dtype), value.shape, hashlib.sha256(value.ravel().view(np.uint8).data).digest()
        if kind is CodeType:
            counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount
            names = value.co_names, value.co_varnames, value.co_freevars
            return "code", counts, names, value.co_code, value.co_consts, value.co_exceptiontable
        if kind is FunctionType:
            return "function", value.__code__, value.__defaults__, value.__kwdefaults__, *self._reached(value)
        if isinstance(value, ModuleType):
            path = users_file(value)
            is_compiled = path is not None and path.suffix != ".py"
            return ("extension", checksum(path)) if path and is_compiled else ("module", *_members(value))
        if isinstance(value, type):
            return "class", value.__name__, kind, value.__bases__, _extension(value), *_members(value)
        if (wrapped := _wrapped(value)) is not None:
            return "wrapper", kind, wrapped
        if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
            # Using a sparse matrix sorts its entries, and leaves notes in it.
            (rows := value.tocsr(copy=True)).sum_duplicates()
            return "sparse", kind, value.shape, rows.data, rows.indices, rows.indptr
        return _reduced(value, name)

    def _reached(self, function: FunctionType) -> Iterator[Any]:
        """The values that a function can read, other than its arguments."""
        yield from _members(function)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            yield _Named(name, None if cell == CellType() else cell.cell_contents)
        if _is_installed(function.__globals__.get("__name__")):
            return
        for code in _nested_code(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for place, step in enumerate(steps):
                if step.opname == "IMPORT_NAME":
                    level, members = (each.argval for each in steps[place - 2 : place])
                    yield self._imported("." * level + step.argval, members, function.__globals__.get("__package__"))
                elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                    if step.argval in function.__globals__:
                        yield _Named(step.argval, function.__globals__[step.argval])
                    elif step.argval in _OPAQUE_BUILTINS:
                        raise Opaque(f"`{step.argval}`, which can read any variable")

    def _imported(self, name: str, members: tuple[str, ...] | None, package: str | None) -> _Named | None:
        """A module of the user's is imported now, so that it counts the same before and after the function has run."""
        try:
            name = importlib.util.resolve_name(name, package)
            if not _is_users(top := name.partition(".")[0]):
                return None
            builtins.__import__(name, fromlist=members or ())
        except Exception as error:
            raise Opaque(f"the module {name}, whose import fails with {type(error).__name__}: {error}") from None
        self.imported.add(top)
        return _Named(top, sys.modules[top])


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _members(owner: Any) -> list[_Named]:
    return [_Named(name, value) for name, value in sorted(vars(owner).items()) if name not in _BOOKKEEPING]


def _is_users(top: str) -> bool:
    """Whether a top-level module is the user's, without importing it."""
    if top in sys.modules:
        return not _is_installed(top)
    spec = importlib.util.find_spec(top)
    return spec is not None and _has_users_files(spec)


def _has_users_files(spec: Any) -> bool:
    folders = spec.submodule_search_locations or ()
    files = [spec.origin] if spec.origin else [f"{folder}/__init__.py" for folder in folders]
    return any(users_path(file, may_be_gone=True) for file in files)


def _is_installed(module_name: Any) -> bool:
    """Whether that module is Python's, ours or an installed package's."""
    if module_name == "__main__" or not isinstance(module_name, str) or module_name not in sys.modules:
        return False
    # Sites put the bindings on PYTHONPATH.
    if (top := module_name.partition(".")[0]) in ("mpi4py", "petsc4py"):
        return True
    module = sys.modules[module_name]
    if (spec := getattr(module, "__spec__", None)) is not None:
        return not _has_users_files(spec)
    return top != module_name and _is_installed(top)


def _outside_name(value: Any) -> str | None:
    """The name of something that is not the user's, and has no state on which a result could depend."""
    if isinstance(value, ModuleType):
        is_outside = sys.modules.get(value.__name__) is value and _is_installed(value.__name__)
        return value.__name__ if is_outside else None
    if isinstance(value, type) and value.__flags__ & _IMMUTABLE_TYPE and _extension(value) is None:
        return value.__qualname__
    if isinstance(value, type | FunctionType | BuiltinFunctionType) and _is_installed(value.__module__):
        # A function or a class that a library has made for the user cannot be found under its name.
        found = sys.modules[str(value.__module__)]
        for part in value.__qualname__.split("."):
            found = getattr(found, part, None)  # type: ignore[assignment]
        # Libraries move things between their private modules.
        return f"{str(value.__module__).partition('.')[0]}:{value.__qualname__}" if found is value else None
    if isinstance(value, _LOCKS) or value is sys.stdout or value is sys.stderr:
        return "lock or stream"
    mpi, petsc = sys.modules.get("mpi4py.MPI"), sys.modules.get("petsc4py.PETSc")
    return "communicator" if any(each and isinstance(value, each.Comm) for each in (mpi, petsc)) else None


def _wrapped(value: Any) -> Any:
    """The functions in a descriptor, or in a library's wrapper such as a cache or a compiler."""
    if isinstance(value, property):
        return value.fget, value.fset, value.fdel
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, cached_property):
        return value.func
    return getattr(value, "__dict__", {}).get("__wrapped__") if _is_installed(type(value).__module__) else None


def _extension(value: Any) -> ModuleType | None:
    """The compiled module of the user's that defines this, if one does."""
    module = sys.modules.get(str(getattr(value, "__module__", "")))
    return module if (path := users_file(module)) and path.suffix != ".py" else None


def _reduced(value: Any, name: str) -> tuple[Any, ...]:
    """What pickle would store of an object."""
    kind = type(value)
    try:
        reducer: Any = copyreg.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:
        raise Opaque(f"{name}, which is or holds a {kind.__name__} whose state cannot be read") from None
    if isinstance(reduced, str):
        return "global", kind.__name__, reduced, _extension(value)
    # The fourth and fifth entries are iterators over the items of a list and of a dict.
    return "object", kind, *(tuple(part) if isinstance(part, Iterator) else part for part in reduced)
