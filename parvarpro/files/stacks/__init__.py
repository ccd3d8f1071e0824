"""Many signals in one file: a table of spectra, or an array with any number of axes. Values may be missing."""

from parvarpro.files.stacks.masks import read_mask
from parvarpro.files.stacks.reading import read_stack
from parvarpro.files.stacks.stack import Stack

__all__ = ["Stack", "read_mask", "read_stack"]
