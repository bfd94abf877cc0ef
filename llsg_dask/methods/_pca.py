"""Full-frame principal component analysis (Soummer et al. 2012; Amara & Quanz 2012)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from llsg_dask._types import Float32, Float64
from llsg_dask.kernels._geometry import Field, Patch, tile
from llsg_dask.kernels._low_rank import frame_gram, leading_eigenpairs
from llsg_dask.methods._base import RankedMethod
from llsg_dask.methods._patch import PatchData


class PCA(RankedMethod):
    """Remove each pixel's mean over time, then the leading components of the whole field.

    The components come from the frames-by-frames Gram matrix, a sum over patches, so no task
    holds the cube. The settings of `Method` apply too.

    Parameters
    ----------
    rank : int or "auto"
        The number of components; ``"auto"`` takes the fewest that explain ``variance``.
    """

    _name = "pca"

    def _summarized(self, field: Field) -> list[Patch]:
        patches = self._patches(field)
        if self.outer_radius is not None:
            return patches
        # The corners are never shown, but they are part of the full frame.
        last = patches[-1]
        corners = tile(last.outer, field.corner, last.outer - last.inner, self.segments)
        return patches + [replace(p, annulus=last.annulus + 1 + p.annulus) for p in corners]

    def _memory(self, frames: int, pixels: float) -> float:
        return 20 * frames * pixels + 32 * frames**2

    def _summary(self, data: PatchData) -> Float64:
        return frame_gram(data.centred())

    def _model(self, total: Float64) -> Float32:
        return leading_eigenpairs(total, self._rank(lambda: total))[1].astype(np.float32)

    def _layers(self, data: PatchData, model: Float32) -> list[Float32]:
        return self._by_rank(data, model, [model.shape[1]])

    def _by_rank(self, data: PatchData, model: Float32, ranks: Sequence[int]) -> list[Float32]:
        centred = data.centred()
        weights = model.T @ centred
        starlight = (model[:, :rank] @ weights[:rank] for rank in ranks)
        return [np.subtract(centred, light, out=light) for light in starlight]
