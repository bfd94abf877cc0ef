"""Copying pixels between frames and patch matrices."""

import numpy as np
from numba import float32, int64

from llsg_dask._types import Float32, Index
from llsg_dask.kernels._jit import kernel, reads, writes
from llsg_dask.kernels._simd import prefetch


@kernel(reads(float32, 2), reads(int64), writes(float32, 2), reads(int64))
def copy_columns(source: Float32, columns: Index, target: Float32, places: Index) -> None:
    """Do ``target[:len(source), places] = source[:, columns]`` with no temporary copy."""
    frames = min(len(source), len(target))
    for frame in range(frames):
        # A patch is many short runs of each frame, which the processor cannot foresee.
        read, write, ahead = source[frame], target[frame], source[min(frame + 2, frames - 1)]
        for i in range(len(columns)):
            column = columns[i]
            prefetch(ahead, column)
            write[np.uint64(places[i])] = read[np.uint64(column)]
