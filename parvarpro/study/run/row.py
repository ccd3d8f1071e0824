"""Rows of a file as cases, alone and in blocks. Their records are short, since there may be a million."""

import math
import sys
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.state import State
from parvarpro.plan.rows import has_plain_settings
from parvarpro.rows import together
from parvarpro.study.run.case import CaseSolve
from parvarpro.study.settings import OutputSettings
from parvarpro.study.spec.definition import Case
from parvarpro.study.spec.sources.base import Source
from parvarpro.study.spec.sources.rows import RowSource
from parvarpro.study.store.journal import STATUSES, Record
from parvarpro.variables import HISTORY, INNER_STATUSES

Outcome = tuple[Record, list[np.ndarray]]


class RowSolve(CaseSolve):
    """Keeps the last iterate in place of the history."""

    def run(self, backend: str, saved: State | None, watch: Callable[[State], bool]) -> Outcome | None:
        # The data's fit is stored only on request, or a study that grows would have it for some rows only.
        self._study_size = sys.maxsize
        if (outcome := super().run(backend, saved, watch)) is None:
            return None
        record, arrays = outcome
        record.facts["steps"], record.table = len(record.table) - 1, record.table[-1:]
        return record, arrays


def may_be_stepped(source: Source, case: Case, output: OutputSettings) -> bool:
    """Whether the settings allow rows like this one to be stepped together."""
    is_plain = has_plain_settings(case.solver) and not (output.fit or output.profile_intervals)
    return isinstance(source, RowSource) and is_plain and source.may_step(case)


def solve_block(
    source: RowSource, case: Case, rows: Sequence[int], case_ids: Sequence[bytes], output: OutputSettings
) -> list[Outcome | None]:
    """The outcomes of the first of those rows under the case's settings. None for each that is left to `RowSolve`."""
    started, kinds = time.perf_counter(), dict[Hashable, dict[int, together.PlainRow]]()
    outcomes: list[Outcome | None] = []
    for place, plain in enumerate(source.plain_rows(case, rows)):
        outcomes.append(None)
        if plain is not None:
            kinds.setdefault(plain.kind, {})[place] = plain
    for members in kinds.values():
        for place, outcome in zip(members, _outcomes(list(members.values()), case.solver, output), strict=True):
            outcomes[place] = outcome
    seconds = (time.perf_counter() - started) / len(outcomes)
    for case_id, outcome in zip(case_ids, outcomes, strict=False):
        if outcome is not None:
            outcome[0].case_id, outcome[0].seconds = case_id, seconds
            outcome[0].facts |= {} if case.problem.true_y is None else {"y_true": case.problem.true_y}
    return outcomes


def _outcomes(
    members: list[together.PlainRow], settings: SolverSettings, output: OutputSettings
) -> list[Outcome | None]:
    problems, starts = [each.problem for each in members], np.array([each.y0 for each in members])
    weights = None if problems[0].weights is None else np.array([each.weights for each in problems])
    fits = together.stepped(members, np.array([each.b for each in problems]), weights, starts, settings)
    last = dict.fromkeys(HISTORY, math.nan) | {"lam_used": 0.0, "inner_status": INNER_STATUSES.index("converged")}
    columns: dict[str, Any] = last | {"objective": fits.objective, "criterion_value": fits.objective}
    rows = np.column_stack([fits.y, *np.broadcast_arrays(*columns.values())])[:, None]
    names = ["x", "x_std"][: output.solution * (1 + output.uncertainty)]
    arrays = np.hstack([fits.x, fits.x_std])[:, : len(names) * fits.x.shape[1]]
    facts = {
        "message": together.MESSAGE,
        "warnings": "",
        "traceback": "",
        "schedule_used": "exact",
        "parameters": members[0].model._names(starts.shape[1]),
        "arrays": {name: {"index": fits.x.shape[1]} for name in names},
    }
    own = [{"steps": steps} for steps in fits.steps.tolist()]
    for each, deviations in zip(own, fits.y_std.tolist() if output.uncertainty else (), strict=False):
        each["y_std"] = deviations
    status, flags = STATUSES.index("converged"), output.flags
    return [
        (Record(b"", status, flags, 0.0, facts | each, row), [values]) if is_sure else None
        for is_sure, each, row, values in zip(fits.is_sure.tolist(), own, rows, arrays, strict=True)
    ]
