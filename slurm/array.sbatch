#!/bin/bash
# A study as an array of small jobs, which start sooner than one large job, and a merge that follows them.
#   sbatch slurm/array.sbatch [STUDY.toml [OUT.nc [options of `parvarpro run`]]]
# A requeued job repeats its options, so do not give it --retry-failed.
#SBATCH --job-name=parvarpro-shard
# Any unbroken range below MaxArraySize (`scontrol show config`). The tasks and the time are each shard's.
#SBATCH --array=0-7
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
# Two minutes before the limit, srun's tasks are told to save their work and exit 75.
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI and activate parvarpro's environment here, or before sbatch.
# module load openmpi
# source .venv/bin/activate

study=${1:-studies/image.toml}
output=${2:-$(basename "$study" .toml).nc}
shard=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))

# The first shard queues the merge, once. It runs "afterany", since a shard with failed cases exits 1.
if [ "$shard" = 0 ] && [ "${SLURM_RESTART_COUNT:-0}" = 0 ]; then
    OUTPUT=$output sbatch --job-name=parvarpro-merge --dependency="afterany:$SLURM_ARRAY_JOB_ID" \
        --ntasks=1 --time=00:30:00 --partition="$SLURM_JOB_PARTITION" \
        ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} --export=ALL --wrap 'parvarpro merge "$OUTPUT"' ||
        echo "No merge is queued. Run \`parvarpro merge $output\` when the shards are done." >&2
fi

# pmi2 suits MPICH and the mpich wheel, pmix suits Open MPI: see `srun --mpi=list`.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --wait=60 \
    parvarpro run "$study" -o "$output" --shard "$shard/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
status=$?

# Go on in a new time slot, but not for ever. SLURM_JOB_ID could stand for the whole array.
if [ "$status" = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 10 ]; then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" ||
        echo "Not requeued. Submit this script again to resume." >&2
fi
exit "$status"
