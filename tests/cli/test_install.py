"""The package as users get it: outside the checkout, with no PETSc and no MPI library."""

import shutil
import subprocess
import sys

import pytest
import xarray as xr

from tests.support import ENVIRONMENT, ROOT

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("install"), pytest.mark.timeout(600)]
# mpi4py then finds no library, whatever this machine has.
WITHOUT_MPI = {**ENVIRONMENT, "MPI4PY_LIBMPI": "/nonexistent/libmpi.so", "PYTHONPATH": ""}
# Byte code is made only for what is imported, and only once.
WITHOUT_MPI["PYTHONDONTWRITEBYTECODE"] = ""


def call(*command, cwd, **variables):
    done = subprocess.run(command, cwd=cwd, env=WITHOUT_MPI | variables, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a git repository of the package, and an empty environment."""
    home = tmp_path_factory.mktemp("install")
    shutil.copytree(
        ROOT / "parvarpro", home / "clone" / "parvarpro", ignore=shutil.ignore_patterns("__pycache__", "*.so")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, home / "clone")
    for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy"]):
        call("git", *command, cwd=home / "clone")
    call(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=home)
    return home


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_study_runs_and_reports(home, source, tmp_path):
    pip, parvarpro = [sys.executable, "-m", "pip", "--python", home / "venv"], home / "venv" / "bin" / "parvarpro"
    requirement = f"git+{(home / 'clone').as_uri()}"
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "-w", tmp_path, home / "clone", cwd=home)
        (requirement,) = tmp_path.glob("*.whl")
    if parvarpro.exists():
        call(*pip, "uninstall", "-y", "parvarpro", cwd=home)
    # No compiler is needed.
    call(*pip, "install", "--no-compile", requirement, cwd=home, CC="false")

    found = call(parvarpro, "doctor", cwd=tmp_path)
    assert "MPI        none" in found
    assert "numba      not used" in found
    call(parvarpro, "new", "demo", cwd=tmp_path)
    told = call(parvarpro, "run", "demo.toml", cwd=tmp_path)
    assert "embedded numpy backend" in told and "scripts/setup --petsc" in told
    dataset = xr.load_dataset(tmp_path / "demo.nc")
    assert (dataset.status == "converged").all() and dataset.attrs["backend"] == "numpy"
    assert abs(dataset.y_final.sel(schedule="halving") - dataset.y_final.sel(schedule="exact")).max() < 1e-7
    assert "#SBATCH" in call(parvarpro, "submit", "demo.toml", "--dry-run", "-o", "other.nc", cwd=tmp_path)
    if source == "wheel":
        call(parvarpro, "report", "demo.nc", cwd=tmp_path)
        assert "halving" in (tmp_path / "demo-report" / "index.html").read_text(encoding="utf-8")
