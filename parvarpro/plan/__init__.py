"""From a problem and its settings to the parts that will run.

`choosing` is the only place that chooses, and returns the `Plan` of `record`. `assembly` builds what a plan names.
"""
