"""Text tables. A signal that has an axis is written beside it, under headings."""

import csv
import io
from typing import BinaryIO

import numpy as np

from parvarpro.files.metadata import Metadata
from parvarpro.files.tables.words import heading
from parvarpro.keys import inert


def write_text(file: BinaryIO, array: np.ndarray, separator: str, metadata: Metadata) -> None:
    """repr is exact and writes 1.0, not 1, so that no comma can pass for a decimal mark."""
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    if array.ndim == 1 and (axis := metadata.axis(0)) is not None:
        if axis.name or metadata.name:
            # Between spaces, the headings are a comment, as NumPy's loadtxt expects.
            text.write("# " * (separator == " "))
            signal = heading(metadata.name or "signal", metadata.unit)
            writer.writerow(map(inert, [axis.heading if axis.labels is None else axis.name, signal]))
        writer.writerows(zip(axis.values.tolist() if axis.labels is None else axis.labels, array.tolist(), strict=True))
    else:
        writer.writerows(row.tolist() for row in array.reshape(len(array), -1))
    text.detach()
