"""Entry-wise thresholds, in place."""

import numpy as np
from numba import float32

from llsg_dask._types import Float32
from llsg_dask.kernels._jit import kernel, writes


@kernel(writes(float32, 2), float32)
def shrink(matrix: Float32, gamma: float) -> None:
    """Soft threshold: move every entry towards zero by ``gamma``, but not past it."""
    flat = matrix.reshape(-1)
    for i in range(len(flat)):
        flat[i] -= min(max(flat[i], -gamma), gamma)


def keep_largest(matrix: Float32, count: int) -> None:
    """Hard threshold: keep at most ``count`` entries, those of the largest magnitude."""
    if count < matrix.size:
        magnitude = np.abs(matrix)
        place = matrix.size - count - 1
        matrix[magnitude <= np.partition(magnitude, place, axis=None)[place]] = 0
