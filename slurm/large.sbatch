#!/bin/bash
# One large problem on several nodes: PETSc spreads each case over all the ranks.
#   sbatch slurm/large.sbatch [STUDY.toml [options of `parvarpro job`]]
# `parvarpro run STUDY.toml --ranks-per-case 128 --dry-run` estimates the memory of a rank.
#SBATCH --job-name=parvarpro-large
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
# All of each node's memory.
#SBATCH --mem=0
#SBATCH --time=04:00:00
# The ranks save between outer iterations, so warn them at least one iteration before the limit.
#SBATCH --signal=B:USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and PETSc and activate parvarpro's environment here, or before sbatch.
# module load openmpi petsc
# source .venv/bin/activate

# This finds a launcher that fits the MPI library, and requeues the job to go on from its checkpoint.
exec parvarpro job --backend petsc --ranks-per-case "$SLURM_NTASKS" "${@:-studies/large1d.toml}"
