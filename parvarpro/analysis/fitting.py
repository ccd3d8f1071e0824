"""Fits error sequences e_k, and names their regime.

Two laws are fitted to log e_k by least squares:

    geometric    log e_k = a + k log(rate)        the law of the theorem of Español and Jeronimo (2024), with rate ≤ ½
    algebraic    log e_k = a − p log(k + 1)

Each fit ends where the sequence meets its floor, and starts at the first point from which it fits about as well as
from any later one, which leaves out the transient. With Gaussian residuals, the log-likelihood ratio of a law with
scatter s to a rival with scatter s′ is n log(s′ / s), where n counts the independent points.

Over a short range the two laws look alike. So a slow descent is called geometric only if the data speak clearly against
the power law, and a steep one algebraic only if they speak clearly for it.

The thresholds are heuristic. tests/analysis/test_fitting.py holds them to sequences whose law is known. At least 99% of
the rates are within 5% under noise of 5%, and as many exponents under noise of 2%. Under noise of 30%, 95% of the rates
are.
"""

from dataclasses import dataclass

import numpy as np

from parvarpro.analysis.cases import Columns, last_true
from parvarpro.analysis.lines import Lines, independent_share, suffix_lines

#: A line takes two points, and a scatter needs two more.
FEWEST_POINTS = 4
#: A sequence that ends below this share of its scale has met rounding. One that levels off above it is on a plateau.
_HIGHEST_FLOOR = 1e-11
#: Scatter in log e that is too small to tell anything by.
_NEGLIGIBLE = 0.02
#: The log-likelihood ratio that counts as clear: odds of 400 to 1.
_DECISIVE_EVIDENCE = 6.0
#: Noisy errors also wander about their law by this much in log e, so a smaller misfit does not refute the law.
_TOLERATED_MISFIT = 0.3
#: The exponent p above which a descent is steep.
_STEEP = 5.0
#: A rise by this factor, to beyond the sequence's scale, is divergence even if it has stopped.
_DIVERGENT_GROWTH = 10
#: Sequences are fitted in blocks of this many values, since a fit holds dozens of arrays of that size.
_BLOCK_VALUES = 1 << 19

# The floor.
#: A loose last tolerance explains even a very low plateau, so the highest floor is lowered by this factor.
_COARSE_FLOOR_FACTOR = 1e-2
#: The floor shows in the last few values. As those may all be low by chance, a longer tail counts too…
_SHORT_TAIL, _LONG_TAIL = 5, 15
#: …where it is within this factor of them.
_TAIL_SPREAD = 30
#: A point is fitted only if it is this far above the floor, which would otherwise bend the line.
_FLOOR_MARGIN = 10
#: A last step to zero from this far above the floor is no descent to it.
_JUMP_TO_ZERO = 1e3

# The transient.
#: A residual or a scatter within this factor of the best scatter is about as good.
_SCATTER_FACTOR = 1.5
#: The geometric fit starts only where log(rate) is this near to that of the best fit.
_SLOPE_SLACK = 0.1

# Plateaus. A change is that of the fitted line in log e, across a tail of the sequence.
#: The tails that are tried, as shares of the points. The longest that is a plateau wins.
_TAIL_SHARES = (1 / 6, 1 / 3, 1 / 2, 2 / 3)
#: A tail above the first share is a plateau if it is constant, and one above the second if it is merely level.
_CONSTANT_SHARE, _LEVEL_SHARE = 0.4, 0.6
#: A change below the first is always level, and one above the second never, however noisy the tail.
_LEAST_CHANGE, _MOST_CHANGE = 0.1, np.log(4)
#: A change within this many standard errors is not significant.
_STANDARD_ERRORS = 2.5
#: The scatters by which a noisy level may drift. A slight rise must not pass for divergence, so it gets more.
_UPWARD_DRIFT, _DOWNWARD_DRIFT = 10, 5
#: After a descent by this factor, even a short level tail is more than a stair.
_SHARP_DROP = 100


@dataclass
class Fits:
    """One entry for each sequence. `columns` says what each field means."""

    rate: np.ndarray
    regime: np.ndarray
    exponent: np.ndarray
    level: np.ndarray
    fit_start: np.ndarray
    fit_end: np.ndarray
    r_squared: np.ndarray
    scatter: np.ndarray

    def replace(self, where: np.ndarray, regime: str, other: "Fits | None" = None) -> None:
        """Gives some sequences another regime, with the numbers of `other` or with none."""
        for name, values in vars(self).items():
            if name == "regime":
                values[where] = regime
            else:
                values[where] = np.nan if other is None else getattr(other, name)[where]

    def columns(self, prefix: str = "") -> Columns:
        of = " of the distance to exact GenVarPro" if prefix else ""
        long_names = {
            "rate": "fitted factor per step",
            "regime": "regime",
            "exponent": "exponent p in an algebraic descent like (k + 1)^-p",
            "level": "height of the plateau",
            "fit_start": "first iteration in the fit",
            "fit_end": "last iteration in the fit",
            "r_squared": "coefficient of determination in the fit",
            "scatter": "root-mean-square residual, in natural logarithms, in the fit",
        }
        return {prefix + name: (long_names[name] + of, values) for name, values in vars(self).items()}


def fit(errors: np.ndarray, k: np.ndarray, floor: np.ndarray, scale: np.ndarray, coarse: np.ndarray) -> Fits:
    """`errors` has a row for each sequence. `scale` is the size of the numbers of which they are differences.

    `coarse` marks runs that end on a loose tolerance, which rather than rounding explains even a very low plateau.
    """
    highest_floor = scale * _HIGHEST_FLOOR * np.where(coarse, _COARSE_FLOOR_FACTOR, 1.0)
    rows = max(_BLOCK_VALUES // len(k), 1)
    blocks = [slice(start, start + rows) for start in range(0, max(len(errors), 1), rows)]
    with np.errstate(all="ignore"):
        parts = [
            _fit_block(errors[block], k.astype(float), floor[block], scale[block], highest_floor[block])
            for block in blocks
        ]
    return Fits(*(np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])))


def _fit_block(
    errors: np.ndarray, k: np.ndarray, floor: np.ndarray, scale: np.ndarray, highest_floor: np.ndarray
) -> Fits:
    """Fits both laws, chooses between them, and then looks for a plateau or divergence."""
    rows, positions = np.arange(len(errors)), np.arange(len(k))
    used, meets_floor = _above_floor(errors, floor, highest_floor)
    logs, log_k = np.log(np.where(used, errors, 1.0)), np.log1p(k)
    first, end = used.argmax(axis=1), np.maximum(last_true(used), 0)
    geometric, algebraic = suffix_lines(k, logs, used), suffix_lines(log_k, logs, used)
    start = _after_transient(geometric, k, logs, used, slack=_SLOPE_SLACK)
    algebraic_start = _after_transient(algebraic, log_k, logs, used)

    def evidence(law: Lines, t: np.ndarray, rival: Lines, since: np.ndarray) -> np.ndarray:
        """The log-likelihood ratio of a law to its rival, on the law's own range."""
        line, other = law.starting_at(since), rival.starting_at(since)
        share = independent_share(line, t, logs, used & (positions >= since[:, None]))
        share = np.where(line.scatter < _NEGLIGIBLE, 1.0, share)
        odds = np.log(np.hypot(other.scatter, _NEGLIGIBLE) / np.hypot(line.scatter, _NEGLIGIBLE))
        misfit = np.sqrt(other.scatter**2 - line.scatter**2)
        return np.where(
            misfit > np.minimum(_TOLERATED_MISFIT, _SCATTER_FACTOR * line.scatter), share * line.points * odds, 0.0
        )

    exponent = -algebraic.starting_at(algebraic_start).slope
    is_algebraic = np.where(
        exponent > _STEEP,
        (evidence(algebraic, log_k, geometric, algebraic_start) > _DECISIVE_EVIDENCE) & ~meets_floor,
        evidence(geometric, k, algebraic, start) <= _DECISIVE_EVIDENCE,
    )
    start = np.where(is_algebraic, algebraic_start, start)

    plateau_start = _plateau_start(geometric, k, logs, used)
    is_plateau = (plateau_start >= 0) & ~meets_floor
    start = np.where(is_plateau, plateau_start, start)
    line, power = geometric.starting_at(start), algebraic.starting_at(start)
    level = np.exp(line.intercept + line.slope * (k[start] + k[end]) / 2)

    # Growth that went on, or that ended far from the start. A gap opens from nothing, so it has to be large as well.
    growth = logs[rows, end] - logs[rows, first]
    keeps_growing = ~is_plateau & (line.slope > 0)
    ends_far_off = ~meets_floor & (growth > np.log(_DIVERGENT_GROWTH)) & (errors[rows, end] > scale)
    too_short = used.sum(axis=1) < FEWEST_POINTS
    has_diverged = (keeps_growing & ~meets_floor & ~too_short) | ends_far_off | np.isinf(errors).any(axis=1)
    # A few slow steps fit any law.
    needed = np.where(power.scatter > _TOLERATED_MISFIT, 4, 2) * FEWEST_POINTS
    undecided = (is_algebraic & (line.points < needed)) | ~(line.slope < 0)
    regime = np.select(
        [has_diverged, too_short, is_plateau, undecided],
        ["diverged", "too_short", "plateau", "too_short"],
        np.where(is_algebraic, "algebraic", "geometric"),
    ).astype(object)

    is_algebraic, has_fit = regime == "algebraic", ~too_short & (regime != "too_short")
    numbers = (
        np.where(is_algebraic, -power.slope, np.nan),
        np.where(regime == "plateau", level, np.nan),
        k[start],
        k[end],
        np.where(is_algebraic, power.r_squared, line.r_squared),
        np.where(is_algebraic, power.scatter, line.scatter),
    )
    rate, *others = (np.where(has_fit, values, np.nan) for values in (np.exp(line.slope), *numbers))
    return Fits(rate, regime, *others)


def _above_floor(errors: np.ndarray, floor: np.ndarray, highest_floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points to fit, and whether the sequence ends on its floor."""
    positions, is_finite = np.arange(errors.shape[1]), np.isfinite(errors)
    last = last_true(is_finite)

    def highest(count: int, below: np.ndarray) -> np.ndarray:
        return np.where((positions > last[:, None] - count) & (errors < below[:, None]), errors, 0.0).max(axis=1)

    near_the_end = np.minimum(_TAIL_SPREAD * highest(_SHORT_TAIL, below=highest_floor), highest_floor)
    observed_floor = _FLOOR_MARGIN * highest(_LONG_TAIL, below=near_the_end)
    above = is_finite & (errors > np.maximum(floor, observed_floor)[:, None])
    # A lone spike out of the floor does not prolong the range.
    has_neighbour = np.zeros_like(above)
    has_neighbour[:, 1:] |= above[:, :-1]
    has_neighbour[:, 2:] |= above[:, :-2]
    end = last_true(above & has_neighbour)
    used = above & (positions <= end[:, None])
    # One exact zero at the end is no floor, unless the descent was heading there: y* may be that very iterate.
    at_end = errors[np.arange(len(errors)), np.maximum(end, 0)]
    is_lone_zero = (last - end == 1) & (at_end > _JUMP_TO_ZERO * np.maximum(floor, observed_floor))
    return used, (end < last) & ~is_lone_zero


def _after_transient(
    lines: Lines, t: np.ndarray, logs: np.ndarray, used: np.ndarray, slack: float = np.inf
) -> np.ndarray:
    """The position of the first point to fit. At most half of the points go to the transient."""
    allowed = used & (lines.points >= np.maximum(lines.points[:, :1] / 2, FEWEST_POINTS))
    scatter = np.where(allowed, lines.scatter, np.inf)
    fits_well = scatter <= _SCATTER_FACTOR * scatter.min(axis=1, keepdims=True) + _NEGLIGIBLE
    starts_on_line = np.abs(logs - lines.intercept - lines.slope * t) <= _SCATTER_FACTOR * scatter + _NEGLIGIBLE
    # In a short, steep descent the transient itself makes the scatter large. It still shows in the slope.
    best_slope = lines.starting_at(scatter.argmin(axis=1)).slope[:, None]
    suitable = allowed & fits_well & starts_on_line & (np.abs(lines.slope - best_slope) <= slack)
    return np.where(suitable.any(axis=1), suitable.argmax(axis=1), scatter.argmin(axis=1))


def _plateau_start(lines: Lines, k: np.ndarray, logs: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Where the sequence has levelled off for good, or −1."""
    positions, end, total = np.arange(len(k)), np.maximum(last_true(used), 0), lines.points[:, 0]
    found = np.full(len(logs), -1)
    for share in _TAIL_SHARES:
        start = np.maximum(last_true(used & (lines.points >= np.maximum(share * total, FEWEST_POINTS + 1)[:, None])), 0)
        line, span = lines.starting_at(start), k[end] - k[start]
        independent = independent_share(line, k, logs, used & (positions >= start[:, None]))
        change = np.abs(line.slope) * span
        uncertainty = _STANDARD_ERRORS * span * line.slope_error / np.sqrt(independent)
        drift = np.where(
            line.slope > 0,
            np.minimum(_UPWARD_DRIFT * line.scatter, _MOST_CHANGE),
            np.minimum(_DOWNWARD_DRIFT * line.scatter, _TOLERATED_MISFIT),
        )
        is_level = change < np.maximum(np.minimum(uncertainty, _MOST_CHANGE), np.maximum(drift, _LEAST_CHANGE))
        # A short level stretch is only a stair, unless the descent before it was much too fast for that.
        before = used & (positions >= np.maximum(2 * start - end, end / 4)[:, None]) & (positions < start[:, None])
        drop = np.where(before, logs, -np.inf).max(axis=1) - line.intercept - line.slope * k[start]
        has_halted = (drop > np.log(_SHARP_DROP)) & (is_level | (change < _TOLERATED_MISFIT))
        is_constant = (share > _CONSTANT_SHARE) & (change < _NEGLIGIBLE) & (line.scatter < _NEGLIGIBLE)
        is_plateau = (is_level & (share > _LEVEL_SHARE)) | has_halted | is_constant
        found = np.where(is_plateau & (total > FEWEST_POINTS), start, found)
    return found
