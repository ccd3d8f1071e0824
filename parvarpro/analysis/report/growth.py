"""How the work grows with a swept size: a figure, a table and a sentence."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from parvarpro.analysis.cases import ARGUMENT_PREFIX
from parvarpro.analysis.growth import Growth, Size
from parvarpro.analysis.quantities import COSTS
from parvarpro.analysis.report.drawing import (
    THIN_LINE_WIDTH,
    Y_LABEL_WIDTH,
    Picture,
    add_legend,
    grid,
    logarithmic,
    look,
    wrapped,
)
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.survey import Survey, spread
from parvarpro.analysis.report.wording import KEY_DIGITS, listed, shown, span

_MOST_TICKS, _MARGIN = 5, 1.15


def _fitted(growth: Growth) -> dict[int, str]:
    """The position and the name of each quantity that has a law in some setting."""
    positions = np.flatnonzero(np.isfinite(growth.exponent).any(axis=0)).tolist()
    return {position: COSTS.get(growth.quantities[position], growth.quantities[position]) for position in positions}


def _name(size: Size) -> str:
    return size.key.removeprefix(ARGUMENT_PREFIX)


def _draw(axes: Axes, survey: Survey, size: Size, growth: Growth, quantity: int) -> None:
    """Marks for the medians, and a line for the law through them."""
    lines = survey.lines_at({}, empty_too=True)
    for line in lines:
        row = int((growth.examples == survey.members[line.setting, 0]).any(axis=1).argmax())
        values, exponent, factor = (each[row, quantity] for each in (growth.value, growth.exponent, growth.factor))
        if (is_known := values > 0).any():
            style, n = look(line, lines), size.values[is_known]
            axes.plot(n, values[is_known], **{**style, "marker": style["marker"] or "o"}, linestyle="")
            ends = np.array([n.min(), n.max()])
            axes.plot(ends, factor * ends**exponent, color=style["color"], linewidth=THIN_LINE_WIDTH)
    for which in "xy":
        logarithmic(axes, which)
    if axes.lines:
        # The axis spans at least the factor that the sizes do, so that a level count looks level.
        low, high = axes.dataLim.intervaly
        room = max(np.sqrt(size.values.max() / size.values.min() * low / high), _MARGIN)
        axes.set_ylim(low / room, high * room)
    axes.xaxis.set_major_locator(FixedLocator(spread(np.unique(size.values).tolist(), _MOST_TICKS)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: shown(value)))


def figure(survey: Survey) -> Iterator[Picture]:
    """Each quantity against the size, on logarithmic axes."""
    size, growth = survey.swept_size, survey.growth
    if size is None or growth is None or size.dim == survey.line_dim or not (names := _fitted(growth)):
        return
    columns = 2 if len(names) == 4 else min(len(names), 3)
    drawn, cells = grid(-(-len(names) // columns), columns)
    for (quantity, name), axes in zip(names.items(), cells.flat, strict=False):
        _draw(axes, survey, size, growth, quantity)
        axes.set(xlabel=wrapped(_name(size)), ylabel=wrapped(name, Y_LABEL_WIDTH))
    for axes in [axes for axes in cells.flat if not axes.lines]:
        axes.remove()
    add_legend(drawn)
    held = f" Shown at {text}." if (text := survey.first_panel_text(size.dim)) else ""
    caption = f"Totals of the converged or completed runs, as medians. Lines are the fitted power laws.{held}"
    if drawn.axes:
        yield Picture("growth", f"Growth with {_name(size)}", caption, drawn)


def table(survey: Survey) -> Iterator[Table]:
    """The exponents, with a row for each setting."""
    size, growth = survey.swept_size, survey.growth
    if size is None or growth is None or not (names := _fitted(growth)):
        return
    keys = survey.key_columns(growth.examples[:, 0], growth.dims)
    columns = {**keys, "sizes": growth.sizes.max(axis=1)}
    for quantity, name in names.items():
        columns[f"p: {name}"] = _rounded(growth.exponent[:, quantity])
        if np.isfinite(errors := growth.exponent_error[:, quantity]).any():
            columns[f"std: {name}"] = _rounded(errors)
    caption = f"The exponent p in c nᵖ, for the totals of whole runs, where n is {_name(size)}."
    caption += " Std is its standard error." * bool(np.isfinite(growth.exponent_error).any())
    yield Table(
        "growth-table", f"Exponents of growth with {_name(size)}", caption, columns, dict.fromkeys(keys, KEY_DIGITS)
    )


def findings(survey: Survey) -> Iterator[str]:
    """The range of each exponent over the settings."""
    size, growth = survey.swept_size, survey.growth
    if size is not None and growth is not None and (names := _fitted(growth)):
        clauses = [f"{span(_rounded(growth.exponent[:, q]), '.2f')} for {name}" for q, name in names.items()]
        yield f"For n = {_name(size)} from {span(size.values, 'g')}, work grows like nᵖ, with p = {listed(clauses)}."


def _rounded(exponents: np.ndarray) -> np.ndarray:
    """A constant count has the exponent 0, and not the rounding error of the fit."""
    return exponents.round(6) + 0.0
