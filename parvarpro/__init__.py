"""Separable nonlinear inverse problems, min ½‖A(y)x − b‖² + ½λ²‖Lx‖², by Inexact-GenVarPro.

The public interface is what this module and `parvarpro.analysis` list in `__all__`. Every other module is internal.
"""

from importlib import import_module
from typing import Any

from parvarpro import environment, migrations

environment.set_defaults()
migrations.keep_pickles_loadable()

__version__ = "0.3.0"

# Names load on first use: thousands of ranks start from one file system, and a laptop has no MPI.
_HOMES = {
    "BlurModel": "imaging.model",
    "ConvergenceWarning": "errors",
    "Data": "files.data",
    "DataWarning": "errors",
    "DistributedModel": "problem.matrix_model",
    "InputError": "errors",
    "JointProblem": "problem.joint",
    "LogBarrierPrior": "problem.priors",
    "MatrixModel": "problem.matrix_model",
    "Problem": "problem.problem",
    "QuadraticPrior": "problem.priors",
    "Result": "inference.result",
    "SettingWarning": "errors",
    "TomographyModel": "tomography.model",
    "check_model": "model_check",
    "deblur": "imaging.deblur.api",
    "local_rows": "parallel.group",
    "plot_fit": "analysis.plots",
    "profile_intervals": "inference.profiles.api",
    "read_array": "files",
    "read_data": "files.data",
    "read_matrix": "files",
    "read_sinogram": "files.sinogram",
    "run_study": "study.api",
    "solve": "solving",
    "solve_rows": "rows.api",
}
__all__ = [*_HOMES, "analysis"]


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return import_module("parvarpro.analysis")
    if name in _HOMES:
        globals()[name] = found = getattr(import_module(f"parvarpro.{_HOMES[name]}"), name)
        return found
    raise AttributeError(f"module 'parvarpro' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
