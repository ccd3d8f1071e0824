"""Reading large tables and matrices, beside the library call that one would script for that very file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io, sparse

import parvarpro as pv
from scripts.benchmarks.measuring import in_turns, require

ROWS = 10**6
#: The separator, the decimal mark and the line end.
DIALECTS = {"commas": (",", ".", "\n"), "semicolons": (";", ".", "\n"), "decimal commas and CRLF": (";", ",", "\r\n")}


def compare(label, ours, rival, same):
    seconds, found = in_turns({"ours": ours, "rival": rival}, 15)
    require(same(found["ours"], found["rival"]), label)
    print(f"{label}: {seconds['ours']:.3f} s, {seconds['ours'] / seconds['rival']:.2f} times the library's time")


def same_signal(data, frame):
    return np.allclose(data.signal, frame.signal, rtol=1e-13, atol=0, equal_nan=True)


def reading():
    random, time = np.random.default_rng(0), np.arange(ROWS) / 1000
    signal = (100 * np.exp(-time / time[-1]) + random.normal(size=ROWS)).round(6)
    whole = pd.DataFrame({"time": time, "signal": signal, "error": random.uniform(1, 1.1, ROWS).round(4)})
    gapped = whole.assign(signal=whole.signal.mask(random.random(ROWS) < 0.05))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for dialect, (separator, mark, end) in DIALECTS.items():
            for gaps, frame in (("no gaps", whole), ("5% gaps", gapped)):
                frame.to_csv(path, sep=separator, decimal=mark, lineterminator=end, index=False)
                rival = partial(pd.read_csv, path, sep=separator, decimal=mark)
                compare(f"{dialect}, {gaps}", partial(pv.read_data, path), rival, same_signal)
        path = Path(folder, "matrix.mtx")
        io.mmwrite(path, sparse.random(ROWS // 10, ROWS // 10, density=100 / ROWS, random_state=random))
        ours, rival = partial(pv.read_matrix, path), lambda: sparse.csr_array(io.mmread(path))
        compare("Matrix Market", ours, rival, lambda one, other: (one != other).nnz == 0)


PARTS = {"reading": reading}
