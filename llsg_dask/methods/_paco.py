"""PACO: a matched filter with local patch covariances (Flasseur et al. 2018)."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pydantic

from llsg_dask._types import Float32
from llsg_dask.kernels._apertures import aperture_flux
from llsg_dask.kernels._geometry import Field, Pixels, Scene
from llsg_dask.kernels._matched_filter import matched_filter
from llsg_dask.kernels._medians import column_means
from llsg_dask.methods._base import Collapse, Method
from llsg_dask.methods._patch import PatchData

_LARGEST_RADIUS = 8.0


class PACO(Method):
    """Estimate a point source's flux at each pixel, against the covariance of its surroundings.

    The frame is that flux, and the S/N is PACO's own statistic, sum(b) / sqrt(sum(a)) along the
    track. Without a PSF, a Gaussian of the FWHM is used. The settings of `Method` apply too.

    Parameters
    ----------
    radius : float
        Of each pixel's surroundings, in FWHM; never more than 8 px.
    """

    radius: Annotated[float, pydantic.Field(gt=0, le=3)] = 1

    _name = "paco"
    _small_sample = False

    def _halo(self, field: Field) -> float:
        return min(self.radius * field.fwhm, _LARGEST_RADIUS)

    def _memory(self, frames: int, pixels: float) -> float:
        return pixels * (24 * frames + 4000)

    def _collapses(self) -> Sequence[Collapse]:
        return [column_means] * 2

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        return self._filter(data.centred(halo=True), data)

    def _filter(self, centred: Float32, data: PatchData) -> list[Float32]:
        """Return the layers b and a."""
        radius = self._halo(data.scene.field)
        b, a = matched_filter(centred, data.pixels, data.own, _template(data.scene), radius)
        return [b, np.tile(a, (len(b), 1))]

    def _frame(self, images: Float32) -> Float32:
        flux: Float32 = images[0] / np.where(images[1] > 0, images[1], np.float32(np.nan))
        return flux

    def _score(self, images: Float32, scene: Scene, pixels: Pixels) -> Float32:
        statistic: Float32 = images[0][pixels] * np.sqrt(len(scene.angles) / images[1][pixels])
        return statistic


def _template(scene: Scene) -> Float32:
    """Return the PSF, or else a Gaussian with the same FWHM and unit aperture flux."""
    if scene.psf is not None:
        return scene.psf
    fwhm = scene.field.fwhm
    half = math.ceil(2 * fwhm)
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    gaussian = 0.5 ** (4 * (x**2 + y**2) / fwhm**2)
    return np.asarray(gaussian / aperture_flux(gaussian, half, half, fwhm), np.float32)
