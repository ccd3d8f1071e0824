"""One case of a study, from its settings to the record that is stored."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inference.driver import Solve
from parvarpro.inference.verdicts import Verdict, bad_start
from parvarpro.notices import joined_codes
from parvarpro.outer.state import State
from parvarpro.parallel.group import Group, describe, format_traceback
from parvarpro.study.run.afterwards import profiled, stored_fit
from parvarpro.study.run.quantities import Quantities
from parvarpro.study.settings import OutputSettings
from parvarpro.study.spec.definition import Case
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store import checkpoint
from parvarpro.study.store.journal import STATUSES, Record
from parvarpro.study.store.positions import stored_axis
from parvarpro.study.store.recorded import RECORDED
from parvarpro.variables import SAMPLES

# Characters of a message and of a traceback that are stored. Every case's text is padded to the longest.
_MESSAGE_LENGTH, _TRACEBACK_LENGTH = 1000, 4000
# The x at the start is solved for this tightly under any schedule, so that it shows y0 and not a loose solve.
_START_TOLERANCE = 1e-8


def failure_record(case_id: bytes, flags: int, error: BaseException, seconds: float) -> Record:
    """That of a case which ended in an exception."""
    message, codes, traceback = describe(error), "exception", format_traceback(error)[-_TRACEBACK_LENGTH:]
    if isinstance(error, ModelError):
        verdict = bad_start(error)
        message, codes, traceback = verdict.message, joined_codes(verdict.warnings), ""
    texts = {"message": message[:_MESSAGE_LENGTH], "warnings": codes, "traceback": traceback, "schedule_used": ""}
    return Record(case_id, STATUSES.index("failed"), flags, seconds, {**texts, "parameters": [], "arrays": {}})


class CaseSolve:
    """Making one builds the problem. Every method is collective on the group."""

    def __init__(self, case: Case, case_id: bytes, problems: Problems, group: Group, output: OutputSettings) -> None:
        self._case_id, self._output, self._used_keys = case_id, output, case.used_keys
        self._problem, self._settings = problems.build(case, group)
        self._study_size = case.study_size
        self._x_axes = {stored_axis(name): length for name, length in self._problem.layout.axes.items()}
        # A study that was begun without the deviations of x goes on without them.
        self._stores_x_std = (
            output.solution and output.uncertainty and (case.row is not None or not case.has_former_defaults)
        )
        self._quantities = None
        if (name := output.record) is not None:
            function, checksum = problems.library.function("record", name), problems.library.stored_checksums[name]
            self._quantities = Quantities(function, checksum, self._problem, self._x_axes)

    def load_checkpoint(self, path: Path) -> State | None:
        group = self._problem.group
        state = checkpoint.load(path, group, self._problem.layout.pieces, self._output.flags)
        if state is None or self._quantities is None:
            return state
        return state if self._quantities.resume(checkpoint.recorded(path, group, len(state.rows))) else None

    def save_checkpoint(self, path: Path, state: State) -> None:
        recorded = self._quantities.kept if self._quantities else {}
        checkpoint.save(path, state, self._problem.group, self._problem.layout.pieces, self._output.flags, recorded)

    def _solved(self, solve: Solve, saved: State | None, watch: Callable[[State], bool]) -> Verdict:
        if (quantities := self._quantities) is None:
            return solve.run(saved, watch)

        def keeping(state: State) -> bool:
            quantities.keep()
            return watch(state)

        return solve.run(saved, keeping, quantities.take)

    def run(
        self, backend: str, saved: State | None, watch: Callable[[State], bool]
    ) -> tuple[Record, list[np.ndarray]] | None:
        """The record and its arrays, or None if `watch` stopped the solve. `watch` may keep the states it sees."""
        problem, output, quantities = self._problem, self._output, self._quantities
        solve = Solve(problem, self._settings, backend, output.diagnostics)
        layout, verdict = problem.layout, self._solved(solve, saved, watch)
        if verdict.status == "stopped":
            return None
        loop, state = solve.loop, solve.state
        verdict = verdict._replace(notices=tuple(each for each in verdict.notices if each.key not in self._used_keys))
        intervals, doubts = profiled(solve, verdict) if output.profile_intervals else ({}, [])
        verdict = verdict._replace(notices=(*verdict.notices, *doubts, *(quantities.notices() if quantities else ())))
        fit = stored_fit(solve, output.fit, self._study_size)
        arrays: dict[str, np.ndarray | None] = {}
        if output.solution:
            arrays = {"x": layout.visible(state.point.x), "b": problem.data_like_x, "x_true": problem.truth}
        if output.start_solution:
            first = loop.evaluator.fit(np.array(self._settings.y0), state.point.lam, _START_TOLERANCE, None)
            arrays["x_start"] = layout.visible(first.solution.x)
        is_sound = verdict.status not in ("failed", "degenerate") and (output.uncertainty or output.samples)
        uncertainty = solve.uncertainty() if is_sound else None
        if uncertainty and self._stores_x_std:
            arrays["x_std"] = layout.visible(np.sqrt(uncertainty.x_variances()))
        drawn = uncertainty.samples(SAMPLES, 0) if uncertainty and output.samples else np.empty((0, 0))
        sampled = {"x_samples": {"sample": SAMPLES, **self._x_axes}} if len(drawn) else {}
        present = {name: layout.stored(values) for name, values in arrays.items() if values is not None}
        conditions = {"x_bounds": problem.x_bounds, "likelihood": problem.likelihood, "tv": solve.plan.weights}
        facts = {
            "message": verdict.message[:_MESSAGE_LENGTH],
            "warnings": joined_codes(verdict.warnings),
            "traceback": "",
            "schedule_used": solve.plan.schedule.word,
            "conditions": " ".join(word for word, part in conditions.items() if part),
            "parameters": list(problem.model.parameter_names),
            "noise_estimate": state.noise_estimate,
            "arrays": dict.fromkeys(present, self._x_axes) | sampled | fit.axes,
            **intervals,
            **fit.facts,
        }
        if (present or sampled) and layout.coords:
            facts["coords"] = {stored_axis(name): values.tolist() for name, values in layout.coords.items()}
        if quantities:
            facts[RECORDED] = quantities.columns()
        if problem.true_y is not None:
            facts["y_true"] = problem.true_y.tolist()
        if (diagnostics := loop.recorder.diagnostics) is not None:
            facts["diagnostics_estimated"] = diagnostics.are_estimated(
                loop.evaluator.system(state.point.y, state.point.lam)[0]
            )
        if uncertainty and output.uncertainty:
            facts["y_std"] = np.sqrt(np.diag(uncertainty.y_cov)).tolist()
        status = STATUSES.index(verdict.status)
        record = Record(self._case_id, status, output.flags, state.seconds, facts, np.array(state.rows))
        samples = [layout.stored(layout.visible(np.asarray(x))) for x in drawn]
        return record, [*present.values(), *samples, *fit.chunks]
