"""Studies as SLURM jobs: the `[slurm]` table, the batch scripts, and the job that requeues itself until it is done."""
