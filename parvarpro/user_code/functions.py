"""Users' functions, given as they are or named as "file.py:name", and errors that say which one is at fault."""

import ast
import contextlib
import importlib.machinery
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError, ModelError
from parvarpro.keys import names_function, suggestion

# Those of users' files, the latest first, as they stand at the end of sys.path.
_FOLDERS: list[str] = []


@dataclass(frozen=True)
class UserFunction:
    """A function that stands for the value of `key`."""

    key: str
    name: str
    function: Callable[..., Any]
    #: Its file, and the modules in the same folder that it imports; nothing where it was given as it is.
    sources: tuple[Path, ...] = ()

    def __call__(self, where: str, *arguments: Any, **keywords: Any) -> Any:
        """Its result. `where` describes the arguments, for the error that any exception becomes."""
        with self.blamed(where):
            return self.function(*arguments, **keywords)

    @contextlib.contextmanager
    def blamed(self, where: str) -> Iterator[None]:
        try:
            yield
        except (ModelError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise self.fault(f"failed {where}, with {type(error).__name__}: {error}", "Mend the function.") from error

    def fault(self, deed: str, remedy: str) -> InputError:
        return InputError(f'The {self.key} "{self.name}" {deed}. {remedy}')

    def accepts(self, count: int, *keywords: str) -> bool:
        """Whether it can be called with so many arguments by position, and those by name."""
        try:
            inspect.signature(self.function).bind(*range(count), **dict.fromkeys(keywords))
        except TypeError:
            return False
        except ValueError:
            # Compiled functions may not tell.
            return not keywords
        return True


def as_function(key: str, value: Any, folder: Path | None = None) -> UserFunction | None:
    """The function that a setting's value stands for, if any. Files are looked for from `folder`, or from here."""
    if isinstance(value, UserFunction):
        return value
    if names_function(value):
        return load_function(key, value, folder or Path.cwd())
    if not callable(value):
        return None
    return UserFunction(key, name_of(value), value)


def name_of(function: Callable[..., Any]) -> str:
    named = getattr(function, "func", function)
    return getattr(named, "__name__", type(named).__name__)


def load_function(key: str, name: str, folder: Path) -> UserFunction:
    """The function that `key = "file.py:name"` stands for, from the file's present contents."""
    file, colon, function_name = name.rpartition(":")
    path = (folder / file).resolve()
    if not colon or not file or not function_name.isidentifier():
        raise InputError(f'{key} = "{name}" must name a file and a function in it, as in "model.py:make".')
    if not path.is_file():
        raise InputError(f'{key} = "{name}": there is no file {path}. Paths are relative to the study file.')
    module_name = f"_parvarpro_user_{abs(hash(path))}"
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
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path} cannot be imported{line}: {cause}") from None
    function = getattr(module, function_name, None)
    if not callable(function):
        functions = [each for each, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f'{path} has no function "{function_name}". {suggestion(function_name, functions)}')
    return UserFunction(key, name, function, (path, *helpers))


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
    """The files beside this one that it imports, directly or not."""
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
