"""Draws the manual's pictures again, from simulated data: `python -m scripts.figures [NAME…]`."""

import contextlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import gaussian_filter

from parvarpro.imaging.scenes import phantom
from parvarpro.linalg.grid import Grid
from parvarpro.parallel.group import Group

ROOT = Path(__file__).resolve().parent.parent
STUDIES = ROOT / "studies"
# Pixels across, and colours: enough for a page, at some tens of kilobytes.
_WIDTH, _COLOURS = 900, 128


def _parvarpro(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "parvarpro", *map(str, arguments)], check=True)


def convergence() -> str:
    """The report's figure, for the 20 seeds of docs/paper.md."""
    options = ("--set", "seed={range=[0,20]}", "--set", "output.diagnostics=false", "--quiet")
    _parvarpro("run", STUDIES / "paper.toml", *options)
    _parvarpro("report", "paper.nc")
    return "paper-report/convergence.png"


def fit() -> str:
    """What the README's own code draws."""
    *_, code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    subprocess.run([sys.executable, "-c", code], check=True)
    return "fit.png"


def tomography() -> str:
    """The slice before and after its angles are found, and their errors."""
    _parvarpro("run", STUDIES / "scan.toml")
    scan = xr.load_dataset("scan.nc")
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    *images, errors = figure.subplots(1, 3)
    for axes, image, angles in zip(images, (scan.x_start, scan.x), ("nominal", "fitted"), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=float(scan.x_true.max()))
        axes.set(title=f"with the {angles} angles", xticks=[], yticks=[])
    for y, name, colour in ((scan.y[0], "nominal", "#999999"), (scan.y_final, "fitted", "#0072B2")):
        error = (y - scan.y_true).values
        errors.plot(error, ".", color=colour, label=f"{name}: {np.sqrt(np.mean(error**2)):.2f}° rms")
    errors.set(title="error of each angle", xlabel="view", ylabel="degrees", ylim=(-3.5, 5.5))
    errors.legend(loc="upper left", frameon=False)
    figure.savefig("scan.png", dpi=100)
    return "scan.png"


def deblurring() -> str:
    """Also makes the README's input: the phantom, blurred with σ = 2.5 pixels, with noise of one grey level."""
    shape = (256, 256)
    blurred = gaussian_filter(20 + 215 * phantom(Grid.in_slabs(Group(), shape)).reshape(shape), 2.5)
    noisy = blurred + np.random.default_rng(0).standard_normal(shape)
    Image.fromarray(noisy.round().astype(np.uint8)).save(STUDIES / "blurred.png")
    _parvarpro("deblur", STUDIES / "blurred.png", "--regularizer", "tv", "-o", "sharp.png", "--picture", "both.png")
    return "both.png"


def methods() -> str:
    """What the script and the report of docs/comparing.md draw. It needs PETSc."""
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "comparing.md").read_text(encoding="utf-8"), re.DOTALL)
    Path("studies").symlink_to(STUDIES)
    subprocess.run([sys.executable, "-c", code[0]], check=True)
    _parvarpro("report", "compare.nc", "--cost", "pde_solves")
    return "compare-report/error-cost.png"


FIGURES: dict[str, Callable[[], str]] = {
    each.__name__: each for each in (convergence, fit, tomography, deblurring, methods)
}


def main(names: list[str]) -> None:
    if not set(names) <= set(FIGURES):
        sys.exit(f"usage: python -m scripts.figures [{'|'.join(FIGURES)}]…")
    for name in names or FIGURES:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            picture = Image.open(FIGURES[name]()).convert("RGB")
        picture.thumbnail((_WIDTH, _WIDTH), Image.Resampling.LANCZOS)
        picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(ROOT / "docs" / "figures" / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
