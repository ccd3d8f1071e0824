"""A user's own problem: `factory = "model.py:make"`."""

import ast
import contextlib
import copy
import importlib.machinery
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.keys import suggestion
from parvarpro.parallel.group import Group, describe
from parvarpro.problem.problem import Problem
from parvarpro.study.settings import ARGUMENT_PREFIX, as_argument
from parvarpro.study.spec.definition import Case

# Those of factories, the latest first, as they stand at the end of sys.path.
_FOLDERS: list[str] = []


@dataclass
class Factory:
    name: str
    function: Callable[..., Any]
    #: Its file, and the modules in the same folder that it imported.
    sources: list[Path]

    def __post_init__(self) -> None:
        self._signature = inspect.signature(self.function)

    def takes(self, parameter: str) -> bool:
        return parameter in self._signature.parameters

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """What leaving a key out amounts to. Even prior = "none" is a choice: it replaces the factory's own prior."""
        defaults: dict[str, Any] = {"prior": None, "seed": 0}
        for name, parameter in self._signature.parameters.items():
            if parameter.default is not None and parameter.default is not inspect.Parameter.empty:
                defaults |= {"seed": parameter.default} if name == "seed" else {}
                with contextlib.suppress(ValueError, TypeError):
                    defaults[ARGUMENT_PREFIX + name] = as_argument(parameter.default)
        return defaults

    def _arguments(self, case: Case, comm: Any) -> dict[str, Any]:
        seed = case.problem.seed if "seed" in case.problem.model_fields_set else self.defaults["seed"]
        offered = {"seed": seed, "comm": comm}
        return {name: value for name, value in offered.items() if self.takes(name)} | copy.deepcopy(case.arguments)

    def check_arguments(self, case: Case) -> None:
        if "seed" in case.problem.model_fields_set and (not self.takes("seed") or "seed" in case.arguments):
            raise InputError(
                f"seed would have no effect: {self.name} must take an argument `seed`, "
                "which [problem.args] must not set."
            )
        try:
            self._signature.bind(**self._arguments(case, None))
        except TypeError as error:
            unknown = [name for name in case.arguments if not self.takes(name)]
            hint = (
                f" {suggestion(unknown[0], self._signature.parameters)}"
                if unknown and self._signature.parameters
                else ""
            )
            raise InputError(f"[problem.args] does not fit {self.name}{self._signature}: {error}.{hint}") from None

    def make(self, case: Case, group: Group) -> Problem:
        with group.agreeing(), contextlib.chdir(case.folder):
            problem = self.function(**self._arguments(case, group.comm))
            if not isinstance(problem, Problem):
                raise InputError(
                    f"{self.name} returned a {type(problem).__name__}; it must return a parvarpro.Problem."
                )
        return problem


def load_factory(name: str, folder: Path) -> Factory:
    file, colon, function_name = name.rpartition(":")
    path = (folder / file).resolve()
    if not colon or not file or not function_name.isidentifier():
        raise InputError(f'factory = "{name}" must name a file and a function in it, as in "model.py:make".')
    if not path.is_file():
        raise InputError(f'factory = "{name}": there is no file {path}. Paths are relative to the study file.')
    module_name = f"_parvarpro_factory_{abs(hash(path))}"
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(module_name, None, origin=str(path)))
    module.__file__, sys.modules[module_name] = str(path), module
    helpers = sorted(_local_imports(path, path.parent, set()) - {path})
    try:
        with contextlib.chdir(folder), _importing_afresh(helpers, path.parent):
            # From the source itself: cached bytecode can miss an edit made within the same second.
            exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        line = next(
            (f" at line {f.lineno}" for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)), ""
        )
        raise InputError(f"{path} cannot be imported{line}: {describe(error)}") from None
    function = getattr(module, function_name, None)
    if not callable(function):
        functions = [each for each, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f'{path} has no function "{function_name}". {suggestion(function_name, functions)}')
    return Factory(name, function, [path, *helpers])


@contextlib.contextmanager
def _importing_afresh(helpers: list[Path], folder: Path) -> Iterator[None]:
    """What runs must be what was checksummed: not a helper from before an edit, nor its namesake of another study."""
    tops = {helper.relative_to(folder).parts[0].removesuffix(".py") for helper in helpers}
    tops -= sys.stdlib_module_names
    for name in [name for name in sys.modules if name.partition(".")[0] in tops]:
        origin = getattr(sys.modules[name], "__file__", None) or ".py"
        # Installed libraries and compiled modules do not survive a second import.
        if origin.endswith(".py") and "-packages" not in origin:
            del sys.modules[name]
    for helper in helpers:
        with contextlib.suppress(OSError):
            Path(importlib.util.cache_from_source(str(helper))).unlink()
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        # For imports inside functions it stays, but behind the libraries, which a file of the user's must not hide.
        sys.path.remove(str(folder))
        others = [entry for entry in sys.path if entry not in _FOLDERS]
        if str(folder) not in others:
            _FOLDERS[:] = dict.fromkeys([str(folder), *_FOLDERS])
        sys.path[:] = others + _FOLDERS


def _local_imports(path: Path, folder: Path, seen: set[Path]) -> set[Path]:
    """The files beside the factory that it imports, directly or not."""
    seen.add(path)
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names = [node.module]
            for top in {name.partition(".")[0] for name in names} - {"parvarpro"}:
                for source in (folder / f"{top}.py", *(folder / top).rglob("*.py")):
                    if source.is_file() and source not in seen:
                        _local_imports(source, folder, seen)
    return seen
