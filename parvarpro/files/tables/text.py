"""From the rows of a text table to a `Table`. pandas parses them, and what it leaves as text goes to `spelling`."""

import io
import re
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.tables import evidence, spelling
from parvarpro.files.tables.cells import COMPLEX, SPACED_SIGN, Kind, filled_width, kind_of, quoted, split
from parvarpro.files.tables.layout import Layout
from parvarpro.files.tables.lines import COMMENT_START, Lines, content
from parvarpro.files.tables.table import MOST_ROWS_ON_ITS_SIDE, NARROW, Table
from parvarpro.files.tables.words import name_and_unit

#: The usual marks of a missing value, for pandas. `kind_of` knows the rest.
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "#NV", "#DIV/0!", "null", "NULL", "None", "-"]
_PLAIN_ROWS = dict.fromkeys(["index_col", "skip_blank_lines", "keep_default_na", "low_memory"], False)
#: The cells that pandas parses at a time.
_CELLS = 1 << 18
_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|summe|mean|average|avg|median|std|stdev|min|max|count)\W*", re.I)
_FLAG = re.compile(r"\b(?:(true)|false)\b", re.IGNORECASE)
_NOT_DATA = "put # in front of the line if it is not data"


class _Part(io.TextIOBase):
    """A part of a text as a file. `io.StringIO` would copy it, at four bytes a character."""

    def __init__(self, text: str, start: int, end: int) -> None:
        self._text, self._place, self._end = text, start, end

    def likely_lines(self) -> int:
        """Somewhat more than its first lines suggest. Counting all would take a fifth of the time of parsing them."""
        probed = min(self._end - self._place, _CELLS)
        lines = self._text.count("\n", self._place, self._place + probed) + 1
        return lines * (self._end - self._place) * 5 // (4 * probed or 1) + 1

    def read(self, size: int | None = -1) -> str:
        start, self._place = self._place, self._end if size is None or size < 0 else min(self._place + size, self._end)
        return self._text[start : self._place]


class TextTable:
    """A parsed file, and the way back from its rows to its lines. The keywords are those of `Layout`.

    In a table `of_signals`, a line of bare separators is a row of missing values, lest the rows below it move up.
    """

    def __init__(
        self,
        path: Path,
        name: str | None,
        *,
        is_matrix: bool = False,
        of_signals: bool = False,
        has_flags: bool = False,
    ) -> None:
        self._lines = lines = Lines(path)
        if has_flags:
            lines.text = _FLAG.sub(lambda flag: "1" if flag[1] else "0", lines.text)
        self._layout = layout = Layout(lines, name, is_matrix=is_matrix, of_signals=of_signals)
        self._mark = spelling.proven_mark(cell for row in layout.sample for cell in row[: 4 * NARROW])
        self._labels: dict[int, np.ndarray] = {}
        self._faults: dict[int, tuple[int, str]] = {}
        self._first = lines.text.count("\n", 0, layout.start)
        values = self._parse()
        #: The index of each row's line.
        self._indices: Any = range(self._first, self._first + len(values))
        values = self._without_empty_rows(values, keeps_separators=of_signals and 0 not in self._labels)
        values = values[:, : self._check_widths(values)]
        headers = layout.headers(values.shape[1])
        names, units = layout.names_and_units(headers, values.shape[1])
        faults = {at: self.error(self._row_of(line), message, at) for at, (line, message) in self._faults.items()}
        headings = list(map(_heading, names, units)) if headers or any(names) else []
        self.table = Table(path, values, headings, [names, *headers], self._labels, faults)
        if values.shape[1] > 1:
            self._check_first_column(is_labelled=bool(headers) or name is not None or of_signals)
        if name is None and not of_signals:
            self.table.spacers = self._spacers(names, bool(headers))

    def _parse(self) -> np.ndarray:
        """A row for each line below the headers, and a spare column if some row needs one."""
        layout = self._layout
        text, start, end = self._lines.without_comments(layout.start), layout.start, layout.end
        separator, width = layout.separator, max(map(len, layout.sample)) + 1
        if len(layout.top) <= MOST_ROWS_ON_ITS_SIDE and layout.width >= NARROW:
            # pandas spends a tenth of a millisecond on each column.
            rows = [split(line, separator) for line in text[start:end].split("\n")]
            cells = np.array([row + [""] * (width - len(row)) for row in rows], dtype=object)
            return self._spelled_out(np.full(cells.shape, np.nan), cells, list(range(width)))
        if separator is None and any(COMPLEX.fullmatch(cell) for row in layout.sample for cell in row):
            for at, cell in enumerate(layout.sample[0][1:], 1):
                if all(
                    (found := COMPLEX.fullmatch("".join(row[at : at + 1]))) and not found["real"]
                    for row in layout.sample
                ):
                    message = f"{quoted(cell)} may belong to the number before it. Write 1+2j without spaces, or 0+2j."
                    raise self._lines.error(self._lines.index_of(layout.top[0]), message, at)
            text = SPACED_SIGN.sub(r"\1", text[start:end])
            start, end = 0, len(text)
        if end - start > checks.MAX_VALUES or width > NARROW:
            checks.check_size(self._lines.path, (text.count("\n", start, end) + 1, width - 1))
        # 1.234 between semicolons may be a thousand and more, so pandas must not take it for a decimal.
        is_doubtful = separator == ";" and self._mark is None and text.find(".", start, end) >= 0
        worded = [at for at, kind in enumerate(layout.kinds) if kind in (Kind.WORD, Kind.DATE) and self._is_text(at)]
        options: dict[str, Any] = {
            "dtype": dict.fromkeys(worded, object),
            "decimal": "," if self._mark == "," != separator else ".",
        }
        options["na_values"] = {at: _MISSING for at in range(width) if at not in worded} if worded else _MISSING
        options["skipinitialspace"] = text.find(" ", start, end) >= 0  # which slows pandas by a third
        try:
            values, is_parsed, words = self._numbers(_Part(text, start, end), width - 1, worded, options)
        except InputError:
            # A spare column takes a last separator, or shows which cell is too many.
            values, is_parsed, words = self._numbers(_Part(text, start, end), width, worded, options)
        is_parsed &= not is_doubtful
        values[:, ~is_parsed] = np.nan
        for at in worded:
            self._take_as_text(values, at, np.concatenate(words[at]))
        if left := [at for at in np.flatnonzero(~is_parsed).tolist() if at not in worded]:
            options = {"dtype": object, "na_filter": False, "skipinitialspace": True}
            frames = self._frames(_Part(text, start, end), len(is_parsed), options)
            cells = np.concatenate([frame[left].to_numpy(object, na_value="") for frame in frames])
            values = self._spelled_out(values, cells, left)
        return values

    def _numbers(
        self, part: _Part, width: int, worded: list[int], options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, dict[int, list[np.ndarray]]]:
        """The values, whether pandas could parse each column, and the cells of the `worded` columns."""
        values, rows = np.empty((part.likely_lines(), width), order="F"), 0
        is_parsed, words = np.ones(width, bool), {at: list[np.ndarray]() for at in worded}
        for frame in self._frames(part, width, options):
            if rows + len(frame) > len(values):
                values = np.asfortranarray(np.pad(values, ((0, rows + len(frame)), (0, 0))))
            for at, column in frame.items():
                is_parsed[at] &= column.dtype.kind in "iuf"
                values[rows : rows + len(frame), at] = column.to_numpy() if is_parsed[at] else np.nan
                if at in worded:
                    words[at].append(column.to_numpy(object, na_value=""))
            rows += len(frame)
        return values[:rows], is_parsed, words

    def _frames(self, part: _Part, width: int, options: dict[str, Any]) -> Iterator[Any]:
        """Some thousand rows at a time, since fresh memory for a second copy would cost as much as the parsing."""
        import pandas as pd

        shape = {"sep": self._layout.separator or r"\s+", "names": range(width), "chunksize": _CELLS // width + 1}
        try:
            # "round_trip", which pandas 2 needs for the last digit, is outdated in pandas 3.
            with warnings.catch_warnings(action="ignore"):
                reader = pd.read_csv(part, header=None, float_precision="round_trip", **_PLAIN_ROWS, **shape, **options)
            with reader:
                yield from reader
        except ValueError as error:
            if not (found := re.search(r"Expected \d+ fields in line (\d+)", str(error))):
                raise InputError(f"{self._lines.path}: cannot be read as a table ({error}). Save it as CSV.") from None
            raise self._ragged(self._first + int(found[1]) - 1) from None

    def _is_text(self, at: int) -> bool:
        return not any(kind_of(row[at]) is Kind.NUMBER for row in self._layout.sample if at < len(row))

    def _take_as_text(self, values: np.ndarray, at: int, cells: np.ndarray) -> None:
        self._labels[at] = cells = np.array(list(map(str.strip, cells)), dtype=object)
        filled = np.flatnonzero(cells != "")
        if (seconds := spelling.seconds_of(cells[filled])) is not None:
            values[filled, at] = seconds
            return
        remedy = f"Nor is any cell in this column. Remove it, or pick another, as in '{self._lines.path.name}:name'."
        self._faults[at] = int(filled[0]), f"{quoted(cells[filled[0]])} is not a number. {remedy}"

    def _spelled_out(self, values: np.ndarray, cells: np.ndarray, positions: list[int]) -> np.ndarray:
        """Fills in these columns from their cells. Those of a wide table share their decimal mark."""
        import pandas as pd

        layout, places = self._layout, np.arange(len(positions))
        mark = self._mark or spelling.proven_mark(cell.strip() for cell in cells.flat if "," in cell or "." in cell)
        for group in np.split(places, len(places) if len(places) < NARROW else 1):
            codes, distinct = pd.factorize(cells[:, group].ravel())
            codes, texts, ats = codes.reshape(len(cells), -1), list(map(str.strip, distinct)), np.take(positions, group)
            try:
                numbers = spelling.numbers_of(texts, mark, layout.separator == ";", layout.is_declared)
            except spelling.Misspelled as error:
                row, place = np.argwhere(codes == texts.index(error.args[0]))[0]
                self._faults[int(ats[place])] = int(row), f"{quoted(error.args[0])} {error.args[1]}"
                values[:, ats] = np.where(np.array(texts)[codes] == "", np.nan, 0)
                continue
            values = values.astype(np.result_type(values, numbers), copy=False)
            values[:, ats], is_bad = numbers[codes], np.zeros(len(texts), dtype=bool)
            for code in np.flatnonzero(np.isnan(numbers)):
                is_bad[code] = kind_of(texts[code]) is not Kind.MISSING or bool(_FLAG.fullmatch(texts[code]))
            for place in np.flatnonzero(is_bad[codes].any(axis=0)):
                at, rows = int(ats[place]), np.flatnonzero(is_bad[codes[:, place]])
                if len(rows) > np.count_nonzero(~np.isnan(values[:, at])):
                    self._labels[at], values[:, at] = np.array(texts, dtype=object)[codes[:, place]], np.nan
                self._faults[at] = int(rows[0]), _complaint(texts[codes[rows[0], place]])
        return values

    def _row_of(self, parsed: int) -> int:
        """From a row as it was parsed to its place among those that were kept."""
        return bisect_left(self._indices, self._first + parsed)

    def _without_empty_rows(self, values: np.ndarray, keeps_separators: bool) -> np.ndarray:
        rows = np.flatnonzero(np.isnan(values[:, 0]))
        rows = rows[np.isnan(values[rows]).all(axis=1)]
        texts = {row: self._lines.all[self._indices[row]] for row in rows.tolist()}
        empty = [row for row, text in texts.items() if not content(text)]
        if keeps_separators and (separator := self._layout.separator):
            count = max(self._layout.width - 1, 1)
            empty = [row for row in empty if texts[row].count(separator) < count or COMMENT_START.match(texts[row])]
        first = next(row for row, other in enumerate([*empty, -1]) if row != other)
        inside = [row for row in empty if row > first and not COMMENT_START.match(texts[row])]
        #: The numbers of empty lines between the rows, unless every row is followed by one.
        self.empty_lines = [int(self._indices[row]) + 1 for row in inside if len(inside) < len(values) - len(empty) - 1]
        if empty:
            kept = np.delete(np.arange(len(values)), empty)
            self._labels = {at: cells[kept] for at, cells in self._labels.items()}
            self._indices, values = self._first + kept, values[kept]
        return values

    def _check_widths(self, values: np.ndarray) -> int:
        """The number of columns. Below a header, a row may leave out its last cells, as may one with its place only."""
        layout, width = self._layout, values.shape[1]
        while width > 1 and width - 1 not in self._faults and np.isnan(values[:, width - 1]).all():
            width -= 1
        for at in range(max(layout.width, layout.named_width), width):
            filled = np.flatnonzero(~np.isnan(values[:, at]))[:1].tolist()
            for row in filled + ([self._row_of(self._faults[at][0])] if at in self._faults else []):
                raise self._ragged(self._indices[row])
        # A column of marks such as NaN is a column all the same.
        width = max(width, min(max(map(filled_width, layout.sample)), layout.width))
        width = layout.named_width if width < layout.named_width <= layout.width else width
        has_places = layout.kinds[0] is Kind.NUMBER and width > 1
        is_long = width == 2 and len(values) >= evidence.SHORTEST_AXIS and evidence.is_ordered(values[:, 0])
        if width > 1 and not (has_places and (layout.named_width >= width or is_long)):
            last = self._labels[width - 1] == "" if width - 1 in self._labels else np.isnan(values[:, width - 1])
            for index in map(self._indices.__getitem__, np.flatnonzero(last)):
                if (text := content(self._lines.all[index])) and len(split(text, layout.separator)) < width:
                    raise self._ragged(index)
        return width

    def _ragged(self, index: int) -> InputError:
        text, usual = content(self._lines.all[index]), self._layout.width
        count = len(split(text, self._layout.separator))
        message = f"{quoted(text)} has {count} cell(s), but other rows have {usual}. Correct the row, or {_NOT_DATA}."
        return self._lines.error(index, message)

    def _check_first_column(self, is_labelled: bool) -> None:
        """Even if it is not taken, the first column tells rows of data from others, such as 'Total' or 'Exposure'."""
        usual, table = self._layout.kinds[0], self.table
        if 0 not in table.faults:
            return
        # Labels such as "1 2" may be numbers that a wrong separator has run together.
        if usual is Kind.NUMBER or 0 not in table.labels or (usual is Kind.DAMAGED and not is_labelled):
            raise table.faults[0]
        for row, cell in enumerate(table.labels[0]):
            if _SUMMARY.fullmatch(cell) or (usual is Kind.DATE and cell[:1].isalpha() and kind_of(cell) is Kind.WORD):
                raise self.error(row, f"{quoted(cell)} is unlike the rows of data. Put # in front of the line.", 0)

    def _spacers(self, names: list[str], has_header: bool) -> frozenset[int]:
        """The nameless columns that are empty, or that number the rows as pandas and R do."""
        values, sample = self.table.values, self._layout.sample
        counts_up = len(sample[0]) > 2 and sample[0] == list(map(str, range(len(sample[0]))))
        if counts_up and len(values) > 1 and all("." in cell for cell in sample[1]):
            raise self.error(0, "this row may number the columns. Put # in front of it, or write 0 as 0.0.")
        # In a single row an empty cell is a missing value.
        blank = [at for at in np.flatnonzero(np.isnan(values[0])).tolist() if len(values) > 1 and not names[at]]
        blank = [at for at in blank if not any(any(row[at : at + 1]) for row in sample) and at not in self._faults]
        spacers = {at for at in blank if np.isnan(values[:, at]).all()}
        if len(names) - len(spacers) > 2 and self._layout.separator != "\t":
            # Inside an image, an empty column is a column of missing values.
            spacers = set(takewhile(spacers.__contains__, range(len(names))))
        is_index = has_header and not names[0] and len(names) > 1 and evidence.is_counter(values[:, 0], 1)
        return frozenset(spacers | ({0} if is_index and sample[0][0].isdigit() else set()))

    def error(self, row: int, message: str, column: int | None = None) -> InputError:
        return self._lines.error(int(self._indices[row]), message, column)

    def cell(self, row: int, column: int) -> str:
        """As the file spells it."""
        cells = split(content(self._lines.all[self._indices[row]]), self._layout.separator)
        return cells[column] if column < len(cells) else ""

    def require_finite(self, positions: list[int]) -> None:
        """Raises InputError for the first cell of these columns that is no finite number."""
        table, advice = self.table, " read_data takes tables with missing values and columns of text."
        for at in sorted((table.faults.keys() | table.labels.keys()) & set(positions)):
            fault = table.faults.get(at) or self.error(0, _complaint(self.cell(0, at)), at)
            raise InputError(f"{fault}{advice * (at in table.labels)}")
        values = table.values if len(positions) == table.values.shape[1] else table.values[:, positions]
        if not (finite := np.isfinite(values)).all():
            row, place = np.argwhere(~finite)[0]
            raise self.error(row, _complaint(self.cell(row, positions[place])) + advice, positions[place])


def _complaint(cell: str) -> str:
    if re.fullmatch(r"\([-+\d.eE ]+,[-+\d.eE ]+\)", cell):
        return f"{quoted(cell)} is complex. Write such numbers as 1+2j."
    kind = "a finite number" if kind_of(cell) in (Kind.NUMBER, Kind.MISSING) else "a number"
    return f"{f'{quoted(cell)} is not {kind}' if cell else 'the cell is empty'}. Enter a number, or {_NOT_DATA}."


def _heading(name: str, unit: str) -> tuple[str, str]:
    """A unit in a row of its own overrules one in the name."""
    name, own = name_and_unit(name)
    if unit.strip("-–— ") in ("", "1", "none"):
        return name, own
    return name, re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip("-")
