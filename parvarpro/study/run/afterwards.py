"""What a case stores beyond its solve: its profile intervals, and the fit of a user's model."""

from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.driver import Solve
from parvarpro.inference.profiles.intervals import Intervals, find_intervals, has_minimum
from parvarpro.inference.profiles.surface import Sample, Surface
from parvarpro.inference.verdicts import Verdict
from parvarpro.notices import Notice
from parvarpro.plan.choosing import why_no_profile
from parvarpro.problem.joint_local import JointLocal
from parvarpro.problem.local import LocalProblem
from parvarpro.variables import FIT_ARRAYS, LEVEL, UNASKED_FIT_VALUES


def profiled(solve: Solve, verdict: Verdict) -> tuple[dict[str, Any], list[Notice]]:
    """The facts with the ends of each parameter's interval, and the doubts about them. Collective."""
    problem, point, chosen = solve.problem, solve.state.point, range(len(solve.state.point.y))
    if not chosen or not has_minimum(verdict.status, verdict.warnings):
        return {}, []
    if reason := why_no_profile(problem, solve.settings):
        found = Intervals.failed(point.y, chosen, reason, "Remove profile_intervals, or see docs/intervals.md.")
    else:
        ended = point.lam, solve.state.likelihood_scale, solve.plan.criterion.word
        surface = Surface(problem, solve.settings, solve.backend, *ended)
        found = find_intervals(surface, Sample(point.y, solve.estimate.state.point.value), chosen, LEVEL)
    lower, upper = ([end.value for end in side] for side in zip(*found.ends.values(), strict=True))
    return {"y_lower": lower, "y_upper": upper}, found.notices


class StoredFit(NamedTuple):
    """The facts, the arrays' axes, and this rank's share of the arrays in the order in which they are stored."""

    facts: dict[str, str]
    axes: dict[str, dict[str, int]]
    chunks: list[np.ndarray]


def stored_fit(solve: Solve, is_asked: bool, cases: int) -> StoredFit:
    """Flat, one dataset after the other. Unasked, only in a study of so many `cases` that stays small. Collective."""
    local, point = solve.problem, solve.state.point
    if (problem := local.source) is None or not (
        is_asked or cases * local.group.sum(len(local.data)) <= UNASKED_FIT_VALUES
    ):
        return StoredFit({}, {}, [])
    try:
        fitted, residuals = problem._fit(problem._fitted(local, point.y, point.x))
    except ModelError:
        return StoredFit({}, {}, [])
    arrays = fitted, residuals, problem._weighted(fitted, residuals)
    datasets, holders = [arrays], [local]
    if isinstance(local, JointLocal):
        datasets, holders = list(zip(*arrays, strict=True)), [member.local for member in local.members]
    names, shares, layouts = list(FIT_ARRAYS)[: 2 + any(weighted is not None for *_, weighted in datasets)], [], []
    for holder, (values, residuals, weighted) in zip(holders, datasets, strict=True):
        shares.append(
            [_share(holder, each) for each in (values, residuals, residuals if weighted is None else weighted)]
        )
        layouts.append(_layout(holder, values, weighted is not None))
    length = int(local.group.sum(sum(len(share[0]) for share in shares)))
    chunks = [share[position] for position in range(len(names)) for share in shares]
    return StoredFit({"data_shape": "; ".join(layouts)}, {name: {"datum": length} for name in names}, chunks)


def _share(local: LocalProblem, values: np.ndarray) -> np.ndarray:
    """As real numbers. Of an array that every rank has whole, the first gives all."""
    return (
        np.empty(0)
        if local.layout.is_whole and local.group.rank
        else np.ascontiguousarray(values).reshape(-1).view(float)
    )


def _layout(local: LocalProblem, values: np.ndarray, is_weighted: bool) -> str:
    """As in "120x3 complex weighted"."""
    rows = len(values) if local.layout.is_whole else int(local.group.sum(len(values)))
    words = ["complex"] * np.iscomplexobj(values) + ["weighted"] * is_weighted
    return " ".join(["x".join(map(str, (rows, *values.shape[1:]))), *words])
