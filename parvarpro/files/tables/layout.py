"""What separates the cells of a text table, where its titles and headers end, and what its columns are called.

A line above the data is skipped only if it is clearly words. Whatever may be a damaged row stays in the table, where it
is reported.

Lines like `1,5` are two columns below a header of two names, or if ten or more rows count up in even steps. They are
one column if a value such as `1,05` shows it, or below a single name if the whole parts do not ascend. Otherwise they
are refused.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice, pairwise, takewhile

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.tables import cells as grammar
from parvarpro.files.tables.cells import EXPONENT, NUMBER, Kind, Separator, filled_width, kind_of, quoted, split
from parvarpro.files.tables.evidence import SHORTEST_AXIS
from parvarpro.files.tables.lines import COMMENT_START, SEPARATOR_LINE, Line, Lines, content
from parvarpro.files.tables.words import Role, is_unit, name_and_unit, role_by_name, role_of

#: Enough rows to outvote a few damaged ones, enough lines to get past a footer, and enough columns to judge a row.
_SAMPLE_ROWS, _SEARCHED_LINES, _JUDGED_COLUMNS = 25, 200, 50
_STARTS_WITH_NUMBER = re.compile(r'["\s]*(?:\((?=\S*[ij]\)))?[-+]?[.,]?\d')
_HOLDS_NUMBER = re.compile(r'[,;|\s]"?[-+]?\.?\d')
_BARE_NUMBERS = re.compile(r"\s*[-+]?\d[-+\d.,'eEdD\s]*")
_MILLIONS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3}){2,3}(?:\.\d+)?")
_ONE_NUMBER = re.compile(rf"[-+]?(?:\d+(?:,\d+)?{EXPONENT}?|[1-9]\d{{0,2}}(?:,\d{{3}}\.\d+|(?:[.']\d{{3}})+,\d+))")
# No program writes two columns of integers like this: 1,05 or -0,5 or 1,5E-03.
_ONLY_DECIMAL = re.compile(r",0\d|^-0,|,\d+[eEdD]|'")
_KEY_AND_VALUE = re.compile(r"\s*[^\W\d][^:=]*(?::\s|=)")
_RULER = re.compile(r"[-=_]{4,}[-=_+|\s]*|[-=_]{3,}[+|\s]+[-=_][-=_+|\s]*|\|(?: *:?-+:? *\|)+")
#: A line with one of these for a cell is a title that happens to have as many words as the table has columns.
_TITLE_WORDS = {"vs", "vs.", "versus", "against", "of", "the", "and", "for", "from", "with", "on", "="}


class Layout:
    """Judged from the first and the last rows.

    `name` is a column that the user asked for. In a matrix, `1,5` is two numbers. In a table `of_signals`, any words
    or an empty corner before a first row of numbers make that row a header.
    """

    def __init__(self, lines: Lines, name: str | None, *, is_matrix: bool, of_signals: bool) -> None:
        self._lines, self._names, self._of_signals = lines, {name.casefold()} if name else set(), of_signals
        if not (tail := list(islice(lines.rows_from_bottom(), _SEARCHED_LINES))):
            raise InputError(f"{lines.path}: holds no numbers, only comments or empty rows. Export the data again.")
        #: Where the last row ends in the text.
        self.end = tail[0].end
        sample = _likely_rows([line.text for line in tail])
        head = islice(lines.from_top(), _SEARCHED_LINES)
        declaration = next((line for line in head if SEPARATOR_LINE.fullmatch(line.text)), None)
        self.is_declared, self.separator = declaration is not None, self._separator(declaration, sample, is_matrix)
        rows = [split(text, self.separator) for text in sample]
        self.width = Counter(map(len, rows)).most_common(1)[0][0]
        #: What each of the first columns mostly holds. A third of its cells make it numeric.
        self.kinds = []
        for column in zip(*(row[:_JUDGED_COLUMNS] for row in rows if len(row) == self.width), strict=True):
            counts = Counter(map(kind_of, column))
            self.kinds.append(Kind.NUMBER if 3 * counts[Kind.NUMBER] >= len(column) else counts.most_common(1)[0][0])
        #: The titles and headers, and the first rows of data.
        self.above, self.top = self._find_first_row()
        #: Where the text below them begins.
        self.start = max(
            (line.end + 1 for line in (*self.above, declaration) if line and line.end < self.top[0].start), default=0
        )
        self.sample = [split(line.text, self.separator) for line in self.top] + rows

    def _rows(self) -> Iterator[Line]:
        within = takewhile(lambda line: line.start < self.end, self._lines.from_top())
        return (line._replace(text=text) for line in within if (text := content(line.text)))

    def _comments_above(self, row: Line) -> list[str]:
        lines = self._lines.text[: row.start].split("\n")
        return [COMMENT_START.sub("", text, 1) for text in lines if COMMENT_START.match(text)]

    def _error(self, line: Line, message: str) -> InputError:
        return self._lines.error(self._lines.index_of(line), message)

    def _separator(self, declaration: Line | None, sample: list[str], is_matrix: bool) -> Separator:
        if declaration:
            return declaration.text.partition("=")[2][0].strip(" ") or None
        votes = Counter(map(_likely_separator, sample))
        separator = max((";", "\t", "|", ",", None), key=lambda candidate: votes[candidate])
        # Whole numbers in a column with decimal commas vote for white space.
        if separator not in (",", None) or not votes[","] or not any(map(_BARE_NUMBERS.fullmatch, sample)):
            return separator
        above, rest = _cut_at(self._rows(), _BARE_NUMBERS.fullmatch, _SEARCHED_LINES)
        header = ([line.text for line in above] or self._comments_above(rest[0]) or [""])[-1].strip()
        texts = [text.strip() for text in (*(line.text for line in rest), *sample * (len(rest) >= _SEARCHED_LINES))]
        texts = [text for text in texts if "," in text or kind_of(text.strip('"')) is not Kind.MISSING]
        if all(map(_ONE_NUMBER.fullmatch, texts)):
            if (is_one := self._is_one_column(texts[:_SEARCHED_LINES], header, bool(above), is_matrix)) is not None:
                return None if is_one else ","
            doubt = "one number (a decimal comma or a thousands separator) or two columns. Add the first line 'sep=;' "
            doubt += "for one column, or 'sep=,' for two"
        elif all(map(_MILLIONS.fullmatch, texts)) and any(text.index(",") < 3 for text in texts):
            if is_matrix or (above and header.count(",") == texts[0].count(",")):
                return separator
            doubt = "one number or several columns. Leave out thousands separators, or add the first line 'sep=,'"
        else:
            return separator
        line = next((line for line in rest if "," in line.text), rest[0])
        raise self._error(line, f"{quoted(line.text)} is ambiguous: it may be {doubt}.")

    def _is_one_column(self, rows: list[str], header: str, is_headed: bool, is_matrix: bool) -> bool | None:
        """Whether lines like 1,5 are one number. None if the file does not tell."""
        names = split(header, ",")
        two_names = len(names) == 2 and all(kind_of(cell) is Kind.WORD for cell in names if cell)
        if header.strip('"').casefold() in self._names:
            return True
        # "Intensity, counts" may well be the name of one column.
        if two_names and (", " not in header or self._names & set(map(str.casefold, names))):
            return False
        if any(map(_ONLY_DECIMAL.search, rows)):
            return True
        steps = {b - a for a, b in pairwise(float(re.sub(r"\.|[,eEdD].*", "", row)) for row in rows)}
        ascends = min(steps, default=1) > 0
        # The whole parts of measured values do not count up in even steps for long.
        counts_up = two_names or (len(steps) == 1 and len({row.partition(",")[2] for row in rows}) > 1)
        if is_matrix or (ascends and counts_up and len(rows) >= SHORTEST_AXIS and all("," in row for row in rows)):
            return False
        return (is_headed and len(names) == 1 and len(header.split()) <= 2 and not ascends) or None

    def _find_first_row(self) -> tuple[list[Line], list[Line]]:
        above, top = _cut_at(self._rows(), self._is_sound_row, _SAMPLE_ROWS)
        while above and not self._is_heading(above[-1].text):
            top.insert(0, above.pop())
        while len(top) > 1 and self._is_further_header(top[0].text, bool(above or self._comments_above(top[0]))):
            above.append(top.pop(0))
        if not top:
            raise self._error(above[-1], f"found no rows of numbers, up to {quoted(above[-1].text)}. Export it again.")
        return above, top

    def _kinds(self, cells: list[str]) -> list[Kind]:
        return [kind_of(cell) for cell in cells[:_JUDGED_COLUMNS]]

    def _is_sound_row(self, text: str) -> bool:
        """Whether a line is beyond doubt a row of data. Bare numbers are, whatever their count."""
        kinds = self._kinds(cells := split(text, self.separator))
        pairs = [pair for pair in zip(kinds, self.kinds, strict=False) if pair[1] in (Kind.NUMBER, Kind.DATE)]
        fits = len(cells) == self.width and all(kind in (usual, Kind.MISSING) for kind, usual in pairs)
        return Kind.NUMBER in kinds and (fits or set(kinds) <= {Kind.NUMBER, Kind.MISSING})

    def _is_heading(self, text: str) -> bool:
        """Whether a line is beyond doubt a title, a header or a ruler."""
        kinds = self._kinds(cells := split(grammar.join_numbered_names(text), self.separator))
        if _RULER.fullmatch(text.strip()) or (Kind.NUMBER not in kinds and self._names & set(map(str.casefold, cells))):
            return True
        if self.separator is None:
            words, doubtful = kinds.count(Kind.WORD), kinds.count(Kind.NUMBER) + kinds.count(Kind.DAMAGED)
            # "not measured 1.5" is a row, and "Lamp spectrum 2024" a title.
            ends_in_value = words < 3 and kinds[-1] is Kind.NUMBER and not cells[-1].isdigit()
            return bool(_KEY_AND_VALUE.match(text)) or (words > doubtful and not ends_in_value)
        if len(cells) != self.width or (filled_width(cells) == 1 and self.kinds[0] is not Kind.WORD):
            return kinds[0] is Kind.WORD and (len(cells) < self.width or kinds.count(Kind.NUMBER) < 2)
        numeric = [kind for kind, usual in zip(kinds, self.kinds, strict=True) if usual is Kind.NUMBER] or kinds
        return Kind.WORD in numeric and Kind.NUMBER not in numeric

    def _is_further_header(self, text: str, is_below_text: bool) -> bool:
        """Whether a line that passed for a row holds units, or heads its columns with numbers."""
        cells = split(text, self.separator) if self.separator else re.findall(r"[(\[][^)\]]*[)\]]|\S+", text)
        kinds = self._kinds(cells)
        if self.width < 2:
            return is_below_text and kinds[0] is not Kind.MISSING and Kind.NUMBER not in kinds and is_unit(text.strip())
        if is_below_text and all(is_unit(cell) or not cell for cell in cells) and cells[0] != "1":
            return True
        is_named = kinds[0] is Kind.WORD and role_of(*name_and_unit(cells[0]), []) is not Role.UNKNOWN
        if Kind.NUMBER not in kinds or len(cells) != self.width:
            return is_named and Kind.NUMBER not in kinds
        words = len(list(takewhile(lambda kind: kind is Kind.WORD, kinds)))
        if self._of_signals and set(kinds[words or 1 :]) == {Kind.NUMBER}:
            return self.kinds[words - 1] is Kind.NUMBER if words else not cells[0] and not is_below_text
        if cells[0] or len(cells) <= 3 or not all(map(NUMBER["."].fullmatch, (c.replace(",", ".") for c in cells[1:]))):
            return is_named and self.kinds[0] is Kind.NUMBER
        steps = np.diff([float(re.sub(r"[dD'’ ]", "", cell.replace(",", "."))) for cell in cells[1:]])
        return self.kinds[0] is Kind.NUMBER and abs(np.sign(steps).mean()) == 1

    @property
    def named_width(self) -> int:
        """How many cells the line above the data fills; 0 between spaces, where names may have spaces too."""
        return filled_width(split(self.above[-1].text, self.separator)) if self.above and self.separator else 0

    def headers(self, width: int) -> list[list[str]]:
        """The lines above the data that have a name for each column: the nearest first, and comments last."""
        texts = reversed([*self._comments_above(self.top[0]), *(line.text for line in self.above)])
        fitting = ((c[:width] for c in _readings(text, self.separator) if filled_width(c) == width) for text in texts)
        headers = [cells for each in fitting for cells in islice(each, 1)]
        named = self.named_width
        # Decimal commas between commas show here. In a title, a space follows the comma.
        if (named > width or (1 < named < width and not headers)) and (
            f"{self.separator} " not in self.above[-1].text or named == self.width
        ):
            raise self._error(
                self.above[-1],
                f"the header names {named} columns, but the rows below have values in {width}. "
                "Make them agree, or put # in front of this line if it is not the header.",
            )
        return headers

    def names_and_units(self, headers: list[list[str]], width: int) -> tuple[list[str], list[str]]:
        """The names are in the row above the units or, if there is none of those, in the row nearest to the data."""
        blank = [""] * width
        named = [row for row in headers if _has_content(row) and not _TITLE_WORDS.intersection(row)]
        named = [row for row in named if not (row[0].endswith(":") and kind_of(row[-1]) is Kind.NUMBER)]
        # Dimensionless columns at its end leave a row of units short, which keeps it out of the headers.
        nearest = [(split(self.above[-1].text, self.separator) + blank)[:width]] if self.named_width else []
        for row in nearest + headers[:2]:
            filled = list(filter(None, row))
            has_names = any(role_by_name(cell) is not Role.UNKNOWN and not is_unit(cell) for cell in filled)
            if _has_content(row) and 2 * sum(map(is_unit, filled)) >= len(filled) and not has_names:
                above = named[named.index(row) + 1 :] if row in named else named
                return (above[0], row) if above else (row, blank)
        return (named[0] if named else blank), blank


def _cut_at(rows: Iterator[Line], test: Callable[[str], object], count: int) -> tuple[list[Line], list[Line]]:
    """The rows before the first whose text passes the test, and so many from there on."""
    before: list[Line] = []
    for line in rows:
        if test(line.text):
            return before, [line, *islice(rows, count - 1)]
        before.append(line)
    return before, []


def _likely_rows(tail: list[str]) -> list[str]:
    """Of the last lines, the last first. A footer may follow the rows, and each row may begin with a label."""
    places = [place for place, text in enumerate(tail) if _STARTS_WITH_NUMBER.match(text)]
    others = [text for text in tail if _HOLDS_NUMBER.search(text)]
    if places and (places[0] < 2 or len(places) > sum(map(bool, map(_HOLDS_NUMBER.search, tail[: places[0]])))):
        return [tail[place] for place in places if place < places[0] + _SAMPLE_ROWS]
    return (others or tail)[:_SAMPLE_ROWS]


def _likely_separator(row: str) -> Separator:
    """One row's vote."""
    row = re.sub(r'"[^"]*"', "0", row).strip()
    for separator in ";\t|":
        # Tabs may merely pad a comma-separated row.
        if separator in row and not (separator == "\t" and ",\t" in row):
            return separator
    words = row.split()
    decimal_commas = len(words) > 1 and all(NUMBER[","].fullmatch(word) and word.strip(",") == word for word in words)
    return None if decimal_commas or "," not in row else ","


def _readings(text: str, separator: Separator) -> Iterator[list[str]]:
    """The ways to split a header, whose names may contain spaces and need not be separated as the numbers are."""
    if separator is not None:
        yield split(text, separator)
    for names in (text, re.sub(r"^\s*\w+:\s", "", text)):  # "Columns: time signal"
        yield from (split(names, other) for other in ",;\t" if other in names)
        yield [name.strip('"') for name in re.split(r"\s{2,}", names.strip())]
        yield [word.strip('"') for word in re.findall(r'(?:"[^"]*"|\S+)(?: [(\[][^)\]]*[)\]])?', names)]
    yield [text.strip(' "')]


def _has_content(row: list[str]) -> bool:
    """Unlike the dashes of a ruler."""
    return any(cell.strip("-=_+|: ") for cell in row)
