"""How often the intervals cover the true y: the sentences and the table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from parvarpro.analysis.coverage import KINDS, LEVEL, coverage_columns, stored_intervals
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.survey import MOST_PARAMETERS, Survey
from parvarpro.analysis.report.wording import KEY_DIGITS, counted, listed

# The chance that honest intervals are called too short, for all settings and parameters together.
_FALSE_ALARM = 0.01


def _ensembles(survey: Survey) -> tuple[list[str], np.ndarray] | None:
    """Only seeds are pooled: sampled points that share their noise are no replicates."""
    seeds = [dim for dim in survey.pooled if "seed" in survey.keys[dim]]
    if not seeds or not np.isfinite(survey.y_true).any():
        return None
    kept, members = survey.cases.ensembles(seeds)
    return (kept, members) if members.shape[1] > 1 else None


def _by_kind(survey: Survey, members: np.ndarray) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    for kind, ends in stored_intervals(survey.cases).items():
        columns = coverage_columns(survey.cases, ends, survey.y_true, members)
        if columns["members"][1].any():
            yield kind, {name: column[1] for name, column in columns.items()}


def findings(survey: Survey) -> Iterator[str]:
    """A sentence for each kind of interval."""
    if (ensembles := _ensembles(survey)) is None:
        return
    cases, members = survey.cases, ensembles[1]
    if not stored_intervals(cases):
        yield "To see how often intervals cover the true y, set uncertainty or profile_intervals in [output]."
    for kind, found in _by_kind(survey, members):
        from scipy.special import bdtr  # Slow to load, and few reports have intervals

        sizes, shares = found["members"], found["coverage"]
        places = np.flatnonzero(sizes.any(axis=0))
        if sizes.size <= MOST_PARAMETERS and len(members) == 1:
            clauses = [f"{cases.parameters[j]} in {_share(found, (0, j))}" for j in places]
            sentence = f"The {KINDS[kind]} covers the true {listed(clauses)}."
        else:
            row, j = np.unravel_index(np.nanargmin(shares), shares.shape)
            where = survey.case_text(members[row, 0], *(dim for dim in cases.dims if dim not in ensembles[0]))
            sentence = (
                f"The {KINDS[kind]} covers the true y in {np.nanmean(shares):.1%} of the seeds, on average over "
                f"{counted(sizes.any(axis=1).sum(), 'setting')} and {counted(len(places), 'parameter')}. "
                f"The least is for {cases.parameters[j]}{f' at {where}' * bool(where)}: {_share(found, (row, j))}."
            )
        covered = sizes - found["too_low"] - found["too_high"]
        if swapped := _swapped(survey, stored_intervals(cases)[kind]):
            sentence += (
                f" In {counted(swapped, 'run')} two parameters cover each other's truth, which counts as a miss: order "
                "y0 like true_y, or keep the terms apart with bounds."
            )
        elif np.any(bdtr(covered, sizes, LEVEL) < _FALSE_ALARM / np.count_nonzero(sizes)):
            sentence += f" That is below {LEVEL:.0%} by more than chance: such intervals are too short here, or biased."
        if left_out := found["left_out"][:, places].max(axis=1).sum():
            sentence += f" It leaves out {counted(left_out, 'run')} without a good result or an interval."
        yield sentence


def _swapped(survey: Survey, ends: np.ndarray) -> int:
    """The good runs in which two terms seem to have traded places."""
    if survey.has_many_parameters:
        return 0
    lower, upper, truth = ends[0, :, :, None], ends[1, :, :, None], survey.y_true[:, None]
    covers = (lower <= truth) & (truth <= upper)
    elsewhere = covers & ~np.diagonal(covers, axis1=1, axis2=2)[:, :, None]
    return int(np.sum(survey.cases.good & (elsewhere & elsewhere.swapaxes(1, 2)).any(axis=(1, 2))))


def _share(found: dict[str, np.ndarray], place: tuple[Any, Any]) -> str:
    share, low, high, size = (found[name][place] for name in ("coverage", "low", "high", "members"))
    return f"{share:.1%} of {counted(size, 'seed')} (95% confidence: {low:.1%} to {high:.1%})"


def table(survey: Survey) -> Iterator[Table]:
    """A row for each kind of interval, setting and parameter."""
    if (ensembles := _ensembles(survey)) is None or not (kinds := dict(_by_kind(survey, ensembles[1]))):
        return
    (kept, members), names = ensembles, np.array(survey.cases.parameters)
    stacked = {name: np.array([found[name] for found in kinds.values()]) for name in next(iter(kinds.values()))}
    rows, j, kind = np.nonzero(np.moveaxis(stacked["members"], 0, -1))
    keys = survey.key_columns(members[rows, 0], kept)
    labels = {"members": "seeds", "width": "median width"}
    columns = {
        **keys,
        "parameter": names[j].tolist(),
        "interval": np.array(list(kinds))[kind].tolist(),
        **{labels.get(name, name.replace("_", " ")): values[kind, rows, j] for name, values in stacked.items()},
    }
    caption = (
        "The share of the seeds whose interval covers the true y. Low and high end that share's own 95% interval, by "
        "Wilson's score. Too low and too high count the intervals that lie below and above the truth. "
    ) + " ".join(f'"{name}" is the {KINDS[name]}.' for name in kinds)
    yield Table(
        "coverage", "How often the intervals cover the truth", caption, columns, dict.fromkeys(keys, KEY_DIGITS)
    )
