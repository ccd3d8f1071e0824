#!/bin/bash
# A study as an array of small jobs, which start sooner than one large job, and a merge that follows them.
#   sbatch slurm/array.sbatch [STUDY.toml [OUT.nc [options of `parvarpro job`]]]
#SBATCH --job-name=parvarpro-shard
# Any unbroken range below MaxArraySize (`scontrol show config`). The tasks and the time are each shard's.
#SBATCH --array=0-7
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
# At the latest two minutes before the limit, a shard has its ranks save their work.
#SBATCH --signal=B:USR1@120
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

# This finds a launcher that fits the MPI library, and requeues the shard until it is done or stops advancing.
exec parvarpro job "$study" -o "$output" --shard "$shard/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
