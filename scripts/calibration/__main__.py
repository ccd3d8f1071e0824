"""Fits the networks that read a blur from edges: `python -m scripts.calibration`.

It takes about half an hour on one core, and replaces the package's weights unless it is given a folder. Judge
new weights by `scripts/benchmark signals photographs development unseen held-out soft-scenes`.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from parvarpro.imaging.deblur.estimation.network import weights_file
from scripts.calibration.examples import examples, soft_examples
from scripts.calibration.training import laplace, logistic, soft_summary, summary, trained

# The axes of the data, the scenes that are drawn, and whether the network tells soft scenes instead of a width.
KINDS = {
    "signals": (1, 16000, False),
    "images": (2, 2750, False),
    "soft-signals": (1, 24000, True),
    "soft-images": (2, 3600, True),
}
# The passes over the examples, and the share of the scenes that is kept out of the fit, to judge it.
EPOCHS, KEPT_OUT = 40, 0.03


def main(words=None):
    parser = argparse.ArgumentParser(prog="python -m scripts.calibration", description=__doc__)
    parser.add_argument("--only", choices=KINDS, help="fit one of the networks")
    parser.add_argument("--scenes", type=int, help="draw so many scenes, for a trial; needs --folder")
    parser.add_argument("--folder", type=Path, help="write the weights there")
    options = parser.parse_args(words)
    if options.scenes is not None and (options.folder is None or options.scenes < 2):
        parser.error("--scenes needs at least 2 scenes, and a --folder, so that a trial leaves the package as it is")
    for ndim, count, tells_softness in [KINDS[options.only]] if options.only else KINDS.values():
        count, file = options.scenes or count, weights_file(ndim, tells_softness)
        if options.folder:
            options.folder.mkdir(parents=True, exist_ok=True)
            file = options.folder / file.name
        kept_out = math.ceil(KEPT_OUT * count)
        drawn, loss, judged = (
            (soft_examples, logistic, soft_summary) if tells_softness else (examples, laplace, summary)
        )
        weights = trained(*drawn(ndim, range(kept_out, count)), EPOCHS, loss_of=loss)
        np.savez(file, **weights)
        print(f"{file}, on scenes kept out: {judged(weights, *drawn(ndim, range(kept_out)))}")


if __name__ == "__main__":
    main()
