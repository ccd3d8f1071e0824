"""Finding the cases of a dataset whose stored numbers fail their checksums."""

import json
from pathlib import Path

import numpy as np

from parvarpro.study.spec.definition import Study
from parvarpro.study.store import netcdf

#: Every case is read with the help of these. Other variables without a case's dimensions are made anew by a merge.
_SHARED = ("parameter", "messages")


def damaged_cases(path: Path, study: Study) -> np.ndarray | None:
    """Whether each case is lost, or None if the whole file is sound. Reads all of it."""
    with netcdf.opened(path) as dataset:
        if netcdf.SUMS not in dataset.ncattrs():  # format 2 or before
            return None
        dimensions, is_sound = dataset["wall_seconds"].dimensions, True
        labels = {*dataset.dimensions, *getattr(dataset, "coordinates", "").split()}.difference(_SHARED)
        lost = np.zeros(dataset["wall_seconds"].shape, dtype=bool)
        for name, expected in json.loads(dataset.getncattr(netcdf.SUMS)).items():
            if name not in dataset.variables:  # dropped by the user, in a copy
                continue
            variable, boxes = dataset[name], list[netcdf.Box]()
            variable.set_var_chunk_cache(0)
            blocks = netcdf.blocks(variable.shape, netcdf.BLOCK_BYTES // netcdf.DOUBLE) if variable.size else ()
            total = sum(netcdf.bit_sum(netcdf.read(variable, box, boxes)) for box, _, _ in blocks)
            if boxes or total % 2**64 != expected:
                is_sound = False
                for box in boxes or [()] if name not in labels else ():
                    places = dict(zip(variable.dimensions, box, strict=False))
                    lost[tuple(places.get(dimension, slice(None)) for dimension in dimensions)] = True
    if study.rows:
        lost = lost.reshape(-1, len(study.rows.fates))[:, study.rows.fitted]
    return None if is_sound else lost.reshape(-1)
