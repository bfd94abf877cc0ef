"""The fluxes of the apertures that share a ring with each pixel."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numba import float32, float64, int64

from llsg_dask._types import Float32, Float64, Index
from llsg_dask.kernels._apertures import disc_weights
from llsg_dask.kernels._geometry import Field, Pixels
from llsg_dask.kernels._jit import kernel, reads, writes

_STEPS = 4
"""Exact fluxes are taken every 1/4 px; between those, interpolation errs by 0.3% of the noise."""


class RingStatistics(NamedTuple):
    """For each pixel: the flux of its aperture, and the others of its ring that have data."""

    flux: Float64
    mean: Float64
    deviation: Float64
    others: Float64
    places: Float64
    """How many other apertures the ring has room for."""


def aperture_reach(fwhm: float) -> float:
    """Return how far from a pixel's radius the data that its statistics use can lie."""
    return fwhm / 2 + math.sqrt(2) * (0.5 + 1 / _STEPS)


@functools.lru_cache(maxsize=8)
def _discs(fwhm: float) -> Float32:
    half = math.ceil(fwhm / 2) + 1
    phases = half + np.arange(_STEPS) / _STEPS
    side = 2 * half + 1
    discs = [[disc_weights((side, side), x, y, fwhm) for x in phases] for y in phases]
    return np.array(discs, np.float32)


@kernel(reads(float32, 2), reads(float32, 4), writes(float32, 2))
def _flux_grid(padded: Float32, discs: Float32, grid: Float32) -> None:
    side = discs.shape[2]
    total = np.empty(padded.shape[1] - side + 1, np.float32)
    for row in range(len(grid)):
        for phase in range(_STEPS):
            total[:] = 0
            for j in range(side):
                for i in range(side):
                    weight = discs[row % _STEPS, phase, j, i]
                    if weight > 0:
                        source = padded[row // _STEPS + j, i:]
                        for x in range(len(total)):
                            total[x] += weight * source[x]
            for x in range(len(total)):
                grid[row, x * _STEPS + phase] = total[x]


@kernel(
    reads(float32, 2), reads(int64), reads(int64), float64, float64, float64, writes(float64, 2)
)
def _walk_rings(
    grid: Float32, ys: Index, xs: Index, x0: float, y0: float, fwhm: float, out: Float64
) -> None:
    """Step clockwise from each pixel by one aperture at a time. Lengths are in grid cells."""
    flat, stride = grid.reshape(-1), grid.shape[1]
    x_end, y_end = stride - 1, len(grid) - 1
    for i in range(len(xs)):
        dx, dy = xs[i] - x0, ys[i] - y0
        step = 2 * math.asin(min(fwhm / (2 * math.hypot(dx, dy)), 1.0))
        cos, sin = math.cos(step), math.sin(step)
        places = int(2 * math.pi / step) - 1
        count, first, total, squares = 0, 0.0, 0.0, 0.0
        for _ in range(places):
            dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
            x, y = x0 + dx, y0 + dy
            if 0 <= x < x_end and 0 <= y < y_end:
                column, row = int(x), int(y)
                below, above = (
                    np.uint64(row * stride + column),
                    np.uint64((row + 1) * stride + column),
                )
                one, across = np.uint64(1), np.float32(x - column)
                low = flat[below] + across * (flat[below + one] - flat[below])
                high = flat[above] + across * (flat[above + one] - flat[above])
                flux = np.float64(low + np.float32(y - row) * (high - low))
                if flux != flux:
                    # The aperture may still have all its data, though a node beside it has not.
                    flux = np.float64(grid[int(y + 0.5), int(x + 0.5)])
                if flux == flux:
                    # Sums about the first flux lose no digits, and a level ring has none left.
                    first = first if count else flux
                    count += 1
                    total += flux - first
                    squares += (flux - first) ** 2
        out[0, i] = grid[ys[i], xs[i]]
        out[1, i] = first + total / count
        out[2, i] = math.sqrt(max(squares - total * total / count, 0.0) / (count - 1))
        out[3, i], out[4, i] = count, places


def ring_statistics(frame: Float32, field: Field, pixels: Pixels) -> RingStatistics:
    """Measure the rings through ``pixels``; an aperture that covers a NaN is left out."""
    discs = _discs(field.fwhm)
    out = np.empty((5, len(pixels.x)))
    reach = float(field.separations(pixels).max(initial=0)) + 2
    x0, y0 = (max(math.floor(middle - reach), 0) for middle in field.center)
    x1, y1 = (max(math.ceil(middle + reach), 0) + 1 for middle in field.center)
    half = discs.shape[2] // 2
    padded = np.pad(frame, half, constant_values=np.nan)[y0 : y1 + 2 * half, x0 : x1 + 2 * half]
    grid = np.empty([max(size - 2 * half, 0) * _STEPS for size in padded.shape], np.float32)
    _flux_grid(np.ascontiguousarray(padded), discs, grid)
    x, y = (field.center[0] - x0) * _STEPS, (field.center[1] - y0) * _STEPS
    _walk_rings(
        grid, (pixels.y - y0) * _STEPS, (pixels.x - x0) * _STEPS, x, y, field.fwhm * _STEPS, out
    )
    return RingStatistics(*out)
