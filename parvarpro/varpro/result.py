"""Where pickles of release 0.1 look for `Result`."""

from parvarpro.outer.result import Result

__all__ = ["Result"]
