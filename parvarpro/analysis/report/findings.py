"""The sentences that open the report. Every number and every verdict in them comes from the dataset."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from parvarpro.analysis.cases import PAPERS_EPS_FACTOR, START_KEYS
from parvarpro.analysis.report import costs, coverage, fits, growth
from parvarpro.analysis.report.parameters import true_errors
from parvarpro.analysis.report.survey import MOST_PARAMETERS, Survey
from parvarpro.analysis.report.wording import amount, counted, factors, listed, shown, span
from parvarpro.analysis.theory import beyond_theorem
from parvarpro.analysis.work import CHOICES

#: An εκ of 1 that came out a rounding error below it still counts as 1.
_NEARLY_ONE = 0.999


def cautions(survey: Survey) -> Iterator[str]:
    """What a reader has to know before trusting the findings."""
    cases = survey.cases
    if left_out := Counter(cases.status[~cases.good].tolist()):
        kinds = listed(f"{count:,} {status}" for status, count in left_out.most_common())
        yield f"Statistics leave out {left_out.total():,} of {counted(cases.count, 'case')}: {kinds}."
    if survey.unconverged.any():
        yield (
            f"In {counted(survey.unconverged.sum(), 'setting')} no run converged. There, curves, rates and "
            "costs describe the unconverged runs."
        )
    if own := (cases.sound & (survey.errors.reference == "self")).sum():
        yield (
            f"For {counted(own, 'case')} there is no good exact or tight run to compare with, so y* is the run's "
            "own last iterate. Such a run can seem to converge although it ends at the wrong point."
        )
    if shared := (cases.sound & (survey.errors.reference == "converged")).sum():
        yield (
            f"For {counted(shared, 'case')} there is no exact or tight run of varpro, so all methods take y* from one "
            "converged run of their problem."
        )
    if cases.cut:
        yield (
            f"{counted(len(cases.cut), 'case')} took far more steps than the others. Final values and totals are those "
            f"of the whole runs. Curves, rates and checks cover the first {len(cases.iterations) - 1:,} steps."
        )
    inner = cases.history("inner_status")
    if "inner_status" in cases.dataset and (
        gave_up := np.isin(inner, ["max_iterations", "breakdown"]).any(axis=1).sum()
    ):
        yield f"In {counted(gave_up, 'case')} an inner solve ran out of iterations or broke down before its tolerance."
    for chosen, deed in (
        (cases.has_doubts, "ended with a warning"),
        (cases.has_unused_settings, "had a setting without effect"),
    ):
        if len(numbers := np.flatnonzero(cases.good & chosen)):
            yield f"{counted(len(numbers), 'good case')} {deed}, such as: {cases.message[numbers[0]]}"


def findings(survey: Survey) -> Iterator[str]:
    """The results, with convergence first."""
    cases = survey.cases
    if cases.good.all():
        statuses = " or ".join(dict.fromkeys(cases.status.tolist()))
        yield f"All {cases.count:,} cases {statuses}." if cases.count > 1 else f"The run {statuses}."
    if not survey.has_runs.any():
        yield "No case has a result to analyse."
        return
    if count := cases.without_parameters.sum():
        subject = "The model has" if count == (cases.length > 0).sum() else f"In {counted(count, 'case')} the model has"
        yield f"{subject} no parameters, so only x is solved for."
    # A sampled eps_factor is pooled, so one median covers all its values.
    for name, runs in _by_method(survey, _by_schedule(survey, split=survey.dim_of("eps_factor") is not None)).items():
        if (chosen := (runs[survey.members] & survey.included).any(axis=1) & survey.has_error).any():
            yield _convergence(survey, name, chosen) + _tightening(survey, chosen)
    for part in (_first_tolerance, _theorem, _bounds, _cheapest, growth.findings, _estimates, _true_errors, _basins):
        yield from part(survey)
    yield from (*coverage.findings(survey), *fits.findings(survey))


def _by_method(survey: Survey, schedules: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Splits the schedules' cases by method, unless all are of variable projection."""
    cases = survey.cases
    if cases.is_varpro.all():
        return schedules
    return {
        f"{method} and {name}" if len(schedules) > 1 else method: runs & (cases.method == method)
        for method in dict.fromkeys(cases.method.tolist())
        for name, runs in schedules.items()
    }


def _tightening(survey: Survey, chosen: np.ndarray) -> str:
    """A further sentence, if the runs of the chosen settings did not keep to their schedule."""
    numbers = survey.members[chosen][survey.included[chosen]]
    tightened = numbers[survey.tightened[numbers].any(axis=1)]
    if not len(tightened):
        return ""
    used = survey.cases.history("tolerance")[tightened]
    return (
        f" That is not the schedule alone: in {len(tightened):,} of {counted(len(numbers), 'run')} the solver "
        f"tightened ε, which began at {span(used[:, 0], '.1e')} and went as low as {np.nanmin(used):.1e}."
    )


def _by_schedule(survey: Survey, split: bool = True) -> dict[str, np.ndarray]:
    """Each schedule's cases, by its name in a sentence. `split` sets apart those of `halving` that do not halve ε."""
    cases, groups = survey.cases, {}
    for schedule in survey.schedules:
        runs = cases.schedule == schedule
        if schedule != "halving" or np.all(cases.eps_factor[runs] == PAPERS_EPS_FACTOR):
            groups[schedule] = runs
            continue
        halves = survey.theorem["tolerance_halves"]
        for part in (runs & halves, runs & ~halves) if split else (runs,):
            if part.any():
                groups[f"halving at eps_factor = {span(cases.eps_factor[part], 'g')}"] = part
    return groups


def _convergence(survey: Survey, schedule: str, chosen: np.ndarray) -> str:
    """How the error falls in the chosen settings."""
    fits, clauses = survey.fits, []
    for regime, count in Counter(fits.regime[chosen].tolist()).most_common():
        these = chosen & (fits.regime == regime)
        if regime == "geometric":
            clause = f"falls geometrically, by a factor of {factors(fits.rate[these])} per step"
        elif regime == "algebraic":
            clause = f"falls algebraically, like 1/kᵖ with the exponent p = {span(fits.exponent[these])}"
        elif regime == "plateau":
            clause = f"levels off at {span(fits.level[these], '.1e')}"
        else:
            clause = "grows" if regime == "diverged" else "has too few steps above its floor to tell a rate"
        clauses.append(clause + (f" ({count:,} of {chosen.sum():,} settings)" if count < chosen.sum() else ""))
    subject = "median " * (survey.members.shape[1] > 1) + (survey.error or "error in y")
    return f"With {schedule}, the {subject} {'; or '.join(clauses)}."


def _first_tolerance(survey: Survey) -> Iterator[str]:
    """The paper advises ε⁽⁰⁾κ ≪ 1. This compares the runs that heed it with those that do not."""
    cases = survey.cases
    product = (cases.history("tolerance") * cases.history("condition"))[:, 0]
    for schedule, runs in _by_method(survey, _by_schedule(survey)).items():
        below, above = (runs & side for side in (product < _NEARLY_ONE, product >= _NEARLY_ONE))
        if below.any() and above.any():
            geometric = cases.good & (survey.case_fits.regime == "geometric")
            if geometric[below | above].any():
                yield (
                    f"With {schedule}, {geometric[below].sum():,} of {counted(below.sum(), 'run')} that start with "
                    f"εκ < 1 converge geometrically, and {geometric[above].sum():,} of {above.sum():,} with εκ ≥ 1."
                )


def _theorem(survey: Survey) -> Iterator[str]:
    """How often ‖y − y*‖ ≤ 2⁻ᵏ held, and for which schedules the theorem does not promise it."""
    if not survey.tests_theorem:
        return
    cases, verdicts = survey.cases, survey.theorem
    tested = cases.good & (verdicts["checked"] > 0) & (survey.found.reference != "self")
    groups = {name: tested & runs for name, runs in _by_schedule(survey).items() if (tested & runs).any()}
    covered = [name for name, runs in groups.items() if verdicts["tolerance_halves"][runs].all()]
    shares = [
        f"{verdicts['held'][groups[name]].sum():,} of {groups[name].sum():,} with {name}"
        for name in sorted(groups, key=lambda name: name not in covered)
    ]
    if shares:
        end = verdicts["rounding_from"][tested]
        limit = (
            f" Rounding or the uncertainty of y* ends the test at k = {span(end, '.0f')}."
            * np.isfinite(end).any().item()
        )
        yield f"Runs in which the theorem's ‖y − y*‖ ≤ 2⁻ᵏ held throughout: {listed(shares)}.{limit}"
    if rivals := dict.fromkeys(cases.method[cases.sound & ~cases.is_varpro].tolist()):
        yield f"The theorem is about variable projection, so it is not tested for {listed(rivals)}."
    slower = [name for name, runs in groups.items() if name not in covered and "halving" in cases.schedule[runs]]
    unknown = [name for name in groups if name in survey.user_schedules]
    clauses = [
        f"{verdict} for {listed(names)}" for verdict, names in (("fails", slower), ("is not checked", unknown)) if names
    ]
    if clauses:
        yield f"The theorem assumes that ε at least halves each step. That {', and '.join(clauses)}."
    beyond = {name: runs & tested for name, runs in beyond_theorem(cases).items() if (runs & tested).any()}
    if beyond:
        count = np.any(list(beyond.values()), axis=0).sum()
        yield (
            "The theorem is about least squares with a fixed λ and L. It does not cover "
            f"{count:,} of these {counted(tested.sum(), 'run')}, because of {listed(beyond)}."
        )


def _bounds(survey: Survey) -> Iterator[str]:
    """Whether the lemmas' bounds held, and where they could not be checked."""
    if not (verdicts := survey.bounds) or not (verdicts["checked"] + verdicts["too_loose"]).any():
        return
    checked, broken = verdicts["checked"].sum(), verdicts["violations"].sum()
    subject = "The paper's bounds on the errors in x, the residual and the Jacobian"
    if not checked:
        sentence = f"{subject} could not be checked."
    else:
        outcome = f"were broken in {broken:,} of {checked:,} checks" if broken else f"held in all {checked:,} checks"
        worst = np.fmax.reduce(verdicts["worst_ratio"], axis=None)
        sentence = f"{subject} {outcome}; the largest ratio of error to bound is {worst:.2g}."
    if np.isfinite(verdicts["rounding_from"]).any():
        sentence += (
            f" Rounding puts ε out of reach, and ends the checks, at k = {span(verdicts['rounding_from'], '.0f')}."
        )
    if loose := verdicts["too_loose"][:, 0].sum():
        sentence += f" At {counted(loose, 'iteration')} there is no bound, as εκ ≥ 1."
    yield sentence + " These rest on estimates from iterative solves." * bool(verdicts["estimated"].any())


def _cheapest(survey: Survey) -> Iterator[str]:
    """The table of cheapest settings in words: each winner, with the finest accuracy at which it wins."""
    for table in costs.cheapest(survey):
        columns = table.columns
        keys = [key for key in CHOICES if key != "schedule" and key in columns and survey.size(survey.dim_of(key)) > 1]
        names = []
        for row, schedule in enumerate(columns["schedule"]):
            relevant = [key for key in keys if key != "eps_factor" or schedule == "halving"]
            name = " and ".join([schedule, *(f"{key} = {shown(columns[key][row])}" for key in relevant)])
            is_tightened = "ε tightened to" in columns and np.isfinite(columns["ε tightened to"][row])
            names.append(f"{name}, but with ε tightened" if is_tightened else name)
        finest = dict(zip(names, range(len(names)), strict=True))
        heading = costs.cost_heading(survey)
        clauses = [
            f"{columns['accuracy'][row]:{'g' if survey.error else '.0e'}} is {name} "
            f"({amount(columns[heading][row])} {heading})"
            for name, row in finest.items()
        ]
        way = "inexact way" if survey.cost in ("operator_products", "inner_iterations") else "way"
        yield f"The cheapest {way} for {costs.SHARE:.0%} of the runs to reach {'; to '.join(clauses)}."


def _estimates(survey: Survey) -> Iterator[str]:
    """The range of the final y and λ, and of the error in x."""
    cases = survey.cases
    if not cases.good.any():
        return
    clauses = []
    for position, name in enumerate([] if survey.has_many_parameters else cases.parameters[:MOST_PARAMETERS]):
        values, truth = cases.final("y")[cases.good, position], survey.true_y(position)
        if np.isfinite(values).any():
            clauses.append(f"{name} = {span(values, '.4g')}" + (f" (true: {truth:g})" if np.isfinite(truth) else ""))
    lam = cases.final("lam_used")[cases.good]
    if (lam > 0).any() and (cases.count == 1 or isinstance(cases.settings.get("lam"), str)):
        clauses.append(f"λ = {span(lam, '.3g')}")
    error = cases.final("rre")[cases.good]
    parts = [f"at {listed(clauses)}"] if clauses else []
    if np.isfinite(error).any():
        parts.append(f"with a relative error in x of {span(error, '.3g')}")
    if parts:
        yield f"{'The good runs end' if cases.count > 1 else 'It ends'} {', '.join(parts)}."


def _true_errors(survey: Survey) -> Iterator[str]:
    """How far many parameters started from their true values, and how far they ended."""
    cases = survey.cases
    if survey.has_many_parameters and cases.good.any():
        ends = np.concatenate([cases.y[:, :1], cases.last("y", 1)], axis=1)
        for label, errors in true_errors(survey, ends).items():
            first, last = errors[cases.good].T
            yield f"Against the true y, the {label} is {span(first)} at the start, and {span(last)} at the end."


def _basins(survey: Survey) -> Iterator[str]:
    """Whether different starts found the same minimizer."""
    basin = survey.basins["basin"]
    starts = {tuple(start) for start in np.nan_to_num(survey.cases.y[basin >= 0, 0]).tolist()}
    if len(starts) < 2 or not survey.sweeps(*START_KEYS):
        return
    settled = counted((basin >= 0).sum(), "run")
    if basin.max() == 0:
        yield f"The {settled} that settled, from {len(starts):,} starts, found one minimizer for each problem."
    else:
        yield (
            f"Of the {settled} that settled, {(basin > 0).sum():,} ended more than 1% from the "
            f"{survey.first_basin} point found for their problem; "
            f"one problem has {basin.max() + 1} distinct end points."
        )
