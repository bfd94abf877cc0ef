"""What a method is given of one patch, and what it gives back."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from llsg_dask._types import Float32, Mask
from llsg_dask.kernels._gaps import fill_gaps
from llsg_dask.kernels._geometry import Patch, Pixels, Scene, patch_pixels

_FEWEST_VALUES = 3


class Residual(NamedTuple):
    """A patch after a method: one (frames, pixels) matrix for each layer of the method."""

    pixels: Pixels
    layers: list[Float32]


@dataclass(frozen=True)
class PatchData:
    """A complete (frames, pixels) matrix: the ``own`` pixels of a patch, then its halo."""

    scene: Scene
    patch: Patch
    seed: int
    pixels: Pixels
    matrix: Float32
    own: int
    missing: Mask | None
    """Which of the own entries are stand-ins for missing values."""

    @classmethod
    def of(cls, raw: Float32, pixels: Pixels, scene: Scene, patch: Patch, seed: int) -> "PatchData":
        """Drop the pixels of ``raw`` that have next to no data, and fill the other gaps."""
        own = len(patch_pixels(scene.field, patch).x)
        if not np.isnan(raw.min(initial=0)):
            return cls(scene, patch, seed, pixels, raw, own, None)
        missing = np.isnan(raw)
        kept = len(raw) - missing.sum(axis=0) >= _FEWEST_VALUES
        matrix, missing = np.compress(kept, raw, axis=1), np.compress(kept, missing, axis=1)
        own = int(kept[:own].sum())
        data = cls(scene, patch, seed, pixels.where(kept), matrix, own, missing[:, :own])
        if missing.any():
            fill_gaps(matrix, missing, data.rng())
        return data

    @functools.cached_property
    def values(self) -> Float32:
        """The matrix without the halo."""
        return np.ascontiguousarray(self.matrix[:, : self.own])

    def centred(self, *, halo: bool = False) -> Float32:
        """Return `values`, or the whole matrix, with each pixel's mean over time removed."""
        matrix = self.matrix if halo else self.values
        centred: Float32 = matrix - matrix.mean(axis=0, dtype=np.float64).astype(np.float32)
        return centred

    def rng(self) -> np.random.Generator:
        """Return a generator that depends on the seed and the patch, not on workers or order."""
        return np.random.default_rng([self.seed, self.patch.annulus, self.patch.segment])

    def residual(self, layers: list[Float32]) -> Residual:
        """Wrap a method's layers, with NaN back where the data had none."""
        if self.missing is not None:
            for layer in layers:
                layer[self.missing] = np.nan
        return Residual(self.pixels.where(slice(self.own)), layers)
