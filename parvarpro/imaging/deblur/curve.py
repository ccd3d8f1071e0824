"""Display curves. A blur is linear in the light, which a picture's values seldom are."""

from dataclasses import dataclass

import numpy as np

from parvarpro.parallel.group import Group

# sRGB, of IEC 61966-2-1 (1999), is a line of this slope up to this value, and then a power with an offset.
_TOE_SLOPE, _TOE_END, _OFFSET, _POWER = 12.92, 0.04045, 0.055, 2.4
# Full light in pictures of floats, and of 8 and 16 bits. Noise or processing may carry values this much above it.
_WHITES, _HEADROOM = (1.0, 255.0, 65535.0), 1.5


@dataclass(frozen=True)
class DisplayCurve:
    """light = white (value / white)^gamma, or the curve "srgb". Values below zero mirror those above."""

    gamma: float | str
    white: float

    @classmethod
    def of(cls, gamma: float | str | None, white: float | None, values: np.ndarray, group: Group) -> "DisplayCurve":
        """Unless `white` is given, it is the least usual one that holds the values."""
        largest = group.max_norm(values)
        return cls(gamma or 1.0, white or next((each for each in _WHITES if largest <= _HEADROOM * each), largest))

    def light(self, values: np.ndarray) -> np.ndarray:
        if self.gamma == 1:
            return values
        shares = np.abs(values) / self.white
        if isinstance(self.gamma, str):
            shares = np.where(shares > _TOE_END, ((shares + _OFFSET) / (1 + _OFFSET)) ** _POWER, shares / _TOE_SLOPE)
        else:
            shares = shares**self.gamma
        return np.copysign(self.white * shares, values)

    def values(self, light: np.ndarray) -> np.ndarray:
        """The inverse of `light`. A curve has no value for less than no light, so that is black."""
        if self.gamma == 1:
            return light
        shares = np.maximum(light, 0.0) / self.white
        if not isinstance(self.gamma, str):
            return self.white * shares ** (1 / self.gamma)
        curved = (1 + _OFFSET) * shares ** (1 / _POWER) - _OFFSET
        return self.white * np.where(shares > _TOE_END / _TOE_SLOPE, curved, _TOE_SLOPE * shares)
