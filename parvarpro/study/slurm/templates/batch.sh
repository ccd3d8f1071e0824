#!/bin/bash
{% for option in options %}
#SBATCH {{ option }}
{% endfor %}

# A warning of the time limit must not end the job while it is being set up.
trap '' USR1
cd {{ folder | word }} || exit 2
{% if settings.modules %}
type module >/dev/null 2>&1 || source /etc/profile
module load {{ settings.modules | map("word") | join(" ") }} || exit 2
{% endif %}
{% if programs %}
export PATH={{ programs | word }}:"$PATH"
{% endif %}
# Otherwise, under --export=NONE, srun would hide all this from the ranks.
export SLURM_EXPORT_ENV=ALL
{% for line in settings.setup %}
{ {{ line }}
} || exit 2
{% endfor %}

{% block work %}{% endblock %}
