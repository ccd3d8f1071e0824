"""A table as text for HTML, CSV and LaTeX. Whatever a user wrote stays text in each."""

import csv
import io
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parvarpro.keys import inert

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # After a row's \\, a bare [ or * would be read as its argument.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # The symbols in the solver's messages, which pdfLaTeX lacks.
        **{
            character: f"\\ensuremath{{{command}}}"
            for character, command in zip(
                "λεκσρ‖≤≥−₂ᵀ⁰²",
                r"\lambda \varepsilon \kappa \sigma \rho \| \le \ge - _2 ^T ^0 ^2".split(),  # noqa: SIM905
                strict=True,
            )
        },
    }
)
#: Below this, a number with more whole digits than significant ones is written out, as counts are.
_WRITTEN_OUT_BELOW = 1e9


@dataclass
class Table:
    """A table of the report, by columns. `name` is the stem of its files, and never holds a user's text."""

    name: str
    title: str
    caption: str
    columns: dict[str, Any]
    #: Significant digits for people, where three are too few. CSV keeps all.
    digits: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def rows(self, most: int | None = None) -> list[tuple[str, ...]]:
        columns = ([_cell(v, self.digits.get(name, 3)) for v in values[:most]] for name, values in self.columns.items())
        return list(zip(*columns, strict=True))

    def is_text(self) -> list[bool]:
        return [any(isinstance(value, str) for value in values) for values in self.columns.values()]

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text)
        for row in (self.columns, *zip(*self.columns.values(), strict=True)):
            writer.writerow(map(_csv_cell, row))
        return text.getvalue()

    def latex(self) -> str:
        """A bare tabular, which needs no package."""
        head, *body = (
            " & ".join(" ".join(cell.split()).translate(_LATEX) for cell in row) + r" \\"
            for row in (tuple(self.columns), *self.rows())
        )
        alignment = "".join("l" if is_text else "r" for is_text in self.is_text())
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"


def _cell(value: Any, digits: int) -> str:
    """A value for people: rounded, with a dash for NaN."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if math.isnan(value):
        return "–"
    return f"{value:.0f}" if 10**digits <= abs(float(value)) < _WRITTEN_OUT_BELOW else f"{value:.{digits}g}"


def _csv_cell(value: Any) -> str:
    """A value for programs: exact, and empty for NaN."""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    return inert(str(value))
