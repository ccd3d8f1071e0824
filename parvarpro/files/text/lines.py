"""The lines of a text file that hold something, with their line numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.decoding import read_text
from parvarpro.files.text.cells import SPREADSHEET_ERROR

COMMENT_START = re.compile(rf'\s*"?(?:(?!{SPREADSHEET_ERROR})#+|%+|!|//|```|~~~)')
_TRAILING_COMMENT = re.compile(rf"(?<=[\d.]) *\s(?:(?!{SPREADSHEET_ERROR})#|!|//|%(?= *[^\W\d]))[^\t;]*$")
# A lone "" is not an empty row: it is how a missing value is written in a single column.
_EMPTY_ROW = re.compile(r'[\s,;]*|(?:\s*""\s*[,;\t])+\s*(?:"")?\s*')
_PLAIN_CHARACTERS = {"−": "-", "－": "-", "＋": "+", "．": ".", "\u00a0": " ", "\u200b": ""}
_END_MARK = re.compile(r"\W*(?:end|eof)\b\D*", re.IGNORECASE)
_SEPARATOR_LINE = re.compile(r'"?sep=([,;|\t ])"?[,;\s]*', re.IGNORECASE)


@dataclass(frozen=True)
class Lines:
    """A file's lines without comments and empty rows. `numbers` are their places in it, counted from 1."""

    path: Path
    texts: list[str]
    numbers: np.ndarray
    comments: list[tuple[int, str]]
    declared_separator: str | None

    def part(self, start: int, stop: int | None = None) -> Lines:
        return replace(self, texts=self.texts[start:stop], numbers=self.numbers[start:stop])

    def error(self, index: int, message: str, column: int | None = None) -> InputError:
        place = f"line {self.numbers[index]}" + ("" if column is None else f", column {column + 1}")
        return InputError(f"{self.path}, {place}: {message}")


def read_lines(path: Path) -> Lines:
    """Read a file, and set aside its comments and empty rows."""
    texts = _plain_spelling(read_text(path))
    comments, declared_separator = [], None
    keep = np.ones(len(texts), dtype=bool)
    # Most lines are plain numbers, and a regular expression on each would take longer than parsing them.
    unusual = [
        index
        for index, text in enumerate(texts)
        if not text.rstrip()[-1:].isdigit() or "#" in text or "%" in text or "!" in text or "//" in text or "`" in text
    ]
    for index in unusual:
        text = texts[index]
        if COMMENT_START.match(text):
            comments.append((index + 1, text.strip()))
        elif declaration := _SEPARATOR_LINE.fullmatch(text):
            declared_separator = declaration[1]
        elif not _EMPTY_ROW.fullmatch(text):
            if text.lstrip(" \t+-.")[:1].isdigit() and any(mark in text for mark in "#%!/"):
                texts[index] = _TRAILING_COMMENT.sub("", text)
            continue
        keep[index] = False
    numbers = np.flatnonzero(keep)
    lines = Lines(path, [texts[index] for index in numbers.tolist()], numbers + 1, comments, declared_separator)
    return lines.part(0, -1) if lines.texts and _END_MARK.fullmatch(lines.texts[-1]) else lines


def _plain_spelling(text: str) -> list[str]:
    """The lines, with typographic signs and spaces replaced by plain ones."""
    if not text.isascii():
        # A no-break or thin space inside a number groups its thousands. It must not split the cell.
        text = re.sub(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))", "'", text)
        for typographic, plain in _PLAIN_CHARACTERS.items():
            text = text.replace(typographic, plain)
    return text.split("\n")
