"""The paper's study beside an earlier release, which is taken from the repository's history."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from parvarpro.inner import compiled
from scripts.benchmarks.measuring import in_turns, require

ROOT = Path(__file__).parents[2]
RELEASE, RANKS = "5057233", 2
# By how much stored numbers may differ: a share of their size, and an amount that rounding in x can cause.
SHARE = 1e-8
ROUNDING = {
    **dict.fromkeys(["y", "objective", "rre", "gradient_norm", "exact_gradient_norm", "ratio"], 1e-11),
    **dict.fromkeys(["x", "x_error", "residual_error", "jacobian_error"], 1e-9),
    **dict.fromkeys(["tolerance", "operator_norm", "condition"], 0),
    **dict.fromkeys(["x_error_bound", "residual_error_bound", "jacobian_error_bound"], 0),
}
# Below this tolerance a solve goes on until rounding stops it, so that its count of iterations is a matter of chance.
LEAST_COUNTED = 1e-12


def extract_release(folder):
    """Whether the history has it."""
    archive = folder / "release.tar"
    command = ["git", "-C", ROOT, "archive", "-o", archive, RELEASE, "parvarpro"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        return False
    subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)
    return True


def run(package_folder, backend, output):
    """The whole command, with its start-up and the merging of its results."""
    command = [sys.executable, "-m", "parvarpro", "run", ROOT / "studies/paper.toml", "-o", output, "--overwrite"]
    done = subprocess.run(
        ["mpiexec", "-n", str(RANKS), *command, "--quiet", "--backend", backend],
        cwd=package_folder,
        env={**os.environ, "PYTHONPATH": str(package_folder)},
        capture_output=True,
        text=True,
        timeout=3000,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return output


def compare(ours, theirs):
    """Ends the benchmark unless the stored numbers agree, and says how well they do."""
    require(ours.attrs["format_version"] > theirs.attrs["format_version"], "both runs used the same code")
    require((ours.status == theirs.status).all(), "the statuses")
    for name, rounding in ROUNDING.items():
        agree = np.allclose(ours[name], theirs[name], rtol=SHARE, atol=rounding, equal_nan=True)
        require(agree, f"{name} differs by up to {float(abs(ours[name] - theirs[name]).max()):.1e}")
    is_same = ours.inner_iterations == theirs.inner_iterations
    require((is_same | (theirs.tolerance < LEAST_COUNTED)).all(), "the counts of LSQR's iterations")
    return (
        f"y differs by at most {float(abs(ours.y - theirs.y).max()):.0e}, "
        f"and {float(is_same.mean()):.1%} of the solves take the same iterations"
    )


def paper_study():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if not extract_release(folder):
            print(
                f"  Not measured: `git archive {RELEASE}` fails here, so there is no release to compare with. "
                "It needs git and a clone with its history; `git fetch --unshallow` completes a shallow one."
            )
            return
        print(f"  {RANKS} ranks; numba is {'in use' if compiled.is_on_offer() else 'not used'}")
        places = {"release": folder, "ours": ROOT}
        for place in places.values():
            compileall.compile_dir(place / "parvarpro", quiet=2)
        for backend in ("petsc", "numpy"):
            tasks = {who: partial(run, place, backend, folder / f"{who}.nc") for who, place in places.items()}
            seconds, outputs = in_turns(tasks, 1)
            agreement = compare(*(xr.load_dataset(outputs[who]) for who in ("ours", "release")))
            print(
                f"  {backend}: {seconds['ours']:.1f} s, and {seconds['release']:.1f} s for release {RELEASE}: "
                f"{seconds['release'] / seconds['ours']:.1f} ×; {agreement}"
            )


PARTS = {"paper-study": paper_study}
