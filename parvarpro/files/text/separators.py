"""What separates the cells of a table, and whether a comma does."""

import re
from collections import Counter
from itertools import pairwise

from parvarpro.files.text.cells import EXPONENT, NUMBER, Kind, Separator, kind_of, quoted, split
from parvarpro.files.text.lines import COMMENT_START, Lines

#: Enough for a few damaged rows to be outvoted.
_SAMPLE_ROWS = 25
#: The whole parts of fewer measured values may ascend by chance.
_SHORTEST_AXIS = 10
_STARTS_WITH_NUMBER = re.compile(r'["\s]*(?:\((?=\S*[ij]\)))?[-+]?[.,]?\d')
_BARE_NUMBERS = re.compile(r"\s*[-+]?\d[-+\d.,'eEdD\s]*")
_MILLIONS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(?:,\d{3}){2,3}(?:\.\d+)?\s*")
_HOLDS_NUMBER = re.compile(r'[,;|\s]"?[-+]?\.?\d')
_ONE_NUMBER = re.compile(rf"[-+]?(?:\d+(?:,\d+)?{EXPONENT}?|[1-9]\d{{0,2}}(?:,\d{{3}}\.\d+|(?:[.']\d{{3}})+,\d+))")
# No program writes a column of integers like this: 1,05 or -0,5 or 1,5E-03.
_ONLY_DECIMAL = re.compile(r",0\d|^-0,|,\d+[eEdD]|'")


def sample_rows(lines: Lines) -> list[str]:
    """Lines that are most likely rows of the table. They come from the end, since titles come first."""
    tail = lines.texts[-_SAMPLE_ROWS:]
    if any(map(_STARTS_WITH_NUMBER.match, tail[-2:])):
        return list(filter(_STARTS_WITH_NUMBER.match, tail))
    return list(filter(_HOLDS_NUMBER.search, tail)) or tail


def find_separator(lines: Lines, name: str | None, *, as_matrix: bool) -> Separator:
    """The separator that a `sep=` line declares, or else the one that most of a sample of rows suggest."""
    if lines.declared_separator:
        return lines.declared_separator.strip(" ") or None
    votes = Counter(map(_likely_separator, sample_rows(lines)))
    separator = max((";", "\t", "|", ",", None), key=lambda candidate: votes[candidate])
    # Whole numbers in a column with decimal commas vote for white space.
    if separator in (",", None) and votes[","]:
        first = next((index for index, text in enumerate(lines.texts) if _BARE_NUMBERS.fullmatch(text)), None)
        if first is not None and all(
            _ONE_NUMBER.fullmatch(text.strip()) or _is_gap(text) for text in lines.texts[first:]
        ):
            return _one_column_or_two(lines, first, name, as_matrix)
        if first is not None and not as_matrix:
            _check_for_millions(lines, first)
    return separator


def _is_gap(row: str) -> bool:
    """Whether a row is one missing value."""
    return "," not in row and kind_of(row.strip().strip('"')) is Kind.MISSING


def _likely_separator(row: str) -> Separator:
    """One row's vote."""
    row = re.sub(r'"[^"]*"', "0", row).strip()
    for separator in ";\t|":
        # Tabs may merely pad a comma-separated row.
        if separator in row and not (separator == "\t" and ",\t" in row):
            return separator
    if "," not in row:
        return None
    words = row.split()
    decimal_commas = len(words) > 1 and all(NUMBER[","].fullmatch(word) and word.strip(",") == word for word in words)
    return None if decimal_commas else ","


def _check_for_millions(lines: Lines, first: int) -> None:
    """Refuses lines like 1,234,567, which may be one number or three."""
    rows = lines.texts[first:]
    has_header = first and lines.texts[first - 1].count(",") == rows[0].count(",")
    if not has_header and all(map(_MILLIONS.fullmatch, rows)) and any(row.index(",") < 3 for row in rows):
        raise lines.error(
            first,
            f"{quoted(rows[0])} is ambiguous: it may be one number or several columns. "
            "Save the numbers without thousands separators or, for columns, add the first line 'sep=,'.",
        )


def _one_column_or_two(lines: Lines, first: int, name: str | None, as_matrix: bool) -> Separator:
    """Decide whether lines like 1,5 are one number or two, or stop if the file does not tell."""
    rows = [text.strip() for text in lines.texts[first:] if not _is_gap(text)]
    above = [text for number, text in lines.comments if number < lines.numbers[first]]
    header = ""
    if first:
        header = lines.texts[first - 1].strip()
    elif above:
        header = COMMENT_START.sub("", above[-1], 1).strip()
    names = split(header, ",")
    two_names = len(names) == 2 and all(kind_of(cell) is Kind.WORD for cell in names if cell)
    if name is not None and name.casefold() == header.strip('"').casefold():
        return None
    # "Intensity, counts" may well be the name of one column.
    if two_names and (", " not in header or (name or "").casefold() in map(str.casefold, names)):
        return ","
    if any(map(_ONLY_DECIMAL.search, rows)) or not any("," in row for row in rows):
        return None
    if as_matrix or _first_cells_are_an_axis(rows, two_names):
        return ","
    # A short name heads one column, unless what precedes the commas ascends as an axis would.
    if first and len(names) == 1 and len(header.split()) <= 2 and not _ascending(rows):
        return None
    index = next(index for index in range(first, len(lines.texts)) if "," in lines.texts[index])
    raise lines.error(
        index,
        f"{quoted(lines.texts[index])} is ambiguous: it may be one number (a decimal comma or a thousands separator) "
        "or two columns. Add the first line 'sep=;' for one column, or 'sep=,' for two.",
    )


def _first_cells(rows: list[str]) -> list[float]:
    """The numbers before each row's first comma."""
    return [float(re.sub(r"\.|[eEdD].*", "", row.partition(",")[0])) for row in rows]


def _ascending(rows: list[str]) -> bool:
    """Whether the numbers before the commas rise strictly."""
    return all(left < right for left, right in pairwise(_first_cells(rows)))


def _first_cells_are_an_axis(rows: list[str], two_names: bool) -> bool:
    """Whether what precedes the commas is a column of its own, such as a time or an index."""
    if len(rows) < _SHORTEST_AXIS or not all("," in row for row in rows) or not _ascending(rows):
        return False
    if two_names:
        return True
    # The whole parts of measured values do not count up in even steps for long.
    steps = {right - left for left, right in pairwise(_first_cells(rows))}
    return len(steps) == 1 and len({row.partition(",")[2] for row in rows}) > 1
