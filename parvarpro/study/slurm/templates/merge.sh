{% extends "batch.sh" %}
{% block work %}
# Submitted with --dependency=afterany on the shards, since a shard with failed cases ends with status 1.
exec {{ python | word }} -P -m parvarpro merge {{ output | word }}
{% endblock %}
