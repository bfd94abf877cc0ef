"""Null frames: rearrangements of a residual that smear companions and keep its noise.

The frames are derotated once, the wrong way. Each null then mirrors or turns runs of them by
quarter turns, which only permutes pixels and so costs a small part of another derotation.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from llsg_dask._types import Float32, Index
from llsg_dask.kernels._gather import copy_columns
from llsg_dask.kernels._geometry import Field, Pixels

_RUNS = 8


def null_field(field: Field, outer: float) -> Field:
    """Return a square field that holds the radius ``outer``, with the star on a pixel."""
    half = math.ceil(outer)
    return Field((2 * half + 1, 2 * half + 1), (float(half), float(half)), field.fwhm)


def _symmetries(field: Field, ring: Pixels) -> list[Index]:
    """Return the permutations of a ring in reading order under the symmetries of the square."""
    last, side = field.shape[0] - 1, field.shape[0]
    cells = ring.y * side + ring.x
    return [
        np.searchsorted(cells, y * side + x)
        for a, b in (ring, ring[::-1])
        for y, x in itertools.product((a, last - a), (b, last - b))
    ]


def rearranged(
    samples: Float32, field: Field, ring: Pixels, count: int, seed: int
) -> Iterator[Float32]:
    """Yield ``count`` rearrangements of the (frames, ring) ``samples``, all in one buffer."""
    symmetries, places = _symmetries(field, ring), np.arange(len(ring.x))
    rng, frames = np.random.default_rng(seed), len(samples)
    buffer = np.empty_like(samples)
    for _ in range(count):
        cuts = ((np.arange(_RUNS - 1) + 0.5 + rng.random()) * frames / _RUNS).astype(int)
        runs = itertools.pairwise([0, *cuts, frames])
        # No two runs share a symmetry, so no source can line up twice.
        for (start, stop), choice in zip(runs, rng.permutation(_RUNS), strict=True):
            copy_columns(samples[start:stop], symmetries[choice], buffer[start:stop], places)
        yield buffer
