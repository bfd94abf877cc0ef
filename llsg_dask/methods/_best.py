"""A merger of LLSG with two matched filters that whiten in time as well as in space.

PACO takes the frames as independent, but speckles live for many frames; LLSG removes what the
frames share, but ignores the PSF's shape. They err in different places, so they are summed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from llsg_dask._types import Float32, Float64
from llsg_dask.analysis._peaks import Scale
from llsg_dask.analysis._snr import t_test
from llsg_dask.kernels._geometry import Field, Pixels, Scene
from llsg_dask.kernels._low_rank import small_gram
from llsg_dask.kernels._medians import column_means, column_medians
from llsg_dask.methods._base import Collapse
from llsg_dask.methods._llsg import LLSG
from llsg_dask.methods._paco import PACO
from llsg_dask.methods._patch import PatchData

_GENTLE_FLOOR = 0.7
_FRAMES_PER_RANK, _HIGHEST_RANK, _ITERATIONS = 8, 10, 6
_WEIGHTS = (0.4, 0.4, 0.2)
"""Of the gentle filter, the strong filter and LLSG."""


class Best(PACO):
    """A merger of PACO and LLSG, with no rank to guess. It has the settings of `PACO`.

    The S/N is a weighted mean of three: PACO's statistic after gentle whitening in time; the same
    after strong whitening, in units of its scatter on the ring; and LLSG's, as a Gaussian
    equivalent. The frame is the flux of the first, which the whitening dims.
    """

    _name = "best"

    def _memory(self, frames: int, pixels: float) -> float:
        return (
            super()._memory(frames, pixels) + 44 * frames * pixels + 32 * min(frames, pixels) ** 2
        )

    def _collapses(self) -> Sequence[Collapse]:
        return [*[column_means] * 4, column_medians]

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        centred, layers = data.centred(halo=True), []
        for whiten in _whiteners(centred):
            b, a = self._filter(whiten(centred), data)
            layers += [whiten(b), a]
        rank = int(np.clip(round(len(centred) / _FRAMES_PER_RANK), 1, _HIGHEST_RANK))
        return layers + LLSG(rank=rank, iterations=_ITERATIONS)._layers(data, None)

    def _score(self, images: Float32, scene: Scene, pixels: Pixels) -> Float32:
        field, radii = scene.field, scene.field.separations(pixels)
        with np.errstate(divide="ignore", invalid="ignore"):
            strong = images[2] / np.sqrt(images[3])
            scaled = strong[pixels] / _ring_scatter(strong, field, radii)
        sparse = t_test(images[4], field, pixels)
        # LLSG's S/N grows without bound as its rings empty, and must not drown the others.
        sparse[sparse == -np.inf] = 0
        heights = np.clip(Scale(field.fwhm, None)(sparse, radii), -8, 12)
        parts = np.array([super()._score(images, scene, pixels), scaled, heights])
        return np.asarray(_WEIGHTS @ parts, np.float32)


def _whiteners(centred: Float32) -> list[Callable[[Float32], Float32]]:
    """Return a gentle and a strong filter, which damp the patterns in time that pixels share.

    A pattern of variance v is scaled by (1 + v / floor)^-1/2, where the floor is most of the mean
    variance, or the median one.
    """
    exact = centred.astype(np.float64)
    exact /= np.maximum(exact.std(axis=0), 1e-300)
    variances, patterns = np.linalg.eigh(small_gram(exact))
    real = variances > 1e-10 * variances[-1]
    if not real.any():
        return [np.copy, np.copy]
    variances, patterns = variances[real], patterns[:, real]
    if len(exact) > exact.shape[1]:
        patterns = exact @ patterns / np.sqrt(variances)
    basis = patterns.astype(np.float32)

    def whitener(floor: float) -> Callable[[Float32], Float32]:
        removed = (basis * (1 - (1 + variances / floor) ** -0.5)).astype(np.float32)
        return lambda matrix: matrix - removed @ (basis.T @ matrix)

    return [whitener(_GENTLE_FLOOR * variances.mean()), whitener(float(np.median(variances)))]


def _ring_scatter(image: Float32, field: Field, radii: Float64) -> Float64:
    """Return the robust scatter of an image about zero, on rings one FWHM wide."""
    known = Pixels(*np.nonzero(np.isfinite(image)))
    separations = field.separations(known)
    order = np.argsort(separations)
    sizes, knots = np.abs(image[known][order]), np.unique([np.floor(radii), np.ceil(radii)])
    spans = np.searchsorted(separations[order], knots[:, None] + np.array([-0.5, 0.5]) * field.fwhm)
    scatter = [1.4826 * np.median(sizes[a:b]) if b > a else np.nan for a, b in spans]
    return np.interp(radii, knots, scatter) if len(radii) else radii
