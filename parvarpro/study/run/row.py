"""One row of a file as a case. Its record is short, since there may be a million."""

import sys
from collections.abc import Callable

import numpy as np

from parvarpro.outer.state import State
from parvarpro.study.run.case import CaseSolve
from parvarpro.study.store.journal import Record


class RowSolve(CaseSolve):
    """Keeps the last iterate in place of the history."""

    def run(
        self, backend: str, saved: State | None, watch: Callable[[State], bool]
    ) -> tuple[Record, list[np.ndarray]] | None:
        # The data's fit is stored only on request, or a study that grows would have it for some rows only.
        self._study_size = sys.maxsize
        if (outcome := super().run(backend, saved, watch)) is None:
            return None
        record, arrays = outcome
        record.facts["steps"], record.table = len(record.table) - 1, record.table[-1:]
        return record, arrays
