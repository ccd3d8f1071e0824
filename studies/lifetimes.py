"""A fluorescence lifetime for each pixel. Run as a program, it simulates the counts that lifetimes.toml fits."""

from pathlib import Path

import numpy as np

import parvarpro as pv


def make(b: np.ndarray, coordinate: np.ndarray) -> pv.Problem:
    """One pixel's counts `b`, at the times `coordinate`: a decay on a constant background."""

    def matrix(y: np.ndarray) -> np.ndarray:
        return np.column_stack([np.exp(-coordinate / y[0]), np.ones(len(b))])

    # The weights leave out counts that are missing.
    return pv.Problem(pv.MatrixModel(matrix, names=["lifetime"]), b, weights=np.isfinite(b))


def simulate(folder: Path, size: int = 24) -> None:
    """A round cell, whose lifetime rises from left to right, with a nucleus, a dead pixel and a lost count."""
    import xarray as xr

    time, place = np.linspace(0, 12, 64), np.linspace(-8, 8, size)
    y, x = np.meshgrid(place, place, indexing="ij")
    cell = np.hypot(x, y) < 7.5
    lifetime = np.where(np.hypot(x - 2, y + 2) < 2.5, 1.0, 2.5 + 0.1 * x)
    brightness = 300 * cell * (1 + y / 16)
    counts = np.random.default_rng(0).poisson(brightness * np.exp(-time[:, None, None] / lifetime) + 0.5).astype(float)
    counts[:, size // 2, size // 4] = 0
    counts[5, 3 * size // 4, size // 2] = np.nan
    coordinates = {name: (name, values, {"units": "µm"}) for name, values in (("y", place), ("x", place))}
    variables = {"counts": (("time", "y", "x"), counts), "cell": (("y", "x"), cell), "truth": (("y", "x"), lifetime)}
    xr.Dataset(variables, {"time": ("time", time, {"units": "ns"}), **coordinates}).to_netcdf(folder / "photons.nc")


if __name__ == "__main__":
    simulate(Path(__file__).parent)
