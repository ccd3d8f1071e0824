"""One reader for data, truth and operators, and the writer of restored signals and images."""

from parvarpro.files.decoding import read_text
from parvarpro.files.reading import ArraySource, open_array, read_array, read_matrix, split_source
from parvarpro.files.writing import check_writable_format, write_array

__all__ = [
    "ArraySource",
    "check_writable_format",
    "open_array",
    "read_array",
    "read_matrix",
    "read_text",
    "split_source",
    "write_array",
]
