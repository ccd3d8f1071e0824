"""The data beside their restoration."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parvarpro.outer.result import Result

# Inches for a signal; for two images, their width together and the range of their height; and dots an inch.
_SIGNAL_SIZE, _WIDTH, _HEIGHTS, _DPI = (11, 4.5), 12, (2, 12), 120


def draw_before_and_after(path: Path, before: np.ndarray, after: np.ndarray, result: Result) -> None:
    """Writes the picture, in the format that the path's ending names."""
    found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(result.parameter_names, result.y, strict=True))
    titles = (
        "data",
        f"restored: {found}".removesuffix(": ") if result.status != "degenerate" else "no blur identified",
    )
    if before.ndim == 1:
        figure = Figure(figsize=_SIGNAL_SIZE, layout="constrained")
        axes = figure.subplots()
        for values, title, colour in zip((before, after), titles, ("#999999", "#0072B2"), strict=True):
            axes.plot(values, label=title, color=colour, linewidth=1)
        axes.set(xlabel="sample", ylabel="value")
        axes.legend()
    else:
        height = float(np.clip(_WIDTH / 2 * before.shape[0] / before.shape[1], *_HEIGHTS))
        figure = Figure(figsize=(_WIDTH, height + 0.5), layout="constrained")
        low, high = before.min(), before.max()
        for axes, values, title in zip(figure.subplots(1, 2), (before, after), titles, strict=True):
            axes.imshow(np.clip((_grey_or_rgb(values) - low) / ((high - low) or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=_DPI)


def _grey_or_rgb(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2:
        return values
    return values[..., :3] if values.shape[2] >= 3 else values.mean(axis=2)
