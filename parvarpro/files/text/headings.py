"""Where titles and headers end and the data begin, and what the columns are called.

A line above the data is skipped only if it is clearly words. Anything that may be a damaged row stays in the
table, where it is reported.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from parvarpro.errors import InputError
from parvarpro.files.checks import abridged
from parvarpro.files.text.cells import Kind, Separator, filled_width, join_numbered_names, kind_of, split
from parvarpro.files.text.lines import COMMENT_START, Lines
from parvarpro.files.text.separators import sample_rows

_KEY_AND_VALUE = re.compile(r"\s*[^\W\d][^:=]*(?::\s|=)")
_RULER = re.compile(r"[-=_]{4,}[-=_+|\s]*|[-=_]{3,}[+|\s]+[-=_][-=_+|\s]*")
_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\])$")
_JUDGED_COLUMNS = 50  # enough to tell what a row is, however wide the image


@dataclass(frozen=True)
class Layout:
    """What the rows of data look like."""

    separator: Separator
    width: int
    kinds: list[Kind]  # what each of the first columns mostly holds


def find_layout(lines: Lines, separator: Separator) -> Layout:
    """Judges by a sample of rows. A column is numeric if a third of its cells are."""
    rows = [split(text, separator) for text in sample_rows(lines)]
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    kinds = []
    for column in zip(*(row[:_JUDGED_COLUMNS] for row in rows if len(row) == width), strict=True):
        counts = Counter(map(kind_of, column))
        kinds.append(Kind.NUMBER if 3 * counts[Kind.NUMBER] >= len(column) else counts.most_common(1)[0][0])
    return Layout(separator, width, kinds)


def find_first_row(lines: Lines, layout: Layout, name: str | None) -> int:
    """The index of the first line of data, which may be a damaged row above the first sound one."""
    sound_rows = (index for index, text in enumerate(lines.texts) if _is_sound_row(text, layout))
    first = next(sound_rows, len(lines.texts))
    while first and not _is_heading(lines.texts[first - 1], layout, name):
        first -= 1
    return first


def _is_sound_row(text: str, layout: Layout) -> bool:
    """Whether a line is beyond doubt a row of data."""
    cells = split(text, layout.separator)
    kinds = [kind_of(cell) for cell in cells[:_JUDGED_COLUMNS]]
    if Kind.NUMBER not in kinds:
        return False
    # Bare numbers are data whatever their count: a short first row is not a title.
    if set(kinds) <= {Kind.NUMBER, Kind.MISSING}:
        return True
    return len(cells) == layout.width and all(
        kind in (usual, Kind.MISSING)
        for kind, usual in zip(kinds, layout.kinds, strict=True)
        if usual in (Kind.NUMBER, Kind.DATE)
    )


def _is_heading(text: str, layout: Layout, name: str | None) -> bool:
    """Whether a line is beyond doubt a title, a header or a ruler."""
    if _RULER.fullmatch(text.strip()):
        return True
    cells = split(join_numbered_names(text), layout.separator)
    kinds = [kind_of(cell) for cell in cells[:_JUDGED_COLUMNS]]
    if name is not None and Kind.NUMBER not in kinds and name.casefold() in map(str.casefold, cells):
        return True
    if layout.separator is None:
        words = kinds.count(Kind.WORD)
        doubtful = kinds.count(Kind.NUMBER) + kinds.count(Kind.DAMAGED)
        # "not measured 1.5" is a row, and "Lamp spectrum 2024" a title.
        ends_in_value = words < 3 and kinds[-1] is Kind.NUMBER and not cells[-1].isdigit()
        return bool(_KEY_AND_VALUE.match(text)) or (words > doubtful and not ends_in_value)
    if len(cells) != layout.width or (filled_width(cells) == 1 and layout.kinds[0] is not Kind.WORD):
        return kinds[0] is Kind.WORD and (len(cells) < layout.width or kinds.count(Kind.NUMBER) < 2)
    numeric = [kind for kind, usual in zip(kinds, layout.kinds, strict=True) if usual is Kind.NUMBER] or kinds
    return Kind.WORD in numeric and Kind.NUMBER not in numeric


def find_headers(lines: Lines, first: int, layout: Layout, width: int) -> list[list[str]]:
    """The lines above the data that have a name for each column: the nearest first, and comments last."""
    comments = [COMMENT_START.sub("", text, 1) for number, text in lines.comments if number < lines.numbers[first]]
    headers = []
    for text in [*reversed(lines.texts[:first]), *reversed(comments)]:
        fitting = (cells for cells in _readings(text, layout.separator) if filled_width(cells) == width)
        if names := next(fitting, None):
            headers.append(names[:width])
    return headers


def _readings(text: str, separator: Separator) -> Iterator[list[str]]:
    """The ways to split a header, whose names may contain spaces and need not be separated as the numbers are."""
    if separator is not None:
        yield split(text, separator)
    for names in (text, re.sub(r"^\s*\w+:\s", "", text)):  # "Columns: time signal"
        yield from (split(names, other) for other in ",;\t" if other in names)
        yield re.split(r"\s{2,}", names.strip())
        yield [word.strip('"') for word in re.findall(r'(?:"[^"]*"|\S+)(?: [(\[][^)\]]*[)\]])?', names)]
    yield [text.strip(' "')]


def find_column(lines: Lines, headers: list[list[str]], name: str, width: int) -> int:
    """The column called `name`: exactly, or else in another letter case, or else without its unit."""
    for header in headers:
        for simplify in (str, str.casefold, lambda cell: _UNIT.sub("", cell).casefold()):
            wanted = name if simplify is str else name.casefold()
            matches = [column for column, cell in enumerate(header) if simplify(cell) == wanted]
            if len(matches) == 1:
                return matches[0]
            if matches:
                choices = " or ".join(f"'{lines.path.name}:column{column + 1}'" for column in matches[:4])
                raise InputError(f"{lines.path}: more than one column is called '{name}'. Pick {choices}.")
    if (position := re.fullmatch(r"column ?(\d{1,9})", name, re.IGNORECASE)) and 1 <= int(position[1]) <= width:
        return int(position[1]) - 1
    names = [cell for header in headers[:2] for cell in header if cell]
    by_name = f"one of {abridged(names)}, or " if names else ""
    raise InputError(f"{lines.path}: has no column '{name}'. Pick {by_name}by position: column1 to column{width}.")
