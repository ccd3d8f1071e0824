"""The direct path, beside what an expert would script: one transform of the data, `minimize_scalar`, and one back."""

import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import minimize_scalar

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require

SIGMA, START, LAM, NOISE = 3.0, 2.0, 0.2, 0.01
# The script's bracket, and the tolerance in σ that our default gives.
BRACKET, XTOL = (0.5, 8.0), 3e-5


def blurred(shape, boundary="reflect", channels=1, seed=0):
    """A scene from the prior that the criterion assumes, under a Gaussian blur and noise."""
    random, images = np.random.default_rng(seed), []
    roughness = sum(np.ix_(*[4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape]))
    roughness.flat[0] = np.inf
    for _ in range(channels):
        scene = fft.idctn(random.standard_normal(shape) / np.sqrt(roughness), norm="ortho") * NOISE / LAM
        image = ndimage.gaussian_filter(scene, SIGMA, mode="wrap" if boundary == "periodic" else boundary, truncate=8)
        images.append(image + NOISE * random.standard_normal(shape))
    return images[0] if channels == 1 else np.stack(images, axis=-1)


def script(b, axes, periodic):
    """σ and x. The symbols are outer products, and the Gaussian's is in closed form."""
    shape, along = b.shape[:axes], tuple(range(axes))
    if periodic:
        lines = [2 * np.pi * fft.fftfreq(n) for n in shape[:-1]] + [2 * np.pi * fft.rfftfreq(shape[-1])]
        coefficients = fft.rfftn(b, axes=along, norm="ortho")
        counts = np.where((lines[-1] > 0) & (lines[-1] < np.pi), 2.0, 1.0)
    else:
        lines, coefficients = [np.pi * np.arange(n) / n for n in shape], fft.dctn(b, axes=along, norm="ortho")
    lines, channels = np.ix_(*lines), b.size // np.prod(shape)
    power = np.abs(coefficients) ** 2 if periodic else coefficients**2
    penalty = sum(LAM**2 * 4 * np.sin(w / 2) ** 2 for w in lines)
    weighted = penalty * (power.sum(axis=-1) if b.ndim > axes else power)
    if periodic:
        weighted *= counts

    def gaussian(sigma):
        table, *others = (np.exp(-0.5 * (sigma * w) ** 2) for w in lines)
        for each in others:
            table = table * each
        return table

    def marginal(sigma):
        gram = gaussian(np.sqrt(2) * sigma) + penalty
        logarithm = (np.log(gram) @ counts).sum() if periodic else np.log(gram).sum()
        return (b.size - channels) * np.log((weighted / gram).sum()) + channels * logarithm

    sigma = minimize_scalar(marginal, bounds=BRACKET, method="bounded", options={"xatol": XTOL}).x
    blur = gaussian(sigma)
    coefficients *= (blur / (blur**2 + penalty)).reshape(*blur.shape, *[1] * (b.ndim - axes))
    if periodic:
        return sigma, fft.irfftn(coefficients, shape, along, norm="ortho")
    return sigma, fft.idctn(coefficients, axes=along, norm="ortho", overwrite_x=True)


def ours(b, boundary, **settings):
    problem = pv.Problem(pv.BlurModel("gaussian", boundary=boundary), b, "gradient", LAM)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = pv.solve(problem, [START], criterion="marginal", **settings)
    return result.y[0], result.x


def compare(name, shape, boundary="reflect", channels=1, rounds=5):
    """The two take turns, and the first round, which pays for imports, is left out."""
    b, seconds = blurred(shape, boundary, channels), np.zeros((rounds + 1, 2))
    for spent in seconds:
        found = []
        for position, task in enumerate(
            (lambda: ours(b, boundary), lambda: script(b, len(shape), boundary == "periodic"))
        ):
            start = time.process_time()
            found.append(task())
            spent[position] = time.process_time() - start
    (sigma, x), (its_sigma, its_x) = found
    error = np.linalg.norm(x - its_x) / np.linalg.norm(its_x)
    require(
        abs(sigma / its_sigma - 1) < 1e-4 and error < 1e-4, f"{name}: σ = {sigma} and {its_sigma}, x by {error:.1e}"
    )
    (own, rival), ratio = np.median(seconds[1:], axis=0), np.median(seconds[1:, 0] / seconds[1:, 1])
    print(f"  {name}: solve {own:.3f} s, script {rival:.3f} s: {ratio:.2f} times as long; x differs by {error:.0e}")


def transform():
    compare("1536²", (1536, 1536))


def transform_shapes():
    compare("512²", (512, 512), rounds=9)
    compare("1536², periodic", (1536, 1536), "periodic", rounds=3)
    compare("1024², three colours", (1024, 1024), channels=3, rounds=3)
    compare("128³", (128, 128, 128), rounds=3)
    compare("a signal of 2²⁰", (2**20,), rounds=3)


def transform_psfs(shape=(768, 768)):
    """No script serves all of these, so the rival is our own LSQR with its spectral preconditioner."""
    cases = [
        ("gaussian", "reflect", [START], {"lam": "marginal"}, "marginal"),
        ("gaussian", "reflect", [START], {"lam": "gcv"}, "gcv"),
        ("gaussian", "reflect", [START], {"lam": LAM, "prior": pv.QuadraticPrior(SIGMA, 10.0)}, "residual"),
        ("defocus", "reflect", [5.0], {"lam": LAM}, "marginal"),
        ("anisotropic-gaussian", "periodic", [2.5, 2.0, 0.3], {"lam": LAM}, "marginal"),
    ]
    for psf, boundary, y0, keys, criterion in cases:
        problem = pv.Problem(pv.BlurModel(psf, boundary=boundary), blurred(shape, boundary), "gradient", **keys)
        tasks = {
            word: partial(pv.solve, problem, y0, criterion=criterion, schedule=word) for word in ("auto", "adaptive")
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pv.ConvergenceWarning)
            seconds, results = in_turns(tasks, 3)
        direct, iterated = (each.x for each in results.values())
        require(np.linalg.norm(direct - iterated) < 1e-4 * np.linalg.norm(direct), f"{psf} under {criterion}")
        own, rival = seconds.values()
        name = f"{psf}, {criterion}, lam = {keys['lam']}"
        print(f"  {name}: direct {own:.2f} s, LSQR {rival:.2f} s: {rival / own:.1f} times as fast")


def transform_ranks(side=3072):
    found = []
    for ranks in 1, 2:
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __name__, str(side)]
        seconds, *answer = map(
            float, subprocess.run(command, capture_output=True, timeout=600, check=True).stdout.split()
        )
        found.append(answer)
        print(f"  {side}² on {ranks} ranks: {seconds:.2f} s")
    require(np.allclose(*found, rtol=1e-7), "σ and ‖x‖")


def _on_these_ranks(side):
    from mpi4py import MPI

    task = partial(ours, blurred((side, side)), "reflect", comm=MPI.COMM_WORLD)
    seconds, found = in_turns({"solve": task}, 5)
    if MPI.COMM_WORLD.rank == 0:
        print(seconds["solve"], found["solve"][0], np.linalg.norm(found["solve"][1]))


PARTS = {
    "transform": transform,
    "transform-shapes": transform_shapes,
    "transform-psfs": transform_psfs,
    "transform-ranks": transform_ranks,
}

if __name__ == "__main__":
    _on_these_ranks(int(sys.argv[1]))
