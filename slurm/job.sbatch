#!/bin/bash
# A study as one MPI job: the ranks share out the cases.
#   sbatch slurm/job.sbatch [STUDY.toml [options of `parvarpro job`]]
#SBATCH --job-name=parvarpro
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
# At the latest two minutes before the limit, the job has its ranks save their work.
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and activate parvarpro's environment here, or before sbatch.
# module load openmpi
# source .venv/bin/activate

# This finds a launcher that fits the MPI library, and requeues the job until the study is done or stops advancing.
exec parvarpro job "${@:-studies/ensemble.toml}"
