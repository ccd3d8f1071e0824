"""What one cell of a text table is, and how a line splits into cells."""

import csv
import re
from enum import Enum, auto

Separator = str | None  # None stands for runs of white space

#: The characters of a cell or line that a message shows.
_MOST_QUOTED = 40

EXPONENT = r"(?:[eEdD][-+]?\d+)"


def _number(decimal: str, thousands: str) -> str:
    """The pattern of a number with this decimal mark and thousands separator."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}'’ ]\d{{3}})+)"
    # Fortran drops the letter from an exponent of three digits: 0.1234-105.
    fortran = rf"\d?[{decimal}]\d{{4,}}[-+]\d{{3}}"
    return rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){EXPONENT}?|{fortran})"


# The spelling of a number, by its decimal mark.
NUMBER = {".": re.compile(_number(".", ",")), ",": re.compile(_number(",", "."))}

_UNSIGNED = rf"(?:\d+(?:[.,]\d*)?|[.,]\d+){EXPONENT}?"
# Older releases of NumPy write 1+-2j.
COMPLEX = re.compile(
    rf"(?P<open>\()?(?:(?P<real>[-+]?{_UNSIGNED}) ?(?P<sign>\+-|[-+]) ?|(?P<lone>[-+])?)(?P<imaginary>{_UNSIGNED})"
    r"(?:[ij]|im)(?(open)\))"
)
SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([-+]) +(?={_UNSIGNED}[ij])")

# "#DIV/0!" and its translations, which must not pass for comments.
SPREADSHEET_ERROR = r"#(?:N/[ADB]\b|NV\b|NA\b|[¡¿]?[A-ZÀ-ÞА-Я/0]{3,}[!?]|#{2,}(?=[,;\t]\s*[-+.\d]))"

_MISSING = re.compile(
    rf"(?!(?-i:nA)$)(?:[-+]?(?:[qs]?nan(?:\(\w*\))?|inf|infinity|∞)|<?n\.?/?[ad]\.?>?|null|none|nil|missing|invalid|undefined|"
    rf"unknown|error|err(?::\d+)?|overflow|overload|saturated|true|false|[-–—?*.]*|{SPREADSHEET_ERROR}.*)",
    re.IGNORECASE,
)
_DATE_OR_TIME = re.compile(r"(?:\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{4}-\d\d|\d+:\d\d)(?:[-+:.,\d TZ]|[AP]M|UTC)*")
# A number with a slip in it, or with a word or two beside it, or numbers run together.
_DAMAGED = re.compile(
    r"(?=.*\d)[\W\deEdD]+|[^\w\s]* ?\d\S*(?: \S+){0,2}|\S+ [-+]?[.,]?\d[-+.,\deE]*|\S*[.,]\d[-+\deE]*|[lIO]\d+"
)
_NUMBERED_NAME = re.compile(
    r"\b(channel|ch|column|col|run|sample|signal|scan|trace|series|detector|sensor|spectrum|image|frame|table|"
    r"experiment|measurement|test|trial|data|dataset) (\d+)\b(?![.,]\d)",
    re.IGNORECASE,
)


class Kind(Enum):
    """What a cell holds. MISSING is a mark such as "n/a", and DAMAGED a number with a slip in it, such as "1.2.3"."""

    NUMBER = auto()
    DATE = auto()
    MISSING = auto()
    DAMAGED = auto()
    WORD = auto()


def kind_of(cell: str) -> Kind:
    """The first kind that fits. A number may be complex, and have either decimal mark."""
    if any(pattern.fullmatch(cell) for pattern in (*NUMBER.values(), COMPLEX)):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if _DATE_OR_TIME.fullmatch(cell):
        return Kind.DATE
    return Kind.DAMAGED if _DAMAGED.fullmatch(join_numbered_names(cell)) else Kind.WORD


def join_numbered_names(text: str) -> str:
    """'Channel 1' is a name, unlike 'about 1'. Make it one word."""
    return _NUMBERED_NAME.sub(r"\1\2", text)


def split(line: str, separator: Separator) -> list[str]:
    """The cells of a line, without quotes and padding."""
    if "i" in line or "j" in line:
        line = SPACED_SIGN.sub(r"\1", line)
    if '"' not in line:
        return line.split() if separator is None else [cell.strip() for cell in line.split(separator)]
    if separator is None:
        return [cell.strip('" ') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # a cell of absurd length, which is reported as not being a number
        return line.split(separator)


def filled_width(cells: list[str]) -> int:
    """The number of cells without the empty ones at the end, which spreadsheets add freely."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def quoted(text: str) -> str:
    """The text as a message shows it."""
    text = text.strip()
    return repr(text if len(text) <= _MOST_QUOTED else f"{text[:_MOST_QUOTED]}…")
