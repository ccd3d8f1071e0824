"""The memory that a study's largest case needs."""

from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.problems import Problems

#: That of Python and its libraries, on each rank.
INTERPRETER_BYTES = 150e6


def largest_footprint(study: Study, problems: Problems, ranks: int) -> tuple[float, str] | None:
    """Bytes on a rank, and how to need fewer. None for a factory, of which nothing is known."""
    found = problems.source(study.case(0)).footprint(study, ranks)
    return None if found is None else (INTERPRETER_BYTES + found[0], found[1])
