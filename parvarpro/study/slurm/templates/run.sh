{% extends "batch.sh" %}
{% block work %}
# Starts the last line on every task{{ ", with whichever of srun and mpiexec fits the MPI library" if settings.launcher == "auto" }}.
# Before the time limit it saves the work and calls `scontrol requeue`, until the study is done or stops advancing.
exec {{ python | word }} -P -m parvarpro.study.slurm.job --output {{ output | word }} \
    --launcher {{ settings.launcher | word }} --max-requeues {{ settings.max_requeues }}
{%- if seconds %} --seconds {{ seconds }}{% endif %}
{%- if shards > 1 %} --shard "$(({{ first_shard }} + SLURM_ARRAY_TASK_ID))/{{ shards }}"{% endif %} -- \
    {{ python | word }} -P -m parvarpro run {{ arguments | map("word") | join(" ") }}
{% endblock %}
