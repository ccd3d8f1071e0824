"""Runs the parts of the benchmark that are named. docs/performance.md has the figures."""

import sys

from scripts.benchmarks import (
    batches,
    blind,
    bounds,
    clusters,
    ensembles,
    estimation,
    fits,
    intervals,
    parameters,
    restoring,
    rows,
    scale,
    small_fits,
    soundings,
    speed,
    tomography,
    verdicts,
)

PARTS = {
    **speed.PARTS,
    **scale.PARTS,
    **soundings.PARTS,
    **ensembles.PARTS,
    **fits.PARTS,
    **small_fits.PARTS,
    **batches.PARTS,
    **bounds.PARTS,
    **verdicts.PARTS,
    **intervals.PARTS,
    **parameters.PARTS,
    **rows.PARTS,
    **blind.PARTS,
    **estimation.PARTS,
    **restoring.PARTS,
    **tomography.PARTS,
    **clusters.PARTS,
}

if set(sys.argv[1:]) - set(PARTS):
    print("The parts are:", *PARTS)
    sys.exit(0 if sys.argv[1:] == ["--list"] else 2)
for name in sys.argv[1:] or PARTS:
    print(f"== {name}")
    PARTS[name]()
