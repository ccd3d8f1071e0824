"""The lines of a text table. A large file is never split whole unless a row has to be looked up."""

import re
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from parvarpro.errors import InputError
from parvarpro.files.decoding import read_text
from parvarpro.files.tables.cells import SPREADSHEET_ERROR

COMMENT_START = re.compile(rf'\s*"?(?:(?!{SPREADSHEET_ERROR})#+|%+|!|//|```|~~~)')
SEPARATOR_LINE = re.compile(r'"?sep=([,;|\t ])"?[,;\s]*', re.IGNORECASE)
_TRAILING_COMMENT = re.compile(rf"(?<=[\d.]) *\s(?:(?!{SPREADSHEET_ERROR})#|!|//|%(?= *[^\W\d]))[^\t;]*$")
# Where a comment may be, by its first character.
_COMMENT_MARKS = {"#": f"#(?<=(?!{SPREADSHEET_ERROR})#)", "%": "%", "!": "!", "/": "//", "`": "```", "~": "~~~"}
# A lone "" is not an empty row: it is how a missing value is written in a single column.
_EMPTY_ROW = re.compile(r'[\s,;]*|(?:\s*""\s*[,;\t])+\s*(?:"")?\s*')
_END_MARK = re.compile(r"\W*(?:end|eof)\b\D*", re.IGNORECASE)
_NEITHER_QUOTE_NOR_NEWLINE = bytes(set(range(256)) - set(b'"\n'))
_OPENING_QUOTE = re.compile(r'((?:(?:[^"]|"[^"]*")*?[,;\t|])? *)"((?:[^"]|"")*)')
_NUMBER_CELL = re.compile(r"(?:^|[,;\t|]) *[-+]?[.\d]+ *(?=[,;\t|]|$)")
_PLAIN_CHARACTERS = {"−": "-", "－": "-", "＋": "+", "．": ".", "\u00a0": " ", "\u200b": ""}
_GROUPING_SPACES = "\u00a0\u2009\u202f"


class Line(NamedTuple):
    """`start` and `end` are places in the whole text."""

    text: str
    start: int
    end: int


def content(line: str) -> str:
    """The line without its comment. Empty for a line that is no row."""
    if COMMENT_START.match(line) or _EMPTY_ROW.fullmatch(line) or SEPARATOR_LINE.fullmatch(line):
        return ""
    has_comment = line.lstrip(" \t+-.")[:1].isdigit() and any(mark in line for mark in _COMMENT_MARKS)
    return _TRAILING_COMMENT.sub("", line) if has_comment else line


class Lines:
    """Indices count all of a file's lines, from 0."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, _plainly_spelled(read_text(path))
        quoted = self.text[self.text.find('"') : self.text.rfind('"') + 1].encode()
        if b'"' in quoted.translate(None, _NEITHER_QUOTE_NOR_NEWLINE).replace(b'""', b""):
            self._close_quotes()

    def _close_quotes(self) -> None:
        """Puts a row whose cell spans lines on the last of them, and leaves the others blank."""
        lines = self.text.split("\n")
        odd = deque(index for index, line in enumerate(lines) if line.count('"') % 2)
        while odd:
            first = odd.popleft()
            last = odd[0] if odd else None
            if not (opening := _OPENING_QUOTE.fullmatch(lines[first])):
                continue
            if last is None or not opening[2].strip(" ,;\t|"):  # a stray quote, or a ditto mark
                lines[first] = f"{opening[1]} {opening[2]}"
                continue
            for index in range(first + 1, last + 1):
                if len(_NUMBER_CELL.findall(lines[index].partition('"')[0])) > 1:
                    message = f"a quote opens here, and would take the row in line {index + 1} for text. Close it."
                    raise self.error(first, message)
            lines[first : last + 1] = [""] * (last - first) + [" ".join(lines[first : last + 1])]
            odd.popleft()
        self.text = "\n".join(lines)

    def from_top(self) -> Iterator[Line]:
        start = 0
        while start < len(self.text):
            end = end if (end := self.text.find("\n", start)) >= 0 else len(self.text)
            yield Line(self.text[start:end], start, end)
            start = end + 1

    def rows_from_bottom(self) -> Iterator[Line]:
        """The lines that hold something, without a closing END."""
        end, is_last = len(self.text), True
        while end > 0:
            start = self.text.rfind("\n", 0, end) + 1
            if text := content(self.text[start:end]):
                if not (is_last and _END_MARK.fullmatch(text)):
                    yield Line(text, start, end)
                is_last = False
            end = start - 1

    def without_comments(self, start: int) -> str:
        """The text, in which the comments from that place on are blank lines."""
        text, places = self.text, set[int]()
        for first, mark in _COMMENT_MARKS.items():
            if text.find(first, start) >= 0:
                places.update(text.rfind("\n", 0, each.start()) + 1 for each in re.compile(mark).finditer(text, start))
        pieces, done = [], 0
        for place in sorted(places):
            end = end if (end := text.find("\n", place)) >= 0 else len(text)
            pieces += [text[done:place], content(text[place:end]).ljust(end - place)]
            done = end
        return "".join([*pieces, text[done:]]) if pieces else text

    @cached_property
    def all(self) -> list[str]:
        return self.text.split("\n")

    def index_of(self, line: Line) -> int:
        return self.text.count("\n", 0, line.start)

    def error(self, index: int, message: str, column: int | None = None) -> InputError:
        place = f"line {index + 1}" + ("" if column is None else f", column {column + 1}")
        return InputError(f"{self.path}, {place}: {message}")


def _plainly_spelled(text: str) -> str:
    """With plain signs and spaces in place of typographic ones."""
    if any(space in text for space in _GROUPING_SPACES):
        # A space that groups thousands must not split its cell.
        text = re.sub(rf"[{_GROUPING_SPACES}](?<=\d.)(?=\d{{3}}(?!\d))", "'", text)
    for typographic, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(typographic, plain)
    return text
