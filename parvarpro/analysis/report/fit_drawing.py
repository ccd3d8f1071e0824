"""Draws data, their fit and the residuals: as curves, or as images where there are many columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from parvarpro.analysis.report.drawing import COLOURS, GREY, LARGEST_DRAWN, THIN_LINE_WIDTH, USER_COLOURS, WIDTH

#: More datasets than this would make a figure too tall to read.
MOST_DATASETS = 6
# More columns are drawn as an image. A last axis of up to so many entries holds an image's channels.
_MOST_CURVES, _MOST_CHANNELS = 6, 4
# Longer signals and larger images are thinned: a figure cannot show more.
_MOST_SAMPLES, _MOST_PIXELS = 8192, 1024
# From this many points on, they are drawn small.
_CROWDED = 400
# An image keeps square pixels unless one side is longer than the other by this factor.
_MOST_OBLONG = 2.5
# The share of the residuals that lie within an image's colour scale, so that one outlier does not blank it.
_SHOWN_SHARE = 0.999
# In inches.
_CURVES_HEIGHT, _IMAGES_HEIGHT, _LEGEND_HEIGHT = 3.9, 3.1, 0.4
_PALETTE = (COLOURS["halving"], COLOURS["fixed"], COLOURS["tight"], COLOURS["adaptive"], COLOURS["harmonic"])
_LEFT_OUT, _LEFT_OUT_PIXELS, _LEFT_OUT_STRIPES = "left out", "#E6C200", "#F5E699"


class Fit(NamedTuple):
    """One dataset. The arrays have the shape of its b."""

    fitted: np.ndarray
    residuals: np.ndarray
    #: The residuals on the scale of their noise, with NaN for data that were left out; None without weights.
    weighted: np.ndarray | None = None
    #: Where each row was measured.
    axis: np.ndarray | None = None

    def part(self, take: Callable[[np.ndarray], np.ndarray]) -> "Fit":
        weighted = None if self.weighted is None else take(self.weighted)
        return Fit(take(self.fitted), take(self.residuals), weighted, self.axis)

    @property
    def is_image(self) -> bool:
        return self.fitted.ndim > 2 or (self.fitted.ndim == 2 and self.fitted.shape[1] > _MOST_CURVES)

    @property
    def shown_residuals(self) -> tuple[np.ndarray, str]:
        """NaN where a datum was left out, and their label."""
        if self.weighted is None:
            return self.residuals, "data − fit"
        is_plain = np.all((self.weighted == self.residuals) | np.isnan(self.weighted))
        return self.weighted, "data − fit" if is_plain else "weighted residual"


def draw_fits(fits: Sequence[Fit], new_figure: Callable[..., Figure], axis_label: str) -> Figure:
    """A band of the figure for each dataset, and two for a complex one."""
    bands: list[tuple[Fit, str]] = []
    for number, fit in enumerate(fits[:MOST_DATASETS]):
        name = f"dataset {number}" * (len(fits) > 1) + f" (of {len(fits)})" * (len(fits) > MOST_DATASETS)
        parts = {"real part": np.real, "imaginary part": np.imag} if np.iscomplexobj(fit.fitted) else {"": np.asarray}
        for title, take in parts.items():
            flat, place = _flattened(fit.part(take))
            bands.append((flat, ", ".join(filter(None, (name, title, place)))))
    # Curves stand side by side, and images need the whole width.
    columns = 2 if len(bands) > 1 and not any(fit.is_image for fit, _ in bands) else 1
    heights = [_IMAGES_HEIGHT if fit.is_image else _CURVES_HEIGHT for fit, _ in bands[::columns]]
    figure = new_figure(figsize=(WIDTH, sum(heights) + _LEGEND_HEIGHT), layout="constrained")
    table = figure.subfigures(len(heights), columns, squeeze=False, height_ratios=heights)
    legend: dict[str, Any] = {}
    for (fit, title), band in zip(bands, table.flat, strict=False):
        legend |= _images(band, fit, axis_label) if fit.is_image else _curves(band, fit, axis_label)
        if title:
            band.suptitle(title, fontsize="medium")
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=min(len(legend), 9))
    return figure


def _flattened(fit: Fit) -> tuple[Fit, str]:
    """The first channel of a colour image, and the middle slice of a volume."""
    places = []
    if fit.fitted.ndim > 2 and fit.fitted.shape[-1] <= _MOST_CHANNELS:
        fit, places = fit.part(lambda values: values[..., 0]), ["first channel"]
    if fit.fitted.ndim > 2:
        middle = len(fit.fitted) // 2
        fit = fit.part(lambda values: values[middle])._replace(axis=None)
        places.append(f"slice {middle}")
    return fit, ", ".join(places)


def _curves(band: Any, fit: Fit, axis_label: str) -> dict[str, Any]:
    """Returns the entries of its legend."""
    top, bottom = band.subplots(2, 1, sharex=True, height_ratios=(2.4, 1))
    axis = np.arange(len(fit.fitted)) if fit.axis is None else fit.axis
    order = np.argsort(axis, kind="stable")
    axis, fit = axis[order], fit.part(lambda values: _clipped(values[order].reshape(len(order), -1)))
    (residuals, label), data, count = fit.shown_residuals, fit.fitted + fit.residuals, fit.fitted.shape[1]
    is_left_out, is_crowded = np.isnan(residuals), data.size > _CROWDED
    dots: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 2.5 if is_crowded else 5, "alpha": 0.6}
    legend: dict[str, Any] = {
        "data": Line2D([], [], color=_PALETTE[0] if count == 1 else GREY, linestyle="", marker="."),
        "fit": Line2D([], [], color="black" if count == 1 else GREY),
    }
    for column, colour in zip(range(count), (*_PALETTE, *USER_COLOURS), strict=False):
        _draw(top, axis, np.where(is_left_out[:, column], np.nan, data[:, column]), color=colour, **dots)
        _draw(bottom, axis, residuals[:, column], color=colour, **dots)
        line = "black" if count == 1 else colour
        _draw(top, axis, fit.fitted[:, column], color=line, linewidth=THIN_LINE_WIDTH, zorder=3)
        legend |= {f"column {column}": Patch(color=colour)} if count > 1 else {}
    if is_left_out.any():
        # Their values may be wild or missing, so they must not set the scale, and a stripe marks each place.
        top.set_ylim(top.get_ylim())
        crosses: dict[str, Any] = {"color": GREY, "linestyle": "", "marker": "x", "markersize": 5}
        _draw(top, axis[np.nonzero(is_left_out)[0]], data[is_left_out], **crosses)
        places = axis[is_left_out.any(axis=1)]
        stripes = {"transform": bottom.get_xaxis_transform(), "color": _LEFT_OUT_STRIPES, "linewidth": 3, "zorder": 1}
        bottom.vlines(places[:: -(-len(places) // _MOST_SAMPLES)], 0, 1, **stripes)
        legend[_LEFT_OUT] = (Patch(color=_LEFT_OUT_STRIPES), Line2D([], [], **crosses))
    bottom.axhline(0, color="black", linewidth=0.8)
    top.set_ylabel("data and fit")
    bottom.set(xlabel="index" if fit.axis is None else axis_label, ylabel=label)
    if fit.axis is None:
        bottom.locator_params(axis="x", integer=True)
    band.align_ylabels()
    return legend


def _clipped(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -LARGEST_DRAWN, LARGEST_DRAWN)


def _draw(axes: Axes, places: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A long signal is drawn by the extremes of short stretches, so that no peak is lost."""
    if len(values) > _MOST_SAMPLES:
        starts = np.arange(0, len(values), 2 * len(values) // _MOST_SAMPLES)
        extremes = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
        places, values = places[starts].repeat(2), np.column_stack(extremes).reshape(-1)
        # Dots would show the two edges of the noise with nothing between them.
        style |= {"linestyle": "-", "marker": "", "linewidth": THIN_LINE_WIDTH} if style.get("marker") == "." else {}
    axes.plot(places, values, **style)


def _images(band: Any, fit: Fit, axis_label: str) -> dict[str, Any]:
    """The data and the fit share one scale. Returns the entries of its legend."""
    (rows, columns), row = fit.fitted.shape, band.subplots(1, 3, sharex=True, sharey=True)
    steps = [-(-length // _MOST_PIXELS) for length in (rows, columns)]
    axis = np.arange(rows) if fit.axis is None else fit.axis
    order = np.argsort(axis, kind="stable")[:: steps[0]]
    fit = fit.part(lambda values: _clipped(values[order, :: steps[1]]))
    residuals, label = fit.shown_residuals
    data = np.where(np.isnan(residuals), np.nan, fit.fitted + fit.residuals)
    values, sizes = (each[np.isfinite(each)] for each in (np.array([data, fit.fitted]), np.abs(residuals)))
    reach = (np.quantile(sizes, _SHOWN_SHARE) if len(sizes) else 0.0) or 1.0
    grey = ("gray", *((values.min(), values.max()) if len(values) else (0, 1)))
    panels: list[Any] = [("data", data, *grey), ("fit", fit.fitted, *grey), (label, residuals, "RdBu_r", -reach, reach)]
    for axes, (title, image, colours, low, high) in zip(row, panels, strict=True):
        look = {"cmap": matplotlib.colormaps[colours].with_extremes(bad=_LEFT_OUT_PIXELS), "vmin": low, "vmax": high}
        if fit.axis is None:
            is_square = max(rows, columns) <= _MOST_OBLONG * min(rows, columns)
            extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
            drawn = axes.imshow(image, extent=extent, aspect="equal" if is_square else "auto", **look)
        else:
            drawn = axes.pcolormesh(np.arange(0, columns, steps[1]), axis[order], image, rasterized=True, **look)
        axes.set(title=title, xlabel="column")
        axes.grid(False)
        if title != "data":
            band.colorbar(drawn, ax=axes, shrink=0.8)
    row[0].set_ylabel("row" if fit.axis is None else axis_label)
    return {_LEFT_OUT: Patch(color=_LEFT_OUT_PIXELS)} if np.isnan(residuals).any() else {}
