"""The report's tables. Unless a caption says otherwise, each has a row for every setting."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parvarpro.analysis.cases import PAPERS_METHOD, first_iteration
from parvarpro.analysis.quantities import total_cost
from parvarpro.analysis.report.curves import gradient_name
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.parameters import ESTIMATE_DIGITS, true_errors
from parvarpro.analysis.report.survey import Survey
from parvarpro.analysis.report.wording import KEY_DIGITS, listed
from parvarpro.analysis.statistics import FEWEST_FOR_INTERVAL, quantiles, summarize
from parvarpro.analysis.theory import BOUNDS

#: The lengths of the paper's tables.
TIMED_STEPS, LISTED_STEPS = 26, 7
#: Significant digits, enough to show where two schedules part.
_ITERATE_DIGITS = 5
_INTERVAL = (
    f"Low and high end the median's 95% bootstrap interval over seeds, which needs {FEWEST_FOR_INTERVAL} of them."
)


def by_settings(
    survey: Survey,
    name: str,
    title: str,
    caption: str,
    numbers: np.ndarray,
    columns: dict[str, Any],
    notes: Mapping[str, str] | None = None,
) -> Table:
    """Puts the swept values first, and drops empty columns. The `notes` on the others join the caption."""
    keys = survey.key_columns(numbers)
    filled = {
        f"final {label}" if label in keys else label: values
        for label, values in columns.items()
        if any(value == value for value in values)
    }
    caption = " ".join([caption, *dict.fromkeys(note for label, note in (notes or {}).items() if label in filled)])
    return Table(name, title, caption, {**keys, **filled}, dict.fromkeys(keys, KEY_DIGITS))


def _interval(survey: Survey, rows: np.ndarray, name: str, stem: str | None = None) -> dict[str, np.ndarray]:
    """Three columns: the median over seeds, and the ends of its bootstrap interval."""
    summary, stem = summarize(survey.by_seed(rows)), f"{name} " if stem is None else stem
    return {name: summary["estimate"][1], f"{stem}low": summary["low"][1], f"{stem}high": summary["high"][1]}


def rates(survey: Survey) -> Iterator[Table]:
    """The fits of the median error."""
    fits, gaps = survey.fits, survey.gap_fits
    columns = {
        "runs": survey.included.sum(axis=1),
        "regime": np.where(survey.unconverged, fits.regime + " (unconverged)", fits.regime),
        "rate": fits.rate,
        "exponent": fits.exponent,
        "level": fits.level,
        "from k": fits.fit_start,
        "to k": fits.fit_end,
        "R²": fits.r_squared,
    }
    if survey.members.shape[1] > 1:
        columns |= _interval(survey, survey.by_setting(survey.case_fits.rate), "run rate", "")
    if (gaps.regime != "none").any():
        columns |= {"gap regime": gaps.regime, "gap rate": gaps.rate}
    if survey.error is None:
        columns["y* from"] = survey.reference
    if survey.tightened_runs.any():
        columns["runs with ε tightened"] = survey.tightened_runs
    notes = {
        "rate": "Rate is the factor per step.",
        "exponent": "The exponent is p in (k + 1)⁻ᵖ.",
        "level": "Level is the height of a plateau.",
        "run rate": "Run rate is the median of the single runs' rates.",
        "low": _INTERVAL,
        "gap regime": "Gap is the same fit to the distance to exact GenVarPro.",
        "runs with ε tightened": "Where the solver tightened ε, the rate is not that of the schedule alone.",
    }
    caption = f"Fits to {'the median of ' * (survey.members.shape[1] > 1)}{survey.error or '‖y − y*‖'}."
    yield by_settings(survey, "rates", "Convergence rates", caption, survey.example, columns, notes)


def tolerances(survey: Survey) -> Iterator[Table]:
    """The ε that the inexact settings really used."""
    cases, used = survey.cases, survey.cases.history("tolerance")
    columns = {
        "first ε": survey.median(used[:, 0]),
        "last ε": survey.median(cases.final("tolerance")),
        "least ε": np.fmin.reduce(survey.by_setting(np.fmin.reduce(used, axis=1)), axis=1),
        "runs": survey.included.sum(axis=1),
        "tightened": np.where(survey.tightened_runs.any(), survey.tightened_runs, np.nan),
        "from k": survey.median(first_iteration(survey.tightened)),
    }
    notes = {"tightened": "Tightened counts the runs with a solve tighter than scheduled, first at the median step k."}
    caption = "The medians of the first and the last tolerance of the solves for x, and the least in any run."
    if (rows := np.isfinite(columns["least ε"])).any():
        columns = {name: values[rows] for name, values in columns.items()}
        yield by_settings(survey, "tolerances-table", "Tolerances", caption, survey.example[rows], columns, notes)


def results(survey: Survey) -> Iterator[Table]:
    """The final y, with its interval, and the final errors."""
    cases = survey.cases
    columns: dict[str, Any] = {}
    for name, values in zip([] if survey.has_many_parameters else cases.parameters, cases.final("y").T, strict=False):
        columns |= _interval(survey, np.where(survey.good, values[survey.members], np.nan), f"y: {name}", f"{name} ")
    precise = dict.fromkeys(columns, ESTIMATE_DIGITS)
    finals = {"rre": cases.final("rre"), "objective": cases.final("objective")}
    if survey.has_many_parameters:
        finals = {label: errors[:, 0] for label, errors in true_errors(survey, cases.last("y", 1)).items()} | finals
    elif "y_std" in cases.dataset:
        deviations = cases.flat(cases.dataset["y_std"], "parameter").T
        finals |= {f"{name} std": values for name, values in zip(cases.parameters, deviations, strict=True)}
    finals |= {f"final {name}": cases.final(name) for name in cases.recorded}
    for name, values in {**finals, "steps": cases.steps}.items():
        columns[name] = quantiles(np.where(survey.good, values[survey.members], np.nan), [0.5])[0]
    columns = {"good": survey.good.sum(axis=1), "left out": (~survey.good).sum(axis=1), **columns}
    notes = {"rre": "rre is the relative error of x.", **{name: _INTERVAL for name in precise if name.endswith(" low")}}
    caption = "Medians over the converged or completed runs."
    table = by_settings(survey, "results", "Final values", caption, survey.example, columns, notes)
    table.digits |= precise
    yield table


def times(survey: Survey) -> Iterator[Table]:
    """Seconds, inner iterations and products."""
    cases = survey.cases
    # The steps of different methods are not alike.
    is_cut = bool(np.all(cases.length[cases.sound] > TIMED_STEPS)) and not survey.compares_methods
    columns = {"steps": np.minimum(cases.steps, TIMED_STEPS) if is_cut else cases.steps}
    for name in ("seconds", "inner_iterations", "jacobian_iterations", "operator_products"):
        if name in cases.dataset:
            columns[name.replace("_", " ")] = (
                np.nansum(cases.history(name)[:, : TIMED_STEPS + 1], 1) if is_cut else cases.total(name)
            )
    if survey.cost in cases.recorded:
        spent = cases.history(survey.cost)
        columns[f"{survey.cost} spent"] = spent[:, TIMED_STEPS] if is_cut else total_cost(cases, survey.cost)
    caption = f"Medians for the first {TIMED_STEPS} steps, as in the paper." if is_cut else "Medians for whole runs."
    caption += " The counts leave out the factorizations of exact." * ("exact" in survey.schedules)
    medians = {name: survey.median(values)[survey.has_runs] for name, values in columns.items()}
    yield by_settings(survey, "times", "Time and work", caption, survey.example[survey.has_runs], medians)


def iterations(survey: Survey) -> Iterator[Table]:
    """The paper's comparison of GenVarPro and halving, or of whatever comes nearest."""
    cases, (gradient, gradient_label) = survey.cases, gradient_name(survey)
    k = cases.iterations[: LISTED_STEPS + 1]
    quantities = {"rre": cases.history("rre")}
    if survey.has_many_parameters:
        quantities |= {"‖y − y*‖": survey.found.error, **true_errors(survey)}
    else:
        quantities |= {name: cases.y[:, :, position] for position, name in enumerate(cases.parameters)}
    quantities["gradient"] = cases.history(gradient)
    preference = {"exact": 0, "halving": 1, "adaptive": 2, "tight": 3}
    for count, panel in enumerate(survey.panels, start=1):
        lines = sorted(panel.lines, key=lambda line: (line.method != PAPERS_METHOD, preference.get(line.schedule, 4)))
        lines = lines[: len({line.method for line in lines}) if survey.compares_methods else 2]
        numbers, columns = survey.shared_examples(lines), {}
        for name, values in quantities.items():
            for line, number in zip(lines, numbers, strict=True):
                if np.isfinite(values[number, k]).any():
                    columns[f"{name} ({line.label})"] = values[number, k]
        which = f" For {text}." if (text := survey.case_text(numbers[0], survey.line_dim)) else ""
        of_y = "the errors of y" if survey.has_many_parameters else "y"
        words = {"rre": "the relative error of x", "gradient": f"the {gradient_label}"}
        held = dict.fromkeys(
            words.get(name, of_y) for name, values in quantities.items() if np.isfinite(values[numbers][:, k]).any()
        )
        caption = f"Row k holds {listed(held)} after k steps.{which}"
        word = "from" if survey.panel_dim == survey.start_dim else "with"
        title = f"The first steps {word} {panel.title}" if panel.title else "The first steps"
        steps = min(len(k), max(cases.length[numbers]))
        columns = {name: values[:steps] for name, values in {"k": k, **columns}.items()}
        yield Table(f"iterations-{count}", title, caption, columns, dict.fromkeys(columns, _ITERATE_DIGITS))


def theorem(survey: Survey) -> Iterator[Table]:
    """How many runs kept ‖y − y*‖ ≤ 2⁻ᵏ."""
    verdicts = survey.theorem
    tested = ((verdicts["checked"] > 0) & (survey.found.reference != "self"))[survey.members] & survey.included
    if survey.tests_theorem and tested.any():
        columns = {"runs tested": tested.sum(axis=1), "held": (verdicts["held"][survey.members] & tested).sum(axis=1)}
        for name in ("first_violation", "holds_from", "rounding_from"):
            values = np.where(tested, verdicts[name][survey.members], np.nan)
            columns[name.replace("_", " ")] = quantiles(values, [0.5])[0]
        columns["runs that halve ε"] = (verdicts["tolerance_halves"][survey.members] & tested).sum(axis=1)
        caption = (
            "Runs with ‖y − y*‖ ≤ 2⁻ᵏ at every k ≥ 1 that can be tested. The theorem assumes a start near y*, and that "
            "ε at least halves each step. The last column counts the runs known to do so: halving, with an eps_factor "
            "of at most 0.5. It is a theorem on variable projection for least squares with a fixed λ and L, and says "
            "nothing of runs with x_bounds, a likelihood, tv, a rule for λ or another criterion."
        )
        notes = dict.fromkeys(
            ("first violation", "holds from", "rounding from"), "Iterations are medians over the runs that have one."
        )
        rows = survey.cases.is_varpro[survey.example]
        columns = {name: values[rows] for name, values in columns.items()}
        yield by_settings(survey, "theorem", "The theorem", caption, survey.example[rows], columns, notes)


def bounds(survey: Survey) -> Iterator[Table]:
    """How near the errors came to the lemmas' bounds, in the inexact settings."""
    rows, verdicts = (
        np.flatnonzero((survey.schedule != "exact") & survey.cases.is_varpro[survey.example]),
        survey.bounds,
    )
    if not verdicts or not len(rows):
        return
    members = survey.members[rows]
    columns = {
        "iterations checked": verdicts["checked"][members, 0].sum(axis=1),
        "no bound": verdicts["too_loose"][members, 0].sum(axis=1),
        "violations": verdicts["violations"][members].sum(axis=(1, 2)),
    }
    for position, name in enumerate(BOUNDS):
        columns[f"worst {name}"] = np.fmax.reduce(verdicts["worst_ratio"][members, position], axis=1)
    for name in ("rounding_from", "exceeded_from"):
        columns[name.replace("_", " ")] = quantiles(np.fmin.reduce(verdicts[name][members], axis=2), [0.5])[0]
    notes = {
        "worst x": "Worst is the largest ratio of error to bound.",
        "rounding from": "Rounding from is the median iteration at which ε is out of reach.",
        "exceeded from": "Exceeded from is the median iteration at which an error passes its bound.",
    }
    caption = "Over all runs. There is no bound where εκ ≥ 1."
    yield by_settings(survey, "bounds-table", "The bounds", caption, survey.example[rows], columns, notes)


def unfinished(survey: Survey) -> Iterator[Table]:
    """The cases that are left out or have a warning, grouped by message."""
    cases = survey.cases
    numbers = np.flatnonzero(~cases.good | cases.has_doubts | cases.has_unused_settings)
    kinds = [(str(cases.status[number]), cases.message[number]) for number in numbers]
    first = dict(zip(reversed(kinds), numbers[::-1], strict=True))
    if common := Counter(kinds).most_common():
        columns = {
            "status": [status for (status, _), _ in common],
            "cases": [count for _, count in common],
            **survey.key_columns(np.array([first[kind] for kind, _ in common]), list(cases.dims)),
            "message": [message for (_, message), _ in common],
        }
        caption = "A row for each distinct message, with the swept values of the first case that has it."
        yield Table("unfinished", "Cases left out or with a warning", caption, columns)
