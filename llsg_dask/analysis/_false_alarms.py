"""False-alarm probabilities from the peaks of null frames.

If a frame without a planet has on average N peaks above some height, it has one or more with
probability 1 - exp(-N). N is counted in the nulls, and their highest peaks give it a tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from llsg_dask._types import Float64
from llsg_dask.analysis._peaks import Peaks
from llsg_dask.kernels._geometry import Field

_TAIL_PEAKS = 60
_TAIL_POWER = 1.75
"""The tail is exponential in this power of the height: 2 for Gaussian noise, 1 for Laplace's."""

_BRIGHT = 5.0
_LEAK_FWHM = 1.5


def null_count(field: Field) -> int:
    """Return how many nulls to make: large frames have more peaks each, and cost more."""
    return int(np.clip(round(800 / field.radius), 2, 16))


@dataclass(frozen=True)
class Calibration:
    """The heights of the highest null peaks, descending, and how many frames they stand for."""

    heights: Float64
    frames: float

    @classmethod
    def fit(cls, sky: Peaks, nulls: Sequence[Peaks], field: Field) -> "Calibration":
        """Pool the nulls, without the radii into which a bright source leaks."""
        heights = np.concatenate([null.heights for null in nulls])
        radii = np.concatenate([null.separations for null in nulls])
        clean = np.ones(len(radii), bool)
        for radius in sky.separations[sky.heights > _BRIGHT]:
            fewer = clean & (np.abs(radii - radius) > _LEAK_FWHM * field.fwhm)
            if 3 * fewer.sum() < len(radii):
                break
            clean = fewer
        share = clean.mean() if len(clean) else 1.0
        return cls(np.sort(heights[clean])[::-1][: 10 * _TAIL_PEAKS], len(nulls) * float(share))

    def probability(self, heights: Float64) -> Float64:
        """Return the chance that a frame without a planet has a peak as high, anywhere."""
        counts = np.searchsorted(-self.heights, -heights, side="right").astype(np.float64)
        size = min(_TAIL_PEAKS, len(self.heights) // 2)
        powers = self.heights[: size + 1] ** _TAIL_POWER
        total = np.sum(powers[:-1] - powers[-1:])
        if total > 0:
            excess = np.maximum(heights, 0) ** _TAIL_POWER - powers[-1]
            # Averaged over the uncertain slope, the exponential becomes this power law.
            tail = (size + 1) * (1 + np.maximum(excess, 0) / total) ** -float(size)
            counts = np.where(excess > 0, np.maximum(tail, counts - 2), counts)
        else:
            counts += 1
        return -np.expm1(-counts / self.frames)

    def extrapolated(self, height: float) -> bool:
        """Tell whether a height is beyond every null peak."""
        return bool(height > self.heights.max(initial=-np.inf))

    def threshold(self, probability: float) -> float:
        """Return the least height with this false-alarm probability; inf if none has."""
        heights = np.arange(0, 37, 0.002)
        return float(heights[self.probability(heights) <= probability].min(initial=np.inf))
