"""The display curve in an ICC profile (ICC.1:2022, sections 10.6 and 10.18) or in EXIF tags."""

import struct
from typing import Any

import numpy as np

_TAG_COUNT_AT, _TAG_ENTRY = 128, struct.Struct(">4sII")
#: Green carries most of the luminance, and nearly every profile gives the three colours one curve.
_CURVE_TAGS = (b"kTRC", b"gTRC")
_PARAMETER_COUNTS = (1, 3, 4, 5, 7)
#: sRGB and γ = 2.2 differ by up to 0.009, and the coarsest tables of sRGB in use by less than this.
_SAME_CURVE = 0.003
_LEVELS = np.linspace(0, 1, 65)
_EXIF_DIRECTORY, _INTEROPERABILITY_DIRECTORY, _COLOUR_SPACE, _GAMMA = 0x8769, 0xA005, 0xA001, 0xA500
_ADOBE_RGB_GAMMA = 2.2


def curve_of_profile(profile: bytes) -> float | str | None:
    """The word "srgb", or the power that comes nearest to the profile's curve; None if it has no curve."""
    (count,) = struct.unpack_from(">I", profile, _TAG_COUNT_AT)
    table = profile[_TAG_COUNT_AT + 4 :][: count * _TAG_ENTRY.size]
    tags = {name: profile[start : start + size] for name, start, size in _TAG_ENTRY.iter_unpack(table)}
    tag = next((tags[name] for name in _CURVE_TAGS if name in tags), None)
    if tag is None:
        return None
    light = _tabulated(tag) if tag.startswith(b"curv") else _parametric(tag)
    if np.abs(light - _five_parameters(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)).max() < _SAME_CURVE:
        return "srgb"
    powers = np.arange(50, 401) / 100
    return float(powers[np.square(_LEVELS ** powers[:, None] - light).sum(axis=1).argmin()])


def _tabulated(tag: bytes) -> np.ndarray:
    """No entry means linear light, and one entry is a power with eight binary places."""
    table = np.frombuffer(tag, ">u2", struct.unpack_from(">I", tag, 8)[0], 12)
    if len(table) < 2:
        return _LEVELS ** (table[0] / 256 if len(table) else 1)
    return np.interp(_LEVELS, np.linspace(0, 1, len(table)), table / 65535)


def _parametric(tag: bytes) -> np.ndarray:
    """The offsets of kinds 2 and 4 stand for a display's stray light, which is no part of the scene."""
    (kind,) = struct.unpack_from(">H", tag, 8)
    parameters = np.frombuffer(tag, ">i4", _PARAMETER_COUNTS[kind], 12) / 65536
    return _five_parameters(*parameters[: 5 if len(parameters) >= 5 else 3])


def _five_parameters(power: float, a: float = 1, b: float = 0, c: float = 0, d: float = 0) -> np.ndarray:
    """(a v + b)^power from v = d on, and c v below."""
    return np.where(d <= _LEVELS, np.maximum(a * _LEVELS + b, 0) ** power, c * _LEVELS)


def curve_of_exif(exif: Any) -> float | str | None:
    """What Pillow's EXIF record declares. Cameras mark Adobe RGB by the interoperability index R03."""
    tags = exif.get_ifd(_EXIF_DIRECTORY)
    if tags.get(_COLOUR_SPACE) == 1:
        return "srgb"
    if float(tags.get(_GAMMA) or 0) > 0:
        return float(tags[_GAMMA])
    if _INTEROPERABILITY_DIRECTORY in tags and exif.get_ifd(_INTEROPERABILITY_DIRECTORY).get(1) == "R03":
        return _ADOBE_RGB_GAMMA
    return None
