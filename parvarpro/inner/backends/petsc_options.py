"""What the user has asked for in PETSc's options, and defaults of ours for the options that are not there."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.parallel import petsc

#: Those of the solves for x, and of the solves for the Jacobian.
PREFIXES = ("", "jacobian_")
# PETSc's methods that take a rectangular matrix.
_LEAST_SQUARES = ("lsqr", "cgls")
# Two names of the method that applies the preconditioner once, and calls the result converged.
_UNCHECKED = ("preonly", "none")


def value(name: str) -> str | None:
    """That of an option, or None without one. Starts PETSc, which also reads its files of options."""
    options = petsc.module().Options()
    return options.getString(name, "").lower() or None if name in options else None


def source_of(name: str) -> str:
    """Where the user has set an option, in words. Of PETSc's sources, the one that it reads last prevails."""
    pattern = re.compile(rf"(?:^|\s)-{re.escape(name)}(?:\s|$)", re.IGNORECASE)
    variable = os.environ.get("PETSC_OPTIONS", "")
    if pattern.search(variable):
        return "PETSC_OPTIONS"
    for path in (*re.findall(r"-options_file\s+(\S+)", variable), "petscrc", ".petscrc", "~/.petscrc"):
        with suppress(OSError):
            content = Path(os.path.expanduser(path)).read_text(errors="replace")
            if pattern.search(re.sub(r"#.*", "", content)):
                return os.path.abspath(os.path.expanduser(path))
    return "PETSc's options (from PETSC_OPTIONS_YAML, the command line or the program)"


def pc_option(prefix: str, started: bool = True) -> str | None:
    """The user's choice of a preconditioner, as messages name it. Unless `started`, only the environment is read."""
    name = f"{prefix}pc_type"
    words = os.environ.get("PETSC_OPTIONS", "").split()
    kind = value(name) if started else dict(pairwise(words)).get(f"-{name}")
    return kind and f"-{name} {kind} in {source_of(name)}"


def concern(prefix: str) -> bool:
    """Whether the user has set any option with this prefix."""
    return any(name.startswith(prefix) for name in petsc.module().Options().getAll())


def concern_the_matrix() -> bool:
    """Whether any option could read M's entries, as those do that view it or take its norm."""
    return any({"mat", "pmat"} & set(name.split("_")) for name in petsc.module().Options().getAll())


def refuse_unfit_methods() -> None:
    """Raises InputError for a -ksp_type that would fail inside PETSc, or give a wrong Jacobian."""
    if (kind := value("ksp_type")) not in (None, *_LEAST_SQUARES):
        raise InputError(
            f"-ksp_type {kind} in {source_of('ksp_type')} cannot solve a least-squares problem. "
            "Remove it: -pc_type works without it, and inner_solver chooses the method."
        )
    if (kind := value("jacobian_ksp_type")) in _UNCHECKED:
        raise InputError(
            f"-jacobian_ksp_type {kind} in {source_of('jacobian_ksp_type')} would leave the Jacobian inexact, since "
            "even a factor is kept while y moves. Remove it: -jacobian_pc_type works without it."
        )


@contextmanager
def lent(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Sets those options that the user has not, for the length of the block."""
    options = petsc.module().Options(prefix or None)
    absent = [name for name in defaults if name not in options]
    for name in absent:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in absent:
            del options[name]
