"""Fake companions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from llsg_dask._types import Float32, Float64
from llsg_dask.kernels._geometry import Pixels, Scene, sky_to_frame
from llsg_dask.kernels._rotation import add_stamps, stamp_reach


class Companion(NamedTuple):
    """A point source: separation in px, position angle in degrees, flux in a FWHM aperture."""

    separation: float
    pa_deg: float
    flux: float


def track(scene: Scene, companion: Companion) -> Float64:
    """Return the companion's (x, y) in each frame."""
    center = np.array(scene.field.center)
    offset = scene.field.position(companion.separation, companion.pa_deg) - center
    places: Float64 = center + sky_to_frame(scene.angles) @ offset
    return places


def with_companions(
    matrix: Float32, pixels: Pixels, scene: Scene, companions: Iterable[Companion]
) -> Float32:
    """Return a (frames, pixels) matrix with companions added; ``matrix`` itself if none is near."""
    changed = matrix
    for companion in companions:
        if scene.psf is None:
            raise ValueError("a scene without a PSF cannot take companions")
        places = track(scene, companion)
        x0, y0 = places.min(axis=0) - stamp_reach(scene.psf)
        x1, y1 = places.max(axis=0) + stamp_reach(scene.psf)
        near = (pixels.x >= x0) & (pixels.x <= x1) & (pixels.y >= y0) & (pixels.y <= y1)
        if companion.flux and near.any():
            trial = changed.copy()
            if add_stamps(trial, pixels, scene.psf, places, companion.flux):
                changed = trial
    return changed


def in_frames(block: Float32, start: int, scene: Scene, companions: Iterable[Companion]) -> Float32:
    """Return whole (frames, ny, nx) frames, from number ``start`` on, with companions added."""
    part = Scene(scene.field, scene.angles[start : start + len(block)], scene.psf)
    pixels = Pixels(*np.indices(scene.field.shape).reshape(2, -1))
    return with_companions(block.reshape(len(block), -1), pixels, part, companions).reshape(
        block.shape
    )
