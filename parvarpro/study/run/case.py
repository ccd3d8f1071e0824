"""One case of a study, from its settings to the record that is stored."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer.api import failure_at_start
from parvarpro.outer.loop import OuterLoop
from parvarpro.outer.state import State
from parvarpro.outer.uncertainty import Uncertainty
from parvarpro.parallel.group import Group, describe, format_traceback
from parvarpro.study.settings import OutputSettings
from parvarpro.study.spec.definition import Case
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store import checkpoint
from parvarpro.study.store.journal import STATUSES, Record


def failure_record(case_id: bytes, flags: int, error: BaseException, seconds: float) -> Record:
    is_start = isinstance(error, ModelError)
    facts = {
        "message": (failure_at_start(error) if isinstance(error, ModelError) else describe(error))[:1000],
        "traceback": "" if is_start else format_traceback(error)[-4000:],
        "schedule_used": "",
        "parameters": [],
        "arrays": {},
    }
    return Record(case_id, STATUSES.index("failed"), flags, seconds, facts)


class CaseSolve:
    """Making one builds the problem. Every method is collective on the group."""

    def __init__(self, case: Case, case_id: bytes, problems: Problems, group: Group, output: OutputSettings) -> None:
        self._case_id, self._output = case_id, output
        self._problem, self._settings = problems.build(case, group)

    def load_checkpoint(self, path: Path) -> State | None:
        problem = self._problem
        columns = problem.model.at(np.array(self._settings.y0)).operator.columns
        return checkpoint.load(path, problem.group, columns, problem.channels, self._output.flags)

    def save_checkpoint(self, path: Path, state: State) -> None:
        checkpoint.save(path, state, self._problem.group, self._problem.channels, self._output.flags)

    def run(
        self, backend: str, saved: State | None, watch: Callable[[State], bool]
    ) -> tuple[Record, list[np.ndarray]] | None:
        """The record and its arrays, or None if `watch` stopped the solve. `watch` may keep the states it sees."""
        problem, output = self._problem, self._output
        loop = OuterLoop(problem, self._settings, backend, output.diagnostics)
        verdict = loop.run(saved, lambda state: watch(dataclasses.replace(state, rows=list(state.rows))))
        if verdict.status == "stopped":
            return None
        state = loop.state
        arrays: dict[str, np.ndarray | None] = {}
        if output.solution:
            data = problem.data if problem.blur is not None and not problem.is_weighted else None
            arrays = {"x": problem.visible(state.point.x), "b": data, "x_true": problem.truth}
        present = {name: problem.shaped(values) for name, values in arrays.items() if values is not None}
        facts = {
            "message": verdict.message[:1000],
            "traceback": "",
            "schedule_used": loop.schedule,
            "parameters": list(problem.model.parameter_names),
            "noise_estimate": state.noise_estimate,
            "arrays": dict.fromkeys(present, problem.x_axes),
        }
        if loop.diagnostics is not None:
            facts["diagnostics_estimated"] = loop.diagnostics.are_estimated(
                loop.evaluator.system(state.point.y, state.point.lam)[0]
            )
        if output.uncertainty and verdict.status not in ("failed", "degenerate"):
            facts["y_std"] = np.sqrt(np.diag(Uncertainty(loop, backend).linearization.y_cov)).tolist()
        status = STATUSES.index(verdict.status)
        record = Record(self._case_id, status, output.flags, state.seconds, facts, np.array(state.rows))
        return record, list(present.values())
