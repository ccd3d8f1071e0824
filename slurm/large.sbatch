#!/bin/bash
# One large problem on several nodes: PETSc spreads each case over all the ranks.
#   sbatch slurm/large.sbatch [STUDY.toml [options of `parvarpro run`]]
# `parvarpro run STUDY.toml --ranks-per-case 128 --dry-run` estimates the memory of a rank.
# A requeued job repeats its options, so do not give it --overwrite or --retry-failed.
#SBATCH --job-name=parvarpro-large
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
# All of each node's memory.
#SBATCH --mem=0
#SBATCH --time=04:00:00
# The ranks save between outer iterations, so warn them at least one iteration before the limit.
#SBATCH --signal=USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and PETSc and activate parvarpro's environment here, or before sbatch.
# module load openmpi petsc
# source .venv/bin/activate

# pmi2 suits MPICH and the mpich wheel, pmix suits Open MPI: see `srun --mpi=list`.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --wait=60 \
    parvarpro run --backend petsc --ranks-per-case "$SLURM_NTASKS" "${@:-studies/large1d.toml}"
status=$?

# Go on from the checkpoint in a new time slot, but not for ever.
if [ "$status" = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 10 ]; then
    scontrol requeue "$SLURM_JOB_ID" || echo "Not requeued. Submit this script again to resume." >&2
fi
exit "$status"
