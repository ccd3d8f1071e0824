"""NIfTI volumes, as MRI uses them, through NiBabel."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats.arrays import UNNAMED, Array, Arrays
from parvarpro.files.metadata import Metadata

#: Diffusion scans of 2⁹ volumes with 2²¹ voxels each are the largest in use.
_MOST_VALUES = 2**30


@contextmanager
def open_nifti(path: Path, name: str | None) -> Iterator[Arrays]:
    """The scaled values, in the order of the voxel indices."""
    try:
        import nibabel
    except ImportError:
        raise InputError(f"{path}: NIfTI needs NiBabel. Install it: pip install 'parvarpro[nifti]'") from None

    image: Any = nibabel.load(path, mmap=False)
    if math.prod(shape := tuple(map(int, image.shape))) > _MOST_VALUES:
        count = checks.describe_shape(shape)
        raise InputError(f"{path}: {count} values are too many: the limit is {_MOST_VALUES:,}. Crop the volume.")
    describe = partial(Metadata, affine=image.affine.ravel().tolist())
    yield {UNNAMED: Array(shape, partial(np.asarray, image.dataobj), describe, is_limited=False)}
