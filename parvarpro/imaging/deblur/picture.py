"""The data beside their restoration."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parvarpro.files.metadata import Metadata
from parvarpro.files.tables.words import heading
from parvarpro.imaging.geometry import blurred_axes
from parvarpro.inference.result import Result

# Inches for a signal; for two images, their width together and the range of their height; and dots an inch.
_SIGNAL_SIZE, _WIDTH, _HEIGHTS, _DPI = (11, 4.5), 12, (2, 12), 120


def draw_before_and_after(
    path: Path, kind: str, before: np.ndarray, after: np.ndarray, result: Result, metadata: Metadata
) -> None:
    """Writes the picture, in the format that `kind` names."""
    found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(result.parameter_names, result.y, strict=True))
    titles = (
        "data",
        f"restored: {found}".removesuffix(": ") if result.status != "degenerate" else "no blur identified",
    )
    if before.ndim == 1:
        figure = Figure(figsize=_SIGNAL_SIZE, layout="constrained")
        axes, axis = figure.subplots(), metadata.axis(0)
        places = np.arange(len(before)) if axis is None else axis.values
        order = np.argsort(places, kind="stable")
        for values, title, colour in zip((before, after), titles, ("#999999", "#0072B2"), strict=True):
            axes.plot(places[order], values[order], label=title, color=colour, linewidth=1)
        axes.set_xlabel("sample" if axis is None else axis.heading, parse_math=False)
        axes.set_ylabel(heading(metadata.name or "value", metadata.unit), parse_math=False)
        axes.legend()
    else:
        views = _views(before, after)
        heights = [float(np.clip(_WIDTH / 2 * each.shape[0] / each.shape[1], *_HEIGHTS)) for each, _ in views.values()]
        figure = Figure(figsize=(_WIDTH, sum(heights) + 0.5), layout="constrained")
        # A hot pixel lies outside the range of the result, and would leave all else black.
        low, high = max(np.nanmin(before), after.min()), min(np.nanmax(before), after.max())
        table = figure.subplots(len(views), 2, squeeze=False, height_ratios=heights)
        for row, (label, pair) in zip(table, views.items(), strict=True):
            for axes, values in zip(row, pair, strict=True):
                shares = np.clip((_grey_or_rgb(values) - low) / ((high - low) or 1), 0, 1)
                axes.imshow(np.nan_to_num(shares), cmap="gray", vmin=0, vmax=1)
                axes.set(ylabel=label, xticks=[], yticks=[])
        for axes, title in zip(table[0], titles, strict=True):
            axes.set_title(title)
    figure.savefig(path, format=kind, dpi=_DPI)


def _views(before: np.ndarray, after: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """An image as it is. Of a volume, the plane and the section through its brightest voxel."""
    if blurred_axes(before.shape) == 2:
        return {"": (before, after)}
    plane, row, _ = np.unravel_index(after.argmax(), after.shape)
    return {f"plane {plane}": (before[plane], after[plane]), f"row {row}": (before[:, row], after[:, row])}


def _grey_or_rgb(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2:
        return values
    return values[..., :3] if values.shape[2] >= 3 else values.mean(axis=2)
