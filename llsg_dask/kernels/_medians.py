"""Exact medians by counting, which vectorizes where sorting does not.

A float32 maps to an int32 key of the same order. The k-th key is then found bit by bit, each
bit from one count of the keys below a trial value.
"""

import numpy as np
from numba import float32, float64, int32, int64
from numpy.typing import NDArray

from llsg_dask._types import Float32, Float64
from llsg_dask.kernels._jit import kernel, reads, writes
from llsg_dask.kernels._simd import BLOCK, LANES, bracket, count_below, lowest_bit

_LAST = 0x7FFFFFFF  # The key of a missing value, and the mask that clears a float's sign.
_FIRST = -_LAST - 1
_SAMPLE = 4096


@kernel(float32)
def _key(value: np.float32) -> np.int32:
    bits = np.float32(value).view(np.int32)
    return np.int32(bits ^ ((bits >> 31) & _LAST)) if value == value else np.int32(_LAST)


@kernel(int32)
def _value(key: np.int32) -> np.float32:
    return np.int32(key ^ ((key >> 31) & _LAST)).view(np.float32)


@kernel(reads(float32, 2), writes(float32))
def _column_medians(samples: Float32, medians: Float32) -> None:
    frames, pixels = samples.shape
    keys = np.full((frames, LANES), _LAST, np.int32)
    valid, counts = np.empty(LANES, np.int32), np.empty(LANES, np.int32)
    upper, lower, trial = np.empty_like(valid), np.empty_like(valid), np.empty_like(valid)
    for first in range(0, pixels, LANES):
        width = min(LANES, pixels - first)
        for frame in range(frames):
            source, target = samples[frame, first:], keys[frame]
            for lane in range(width):
                target[lane] = _key(source[lane])
        trial[:] = _LAST
        count_below(keys, frames, trial, valid)
        upper[:] = _FIRST
        for bit in range(31, -1, -1):
            for lane in range(LANES):
                trial[lane] = upper[lane] + (1 << bit)
            count_below(keys, frames, trial, counts)
            for lane in range(LANES):
                upper[lane] = trial[lane] if counts[lane] <= valid[lane] >> 1 else upper[lane]
        count_below(keys, frames, upper, counts)
        lower[:] = _FIRST
        for frame in range(frames):
            for lane in range(LANES):
                key = keys[frame, lane]
                lower[lane] = max(lower[lane], key if key < upper[lane] else np.int32(_FIRST))
        for lane in range(width):
            below = lower[lane] if 2 * counts[lane] == valid[lane] else upper[lane]
            middle = (np.float64(_value(below)) + np.float64(_value(upper[lane]))) / 2
            medians[first + lane] = middle if 2 * valid[lane] >= frames else np.nan


def column_medians(samples: Float32) -> Float32:
    """Return the median of each column, ignoring NaN; NaN where over half is missing."""
    medians = np.empty(samples.shape[1], np.float32)
    _column_medians(samples, medians)
    return medians


def column_means(samples: Float32) -> Float32:
    """Return the mean of each column, with missing values treated as in `column_medians`."""
    sums, counts = np.zeros(samples.shape[1]), np.zeros(samples.shape[1])
    _column_sums(samples, sums, counts)
    return (sums / np.where(2 * counts >= len(samples), counts, np.nan)).astype(np.float32)


@kernel(reads(float32, 2), writes(float64), writes(float64))
def _column_sums(samples: Float32, sums: Float64, counts: Float64) -> None:
    for row in samples:
        for pixel in range(len(row)):
            valid = row[pixel] == row[pixel]
            sums[pixel] += row[pixel] if valid else 0.0
            counts[pixel] += 1.0 if valid else 0.0


@kernel(writes(int32), int64, int64)
def _select(keys: NDArray[np.int32], count: int, rank: int) -> np.float32:
    """Return the value of the given rank among ``keys[:count]``, which has a row to spare."""
    keys[count : count + LANES] = _LAST
    trial, counts = np.empty(LANES, np.int32), np.empty(LANES, np.int32)
    found = _FIRST
    for bit in range(31, -1, -1):
        trial[:] = found + (1 << bit)
        count_below(keys, (count + LANES - 1) // LANES, trial, counts)
        if counts.sum() <= rank:
            found += 1 << bit
    return _value(np.int32(found))


@kernel(reads(int32), int64, float32)
def _before(keys: NDArray[np.int32], rank: int, value: np.float32) -> np.float32:
    """Return the value of the rank below, given that of ``rank``, in one pass."""
    limit, largest, below = _key(value), np.int32(_FIRST), 0
    for i in range(len(keys)):
        below += keys[i] < limit
        largest = max(largest, keys[i] if keys[i] < limit else np.int32(_FIRST))
    return _value(largest) if below == rank else value


@kernel(float32, float32, int32)
def _offset(value: np.float32, centre: np.float32, bits: np.int32) -> np.float32:
    return np.int32(np.float32(value - centre).view(np.int32) & bits).view(np.float32)


@kernel(reads(float32), float32, int32, float32, float32, writes(int32))
def _collect(
    values: Float32,
    centre: np.float32,
    bits: np.int32,
    low: np.float32,
    high: np.float32,
    keys: NDArray[np.int32],
) -> tuple[int, int]:
    """Store the keys of the offsets from ``low`` to ``high``; count those below and inside."""
    below = inside = 0
    whole = len(values) - len(values) % BLOCK
    for start in range(0, whole, BLOCK):
        count, hits = bracket(values, start, centre, bits, low, high)
        below += count
        while hits:
            value = values[np.uint64(start + lowest_bit(hits))]
            keys[np.uint64(inside)] = _key(_offset(value, centre, bits))
            inside += 1
            hits &= hits - 1
    for value in values[whole:]:
        offset = _offset(value, centre, bits)
        below += int(offset < low)
        if low <= offset <= high:
            keys[inside] = _key(offset)
            inside += 1
    return below, inside


@kernel(reads(float32), float32, int32, writes(int32))
def _median(
    values: Float32, centre: np.float32, bits: np.int32, keys: NDArray[np.int32]
) -> np.float32:
    """Bracket the median from a sample, then select it among the values in the bracket."""
    size = len(values)
    sample = min(_SAMPLE, size // 16 + 1)
    for i in range(sample):
        # Golden-ratio steps spread over rows and columns alike, whatever the row length.
        place = (((i * 2654435769) & 0xFFFFFFFF) * size) >> 32
        keys[i] = _key(_offset(values[place], centre, bits))
    margin = int(1.4 * np.sqrt(sample))
    low = _select(keys, sample, max(sample // 2 - margin, 0))
    high = _select(keys, sample, min(sample // 2 + margin, sample - 1))
    below, inside = _collect(values, centre, bits, low, high, keys)
    if below > (size - 1) // 2 or below + inside <= size // 2:
        everything = np.float32(np.inf)
        below, inside = _collect(values, centre, bits, -everything, everything, keys)
    upper = _select(keys, inside, size // 2 - below)
    lower = upper if size % 2 else _before(keys[:inside], size // 2 - below, upper)
    return np.float32((np.float64(lower) + np.float64(upper)) / 2)


def median_absolute_deviation(values: Float32) -> float:
    """Return the median of ``|values - median(values)|`` for a finite contiguous array."""
    flat = values.reshape(-1)
    keys = np.empty(flat.size + LANES, np.int32)  # Pages beyond the bracket stay untouched.
    centre = _median(flat, np.float32(0), np.int32(-1), keys)
    return float(_median(flat, np.float32(centre), np.int32(_LAST), keys))
