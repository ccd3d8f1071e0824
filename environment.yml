# PETSc, MPI and parvarpro without a build:  conda env create -f environment.yml  (or mamba, micromamba)
name: parvarpro
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - petsc4py
  - mpi4py
  - pip
  - pip:
      - --editable .[numba]
