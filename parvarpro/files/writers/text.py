"""Text tables. A signal that has an axis is written beside it, under headings."""

import csv
import io
from typing import BinaryIO

import numpy as np

from parvarpro.files.columns.words import heading
from parvarpro.files.metadata import Metadata


def write_text(file: BinaryIO, array: np.ndarray, separator: str, metadata: Metadata) -> None:
    """repr is exact and writes 1.0, not 1, so that no comma can pass for a decimal mark."""
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    if array.ndim == 1 and (axis := metadata.axis(0)) is not None:
        if axis.name or metadata.name:
            # Between spaces, the headings are a comment, as NumPy's loadtxt expects.
            text.write("# " * (separator == " "))
            signal = heading(metadata.name or "signal", metadata.unit)
            writer.writerow([axis.name if axis.labels else axis.heading, signal])
        writer.writerows(zip(axis.labels or axis.values.tolist(), array.tolist(), strict=True))
    else:
        writer.writerows(row.tolist() for row in array.reshape(len(array), -1))
    text.detach()
