"""The data beside their restoration."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parvarpro.outer.result import Result


def draw_before_and_after(path: Path, before: np.ndarray, after: np.ndarray, result: Result) -> None:
    found = ", ".join(f"{name} = {value:.3g}" for name, value in zip(result.parameter_names, result.y, strict=True))
    titles = ("data", f"restored: {found}" if result.status != "degenerate" else "no blur identified")
    if before.ndim == 1:
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        axes = figure.subplots()
        for values, title, colour in zip((before, after), titles, ("#999999", "#0072B2"), strict=True):
            axes.plot(values, label=title, color=colour, linewidth=1)
        axes.set(xlabel="sample", ylabel="value")
        axes.legend()
    else:
        figure = Figure(
            figsize=(12, float(np.clip(6 * before.shape[0] / before.shape[1], 2, 12)) + 0.5), layout="constrained"
        )
        low, high = before.min(), before.max()
        for axes, values, title in zip(figure.subplots(1, 2), (before, after), titles, strict=True):
            shown = values if values.ndim == 2 else values[..., :3] if values.shape[2] >= 3 else values.mean(axis=2)
            axes.imshow(np.clip((shown - low) / ((high - low) or 1), 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=120)
