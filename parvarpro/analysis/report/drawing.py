"""The look that all figures share."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from parvarpro.analysis.report.survey import Line, Survey
from parvarpro.analysis.report.wording import shortened

#: The palette of Okabe and Ito (2008), which stays distinct under the common colour-vision deficiencies.
COLOURS = {
    "exact": "#000000",
    "fixed": "#D55E00",
    "harmonic": "#E69F00",
    "halving": "#0072B2",
    "tight": "#009E73",
    "adaptive": "#CC79A7",
}
#: Where methods are compared, each has a marker too, for print in black and white.
METHOD_LOOKS = {"varpro": ("#0072B2", "o"), "gauss-newton": ("#D55E00", "s"), "alternating": ("#009E73", "^")}
#: For users' schedules: Okabe and Ito's sky blue, and those of Tol's (2018) muted scheme that are least like the above.
USER_COLOURS = ("#882255", "#56B4E9", "#332288", "#999933", "#DDCC77")
GREY = "#777777"
STYLE: Any = {
    # Users' names may hold dollar signs.
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,
}
# Sizes in inches.
WIDTH, _SINGLE_WIDTH = 9.0, 6.5
_ROW_HEIGHT, LOW_ROW_HEIGHT = 2.6, 2.3
_LEGEND_ROW_HEIGHT = 0.2
# Sizes in points.
_LINE_WIDTH, _BROAD_LINE_WIDTH, THIN_LINE_WIDTH = 1.5, 2.8, 1.2
_MARKER_SIZE = 3.5
#: A longer curve has markers at only about so many of its points.
_MOST_MARKERS = 25
# Sizes in characters.
_TITLE_WIDTH, Y_LABEL_WIDTH = 34, 26
_LEGEND_HANDLE_WIDTH, _CHARACTERS_AN_INCH = 8, 13.5

BAND_OPACITY = 0.15
#: Values are clipped to this, as matplotlib overflows when it scales an axis to those of a diverged run.
LARGEST_DRAWN = 1e100
#: Zeros are drawn at the least positive value only if that is below this, where it is plainly rounding.
_ROUNDING_LEVEL = 1e-14
#: Where zeros are drawn if there is no positive value.
_ZERO_LEVEL = 1e-16
MOST_TICKS = 7
#: A logarithmic axis that spans less than the first factor has even ticks; less than the second, ticks at 1, 2 and 5.
_EVEN_TICKS_BELOW, _SUBDIVIDED_BELOW = 4, 100
_SUBDIVISIONS = (1.0, 2.0, 5.0)
#: Ticks in this range are written without a power of ten.
_PLAIN_FROM, _PLAIN_BELOW = 1e-2, 1e4
_MARKERS = ("", "o", "s", "^", "D", "v", "P", "X")
#: Eleven colours are too many to tell apart by colour alone, so a user's schedule always has a marker too.
_USER_MARKERS = (*_MARKERS[1:], "*")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass
class Picture:
    """A figure of the report. `name` is the stem of its files, and never holds a user's text."""

    name: str
    title: str
    caption: str
    figure: Figure


def grid(rows: int, columns: int, height: float = _ROW_HEIGHT, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its 2-D array of axes. `height` is that of a row, in inches."""
    figure = Figure(figsize=(WIDTH if columns > 1 else _SINGLE_WIDTH, rows * height + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def colour(line: Line) -> str:
    """The same for one schedule or method in every figure of a report."""
    if line.method is not None:
        return METHOD_LOOKS.get(line.method, (GREY,))[0]
    if line.user_number is None:
        return COLOURS.get(line.schedule, GREY)
    return USER_COLOURS[line.user_number % len(USER_COLOURS)]


def look(line: Line, among: list[Line]) -> dict[str, Any]:
    """`exact` is broad and lies below, as others often cover it. Markers part lines of one colour."""
    twins = [other.label for other in among if (other.method or other.schedule) == (line.method or line.schedule)]
    twin = twins.index(line.label)
    marker = _MARKERS[twin]
    if line.method is not None:
        marker = _MARKERS[-twin] if twin else METHOD_LOOKS.get(line.method, (GREY, ""))[1]
    elif line.user_number is not None:
        marker = _USER_MARKERS[(line.user_number + twin) % len(_USER_MARKERS)]
    is_exact = line.schedule == "exact" and line.method is None
    return {
        "color": colour(line),
        "linewidth": _BROAD_LINE_WIDTH if is_exact else _LINE_WIDTH,
        "zorder": 2 if is_exact else 3,
        "marker": marker,
        "markersize": _MARKER_SIZE,
        # matplotlib keeps a label that starts with an underscore out of the legend.
        "label": f" {line.short_label}" if line.short_label.startswith("_") else line.short_label,
    }


def curve_look(survey: Survey, line: Line, among: list[Line], points: int) -> dict[str, Any]:
    """That of a curve with a point for each iteration. It is dotted where no run converged."""
    style = look(line, among) | {"linestyle": ":" if survey.unconverged[line.setting] else "-"}
    if points == 1:
        style["marker"] = style["marker"] or "o"
    return style | {"markevery": -(-points // _MOST_MARKERS)}


def draw_curves(axes: Axes, survey: Survey, values: np.ndarray, lines: list[Line], least: float = -np.inf) -> None:
    """Medians and bands by iteration. A logarithmic axis has no zero, so zeros are drawn at `least`."""
    k = survey.cases.iterations
    for line in lines:
        curves = survey.curves(values, line.setting)
        if least > _ROUNDING_LEVEL:
            # So far above rounding, they would look like a plateau.
            curves[:, curves[1] == 0] = np.nan
        low, median, high = np.clip(curves, max(least, -LARGEST_DRAWN), LARGEST_DRAWN)
        if np.isfinite(median).any():
            style = curve_look(survey, line, lines, int(np.isfinite(median).sum()))
            # A user's quantity may be recorded at some iterations only.
            is_drawn = ~np.isnan(median)
            axes.plot(k[is_drawn], median[is_drawn], **style)
            if survey.members.shape[1] > 1:
                axes.fill_between(
                    k[is_drawn], low[is_drawn], high[is_drawn], color=style["color"], alpha=BAND_OPACITY, linewidth=0
                )
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def least_positive(values: np.ndarray) -> float:
    """The level at which a logarithmic axis shows zeros."""
    positive = values[values > 0]
    return float(positive.min()) if len(positive) else _ZERO_LEVEL


def logarithmic(axes: Axes, which: str = "y", most_ticks: int = MOST_TICKS) -> None:
    """Call this after drawing: the ticks depend on the range."""
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_data_interval()
    if not 0 < low <= high < np.inf:
        return
    getattr(axes, f"set_{which}scale")("log")
    axis.set_minor_locator(NullLocator())
    if high / low < _EVEN_TICKS_BELOW:
        axis.set_major_locator(MaxNLocator(4))
    else:
        multiples = _SUBDIVISIONS if high / low < _SUBDIVIDED_BELOW else (1.0,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=most_ticks))
    axis.set_major_formatter(FuncFormatter(_tick))


def share_logarithmic(row: np.ndarray, which: str = "y", most_ticks: int = MOST_TICKS) -> None:
    """`logarithmic` for an axis that several axes share, whose range is that of them all."""
    if limits := [getattr(axes.dataLim, f"interval{which}") for axes in row if axes.lines]:
        getattr(row[0], f"{which}axis").set_data_interval(np.min(limits), np.max(limits), ignore=True)
        logarithmic(row[0], which, most_ticks)


def _tick(value: float, _: int) -> str:
    """A tick's label, with its exponent in Unicode, since mathtext is off."""
    if value <= 0 or _PLAIN_FROM <= value < _PLAIN_BELOW:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}·{power}"


def wrapped(text: str, width: int = _TITLE_WIDTH) -> str:
    """The text, shortened to fill about two lines of `width` characters."""
    return textwrap.fill(shortened(text, 2 * width), width)


def add_legend(figure: Figure, *extra: Line2D) -> None:
    """One for the whole figure, outside the axes, where it cannot hide anything."""
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    handles |= {str(handle.get_label()): handle for handle in extra}
    if handles:
        room = _CHARACTERS_AN_INCH * figure.get_figwidth()
        widths = [len(label) + _LEGEND_HANDLE_WIDTH for label in handles]
        columns = len(widths) if sum(widths) <= room else max(int(room // max(widths)), 1)
        figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=columns)
        # Long names stack up, which must not squeeze the axes.
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * ((len(widths) - 1) // columns))
