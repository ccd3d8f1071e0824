"""Time limits as users write them."""

import re

from parvarpro.errors import InputError

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_duration(given: str | float) -> float:
    """Seconds, from a number with a unit or from a clock's notation."""
    text = str(given).strip().lower()
    if match := re.fullmatch(r"(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(s|min|m|h|d|)", text):
        return float(match[1]) * _UNITS[match[2]]
    if match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        return sum(int(part or 0) * _UNITS[unit] for part, unit in zip(match.groups(), "dhms", strict=True))
    raise InputError(f'"{given}" is not a time limit. Write it as 90s, 45m, 2h, 1d, or [[days-]hours:]minutes:seconds.')
