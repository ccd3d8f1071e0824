"""y for a model with too many parameters to show each by itself, and its distance from a known true y.

Parameters whose names differ only in a number at the end are of one *kind*, such as angle_0, angle_1, …, and are taken
to share a unit.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from parvarpro.analysis.report.drawing import (
    COLOURS,
    GREY,
    LARGEST_DRAWN,
    LOW_ROW_HEIGHT,
    Y_LABEL_WIDTH,
    Picture,
    add_legend,
    grid,
    wrapped,
)
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.survey import Survey

#: Significant digits, enough to show where two runs part.
ESTIMATE_DIGITS = 6
#: With more kinds the names follow no pattern, and all parameters count as one kind.
_MOST_KINDS = 4
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 4}


def kinds(survey: Survey) -> dict[str, np.ndarray]:
    """The positions of each kind's parameters."""
    stems = np.array([re.sub(r"[_ \[]?\d+\]?$", "", name) or "y" for name in survey.cases.parameters])
    names = dict.fromkeys(stems.tolist())
    if len(names) > _MOST_KINDS:
        return {"y": np.arange(len(stems))}
    return {name: np.flatnonzero(stems == name) for name in names}


def true_errors(survey: Survey, y: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """For each kind, by case and iteration: the root mean square of y − true y, under a label that says so.

    Given `y`, that of these iterates in place of all.
    """
    errors = {}
    for name, places in kinds(survey).items() if np.isfinite(survey.y_true).any() else ():
        misses = (survey.cases.y if y is None else y)[:, :, places] - survey.y_true[:, None, places]
        counts, squares = np.isfinite(misses).sum(axis=2), np.clip(misses, -LARGEST_DRAWN, LARGEST_DRAWN) ** 2
        label = f"{'rms ' * (len(places) > 1)}error of {name}"
        errors[label] = np.sqrt(np.nansum(squares, axis=2) / np.where(counts, counts, np.nan))
    return errors


def _shown_run(survey: Survey) -> tuple[dict[str, np.ndarray], str]:
    """One run's values of each parameter, and a caption's sentence that names it."""
    cases, number = survey.cases, survey.shown_case
    values = {"start": cases.y[number, 0], "final": cases.final("y")[number], "true": survey.y_true[number]}
    if "y_std" in cases.dataset:
        values["std"] = cases.flat(cases.dataset["y_std"], "parameter")[number]
    which = f"For {text}." if (text := survey.case_text(number)) else ""
    return {name: each for name, each in values.items() if np.isfinite(each).any()}, which


def figure(survey: Survey) -> Iterator[Picture]:
    """Each parameter at the start and at the end: their errors where the truth is known, and else their values."""
    if not survey.has_many_parameters:
        return
    values, which = _shown_run(survey)
    several = {name: places for name, places in kinds(survey).items() if len(places) > 1}
    if not several or "start" not in values:
        return
    is_known = "true" in values
    first, last = (
        np.clip(values[name] - values.get("true", 0.0), -LARGEST_DRAWN, LARGEST_DRAWN) for name in ("start", "final")
    )
    drawn, table = grid(len(several), 1 + is_known, LOW_ROW_HEIGHT)
    for (name, places), row in zip(several.items(), table, strict=True):
        row[0].plot(first[places], color=GREY, label="at the start", **_DOTS)
        for axes in row:
            axes.plot(last[places], color=COLOURS["halving"], label="at the end", **_DOTS)
            axes.set(
                xlabel=wrapped(f"number of the {name}"), ylabel=wrapped("error of " * is_known + name, Y_LABEL_WIDTH)
            )
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    add_legend(drawn)
    title = "The error of each parameter" if is_known else "Each parameter"
    caption = "y − true y, in the parameters' own units; on the right, the end alone. " * is_known
    yield Picture("parameters", title, caption + which, drawn)


def table(survey: Survey) -> Iterator[Table]:
    """A row for each parameter, where they are too many for a column each."""
    if survey.has_many_parameters:
        values, which = _shown_run(survey)
        columns = {"parameter": survey.cases.parameters, **values}
        caption = f"{which} The dataset's y_final has every run's."
        yield Table("parameters-table", "Each parameter", caption, columns, dict.fromkeys(values, ESTIMATE_DIGITS))
