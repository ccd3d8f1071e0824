"""`plot_fit`, from Python."""

from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parvarpro.inference.result import Result


def plot_fit(result: "Result", axis: Any = None, *, label: str = "") -> "Figure":
    """Draws the data, the fit and the residuals.

    A vector, or up to six columns, is drawn as curves, and anything wider as images. Complex data have a panel for each
    part, and a `JointProblem` one for each of its first six datasets. Data of weight 0 are marked as left out. The
    residuals are weighted, and under the Poisson likelihood they are those of the deviance.

    Parameters
    ----------
    result : Result
        From `solve` or `deblur`, also after pickling.
    axis : array_like, optional
        Where each row of b was measured, such as the times. For a `JointProblem`, one for all datasets or a list with
        one for each. By default the rows are counted.
    label : str, optional
        The name of that axis.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its `savefig`, or show it with `matplotlib.pyplot.show`.

    Raises
    ------
    InputError
        If the result holds no fit, or `axis` does not have a number for each row.

    Notes
    -----
    An image is drawn by its first channel, and a volume by its middle slice.

    Examples
    --------
    >>> plot_fit(solve(Problem(model, b), y0), t, label="time").savefig("fit.pdf")
    """
    if not hasattr(result, "residuals"):
        raise InputError(f"plot_fit takes the Result of solve, not a {type(result).__name__}.")
    if result.fitted is None:
        raise InputError(
            "This result holds no fit: deblur has left the data as they are, or it is an earlier release's."
        )
    import matplotlib.pyplot as plt

    from parvarpro.analysis.report.drawing import STYLE
    from parvarpro.analysis.report.fit_drawing import Fit, draw_fits

    arrays = result.fitted, result.residuals, result._weighted_residuals
    if result.bad_pixels is not None:
        arrays = result.fitted, result.residuals, np.where(result.bad_pixels, np.nan, result.residuals)
    fits = list(map(Fit, *arrays)) if isinstance(result.fitted, list) else [Fit(*arrays)]
    if not any(np.isfinite(fit.fitted).any() for fit in fits):
        raise InputError(f"This result holds no fit, since its solve failed: {result.message}")
    is_one_each = isinstance(axis, list | tuple) and len(axis) > 0 and (axis[0] is None or np.ndim(axis[0]) > 0)
    if len(axes := axis if is_one_each else [axis] * len(fits)) != len(fits):
        raise InputError(f"axis is a list of {len(axes)} arrays, for {len(fits)} datasets. Give one, or one for each.")
    fits = [fit._replace(axis=_checked(each, len(fit.fitted))) for fit, each in zip(fits, axes, strict=True)]
    with plt.style.context(STYLE):
        return draw_fits(fits, plt.figure, str(label))


def _checked(axis: Any, rows: int) -> np.ndarray | None:
    if axis is None:
        return None
    values = np.asarray(axis)
    if values.shape != (rows,) or values.dtype.kind not in "fiuM" or not np.isfinite(values).all():
        raise InputError(
            f"axis must hold a finite number or a date for each of the {rows} rows of b, but it has the shape "
            f"{values.shape} and the type {values.dtype}."
        )
    return values
