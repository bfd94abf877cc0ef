"""The peaks of a score map, on a scale that means the same at every separation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from llsg_dask._types import Float32, Float64
from llsg_dask.kernels._geometry import Field, Pixels

_HIGHEST = 37.0  # The Gaussian tail beyond this is below the smallest float.
_CLIP = 3.5


@dataclass(frozen=True)
class Scale:
    """Turns a map's scores into heights, which would be standard normal in Gaussian noise.

    A t-test has heavier tails near the star, where a ring has few apertures. Any other score is
    divided by its own spread, whose logarithm is the polynomial ``spread`` in log separation.
    """

    fwhm: float
    spread: Float64 | None

    @classmethod
    def of(cls, score: Float32, field: Field, *, small_sample: bool) -> "Scale":
        """Return the scale of a score map."""
        return cls(field.fwhm, None if small_sample else _fit_spread(score, field))

    def __call__(self, scores: Float32, separations: Float64) -> Float64:
        """Return the heights of scores at the given separations."""
        if self.spread is not None:
            heights = scores / np.exp(np.polyval(self.spread, np.log(separations / self.fwhm)))
        else:
            apertures = np.floor(np.pi / np.arcsin(np.minimum(self.fwhm / (2 * separations), 1)))
            tail = special.stdtr(np.maximum(apertures - 2, 1), -scores.astype(np.float64))
            heights = -special.ndtri(tail)
        return np.asarray(np.clip(heights, -_HIGHEST, _HIGHEST), np.float64)


def _fit_spread(score: Float32, field: Field) -> Float64:
    pixels = Pixels(*np.nonzero(np.isfinite(score)))
    rings = (field.separations(pixels) / field.fwhm).astype(np.int64)
    order = np.argsort(rings, kind="stable")
    numbers, starts = np.unique(rings[order], return_index=True)
    points = []
    for number, values in zip(
        numbers, np.split(np.abs(score[pixels][order]), starts[1:]), strict=False
    ):
        noise = values[values <= _CLIP * 1.4826 * np.median(values)]
        if noise.any():
            points.append((number + 0.5, np.sqrt(np.mean(noise**2.0)), len(noise)))
    if not points:
        return np.zeros(1)
    radii, spreads, counts = np.array(points).T
    degree = min(2, (len(points) - 1) // 2)
    return np.polyfit(np.log(radii), np.log(spreads), degree, w=np.sqrt(counts))


class Peaks(NamedTuple):
    """Local maxima of a score map, highest first."""

    pixels: Pixels
    separations: Float64
    heights: Float64
    scale: Scale


def find_peaks(score: Float32, field: Field, *, small_sample: bool) -> Peaks:
    """Return the positive maxima of a score map over about one FWHM; one for each plateau."""
    filled = np.where(np.isnan(score), -np.inf, score)
    highest = ndimage.maximum_filter(filled, 2 * max(round(0.6 * field.fwhm), 1) + 1)
    labels, _ = ndimage.label((filled == highest) & (filled > 0), np.ones((3, 3)))
    pixels = Pixels(*np.nonzero(labels))
    pixels = pixels.where(np.unique(labels[pixels], return_index=True)[1])
    scale, separations = (
        Scale.of(score, field, small_sample=small_sample),
        field.separations(pixels),
    )
    heights = scale(score[pixels], separations)
    order = np.argsort(-heights, kind="stable")
    return Peaks(pixels.where(order), separations[order], heights[order], scale)
