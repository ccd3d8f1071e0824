"""Ranks and their rows: the only code that knows whether MPI and PETSc are present."""
