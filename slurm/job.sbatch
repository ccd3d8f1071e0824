#!/bin/bash
# A study as one MPI job: the ranks share out the cases.
#   sbatch slurm/job.sbatch [STUDY.toml [options of `parvarpro run`]]
# A requeued job repeats its options, so do not give it --overwrite or --retry-failed.
#SBATCH --job-name=parvarpro
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
# Two minutes before the limit, srun's tasks are told to save their work and exit 75.
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and activate parvarpro's environment here, or before sbatch.
# module load openmpi
# source .venv/bin/activate

# pmi2 suits MPICH and the mpich wheel, pmix suits Open MPI: see `srun --mpi=list`.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --wait=60 parvarpro run "${@:-studies/ensemble.toml}"
status=$?

# Go on in a new time slot, but not for ever.
if [ "$status" = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 10 ]; then
    scontrol requeue "$SLURM_JOB_ID" || echo "Not requeued. Submit this script again to resume." >&2
fi
exit "$status"
