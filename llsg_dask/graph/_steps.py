"""What the tasks of a reduction do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from llsg_dask._types import Float32, Float64
from llsg_dask.graph._residuals import FileResidual, spill
from llsg_dask.io._target import Source
from llsg_dask.kernels._geometry import Field, Patch, Pixels, Scene, band, with_halo
from llsg_dask.kernels._nulls import null_field, rearranged
from llsg_dask.kernels._rotation import Derotator
from llsg_dask.methods._base import Method
from llsg_dask.methods._patch import PatchData, Residual

ALGORITHM_VERSION = 1
"""Part of every stored unit's key. Raise it when the same input and settings give other results."""


@dataclass(frozen=True)
class Setup:
    """All that decides a reduction, apart from the pixels."""

    scene: Scene
    method: Method
    seed: int

    @property
    def patches(self) -> list[Patch]:
        """Every patch of the frame."""
        return self.method._patches(self.scene.field)

    @property
    def summarized(self) -> list[Patch]:
        """The patches that the method's model of the whole field sums over; often none."""
        return self.method._summarized(self.scene.field)

    @property
    def null_scene(self) -> Scene:
        """The scene of the null frames."""
        return replace(self.scene, field=null_field(self.scene.field, self.patches[-1].outer))

    def identity(self) -> dict[str, Any]:
        """Return what decides the result, apart from the target."""
        return {
            "method": self.method._settings(),
            "seed": self.seed,
            "algorithm": ALGORITHM_VERSION,
        }

    def pixels(self, patch: Patch) -> Pixels:
        """Return the pixels that the method reads for a patch."""
        return with_halo(self.scene.field, patch, self.method._halo(self.scene.field))

    def data(self, patch: Patch, raw: Float32) -> PatchData:
        """Prepare the matrix of those pixels for the method."""
        return PatchData.of(raw, self.pixels(patch), self.scene, patch, self.seed)

    def read(self, source: Source, patch: Patch) -> PatchData:
        """Read a patch and prepare it."""
        return self.data(patch, source.columns(self.pixels(patch)))


class Ring(NamedTuple):
    """The collapsed (layers, pixels) values of some pixels."""

    pixels: Pixels
    values: Float32


Views = list[list[Ring]]
"""The rings of the sky, then those of each null."""


def add(*terms: Float64) -> Float64:
    """Return the sum of patch summaries."""
    return sum(terms[1:], terms[0])


def summarize(source: Source, setup: Setup, patches: Sequence[Patch]) -> Float64:
    """Return the sum of the summaries of some patches."""
    terms = (setup.method._summary(setup.read(source, patch)) for patch in patches)
    return sum(terms, next(terms))


def decompose(
    source: Source, setup: Setup, patches: Sequence[Patch], model: Any, scratch: Path | None
) -> list[Residual | FileResidual]:
    """Read some patches and remove their starlight."""
    residuals: list[Residual | FileResidual] = []
    for patch in patches:
        residual = setup.method._residual(setup.read(source, patch), model)
        residuals.append(spill(residual, patch, scratch) if scratch else residual)
    return residuals


def collapse(setup: Setup, pixels: Pixels, residuals: Sequence[Residual | FileResidual]) -> Ring:
    """Derotate the residuals at ``pixels`` and combine their frames."""
    collapses, field = setup.method._collapses(), setup.scene.field
    values = np.empty((len(collapses), len(pixels.x)), np.float32)
    if len(pixels.x):
        derotate = Derotator(field, field.offsets(pixels), [part.pixels for part in residuals])
        for layer, combine in enumerate(collapses):
            matrices = [part.layers[layer] for part in residuals]
            values[layer] = combine(derotate(matrices, setup.scene.angles))
    return Ring(pixels, values)


def _collapse_nulls(
    setup: Setup,
    radii: tuple[float, float],
    count: int,
    residuals: Sequence[Residual | FileResidual],
) -> list[Ring]:
    collapses, field = setup.method._collapses(), setup.null_scene.field
    pixels = band(field, *radii)
    values = np.full((count, len(collapses), len(pixels.x)), np.nan, np.float32)
    if values.size:
        sources = [part.pixels for part in residuals]
        derotate = Derotator(setup.scene.field, field.offsets(pixels), sources)
        for layer, combine in enumerate(collapses[: setup.method._scored_layers]):
            samples = derotate([part.layers[layer] for part in residuals], -setup.scene.angles)
            nulls = rearranged(samples, field, pixels, count, setup.seed)
            values[:, layer] = [combine(null) for null in nulls]
    return [Ring(pixels, null) for null in values]


def collapse_rings(
    setup: Setup,
    radii: Sequence[tuple[float, float]],
    nulls: int,
    *bundles: list[Residual | FileResidual],
) -> Views:
    """Collapse each ring between an inner and an outer radius, for the sky and for each null."""
    residuals = [residual for bundle in bundles for residual in bundle]
    sky = [collapse(setup, band(setup.scene.field, *ring), residuals) for ring in radii]
    by_ring = [_collapse_nulls(setup, ring, nulls, residuals) for ring in radii]
    return [sky, *map(list, zip(*by_ring, strict=True))]


def assemble(setup: Setup, field: Field, rings: Iterable[Ring]) -> Float32:
    """Return the (layers, ny, nx) images that some rings make up, NaN outside them."""
    images = np.full((len(setup.method._collapses()), *field.shape), np.nan, np.float32)
    for pixels, values in rings:
        images[:, pixels.y, pixels.x] = values
    return images
