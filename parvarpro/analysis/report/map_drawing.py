"""Draws maps of any number of axes: as points along a line, as an image, or as slices of a volume."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parvarpro.analysis.maps import Maps
from parvarpro.analysis.report.drawing import COLOURS, LARGEST_DRAWN, LOW_ROW_HEIGHT, grid, wrapped
from parvarpro.analysis.report.survey import spread
from parvarpro.analysis.report.wording import shortened, shown

#: No colour of the scale comes near it.
NO_VALUE = "#d9d9d9"
#: The percentiles at which a scale ends, so that a few wild rows do not flatten the rest.
SCALE_ENDS = (1, 99)
_MOST_COLUMNS, _MOST_SLICES, _MOST_NAMED_ROWS, _MOST_ERROR_BARS = 3, 3, 30, 300
#: A longer image is stretched, as its pixels would be too thin to see.
_MOST_ELONGATION = 5
_LABEL_WIDTH = 16


@dataclass
class Layer:
    """One map, with a value for each point."""

    title: str
    values: np.ndarray
    limits: tuple[float, float]
    #: Drawn as bars, where the map is a line.
    deviations: np.ndarray | None = None
    #: For values that are the codes of classes, which a legend explains.
    classes: Colormap | None = None


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """The ends of a scale for these values."""
    finite = np.clip(values[np.isfinite(values)], -LARGEST_DRAWN, LARGEST_DRAWN)
    if not len(finite):
        return 0.0, 1.0
    ends = zip(SCALE_ENDS, ("lower", "higher"), strict=True)
    low, high = (float(np.percentile(finite, end, method=method)) for end, method in ends)  # type: ignore[call-overload]
    return (low, high) if low < high else (low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2)


class Canvas:
    """How a dataset's maps are laid on the page. Axes of length one are left out."""

    def __init__(self, maps: Maps) -> None:
        self._dataset = maps.dataset
        sizes = {dim: size for dim, size in zip(maps.dims, maps.shape, strict=True) if size > 1}
        # The two longest axes span an image, in the file's order.
        self._plane = [dim for dim in sizes if dim in sorted(sizes, key=lambda dim: -sizes[dim])[:2]]
        across = [dim for dim in sizes if dim not in self._plane]
        order = [list(sizes).index(dim) for dim in (*across, *self._plane)]
        points = np.arange(math.prod(maps.shape)).reshape(tuple(sizes.values())).transpose(order)
        points = points.reshape(-1, *([sizes[dim] for dim in self._plane] or [1]))
        counts = maps.is_case.sum(axis=0)[points].reshape(len(points), -1).sum(axis=1)
        filled = np.flatnonzero(counts).tolist() or [0]
        # The outermost slices of a body are slivers.
        chosen = (
            spread(filled, _MOST_SLICES + 2)[1:-1] if len(filled) > _MOST_SLICES + 2 else spread(filled, _MOST_SLICES)
        )
        self._slices = {}
        for number in chosen:
            places = np.unravel_index(number, [sizes[dim] for dim in across] or 1)
            self._slices[", ".join(f"{dim}[{place}]" for dim, place in zip(across, places, strict=False))] = points[
                number
            ]
        self.is_line = len(self._plane) < 2
        #: For captions.
        self.scope = f"{len(chosen)} of {len(points):,} slices are shown." if len(chosen) < len(points) else ""

    def figure(self, layers: list[Layer], columns: int = _MOST_COLUMNS) -> Figure:
        """A volume takes a row for each layer."""
        each = len(self._slices)
        columns = each if each > 1 else min(columns, len(layers), 2 if self.is_line else _MOST_COLUMNS)
        height = LOW_ROW_HEIGHT if self.is_line or columns > 2 else 1.4 * LOW_ROW_HEIGHT
        figure, table = grid(math.ceil(len(layers) * each / columns), columns, height)
        for unused in table.flat[len(layers) * each :]:
            unused.remove()
        for number, layer in enumerate(layers):
            row = table.flat[number * each : (number + 1) * each]
            for axes, (place, points) in zip(row, self._slices.items(), strict=True):
                axes.set_title("\n".join(filter(None, (wrapped(layer.title, 96 // max(columns, 2)), place))))
                if self.is_line:
                    self._line(axes, layer)
                else:
                    self._image(axes, layer, points)
            if not self.is_line and layer.classes is None:
                low, high = (
                    np.any(beyond) for beyond in (layer.values < layer.limits[0], layer.values > layer.limits[1])
                )
                extend = ("neither", "min", "max", "both")[int(low) + 2 * int(high)]
                figure.colorbar(row[-1].images[0], cax=row[-1].inset_axes((1.04, 0, 0.05, 1)), extend=extend)
        return figure

    def _positions(self, dim: str) -> tuple[np.ndarray, str]:
        """The file's coordinate if it is numbers in order, or else the positions; and the axis's label."""
        coordinate, size = self._dataset[dim], self._dataset.sizes[dim]
        if (
            coordinate.dtype.kind not in "iuf"
            or abs(np.sign(np.diff(coordinate.values.astype(float))).sum()) < size - 1
        ):
            return np.arange(size), shortened(dim, 2 * _LABEL_WIDTH)
        units = coordinate.attrs.get("units")
        return coordinate.values.astype(float), shortened(f"{dim} ({units})" if units else dim, 2 * _LABEL_WIDTH)

    def _image(self, axes: Axes, layer: Layer, points: np.ndarray) -> None:
        extent: list[float] = []
        for axis, dim in zip((axes.xaxis, axes.yaxis), reversed(self._plane), strict=True):
            positions, label = self._positions(dim)
            step = (positions[-1] - positions[0]) / (len(positions) - 1)
            if not np.allclose(np.diff(positions), step, rtol=0.01, atol=0):
                positions, label, step = np.arange(len(positions)), f"{shortened(dim, _LABEL_WIDTH)} (position)", 1
            extent += [positions[0] - step / 2, positions[-1] + step / 2]
            axis.set_label_text(label)
            axis.set_major_locator(MaxNLocator(4, integer=step == 1))
        left, right, top, bottom = extent
        elongation = abs((right - left) / (bottom - top))
        axes.grid(False)
        axes.imshow(
            np.clip(layer.values[points], -LARGEST_DRAWN, LARGEST_DRAWN),
            cmap=(layer.classes or colormaps["viridis"]).with_extremes(bad=NO_VALUE),
            norm=Normalize(*layer.limits),
            extent=(left, right, bottom, top),
            aspect="equal" if 1 / _MOST_ELONGATION < elongation < _MOST_ELONGATION else "auto",
            # Any blending would make up values, and fill the gaps.
            interpolation="nearest",
        )

    def _line(self, axes: Axes, layer: Layer) -> None:
        """Rows without a value, and values beyond the scale, are marked at the edges."""
        values, (low, high) = layer.values, layer.limits
        positions, label = self._positions(self._plane[0]) if self._plane else (np.zeros(1), "")
        is_few, margin = len(values) <= _MOST_ERROR_BARS, (high - low) / 5
        below, above = values < low - margin, values > high + margin
        inside = np.isfinite(values) & ~below & ~above
        bars = None if layer.deviations is None or not is_few else np.clip(layer.deviations[inside], 0, LARGEST_DRAWN)
        style: Any = {"color": COLOURS["halving"], "markersize": 3.5 if is_few else 1, "rasterized": not is_few}
        axes.errorbar(positions[inside], values[inside], bars, fmt="o", elinewidth=0.8, **style)
        for marked, height, marker, colour in (
            (np.isnan(values), 0.02, "|", "#555555"),
            (below, 0.02, "v", COLOURS["fixed"]),
            (above, 0.98, "^", COLOURS["fixed"]),
        ):
            heights = np.full(marked.sum(), height)
            axes.plot(positions[marked], heights, marker, color=colour, transform=axes.get_xaxis_transform())
        axes.set_ylim(low - 1.5 * margin, high + 1.5 * margin)
        axes.set_xlabel(label)
        names = self._dataset[self._plane[0]].values if self._plane else np.zeros(1)
        if names.dtype.kind in "OU" and len(names) <= _MOST_NAMED_ROWS:
            axes.set_xticks(positions, [shortened(shown(name), _LABEL_WIDTH) for name in names], rotation=90)
        elif not np.any(positions % 1):
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
