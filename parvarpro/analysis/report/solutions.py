"""The figures of the data, the truth and the reconstructions: signals or images."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from parvarpro.analysis.cases import POSITIONS
from parvarpro.analysis.report.drawing import COLOURS, GREY, THIN_LINE_WIDTH, Picture, add_legend, grid, look, wrapped
from parvarpro.analysis.report.survey import Line, Survey

#: Larger images and longer signals are thinned: a figure cannot show more.
_MOST_PIXELS = 1024
_MOST_SAMPLES = 8192
_MOST_CHANNELS = 3
_AT_A_POINT = ("channel", "component", "part", "dataset")
_IMAGES_A_ROW = 4
#: These numbers of images leave fewer gaps in rows of three.
_IN_ROWS_OF_THREE = (5, 6, 9)
#: What the images of a row share: inches of width, and characters of title.
_ROW_WIDTH, _ROW_CHARACTERS = 7.0, 80
#: In inches, whatever the image's aspect.
_LEAST_HEIGHT, _MOST_HEIGHT = 1.5, 4.0
#: A signal of up to this many samples has each one marked.
_MOST_MARKED = 16
#: On longer ones markers would hide the line, so they lie this share of the axes' diagonal apart.
_MARKER_SPACING = 0.08


def _grid_axes(survey: Survey) -> list[str]:
    """The dimensions of x that span a signal, an image or a volume."""
    dataset = survey.cases.dataset
    dims = next((dataset[name].dims for name in ("x", "x_start", "x_true") if name in dataset), ())
    return [str(dim) for dim in dims if dim not in (*survey.cases.dims, *_AT_A_POINT)]


def _of_case(survey: Survey, name: str, number: int) -> xr.DataArray:
    cases, variable = survey.cases, survey.cases.dataset[name]
    return variable.isel({dim: cases.position(dim)[number] for dim in cases.dims if dim in variable.dims})


def _extent(survey: Survey, number: int, name: str, length: int) -> tuple[float, float, bool]:
    """The outer edges of an axis' pixels, in its coordinates if those have even steps, and whether they do."""
    own = name + POSITIONS
    places = _of_case(survey, own if own in survey.cases.dataset else name, number).values[:length]
    is_even = length > 1 and places.dtype.kind in "fiu" and np.allclose(np.diff(places), places[1] - places[0])
    first, step = (float(places[0]), float(places[1] - places[0])) if is_even and places[1] != places[0] else (0.0, 1.0)
    return first - step / 2, first + (length - 0.5) * step, (first, step) != (0.0, 1.0)


def _array(survey: Survey, name: str, number: int) -> np.ndarray | None:
    """One case's array, without the padding that larger cases cause; None if it has none. Of a volume, one plane."""
    if name not in survey.cases.dataset:
        return None
    variable = _of_case(survey, name, number).isel(dataset=0, missing_dims="ignore")
    values = variable.values
    if "part" in variable.dims:
        real, imaginary = values[..., 0], values[..., 1]
        values = real if np.isnan(imaginary).all() else np.hypot(real, imaginary)
    present = np.isfinite(values)
    if not values.ndim or not present.any():
        return None
    others = [tuple(other for other in range(values.ndim) if other != axis) for axis in range(values.ndim)]
    values = values[tuple(slice(np.flatnonzero(present.any(axis=axes))[-1] + 1) for axes in others)]
    for _ in _grid_axes(survey)[:-2]:
        values = values[len(values) // 2]
    return values[..., 0] if values.ndim > 1 and values.shape[-1] == 1 else values


def _is_image(survey: Survey, values: np.ndarray) -> bool:
    """Two axes may also be a signal with channels."""
    return values.ndim > 1 and len(_grid_axes(survey)) > 1


def _plot(axes: Axes, values: np.ndarray, **style: object) -> None:
    """Long signals are drawn by the extremes of short stretches, so that no peak is lost."""
    channels = values.reshape(len(values), -1)[:, :_MOST_CHANNELS]
    index = np.arange(len(values))
    if len(values) > _MOST_SAMPLES:
        starts = index[:: 2 * len(values) // _MOST_SAMPLES]
        extremes = [extreme.reduceat(channels, starts) for extreme in (np.fmin, np.fmax)]
        index, channels = starts.repeat(2), np.stack(extremes, axis=1).reshape(2 * len(starts), -1)
    if len(values) <= _MOST_MARKED:
        style["marker"] = style.get("marker") or "o"
    else:
        style["markevery"] = _MARKER_SPACING
    for channel in channels.T:
        axes.plot(index, channel, **style)  # type: ignore[arg-type]
    axes.set_xlabel("index")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=True, min_n_ticks=1))


def _images(
    survey: Survey, number: int, name: str, title: str, caption: str, images: dict[str, np.ndarray], like: np.ndarray
) -> Picture:
    """All on the grey scale of `like`."""
    columns = min(len(images), _IMAGES_A_ROW if len(images) not in _IN_ROWS_OF_THREE else 3)
    rows, (low, high) = -(-len(images) // columns), (np.nanmin(like), np.nanmax(like))
    height = np.clip(_ROW_WIDTH / max(columns, 2) * like.shape[0] / like.shape[1], _LEAST_HEIGHT, _MOST_HEIGHT) + 0.5
    figure, table = grid(rows, columns, height)
    figure.set_layout_engine("compressed")
    grey, (down, across) = None, _grid_axes(survey)[-2:]
    for (label, image), axes in zip(images.items(), table.flat, strict=False):
        step = -(-max(image.shape[:2]) // _MOST_PIXELS)
        (top, bottom, is_field), (left, right, _) = map(partial(_extent, survey, number), (down, across), image.shape)
        extent, thinned = (left, right, bottom, top), image[::step, ::step]
        if image.shape[2:] == (3,):
            axes.imshow(np.clip(np.nan_to_num((thinned - low) / ((high - low) or 1)), 0, 1), extent=extent)
        else:
            grey = axes.imshow(np.atleast_3d(thinned)[..., 0], cmap="gray", vmin=low, vmax=high, extent=extent)
        axes.set(title=wrapped(label, _ROW_CHARACTERS // max(columns, 2) + 2), xlabel=across, ylabel=down)
        if is_field:
            # A coordinate grows upwards, unlike the number of a row. Its unit need not be that of the other.
            axes.set(
                ylim=sorted((top, bottom)), aspect=abs((right - left) / (bottom - top)) * len(image) / image.shape[1]
            )
        axes.locator_params(nbins=4, integer=not is_field)
        axes.grid(False)
    for axes in table.flat[len(images) :]:
        axes.remove()
    if grey is not None:
        figure.colorbar(grey, ax=list(table.flat[: len(images)]), shrink=0.7, label="value")
    first = " Only the first channel is shown." * (like.ndim == 3 and like.shape[2] != 3)
    return Picture(name, title, f"{caption} All images share one scale.{first}", figure)


def _which(survey: Survey, number: int, *but: str | None) -> str:
    """A caption's sentence that names a case, but for some dimensions."""
    plane = " The middle plane of the volume is shown." * (len(_grid_axes(survey)) > 2)
    return (f"For {text}." if (text := survey.case_text(number, *but)) else "") + plane + _share_shown(survey)


def _share_shown(survey: Survey) -> str:
    """A caption's sentences for the x of joint and of complex problems."""
    dims = survey.cases.dataset.dims
    return " Only dataset 0 is shown." * ("dataset" in dims) + " A complex x is drawn by its modulus." * (
        "part" in dims
    )


def _channels(values: np.ndarray) -> str:
    """A caption's sentence for a signal with more channels than are drawn."""
    return f" The first {_MOST_CHANNELS} channels are shown." * (values.size > _MOST_CHANNELS * len(values))


def data(survey: Survey) -> Iterator[Picture]:
    """The true x and the data b of one case."""
    number = survey.shared_examples(survey.panels[0].lines)[0]
    named = {"true x": _array(survey, "x_true", number), "data b": _array(survey, "b", number)}
    arrays = {label: values for label, values in named.items() if values is not None}
    # A true image alone is shown beside the reconstructions.
    if not arrays or ("data b" not in arrays and _is_image(survey, arrays["true x"])):
        return
    first, title = next(iter(arrays.values())), "Truth and data" if len(arrays) > 1 else "Data"
    dataset = survey.cases.dataset
    varies_with = {dim for name in ("x_true", "b") if name in dataset for dim in dataset[name].dims}
    caption = _which(survey, number, *(dim for dim in survey.cases.dims if dim not in varies_with))
    if _is_image(survey, first):
        yield _images(
            survey,
            number,
            "data",
            title,
            caption,
            arrays,
            np.concatenate(list(arrays.values()), axis=1)[:, :: len(arrays)],
        )
        return
    figure, table = grid(1, 1)
    for label, values in arrays.items():
        _plot(
            table[0, 0],
            values,
            label=label,
            color=GREY,
            linestyle="--" if label == "true x" else "-",
            linewidth=THIN_LINE_WIDTH,
        )
    table[0, 0].set_ylabel("value")
    add_legend(figure)
    yield Picture("data", title, caption + _channels(first), figure)


def before_and_after(survey: Survey) -> Iterator[Picture]:
    """x of one run at its start y⁰ and at its last y."""
    number = survey.shown_case
    stored = {"true x": "x_true", "at the start": "x_start", "at the end": "x"}
    arrays = {label: values for label, name in stored.items() if (values := _array(survey, name, number)) is not None}
    if "at the start" not in arrays:
        return
    title, like = "Before and after", arrays.get("true x", arrays.get("at the end", arrays["at the start"]))
    caption = f"x at y⁰ and at the last y, both with the final regularization. {_which(survey, number)}"
    if _is_image(survey, like):
        size = np.linalg.norm(like) if "true x" in arrays and len(_grid_axes(survey)) < 3 else 0.0
        images = {
            label + (f", error {np.linalg.norm(x - like) / size:.3g}" if size and x is not like else ""): x
            for label, x in arrays.items()
        }
        yield _images(survey, number, "before-after", title, caption, images, like)
        return
    figure, table = grid(1, 1)
    looks = {"true x": (GREY, "--"), "at the start": (COLOURS["fixed"], "-"), "at the end": (COLOURS["halving"], "-")}
    for label, x in arrays.items():
        _plot(table[0, 0], x, label=label, color=looks[label][0], linestyle=looks[label][1], linewidth=THIN_LINE_WIDTH)
    table[0, 0].set_ylabel("x")
    add_legend(figure)
    yield Picture("before-after", title, caption + _channels(like), figure)


def _solutions(survey: Survey, lines: list[Line]) -> list[tuple[Line, int, np.ndarray]]:
    """The line, case number and x of each line that has a solution."""
    pairs = [pair for pair in zip(lines, survey.shared_examples(lines), strict=True) if survey.cases.sound[pair[1]]]
    return [(line, number, x) for line, number in pairs if (x := _array(survey, "x", number)) is not None]


def reconstructions(survey: Survey) -> Iterator[Picture]:
    """The final x of each schedule, from the same data."""
    solutions = _solutions(survey, survey.panels[0].lines)
    if not solutions:
        return
    _, number, first = solutions[0]
    caption, truth = "x after the last step.", _array(survey, "x_true", number)
    if _is_image(survey, first):
        images = {} if truth is None else {"true x": truth}
        for line, case, x in solutions:
            error = survey.cases.final("rre")[case]
            images[line.short_label + (f", error {error:.3g}" if np.isfinite(error) else "")] = x
        caption += f" {_which(survey, number, survey.line_dim)}"
        yield _images(
            survey, number, "reconstructions", "Reconstructions", caption, images, first if truth is None else truth
        )
        return
    figure, table = grid(1, len(survey.panels), height=2.8, sharey=True)
    for panel, axes in zip(survey.panels, table[0], strict=True):
        solutions = _solutions(survey, panel.lines)
        for line, _, x in solutions:
            _plot(axes, x, **look(line, panel.lines))
        if solutions and (truth := _array(survey, "x_true", solutions[0][1])) is not None:
            _plot(axes, truth, color=GREY, linestyle="--", linewidth=THIN_LINE_WIDTH, label="true x")
        member = survey.case_text(solutions[0][1], *survey.dims) if solutions else ""
        axes.set_title(wrapped(", ".join(filter(None, (panel.title, member)))))
    table[0, 0].set_ylabel("x")
    add_legend(figure)
    held = f" Shown at {text}." if (text := survey.held_text()) else ""
    yield Picture(
        "reconstructions", "Reconstructions", caption + held + _share_shown(survey) + _channels(first), figure
    )
