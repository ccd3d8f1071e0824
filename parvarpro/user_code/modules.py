"""Which of the user's modules a process runs, with the contents that it ran, and which installed packages.

Python's audit events (PEP 578) tell of each file that is compiled and each extension that is loaded, whether by
`import`, by `importlib` or by `runpy`, and whenever that happens.
"""

import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from parvarpro.files.checksums import checksum

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
#: Sites put these on PYTHONPATH. The provenance has their versions.
_BINDINGS = {"mpi4py", "petsc4py"}
_BYTECODE = re.compile(r"(.*\.pyc)(?:\.\d+)?")


class Module(NamedTuple):
    name: str
    path: Path
    checksum: str


#: The lists that are being filled, the innermost last.
_logs: list[list[Module]] = []


@contextmanager
def logging_modules(kept: Collection[str] = ()) -> Iterator[list[Module]]:
    """A list that grows by each module of the user's that is loaded within the block.

    Those that were loaded before are hidden meanwhile, so that an import runs the file as it is now, and is seen. A
    package with compiled parts does not survive a second import. It stays, and is listed from the start. The
    top-level modules that are `kept` stay too, since the caller accounts for them.
    """
    _listen()
    log: list[Module] = []
    paths = {name: path for name, module in list(sys.modules.items()) if (path := users_file(module))}
    tops = {name.partition(".")[0] for name in paths} - {"__main__", "__mp_main__", *_BINDINGS, *kept}
    compiled = tops & {name.partition(".")[0] for name, path in paths.items() if path.suffix != ".py"}
    for name, path in paths.items():
        if name.partition(".")[0] in compiled and path.is_file():
            log.append(Module(name, path, checksum(path)))
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in tops - compiled}
    _logs.append(log)
    try:
        yield log
    finally:
        _logs.pop()
        sys.modules.update(hidden)


@cache
def _listen() -> None:
    """Once, since an audit hook cannot be removed."""
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple) -> None:
    if event not in ("compile", "import", "open") or not _logs:
        return
    if event == "open":
        # Cached bytecode can miss an edit within the same second. Python takes this error for a lack of it.
        if isinstance(arguments[0], str) and (bytecode := _BYTECODE.fullmatch(arguments[0])):
            with suppress(ValueError):
                if users_path(importlib.util.source_from_cache(bytecode[1])):
                    raise FileNotFoundError(arguments[0])
    elif isinstance(file := arguments[1], str | os.PathLike) and (path := users_path(os.fspath(file))):
        source = arguments[0] if isinstance(arguments[0], bytes) else path.read_bytes()
        module = Module(_module_name(path), path, f"sha256:{hashlib.sha256(source).hexdigest()}")
        _logs[-1] += [module] * (module not in _logs[-1])


def _module_name(path: Path) -> str:
    names = [] if path.stem == "__init__" else [path.name.partition(".")[0]]
    while (path := path.parent).name and (path / "__init__.py").exists():
        names.insert(0, path.name)
    return ".".join(names)


def users_file(module: Any) -> Path | None:
    # Not getattr, which would wake a lazy module.
    file = getattr(module, "__dict__", {}).get("__file__")
    # A module whose file has been moved away is still the user's, and would hide its namesake.
    return users_path(file, may_be_gone=file.endswith(".py")) if isinstance(file, str) else None


def users_path(file: str, may_be_gone: bool = False) -> Path | None:
    """None for what is no file, or belongs to Python, to this package or to an installed one."""
    if (
        any(folder in file for folder in _LIBRARY_FOLDERS)
        or file.startswith(_own_folders())
        or not (os.path.isfile(file) or (may_be_gone and os.path.isabs(file)))
    ):
        return None
    path = Path(file).resolve()
    return None if _LIBRARY_FOLDERS.intersection(path.parts) or str(path).startswith(_own_folders()) else path


@cache
def _own_folders() -> tuple[str, ...]:
    folders = (Path(sysconfig.get_path("stdlib")), Path(os.__file__).parent, Path(__file__).parents[1])
    return tuple(f"{each}{os.sep}" for folder in folders for each in (folder, folder.resolve()))


def package_versions() -> dict[str, str]:
    """Those of the installed packages that this process has loaded, by the names under which they are imported."""
    versions = {}
    for name, module in sorted(sys.modules.copy().items()):
        facts = {} if "." in name or name.startswith("_") else getattr(module, "__dict__", {})
        file = facts.get("__file__") or next(iter(facts.get("__path__") or ()), "")
        if site := next((each for each in Path(str(file)).parents[:2] if each.name in _LIBRARY_FOLDERS), None):
            versions[name] = _installed_version(site, name) or facts.get("__version__")
    return {name: version for name, version in versions.items() if isinstance(version, str)}


@cache
def _installed_version(site: Path, name: str) -> str | None:
    """From the name of a folder where that will do: thousands of ranks share one file system."""
    distributions = _distributions(site)
    if name.lower() not in distributions and "__version__" not in vars(sys.modules[name]):
        for folder in distributions.values():
            with suppress(OSError):
                if re.search(rf"^{re.escape(name)}[/.]", (folder / "RECORD").read_text("utf-8"), re.MULTILINE):
                    return folder.stem.partition("-")[2]
    return distributions[name.lower()].stem.partition("-")[2] if name.lower() in distributions else None


@cache
def _distributions(site: Path) -> dict[str, Path]:
    return {folder.name.partition("-")[0].lower(): folder for folder in site.glob("*.dist-info")}
