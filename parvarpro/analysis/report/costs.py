"""What accuracy costs: the error against the cost, the work for each accuracy, and the cheapest setting."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from parvarpro.analysis.quantities import COSTS, cumulative_cost
from parvarpro.analysis.references import Distances
from parvarpro.analysis.report.drawing import (
    BAND_OPACITY,
    LARGEST_DRAWN,
    Y_LABEL_WIDTH,
    Picture,
    add_legend,
    curve_look,
    grid,
    look,
    share_logarithmic,
    wrapped,
)
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.survey import Line, Survey, spread
from parvarpro.analysis.report.tables import by_settings
from parvarpro.analysis.report.wording import shown
from parvarpro.analysis.work import CHOICES, choices, compare_settings, steps_and_work

#: The accuracies in y for which the cheapest setting is sought, and the share of the runs that has to reach them.
ACCURACIES, SHARE = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10), 0.9
_MOST_DRAWN, _MOST_LISTED, _FEWEST_ACCURACIES = 14, 5, 3
#: Accuracies are the first of these kinds of round numbers of which enough lie among the errors.
_MANTISSAS = ((1,), (1, 2, 5), range(1, 10), np.arange(10, 100) / 10)
#: Costs that span more than this factor get a logarithmic axis.
_LOGARITHMIC_RANGE = 100
_MOST_TICKS = 5
#: An error that has fallen by this factor has met rounding, and lower accuracies tell nothing.
_DEEPEST_FALL = 1e-13


def _trusted(survey: Survey) -> Distances:
    """A run always seems to reach its own last iterate, so no accuracy is decided for one without a reference."""
    found = survey.errors
    return replace(found, floor=np.where(found.reference == "self", np.inf, found.floor))


def _accuracies(survey: Survey, most: int) -> list[float]:
    """Round numbers, falling from the largest first error to the least error that a run ends at."""
    found = _trusted(survey)
    errors = np.maximum(found.error, found.floor[:, None])[survey.cases.sound]
    errors = np.where((errors > 0) & (errors < LARGEST_DRAWN), errors, np.nan)
    if np.isnan(errors).all():
        return []
    known = ~np.isnan(errors)
    high = np.nanmax(errors[known & (known.cumsum(axis=1) == 1)])
    low = max(np.nanmin(errors[known & (known[:, ::-1].cumsum(axis=1)[:, ::-1] == 1)]), _DEEPEST_FALL * high)
    powers = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
    for mantissas in _MANTISSAS:
        numbers = (float(f"{mantissa}e{power}") for power in powers for mantissa in mantissas)
        if len(within := [number for number in numbers if low <= number < high]) >= _FEWEST_ACCURACIES:
            break
    return spread(within[::-1], most)


def _median_work(survey: Survey, cost: str, accuracies: list[float]) -> np.ndarray:
    """By accuracy and setting: the work within which half of the runs reach it, or NaN."""
    cases, found, spent = survey.cases, _trusted(survey), cumulative_cost(survey.cases, cost)
    work = np.array([steps_and_work(cases, found, spent, accuracy)[1] for accuracy in accuracies])
    middle = np.maximum((cases.status != "pending")[survey.members].sum(axis=1) - 1, 0) // 2
    return np.sort(work[:, survey.members], axis=2)[:, np.arange(len(middle)), middle]


def _without_exact(survey: Survey) -> str:
    """A caption's sentence, where the cost is a count that `exact` lacks."""
    is_count = survey.cost in COSTS and survey.cost != "seconds"
    return " The counts leave out exact, which factors M instead." * (is_count and "exact" in survey.schedules)


def _cost_axis(row: np.ndarray, which: str) -> None:
    """Makes the axis that these axes share logarithmic, or starts it at zero."""
    limits = [getattr(axes.dataLim, f"interval{which}") for axes in row if axes.lines]
    if limits and np.max(limits) > _LOGARITHMIC_RANGE * np.min(limits) > 0:
        share_logarithmic(row, which, _MOST_TICKS)
    else:
        getattr(row[0], f"set_{which}lim")(0, None)
        row[0].locator_params(axis=which, nbins=4)


def _draw_against(axes: Axes, survey: Survey, spent: np.ndarray, lines: list[Line]) -> None:
    """The median error against the median cost, with a point for each iteration."""
    for line in lines:
        cost, errors = survey.curves(spent, line.setting)[1], survey.curves(survey.errors.error, line.setting)
        if (is_known := np.isfinite(cost) & (errors[1] > 0)).any():
            least = errors[1, is_known].min()
            low, median, high = np.clip(errors[:, is_known], least, LARGEST_DRAWN)
            style = curve_look(survey, line, lines, len(median))
            axes.plot(cost[is_known], median, **style)
            if survey.members.shape[1] > 1:
                axes.fill_between(cost[is_known], low, high, color=style["color"], alpha=BAND_OPACITY, linewidth=0)


def error_by_cost(survey: Survey) -> Iterator[Picture]:
    """The curves of convergence, against the cost so far."""
    if survey.cost is None or len(survey.cases.iterations) < 2:
        return
    spent = cumulative_cost(survey.cases, survey.cost)
    figure, (row,) = grid(1, len(survey.panels), height=3.0, sharex=True, sharey=True)
    for panel, axes in zip(survey.panels, row, strict=True):
        _draw_against(axes, survey, spent, panel.lines)
        axes.set(title=wrapped(panel.title), xlabel=wrapped(COSTS.get(survey.cost, survey.cost)))
    if not any(axes.lines for axes in row):
        return
    row[0].set_ylabel(wrapped(survey.error_label, Y_LABEL_WIDTH))
    _cost_axis(row, "x")
    share_logarithmic(row, "y")
    add_legend(figure)
    caption = f"The error at each iterate, against all that was spent up to it.{_without_exact(survey)}"
    yield Picture("error-cost", "Error against cost", f"{caption} {survey.scope}", figure)


def work(survey: Survey) -> Iterator[Picture]:
    """The median cost of each accuracy, and its seconds."""
    costs = [name for name in dict.fromkeys([survey.cost, "seconds"]) if name and name in survey.cases.dataset]
    if not costs or not (accuracies := _accuracies(survey, _MOST_DRAWN)):
        return
    figure, table = grid(len(costs), len(survey.panels), height=2.4, sharex=True, sharey="row")
    for cost, row in zip(costs, table, strict=True):
        medians = _median_work(survey, cost, accuracies)
        for panel, axes in zip(survey.panels, row, strict=True):
            for line in panel.lines:
                if (is_reached := np.isfinite(medians[:, line.setting])).any():
                    style = look(line, panel.lines)
                    style["marker"] = style["marker"] or "."
                    axes.plot(np.array(accuracies)[is_reached], medians[is_reached, line.setting], **style)
        row[0].set_ylabel(wrapped(COSTS.get(cost, cost), Y_LABEL_WIDTH))
        _cost_axis(row, "y")
    if not any(axes.lines for axes in figure.axes):
        return
    for panel, top, bottom in zip(survey.panels, table[0], table[-1], strict=True):
        top.set_title(wrapped(panel.title))
        bottom.set_xlabel(wrapped(f"accuracy in {survey.error}" if survey.error else "accuracy ‖y − y*‖"))
    share_logarithmic(table.ravel(), "x", _MOST_TICKS)
    table[0, 0].invert_xaxis()
    add_legend(figure)
    held = f" Shown at {text}." if (text := survey.held_text()) else ""
    caption = "The work within which half of the runs reach an accuracy and stay there. A line ends where fewer do"
    caption += "." if survey.error else ", or where y* is not known well enough."
    yield Picture("work", "Work against accuracy", caption + _without_exact(survey) + held, figure)


def work_table(survey: Survey) -> Iterator[Table]:
    """A row for each setting, and a column for each accuracy."""
    if survey.cost is None or not (accuracies := _accuracies(survey, _MOST_LISTED)):
        return
    medians = _median_work(survey, survey.cost, accuracies)
    if np.isfinite(medians).any():
        columns = {f"to {shown(accuracy)}": values for accuracy, values in zip(accuracies, medians, strict=True)}
        caption = f"The {COSTS.get(survey.cost, survey.cost)} within which half of the runs bring "
        caption += f"{survey.error or '‖y − y*‖'} down to an accuracy, and keep it there.{_without_exact(survey)}"
        yield by_settings(survey, "work-table", "The work for each accuracy", caption, survey.example, columns)


def cost_heading(survey: Survey) -> str:
    """The cost's name in the table of cheapest settings."""
    cost = str(survey.cost)
    return "products" if cost == "operator_products" else COSTS.get(cost, f"{cost} spent")


def _tightened_to(survey: Survey, runs: np.ndarray, accuracy: float) -> float:
    """The least ε of those solves that were tighter than scheduled, until these runs reached the accuracy; or NaN."""
    cases = survey.cases
    steps = steps_and_work(cases, _trusted(survey), np.zeros_like(survey.errors.error), accuracy)[0]
    counted = (survey.tightened & (cases.iterations <= steps[:, None]))[runs]
    return float(np.fmin.reduce(cases.history("tolerance")[runs][counted], initial=np.nan))


def cheapest(survey: Survey) -> Iterator[Table]:
    """A row for each accuracy that some setting reaches."""
    cases = survey.cases
    dims, members = choices(cases)
    if len(members) < 2 or set(dims) & set(survey.pooled) or survey.cost is None:
        return
    rows: list[dict[str, Any]] = []
    for accuracy in _accuracies(survey, _MOST_LISTED) if survey.error else ACCURACIES:
        result = compare_settings(cases, _trusted(survey), accuracy, SHARE, survey.cost)
        if (winner := result["cheapest"].values.ravel()).any():
            best = {key: result[f"best_{key}"].item() for key in CHOICES if f"best_{key}" in result}
            spent, share = (result[name].values.ravel()[winner][0] for name in ("work", "share_reached"))
            outcome = {cost_heading(survey): spent, "share reached": share}
            least = _tightened_to(survey, members[winner][0], accuracy)
            rows.append({"accuracy": accuracy, **best, "ε tightened to": least, **outcome})
    if rows:
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        caption = (
            f"The setting with which {SHARE:.0%} of the runs reach an accuracy in {survey.error or 'y'} within the "
        )
        caption += f"fewest {COSTS.get(survey.cost, survey.cost)}. All other swept keys count as the ensemble."
        if np.isnan(columns["ε tightened to"]).all():
            del columns["ε tightened to"]
        yield Table("cheapest", "The cheapest setting", caption + _without_exact(survey), columns)
