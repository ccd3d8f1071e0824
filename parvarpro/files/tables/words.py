"""What a heading says: a name, a unit, and the part that the column plays."""

import re
from enum import Enum, auto


class Role(Enum):
    """ASIDE is what accompanies a signal, such as a background or a flag."""

    AXIS = auto()
    SIGNAL = auto()
    ERROR = auto()
    VARIANCE = auto()
    INVERSE_VARIANCE = auto()
    WEIGHTS = auto()
    ASIDE = auto()
    UNKNOWN = auto()


ERROR_ROLES = (Role.ERROR, Role.VARIANCE, Role.INVERSE_VARIANCE)

# In the order in which they overrule each other: "flux error" is an error, and "sky flux" no signal.
_WORDS = {
    Role.INVERSE_VARIANCE: "ivar invvar",
    Role.VARIANCE: "var variance varianz",
    Role.ERROR: r"(?!kerr$)\w{0,10}err(?:ors?|s)? errorbars? sigmas? σ std stdev stddev sd se sem esd "
    r"unc|uncert\w*|noise|deviation|±|fehler|unsicherheit|erreur|incertitude",
    Role.WEIGHTS: "weights?|wt|wgt|ivw",
    Role.ASIDE: "background bkg bg dark sky baseline continuum model fit fitted residuals? reference ref monitor mask "
    "flags? quality dq status notes? comments? id index idx row",
    Role.SIGNAL: "signal sig counts? cts cps flux flam fnu intensity intensities intensität intensité inten amplitude "
    "absorbance absorption abs transmittance transmission reflectance fluorescence emission response photons od",
    Role.AXIS: r"time times timestamp date delay lag zeit temps tiempo wave\w* wl wvl wav lambda λ loglam wellenlänge "
    r"freq\w* shift angle theta θ twotheta tth pixels? px channel bin ppm position pos distance depth energy velocity",
}
_PATTERNS = {role: re.compile(words.replace(" ", "|")) for role, words in _WORDS.items()}
# Names that tell only where they are the whole heading.
_WHOLE_NAMES = {
    Role.AXIS: ("x", "t", "q", "m/z", "mz", "2θ"),
    Role.SIGNAL: ("y", "data", "value", "spectrum"),
}
#: These name a second coordinate as often as a signal.
VAGUE_NAMES = ("x", "y")

_PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "µ": 1e-6,
    "μ": 1e-6,
    "u": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "k": 1e3,
    "M": 1e6,
}
_PREFIX = f"[{''.join(_PREFIXES)}GT]?"
_AXIS_UNIT = re.compile(
    rf"{_PREFIX}(?:s|sec|Hz|eV)|[nµμu]m|(?i:seconds?|min|minutes?|h|hours?|days?|angstroms?|microns?|deg|degrees?|rad)|"
    r"[ÅÅ°]|1/cm|cm\^?[-⁻][1¹]"
)
_SIGNAL_UNIT = re.compile(rf"(?i:counts?|cts|cps|adu|dn|a\.? ?u\.?|arb\b.*|photons)(?:/s)?|{_PREFIX}Jy|m?OD|mAU")
_OTHER_UNIT = re.compile(
    rf"[(\[].*[)\]]|{_PREFIX}(?:[mgVAWJKNTLlM]|Pa|mol|bar|Ohm|Ω)|°[CF]|[-–—%1]|ppm|dB|mag|px|pixels?|none|"
    r"[\w.µ%°]{1,8}(?:[/^*·].+|-\d.*)|(?:1e|10\^).*|erg\b.*"
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_APPENDED = re.compile(r".+?(?:\s*[/,_]\s*|\s+)(?=(.+))")
_TOKEN = re.compile(r"±|[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_OF_ANOTHER = re.compile(r"(?:d|Δ|δ|e|s|u|sig|delta)[_ (]?(.+?)\)?|(.+?)_?(?:e|sig)")


def name_and_unit(heading: str) -> tuple[str, str]:
    """Of "time (s)", "time [s]", "time/s" or "time_s". The last two keep their whole text as the name."""
    if parts := _BRACKETED.fullmatch(heading):
        is_argument = heading[len(parts[1])] == "(" and parts[2] in ("t", "x", "y", "q", "λ", "I")  # as in I(q)
        return (heading, "") if is_argument else (parts[1], parts[2].strip())
    if (parts := _APPENDED.match(heading)) and _AXIS_UNIT.fullmatch(parts[1]) and not _SIGNAL_UNIT.fullmatch(heading):
        return heading, parts[1]
    return heading, ""


def heading(name: str, unit: str) -> str:
    """As in "time (s)", unless the name ends in its unit, as "time/s" does."""
    return f"{name} ({unit})" if unit and not re.search(rf"[\W_]{re.escape(unit)}$", name) else name


def is_unit(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_AXIS_UNIT, _SIGNAL_UNIT, _OTHER_UNIT))


def tokens(name: str) -> list[str]:
    """The words of "fluxErr", "FLUX_ERR" or "flux err", in lower case."""
    return [token.lower() for token in _TOKEN.findall(name.replace("+/-", "±").replace("+-", "±"))]


def role_by_name(name: str) -> Role:
    words = tokens(name)
    if words[:2] in (["inv", "var"], ["inverse", "variance"]):
        return Role.INVERSE_VARIANCE
    for role, pattern in _PATTERNS.items():
        # "Channel 2" is a detector, and "channel" an axis.
        if any(map(pattern.fullmatch, words)) and not (role is Role.AXIS and re.fullmatch(r"\D+\d+", name)):
            return role
    return next((role for role, names in _WHOLE_NAMES.items() if name.lower() in names), Role.UNKNOWN)


def role_of(name: str, unit: str, others: list[str]) -> Role:
    """By the name; else as the error of another column, as "dy" is beside "y"; else by the unit."""
    role = role_by_name(name)
    if role not in ERROR_ROLES and (parts := _OF_ANOTHER.fullmatch(name.lower().replace("delta", "d"))):
        readings = {parts[1], parts[2], name.lower().removeprefix("sig").lstrip("_ ")} - {name.lower()}
        if readings & {other.lower() for other in others if other}:
            return Role.ERROR
    if role is not Role.UNKNOWN:
        return role
    if _SIGNAL_UNIT.fullmatch(unit or name):
        return Role.SIGNAL
    return Role.AXIS if _AXIS_UNIT.fullmatch(unit or name) and len(unit or name * (len(name) > 1)) else Role.UNKNOWN


def belongs_to(error: str, name: str) -> bool:
    """Whether an error's heading mentions the column of this name, as "flux_err", "yerr" and "dy" do."""
    rest = re.escape(name.lower())
    affix = r"(?:[\W_]|d|Δ|δ|e|s|u|sig|sigma|delta|err|error|std|var|ivar)"
    return bool(name and re.search(rf"(?:^{affix}*|[\W_]){rest}(?:{affix}*$|[\W_])", error.lower()))


def unit_ratio(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if they differ by a prefix at most, or only in spelling."""
    if all(map(_SIGNAL_UNIT.fullmatch, (unit, other))) and not re.search("Jy|OD|/s|cps", unit + other):
        return 1.0
    readings = [[(text, 1.0), (text[1:], _PREFIXES.get(text[0]))] for text in (unit, other)]
    ratios = (a / b for base, a in readings[0] for same, b in readings[1] if base and base == same and a and b)
    return next(ratios, 1.0 if tokens(unit) == tokens(other) and not re.search(r"\d", unit + other) else None)
