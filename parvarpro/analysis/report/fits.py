"""The data, the fit and the residuals of one run of a user's model, from the flat arrays that a study stores."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from parvarpro.analysis.report.drawing import Picture
from parvarpro.analysis.report.fit_drawing import Fit, draw_fits
from parvarpro.analysis.report.survey import Survey


def _stored_fits(survey: Survey, number: int) -> list[Fit]:
    """Those of one case; none if it has not stored them, or a selection has cut them."""
    cases, fits, start = survey.cases, [], 0
    place = {dim: cases.position(dim)[number] for dim in cases.dims}
    flat = [
        cases.dataset[name].isel(place, missing_dims="ignore").values if name in cases.dataset else None
        for name in ("fitted", "residuals", "weighted_residuals")
    ]
    for layout in filter(None, cases.texts("data_shape")[number].split("; ")):
        lengths, _, kind = layout.partition(" ")
        shape, is_complex = tuple(map(int, lengths.split("x"))), "complex" in kind
        span = slice(start, start := start + math.prod(shape) * (1 + is_complex))
        if flat[0] is None or flat[1] is None or flat[0].size < span.stop:
            return []
        arrays = [values[span].copy() for values in flat[: 2 + ("weighted" in kind)] if values is not None]
        fits.append(Fit(*((each.view(complex) if is_complex else each).reshape(shape) for each in arrays)))
    return fits


def figure(survey: Survey) -> Iterator[Picture]:
    """For the run that stands for all, or else for the first good one that has a fit."""
    cases = survey.cases
    has_fit = np.array(list(map(bool, cases.texts("data_shape"))))
    numbers = [survey.shown_case] if has_fit[survey.shown_case] else np.flatnonzero(has_fit & cases.good)[:1]
    for number in numbers:
        if fits := _stored_fits(survey, number):
            caption = f"For {text}." if (text := survey.case_text(number)) else ""
            caption += f" This run ended as {cases.status[number]}." * (not cases.good[number])
            drawn = draw_fits(fits, Figure, "")
            yield Picture("fit", "Data, fit and residuals", f"The fit is A(y)x + c(y) at the last y. {caption}", drawn)


def findings(survey: Survey) -> Iterator[str]:
    """How to get the figure, where a study of a user's model lacks it."""
    cases = survey.cases
    if (cases.settings.get("factory") or survey.sweeps("factory")) and "fitted" not in cases.dataset:
        yield "The dataset holds no fitted values. To see the data and the fit, set fit = true in [output]."
