"""The figures by iteration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from parvarpro.analysis.cases import Cases
from parvarpro.analysis.report.drawing import (
    GREY,
    LARGEST_DRAWN,
    LOW_ROW_HEIGHT,
    THIN_LINE_WIDTH,
    Y_LABEL_WIDTH,
    Picture,
    add_legend,
    colour,
    draw_curves,
    grid,
    least_positive,
    share_logarithmic,
    wrapped,
)
from parvarpro.analysis.report.parameters import true_errors
from parvarpro.analysis.report.survey import MOST_PARAMETERS, Survey
from parvarpro.analysis.report.wording import listed
from parvarpro.analysis.theory import BOUNDS
from parvarpro.analysis.tolerances import scheduled

#: A label, the values by case and iteration, and whether the axis is logarithmic.
Row = tuple[str, np.ndarray, bool]
_ZEROS = "Logarithmic axes show an exact zero at the level of rounding, or not at all."
#: The inches of a row in a figure of four rows or more.
_CROWDED_ROW_HEIGHT = 1.7
#: The parameters that are drawn of a model that has many.
_FIRST_OF_MANY = 3
#: An objective that falls by more than this factor gets a logarithmic axis.
_LOGARITHMIC_RANGE = 100
#: A bound below this is far under rounding, and would only stretch the axis.
_LEAST_BOUND = 1e-40
#: The recorded quantities of one figure.
_MOST_RECORDED = 4
_DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": THIN_LINE_WIDTH}


def _by_start(survey: Survey, rows: list[Row], height: float = LOW_ROW_HEIGHT) -> tuple[Figure, np.ndarray]:
    """A row of axes for each quantity, and a column for each start."""
    figure, table = grid(len(rows), len(survey.panels), height, sharex=True, sharey="row")
    for (label, values, is_logarithmic), row in zip(rows, table, strict=True):
        least = least_positive(values) if is_logarithmic else -np.inf
        for panel, axes in zip(survey.panels, row, strict=True):
            draw_curves(axes, survey, values, panel.lines, least)
        row[0].set_ylabel(wrapped(label, Y_LABEL_WIDTH))
    for panel, top, bottom in zip(survey.panels, table[0], table[-1], strict=True):
        top.set_title(wrapped(panel.title))
        bottom.set_xlabel("iteration k")
    return figure, table


def _finish(figure: Figure, table: np.ndarray, rows: list[Row], *extra: Line2D) -> None:
    """Makes the logarithmic rows so, and adds the legend."""
    for (_, _, is_logarithmic), row in zip(rows, table, strict=True):
        if is_logarithmic:
            share_logarithmic(row)
    add_legend(figure, *extra)


def _is_drawn(survey: Survey, values: np.ndarray) -> bool:
    """Whether any of the runs that the panels show has a finite value."""
    settings = [line.setting for panel in survey.panels for line in panel.lines]
    return bool(np.isfinite(values[survey.members[settings][survey.included[settings]]]).any())


def _zeros(survey: Survey, values: np.ndarray) -> str:
    """A caption's sentence, if a run that the panels show has an exact zero."""
    return f" {_ZEROS}" * _is_drawn(survey, np.where(values == 0, 0.0, np.nan))


def iterates(survey: Survey) -> Iterator[Picture]:
    """Each parameter or the error of each kind, the objective and the criterion."""
    cases = survey.cases
    # In a sweep over PSFs, the settings that are shown lack the other PSFs' parameters.
    present = [position for position in range(len(cases.parameters)) if _is_drawn(survey, cases.y[:, :, position])]
    errors = true_errors(survey) if survey.has_many_parameters else {}
    positions = [] if errors else present[: _FIRST_OF_MANY if survey.has_many_parameters else MOST_PARAMETERS]
    rows: list[Row] = [(cases.parameters[position], cases.y[:, :, position], False) for position in positions]
    rows += [(label, values, True) for label, values in errors.items() if _is_drawn(survey, values)]
    if _is_drawn(survey, objective := cases.history("objective")):
        is_logarithmic = bool(np.nanmax(objective) > _LOGARITHMIC_RANGE * least_positive(objective))
        rows.append(("objective ½‖g‖²", objective, is_logarithmic))
    if not _minimizes_residual(cases) and _is_drawn(survey, cases.history("criterion_value")):
        rows.append(("criterion", cases.history("criterion_value"), False))
    figure, table = _by_start(survey, rows, LOW_ROW_HEIGHT if len(rows) < 4 else _CROWDED_ROW_HEIGHT)
    for position, row in zip(positions, table, strict=False):
        for axes in row if np.isfinite(truth := survey.true_y(position)) else ():
            axes.axhline(truth, color=GREY, linestyle="--", linewidth=1, label="true value")
    _finish(figure, table, rows)
    cut = f" The first {len(positions)} of {len(present):,} parameters." * (len(positions) < len(present))
    cut = " Errors are against the true y." if errors else cut
    yield Picture("iterates", "y and the objective", f"Iteration 0 is the start.{cut} {survey.scope}", figure)


def convergence(survey: Survey) -> Iterator[Picture]:
    """The error. That in y is beside the theorem's 2⁻ᵏ, in the panels that show variable projection with `halving`."""
    error, k = survey.errors.error, survey.cases.iterations
    if len(k) < 2 or not _is_drawn(survey, np.where(error > 0, error, np.nan)):
        return
    rows: list[Row] = [(survey.error_label, error, True)]
    figure, table = _by_start(survey, rows, height=3.0)
    for panel, axes in zip(survey.panels, table[0], strict=True):
        is_covered = survey.cases.is_varpro[survey.example] & (survey.schedule == "halving")
        if survey.error is None and axes.lines and any(is_covered[line.setting] for line in panel.lines):
            visible = k[(k <= axes.dataLim.xmax) & (0.5**k >= min(axes.dataLim.ymin, 0.5))]
            axes.plot(visible, 0.5**visible, color=GREY, linestyle="--", linewidth=1, label="theorem: 2⁻ᵏ")
    _finish(figure, table, rows)
    own = " Where y* is a run's own last iterate, its error ends at zero by construction."
    own *= bool(np.isin(survey.reference, ("self", "converged")).any())
    title = f"The error {survey.error}" if survey.error else "Distance to the minimizer y*"
    yield Picture("convergence", title, f"{survey.scope}{_zeros(survey, error)}{own}", figure)


def tolerances(survey: Survey) -> Iterator[Picture]:
    """The ε of the solves for x as they ran and, where the solver tightened it, as the schedule has it."""
    cases = survey.cases
    if len(cases.iterations) < 2 or not _is_drawn(survey, used := cases.history("tolerance")):
        return
    rows: list[Row] = [("tolerance ε", used, True)]
    figure, table = _by_start(survey, rows, height=2.6)
    asked, extra = np.where(np.isnan(used), np.nan, scheduled(cases)), []
    for panel, axes in zip(survey.panels, table[0], strict=True):
        for line in (line for line in panel.lines if survey.tightened_runs[line.setting]):
            axes.plot(cases.iterations, survey.curves(asked, line.setting)[1], color=colour(line), **_DASHED)
            extra = [Line2D([], [], color=GREY, label="as scheduled", **_DASHED)]
    _finish(figure, table, rows, *extra)
    yield Picture("tolerances", "The tolerances that were used", f"That of each solve for x. {survey.scope}", figure)


def recorded(survey: Survey) -> Iterator[Picture]:
    """The user's own quantities."""
    rows: list[Row] = []
    for name in survey.cases.recorded:
        if _is_drawn(survey, values := survey.cases.history(name).astype(float)):
            rows.append((name, values, bool(0 < _LOGARITHMIC_RANGE * np.nanmin(values) < np.nanmax(values))))
    for number, first in enumerate(range(0, len(rows), _MOST_RECORDED), start=1):
        part = rows[first : first + _MOST_RECORDED]
        figure, table = _by_start(survey, part, LOW_ROW_HEIGHT if len(part) < 4 else _CROWDED_ROW_HEIGHT)
        _finish(figure, table, part)
        yield Picture(f"recorded-{number}", "Recorded quantities", survey.scope, figure)


def gap(survey: Survey) -> Iterator[Picture]:
    """The distance to the iterates of exact GenVarPro."""
    found = survey.found
    if not _is_drawn(survey, found.gap[:, 1:]):
        return
    # All runs start at the same y⁰, and that zero would be a spike.
    later = np.where(survey.cases.iterations > 0, found.gap, np.nan)
    rows: list[Row] = [("distance to GenVarPro", found.gap, False), ("distance to GenVarPro", later, True)]
    figure, table = _by_start(survey, rows)
    _finish(figure, table, rows)
    stand_in = " Where there is no exact run, tight stands in for it." * bool((found.gap_reference == "tight").any())
    caption = f"‖y − y of exact GenVarPro‖ at the same iteration, on a linear and a logarithmic axis.{stand_in}"
    yield Picture("gap", "Distance to exact GenVarPro", f"{caption} {survey.scope}{_zeros(survey, later)}", figure)


def bounds(survey: Survey) -> Iterator[Picture]:
    """The inner solves' errors, beside the lemmas' bounds."""
    cases = survey.cases
    inexact = ~np.isnan(cases.history("tolerance")) & cases.is_varpro[:, None]
    errors = [np.where(inexact, cases.history(f"{name}_error"), np.nan) for name in BOUNDS]
    if not survey.bounds or not _is_drawn(survey, errors[0]):
        return
    labels = ("error in x", "error in the residual", "error in the Jacobian")
    rows: list[Row] = [(label, values, True) for label, values in zip(labels, errors, strict=True)]
    figure, table = _by_start(survey, rows)
    for name, row in zip(BOUNDS, table, strict=True):
        for panel, axes in zip(survey.panels, row, strict=True):
            for line in panel.lines:
                bound = survey.curves(np.where(inexact, cases.history(f"{name}_error_bound"), np.nan), line.setting)[1]
                if (bound > 0).any():
                    bound = np.clip(bound, _LEAST_BOUND, LARGEST_DRAWN)
                    axes.plot(cases.iterations, bound, color=colour(line), **_DASHED)
    _finish(figure, table, rows, Line2D([], [], color=GREY, **_DASHED, label="bound"))
    estimated = " Errors and bounds are estimates from iterative solves." * bool(survey.bounds["estimated"].any())
    caption = f"The inner solve's true errors (solid) and the paper's bounds (dashed), which need εκ < 1.{estimated}"
    yield Picture("bounds", "Errors beside their bounds", f"{caption} {survey.scope}", figure)


def _minimizes_residual(cases: Cases) -> bool:
    """Under "auto", it does so where λ stays as it was given."""
    criterion = cases.settings.get("criterion")
    return criterion == "residual" or (
        criterion == "auto" and not (np.abs(np.diff(cases.history("lam_used"))) > 0).any()
    )


def gradient_name(survey: Survey) -> tuple[str, str]:
    """The paper tabulates the exact gradient, which only diagnostics record, and only for its own criterion."""
    settings = survey.cases.settings
    is_the_papers = _minimizes_residual(survey.cases) and settings.get("prior") == "none"
    if is_the_papers and "exact_gradient_norm" in survey.cases.dataset:
        return "exact_gradient_norm", "exact gradient norm"
    return "gradient_norm", "gradient norm"


def progress(survey: Survey) -> Iterator[Picture]:
    """The error in x, the gradient, and λ where it changes."""
    cases, (name, label) = survey.cases, gradient_name(survey)
    rows: list[Row] = [("relative error of x", cases.history("rre"), False), (label, cases.history(name), True)]
    lam = cases.history("lam_used")
    if (np.diff(lam, axis=1) != 0)[np.isfinite(lam[:, 1:])].any():
        rows.append(("λ", lam, True))
    if rows := [row for row in rows if _is_drawn(survey, row[1])]:
        figure, table = _by_start(survey, rows)
        _finish(figure, table, rows)
        title = listed(label for label, _, _ in rows)
        yield Picture("progress", f"The {title}", survey.scope + _zeros(survey, cases.history(name)), figure)
