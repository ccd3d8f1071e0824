"""Fits the networks that read a blur from edges, and stores them in the package: `python -m scripts.calibration`.

It takes about ten minutes on one core. Judge the new weights by `scripts/benchmark photographs development unseen`.
"""

import numpy as np

from parvarpro.imaging.deblur.estimation.network import weights_file
from scripts.calibration.examples import examples
from scripts.calibration.training import summary, trained

# For signals and for images: the scenes that are drawn, and the passes over their examples.
SCENES, EPOCHS = {1: 16000, 2: 2750}, {1: 40, 2: 40}
# So many examples are kept out of the fit, to judge it.
KEPT_OUT = 800

for ndim, count in SCENES.items():
    columns = examples(ndim, range(count))
    weights = trained(*(column[KEPT_OUT:] for column in columns), EPOCHS[ndim])
    np.savez(weights_file(ndim), **weights)
    print(f"{weights_file(ndim).name}: {summary(weights, *(column[:KEPT_OUT] for column in columns))}")
