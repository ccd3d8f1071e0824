"""NIfTI volumes, as MRI uses them, through NiBabel."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.stacks.stack import Stack

#: Diffusion scans of 2⁹ volumes with 2²¹ voxels each are the largest in use.
_MOST_VALUES = 2**30


def is_nifti(path: Path) -> bool:
    """By the name, which is all that NiBabel goes by."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def read_nifti(path: Path) -> Stack:
    """The scaled values in the order of the voxel indices, and the affine map from those to space, by rows."""
    try:
        import nibabel
    except ImportError:
        raise InputError(f"{path}: NIfTI needs NiBabel. Install it: pip install 'parvarpro[nifti]'") from None

    checks.read_bytes(path, 1)
    with checks.reporting_damage(path, "NIfTI"):
        image: Any = nibabel.load(path, mmap=False)
        if math.prod(map(int, image.shape)) > _MOST_VALUES:
            raise InputError(
                f"{path}: {checks.describe_shape(image.shape)} values are too many: the limit is {_MOST_VALUES:,}. "
                "Crop the volume."
            )
        return Stack(np.asarray(image.dataobj), attributes={"affine": image.affine.ravel().tolist()})
