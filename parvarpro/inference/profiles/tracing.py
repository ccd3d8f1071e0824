"""Follows one parameter's profile from the minimum to one end of its interval.

τ = √D is linear in the parameter where the model is, and nearly so elsewhere. So steps are sized by its secant, the
other parameters start from their own secants, and the end is found by regula falsi in τ. See Bates and Watts (1988),
"Nonlinear Regression Analysis and Its Applications", section 6.1, and Dowell and Jarratt (1971), "A modified regula
falsi method for computing the root of an equation".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parvarpro.inference.profiles.surface import Sample

#: The steps that a straight profile takes to its end. They are short so that the others follow one valley.
STEPS = 3.8
# A step is at most so many times the one before it.
_GROWTH = 3.0
# An end is found once τ is this near to its threshold, as a share of it.
_TOLERANCE = 1e-5
# A bracket this narrow, as a share of its distance from the minimum, holds a jump and no crossing.
_NARROWEST = 1e-6
#: A value of D that is lower by this belongs to another minimum. It would move an end by about a thousandth.
NOTABLE = 1e-2
# A profile is open if, far from the minimum, it is levelling off and a step closes less than this share of the gap to
# the threshold.
_FLAT = 1e-2
# Enough to grow a step over the range of floating point that a model can use, and then to bisect it.
_MOST_SAMPLES = 120


class Station(NamedTuple):
    """A point of a profile."""

    #: From the minimum, along the parameter.
    distance: float
    statistic: float
    sample: Sample

    @property
    def root(self) -> float:
        return math.sqrt(max(self.statistic, 0.0))


class End(NamedTuple):
    """One end of an interval, and the profile that leads to it."""

    value: float
    status: str
    stations: list[Station]


class LowerMinimum(Exception):
    """The profile has gone below what was taken for the minimum."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample


@dataclass(frozen=True)
class Trace:
    """All that is needed to follow a profile in one direction."""

    #: Minimizes from a start, whose entry `index` is held.
    minimize: Callable[[np.ndarray], Sample]
    statistic: Callable[[float], float]
    threshold: float
    best: Sample
    index: int
    #: The bound that lies in this direction, and its sign.
    bound: float
    sign: int
    #: The distance from which a flat profile is taken to stay so, and that after which the model repeats.
    far: float
    period: float


class Tracer:
    """`_inside` holds the stations below the threshold, in order, and `_outside` the nearest above it."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self._origin = trace, float(trace.best.y[trace.index])
        self._goal, self._room = math.sqrt(trace.threshold), abs(trace.bound - self._origin)
        self._inside, self._beyond = [Station(0.0, 0.0, trace.best)], list[Station]()
        self._outside: Station | None = None
        #: How many times in a row the same end of the bracket has moved: positive for the inner one.
        self._streak = 0

    def end(self, first_step: float) -> End:
        """Raises LowerMinimum."""
        trace = self._trace
        for _ in range(_MOST_SAMPLES):
            last, outside = self._inside[-1], self._outside
            if last.distance >= self._room:
                return self._ended(trace.bound, "bound")
            if outside is None and self._is_open():
                return self._ended(trace.bound, "open" if math.isinf(trace.bound) else "bound")
            if outside is not None and outside.distance - last.distance <= _NARROWEST * outside.distance:
                # Its start may have been too far off, and now there is a station right beside it.
                station = self._checked(self._next(outside.distance))
                if station.root > self._goal * (1 + _TOLERANCE):
                    is_steep = station.statistic - last.statistic < NOTABLE
                    return self._ended(self._value(last.distance), "found" if is_steep else "cut")
                self._outside = None
            else:
                station = self._next(self._ahead(first_step) if outside is None else self._between(last, outside))
            if self._is_end(station) and self._is_end(station := self._checked(station)):
                self._inside.append(station)
                return self._ended(self._value(station.distance), "found" if station.sample.is_settled else "unsettled")
            self._keep(station)
        return self._ended(math.nan, "failed")

    def _value(self, distance: float) -> float:
        return self._trace.bound if distance >= self._room else self._origin + self._trace.sign * distance

    def _next(self, distance: float) -> Station:
        """From a guess at the others and, if that goes wrong, from where they last were."""
        station, last = self._measure(distance, self._guess(distance)), self._inside[-1].sample.y
        if len(last) == 1 or (station.sample.is_settled and math.isfinite(station.statistic)):
            return station
        return min(station, self._measure(distance, last), key=lambda each: each.statistic)

    def _measure(self, distance: float, guess: np.ndarray) -> Station:
        trace, start = self._trace, guess.copy()
        start[trace.index] = self._value(distance)
        sample = trace.minimize(start)
        statistic = trace.statistic(sample.value - trace.best.value)
        if statistic < -NOTABLE:
            raise LowerMinimum(sample)
        return Station(distance, statistic, sample)

    def _checked(self, station: Station) -> Station:
        """The others may have been left on a plateau or in a side valley, which would end the interval too soon."""
        if len(self._trace.best.y) == 1:
            return station
        fresh = self._measure(station.distance, self._trace.best.y)
        if fresh.statistic < station.statistic - NOTABLE:
            self._outside = None
            return fresh
        return station

    def _is_end(self, station: Station) -> bool:
        return abs(station.root - self._goal) <= _TOLERANCE * self._goal

    def _keep(self, station: Station) -> None:
        if station.root < self._goal:
            self._inside.append(station)
            self._streak = max(self._streak, 0) + 1 if self._outside else 0
        else:
            self._beyond.append(station)
            self._outside, self._streak = station, min(self._streak, 0) - 1

    def _ahead(self, first_step: float) -> float:
        last, step = self._inside[-1], first_step
        if len(self._inside) > 1:
            before = self._inside[-2]
            # After a bracket that proved false, the last step was far shorter than the profile calls for.
            step, rise = last.distance - before.distance, last.root - before.root
            longest = max(_GROWTH * step, last.distance / STEPS)
            step = min(step * self._goal / STEPS / rise, longest) if rise > 0 else longest
        # A shorter step would be lost in the rounding of the parameter.
        return min(last.distance + max(step, 4 * np.spacing(abs(self._origin) + last.distance)), self._room)

    def _between(self, inside: Station, outside: Station) -> float:
        below, above, share = self._goal - inside.root, outside.root - self._goal, 0.5
        if math.isfinite(above) and abs(self._streak) <= 3:
            # Illinois' rule: the end that stays put counts for half as much each time.
            above *= 2.0 ** (math.copysign(max(abs(self._streak) - 1, 0), -self._streak))
            share = below / (below + above)
        return inside.distance + share * (outside.distance - inside.distance)

    def _guess(self, distance: float) -> np.ndarray:
        """The others, along a line through the last station and one that is not much nearer to it than the goal is."""
        *earlier, last = self._inside
        step = distance - last.distance
        if not earlier or last.distance <= 0:
            return last.sample.y
        base = next((each for each in earlier[::-1] if _GROWTH * (last.distance - each.distance) > step), earlier[0])
        return last.sample.y + (last.sample.y - base.sample.y) * min(step / (last.distance - base.distance), _GROWTH)

    def _is_open(self) -> bool:
        trace, last = self._trace, self._inside[-1]
        if last.distance >= trace.period:
            return True
        if len(self._inside) < 3 or last.distance < trace.far:
            return False
        earlier, latest = np.abs(np.diff([each.statistic for each in self._inside[-3:]]))
        return bool(latest <= max(earlier, _TOLERANCE) and latest < _FLAT * (trace.threshold - last.statistic))

    def _ended(self, value: float, status: str) -> End:
        reach = self._inside[-1].distance
        beyond = [each for each in self._beyond if each.distance > reach and math.isfinite(each.statistic)]
        return End(value, status, sorted([*self._inside[1:], *beyond], key=lambda each: each.distance))
