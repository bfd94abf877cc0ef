"""Copying pixels between frames and patch matrices."""

import numpy as np
from numba import float32, int64

from llsg_dask._types import Float32, Index
from llsg_dask.kernels._jit import kernel, reads, writes


@kernel(reads(float32, 2), reads(int64), writes(float32, 2), reads(int64))
def copy_columns(source: Float32, columns: Index, target: Float32, places: Index) -> None:
    """Do ``target[:len(source), places] = source[:, columns]`` with no temporary copy."""
    for frame in range(min(len(source), len(target))):
        read, write = source[frame], target[frame]
        for i in range(len(columns)):
            write[np.uint64(places[i])] = read[np.uint64(columns[i])]
