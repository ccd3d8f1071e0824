"""The figures across the sweep: the map of rates, the effect of each key, and basins."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from parvarpro.analysis.cases import START_KEYS
from parvarpro.analysis.references import norm
from parvarpro.analysis.report.drawing import (
    BAND_OPACITY,
    COLOURS,
    GREY,
    LARGEST_DRAWN,
    LOW_ROW_HEIGHT,
    MOST_TICKS,
    Y_LABEL_WIDTH,
    Picture,
    add_legend,
    grid,
    logarithmic,
    look,
    wrapped,
)
from parvarpro.analysis.report.parameters import true_errors
from parvarpro.analysis.report.survey import BAND, Survey, spread
from parvarpro.analysis.report.wording import shortened_apart, shown
from parvarpro.analysis.statistics import quantiles

MOST_KEYS = 6
#: With a number added, such a title still fits on two lines.
_MAP_TITLE_LENGTH = 64
#: The inches that each letter of a slanted tick label takes from the axes above it.
_SLANTED_LETTER_HEIGHT = 0.04
_CELL_WORDS = {"plateau": "flat", "algebraic": "alg.", "diverged": "div.", "too_short": "short", "none": "–"}
_BASIN_MARKERS = "os^Dv"
#: The characters of a tick label, and of all of them together before they are slanted.
_TICK_LENGTH, _MOST_UPRIGHT = 20, 22
_SLANTED = {"rotation": 35, "ha": "right"}
_MOST_MAPS = 6
#: The maps that fit side by side, by the most columns that each may have.
_MAPS_A_ROW = {4: 3, 8: 2}
#: A map's height in inches: for its labels, for each row, and at most.
_MAP_MARGIN, _MAP_ROW_HEIGHT, _MOST_MAP_HEIGHT = 1.3, 0.35, 3.6
#: With more rows or columns, the cells are too small for text.
_MOST_LABELLED_CELLS = 12
#: The colour map is dark below this rate, so text is white there.
_DARK_BELOW = 0.55
#: A key that spans the first factor gets a logarithmic axis. Past the second, its labels are wide and fewer fit.
_LOGARITHMIC_RANGE, _WIDE_RANGE = 30, 1e3


def _label_ticks(axes: Axes, which: str, survey: Survey, dim: str, most: int) -> None:
    """Names the values of a dimension along the axis `which`, "x" or "y"."""
    columns, positions = survey.keys[dim], spread(list(range(survey.size(dim))), most)
    texts = [", ".join(shown(values[p], 3) for values in columns.values()) for p in positions]
    labels = shortened_apart(texts, _TICK_LENGTH)
    slanted = _SLANTED if which == "x" and sum(map(len, labels)) > _MOST_UPRIGHT else {}
    getattr(axes, f"set_{which}ticks")(positions, labels, **slanted)
    getattr(axes, f"set_{which}label")(wrapped(", ".join(columns)))


def _label_cells(axes: Axes, rate: np.ndarray, regime: np.ndarray) -> None:
    """Writes the rate into each cell of a map or, where the descent is not geometric, the regime."""
    for (i, j), value in np.ndenumerate(rate):
        text, ink = _CELL_WORDS.get(str(regime[i, j]), f"{value:.2f}"), "white" if value < _DARK_BELOW else "black"
        axes.text(j, i, text, ha="center", va="center", color=ink, fontsize=8.5)


def rate_map(survey: Survey) -> Iterator[Picture]:
    """The rate over several ε⁽⁰⁾ and the starts, with a map for each schedule that has an ε⁽⁰⁾."""
    tolerances = [survey.dim_of(key) for key in ("eps0", "eps0_kappa") if survey.varies(key)]
    across, down = max(tolerances, key=survey.size, default=None), survey.start_dim
    if not across or not down or across in (down, survey.line_dim):
        return
    rows, columns, maps = range(survey.size(down)), range(survey.size(across)), {}
    for place in spread(list(range(survey.size(survey.line_dim))), _MOST_MAPS):
        cells = np.array(
            [[survey.setting_at({survey.line_dim: place, down: i, across: j}) for j in columns] for i in rows]
        )
        # These two do not depend on ε⁽⁰⁾.
        if (schedule := survey.schedule[cells[0, 0]]) not in ("exact", "tight"):
            maps[survey.label(survey.line_dim, place) if survey.line_dim else str(schedule)] = cells
    if not maps:
        return
    fitting = next((count for most, count in _MAPS_A_ROW.items() if len(columns) <= most), 1)
    side_by_side = min(len(maps), fitting)
    height = min(_MAP_MARGIN + _MAP_ROW_HEIGHT * len(rows), _MOST_MAP_HEIGHT)
    figure, table = grid(-(-len(maps) // side_by_side), side_by_side, height)
    titles = shortened_apart(
        [title.removeprefix("schedule = ").removeprefix("method = ") for title in maps], _MAP_TITLE_LENGTH
    )
    for title, cells, axes in zip(titles, maps.values(), table.flat, strict=False):
        rate, regime = survey.fits.rate[cells], survey.fits.regime[cells]
        image = axes.imshow(rate, cmap="cividis", norm=Normalize(0, 1), aspect="auto", origin="lower")
        if max(cells.shape) <= _MOST_LABELLED_CELLS:
            _label_cells(axes, rate, regime)
        axes.set_title(wrapped(title))
        axes.grid(False)
        _label_ticks(axes, "x", survey, across, most=8)
        _label_ticks(axes, "y", survey, down, most=10)
    for axes in table.flat[len(maps) :]:
        axes.remove()
    figure.colorbar(image, ax=list(table.flat[: len(maps)]), label="factor per step", extend="max")
    held = f" Shown at {text}." if (text := survey.held_text(across)) else ""
    caption = "The fitted factor of the median error, where it falls geometrically. Otherwise: flat, a plateau; alg., "
    caption += f"algebraic; div., diverged; short, too short to tell; blank, no rate.{held}"
    yield Picture("rate-map", "Rate by first tolerance and start", caption, figure)


def effects(survey: Survey) -> Iterator[Picture]:
    """For each further swept key: the rate, the final errors in y and x, and the first parameter or kind."""
    cases = survey.cases
    error = np.maximum(norm(cases.final("y") - survey.found.y_star), survey.found.floor)
    quantities = {
        "factor per step": survey.case_fits.rate,
        "final error ‖y − y*‖": np.where((survey.found.reference != "self") & (error < LARGEST_DRAWN), error, np.nan),
        "final relative error of x": cases.final("rre"),
    }
    if survey.error:
        del quantities["final error ‖y − y*‖"]
        quantities[wrapped(f"final {survey.error}", Y_LABEL_WIDTH)] = np.abs(cases.final(survey.error))
    if survey.has_many_parameters:
        for label, errors in list(true_errors(survey, cases.last("y", 1)).items())[:1]:
            quantities[wrapped(f"final {label}", Y_LABEL_WIDTH)] = errors[:, 0]
    elif cases.parameters:
        first = np.clip(cases.final("y")[:, 0], -LARGEST_DRAWN, LARGEST_DRAWN)
        quantities[wrapped(f"final {cases.parameters[0]}", Y_LABEL_WIDTH)] = first
    quantities = {label: values for label, values in quantities.items() if np.isfinite(values[cases.sound]).any()}
    keys: list[tuple[str, str | None]] = [(dim, None) for dim in survey.held if survey.size(dim) > 1]
    for dim in survey.pooled:
        keys += [(dim, key) for key, values in survey.keys[dim].items() if key != "seed" and values.ndim == 1]
    for number, (dim, key) in enumerate(keys[: MOST_KEYS if quantities else 0], start=1):
        figure, table = grid(2, 2, LOW_ROW_HEIGHT) if len(quantities) == 4 else grid(1, len(quantities))
        for (label, values), axes in zip(quantities.items(), table.flat, strict=True):
            if key:
                _draw_sampled(axes, survey, values, dim, key)
            else:
                _draw_swept(axes, survey, values, dim)
            axes.set_ylabel(label)
            if "y*" in label:
                logarithmic(axes)
        slanted = [len(tick.get_text()) for tick in table[0, 0].get_xticklabels() if tick.get_rotation()]
        figure.set_figheight(figure.get_figheight() + len(table) * _SLANTED_LETTER_HEIGHT * max(slanted, default=0))
        add_legend(figure)
        held = f" Shown at {text}." if (text := survey.first_panel_text(dim)) else ""
        marks = "A dot for each run." if key else "Medians of the runs; bands span the 10th to 90th percentile."
        marks = marks if key or survey.members.shape[1] > 1 else "A mark for each run."
        marks += " An error in y below what y* can resolve is drawn at that floor." * any("y*" in q for q in quantities)
        yield Picture(f"effect-{number}", f"The effect of {key or ', '.join(survey.keys[dim])}", marks + held, figure)


def _numeric_axis(axes: Axes, name: str, values: np.ndarray) -> None:
    """Labels the x axis, and makes it logarithmic for values of very different sizes."""
    axes.set_xlabel(wrapped(name))
    axes.locator_params(axis="x", nbins=4)
    if values.min() > 0 and values.max() >= _LOGARITHMIC_RANGE * values.min():
        logarithmic(axes, "x", most_ticks=4 if values.max() > _WIDE_RANGE * values.min() else MOST_TICKS)


def _draw_swept(axes: Axes, survey: Survey, values: np.ndarray, dim: str) -> None:
    """Each schedule's median and band against a swept key."""
    (name, points), *others = survey.keys[dim].items()
    is_numeric = not others and points.ndim == 1 and points.dtype.kind in "fiu"
    order = np.argsort(points) if is_numeric else np.arange(len(points))
    x, bands = points[order] if is_numeric else order, quantiles(survey.by_setting(values), BAND)
    lines = [survey.lines_at({dim: int(position)}, empty_too=True) for position in order]
    for along in zip(*lines, strict=True):
        low, median, high = bands[:, [line.setting for line in along]]
        if np.isfinite(median).any():
            style = look(along[0], lines[0])
            axes.plot(x, median, **{**style, "marker": style["marker"] or "."}, linestyle="-" if is_numeric else "")
            if is_numeric:
                axes.fill_between(x, low, high, color=style["color"], alpha=BAND_OPACITY, linewidth=0)
            else:
                axes.vlines(x, low, high, color=style["color"], alpha=0.3, linewidth=4)
    if is_numeric:
        _numeric_axis(axes, name, points)
    else:
        _label_ticks(axes, "x", survey, dim, most=6)


def _draw_sampled(axes: Axes, survey: Survey, values: np.ndarray, dim: str, key: str) -> None:
    """A dot for each run against a sampled key."""
    points, lines = survey.keys[dim][key], survey.lines_at({})
    for line in lines:
        numbers = survey.members[line.setting][survey.included[line.setting]]
        if np.isfinite(values[numbers]).any():
            style = look(line, lines)
            style |= {"marker": style["marker"] or ".", "linestyle": "", "alpha": 0.6, "rasterized": True}
            axes.plot(points[survey.cases.position(dim)[numbers]], values[numbers], **style)
    _numeric_axis(axes, key, points)


def basins(survey: Survey) -> Iterator[Picture]:
    """The end against the start for one parameter; for more, the starts marked by their basin."""
    cases, basin = survey.cases, survey.basins["basin"]
    ran = np.flatnonzero(cases.has_y)
    start, end, names = cases.y[:, 0], cases.final("y"), cases.parameters
    if not survey.sweeps(*START_KEYS) or len(np.unique(np.nan_to_num(start[ran]), axis=0)) < 3:
        return
    figure, table = grid(1, 1, height=3.2)
    axes, is_scalar = table[0, 0], len(names) == 1
    height = np.clip(end[:, 0], -LARGEST_DRAWN, LARGEST_DRAWN) if is_scalar else start[:, 1]
    ranks = np.minimum(basin, len(_BASIN_MARKERS) - 1)
    for rank in np.unique(ranks[ran]).tolist():
        chosen = ran[(ranks[ran] == rank) & np.isfinite(norm(end[ran]))]
        label = (
            f"{survey.first_basin} minimizer"
            if rank == 0
            else f"minimizer {rank}" + " or later" * (rank == len(_BASIN_MARKERS) - 1)
        )
        style = {"marker": _BASIN_MARKERS[rank], "color": COLOURS["exact"] if rank else GREY, "label": label}
        if rank < 0:
            style = {"marker": "x", "color": COLOURS["exact"], "label": "did not settle"}
        axes.plot(start[chosen, 0], height[chosen], linestyle="", fillstyle="none", rasterized=True, **style)
    axes.set_xlabel(wrapped(f"{names[0]} at the start"))
    axes.set_ylabel(wrapped(f"{names[0]} at the end" if is_scalar else f"{names[1]} at the start"))
    add_legend(figure)
    caption = "A mark for each run of the study. Minimizers are ranked within each problem, such as each seed."
    yield Picture("basins", "Basins of attraction", caption, figure)
