"""A script in the place of a study file. It is run up to its call of `run_study`, which says what the study is."""

import runpy
import sys
import traceback
from contextlib import chdir
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.study.run.request import Request

_is_asked = ContextVar("is_asked", default=False)
# The script's options that hold unless the command line gives others.
_ADOPTED = ("ranks_per_case", "backend", "case_time_limit", "stall_warning")


class _Reached(BaseException):
    """Ends the script, whatever exceptions it catches."""

    def __init__(self, request: Request) -> None:
        self.request = request


def hand_over(request: Request) -> None:
    """Does not return if a command is running the script only to learn this request."""
    if _is_asked.get():
        study = request.study.absolute() if isinstance(request.study, Path) else request.study
        raise _Reached(replace(request, study=study, output=request.output.absolute()))


def with_script(command: Request, has_output: bool) -> Request:
    """The request of a command whose study is a script, completed by what that script passes to `run_study`.

    The script's `overwrite` and `retry_failed` are not followed, since a requeued job would repeat them.
    """
    assert isinstance(command.study, Path)
    called, defaults = _first_call(command.study), Request(command.study, command.output)
    left = {name: getattr(called, name) for name in _ADOPTED if getattr(command, name) == getattr(defaults, name)}
    return replace(
        command,
        study=called.study,
        script=command.study,
        output=command.output if has_output else called.output,
        overrides=called.overrides,
        **left,
    )


def _first_call(script: Path) -> Request:
    if not script.is_file():
        raise InputError(f"There is no file {script}.")
    path, arguments, asking = script.absolute(), sys.argv, _is_asked.set(True)
    # As under `python script.py`. The folder stays on the path, for imports inside functions.
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with chdir(Path.cwd()):
            runpy.run_path(str(path), run_name="__main__")
    except _Reached as reached:
        return reached.request
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{script} fails{f' at line {lines[-1]}' if lines else ''}: {cause}") from None
    finally:
        sys.argv = arguments
        _is_asked.reset(asking)
    raise InputError(f"{script} has ended without calling parvarpro.run_study, so it describes no study.")
