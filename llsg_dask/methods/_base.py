"""The interface of a method: settings, and a few steps on matrices and images.

A reduction runs, in order: `_summary` of each `_summarized` patch and `_model` of
their sum; `_layers` of each patch; derotation and `_collapses` of each layer; `_frame`
and `_score` of the collapsed layers. Only `_layers` must be written.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self, TypeAlias

import pydantic

from llsg_dask._errors import InputError
from llsg_dask._settings import Settings
from llsg_dask._types import Float32, Float64
from llsg_dask.analysis._snr import as_image, scorable, t_test
from llsg_dask.kernels._geometry import Field, Patch, Pixels, Scene, tile
from llsg_dask.kernels._low_rank import rank_for_variance
from llsg_dask.kernels._medians import column_medians
from llsg_dask.methods._patch import PatchData, Residual

Collapse: TypeAlias = Callable[[Float32], Float32]


class Method(Settings):
    """A way to remove starlight. All methods share the settings of the patches.

    Parameters
    ----------
    width : float, optional
        Of an annulus, in pixels; by default ceil(2 FWHM).
    segments : int
        Patches per annulus, starting on the +x axis.
    inner_radius, outer_radius : float, optional
        In pixels; by default from the star to the largest circle in the frame.
    """

    width: Annotated[float, pydantic.Field(ge=1)] | None = None
    segments: Annotated[int, pydantic.Field(ge=1, le=360)] = 4
    inner_radius: pydantic.NonNegativeFloat = 0
    outer_radius: pydantic.PositiveFloat | None = None

    _name: ClassVar[str]
    _small_sample: ClassVar[bool] = True
    """Whether `_score` follows Student's t, whose tails depend on the radius."""
    _scored_layers: ClassVar[int | None] = None
    """How many of the first layers `_frame` and `_score` use, if not all."""

    def __str__(self) -> str:
        """Return the text that ``--method`` takes."""
        given = [
            f"{name}={value}".removesuffix(".0")
            for name, value in self
            if name in self.model_fields_set and value is not None
        ]
        return f"{self._name}:{','.join(given)}" if given else self._name

    def _settings(self) -> dict[str, Any]:
        """Return the name and every setting, defaults included."""
        return {"name": self._name, **self.model_dump()}

    def _check(self, scene: Scene) -> None:
        """Raise `InputError` if the settings do not suit the sequence."""
        self._patches(scene.field)

    def _patches(self, field: Field) -> list[Patch]:
        outer = min(self.outer_radius or field.radius, field.corner)
        if outer < self.inner_radius + 1:
            raise InputError(
                f"nothing lies between inner_radius {self.inner_radius:g} px "
                f"and outer_radius {outer:g} px"
            )
        return tile(
            self.inner_radius, outer, self.width or math.ceil(2 * field.fwhm), self.segments
        )

    def _halo(self, field: Field) -> float:
        """Return how far beyond its own pixels a patch must read."""
        return 0

    def _memory(self, frames: int, pixels: float) -> float:
        """Return the bytes that the task of a patch needs, its input included."""
        return 4 * frames * pixels * (2 + len(self._collapses()))

    def _summarized(self, field: Field) -> list[Patch]:
        """Return the patches that a model of the whole field sums over, if there is one."""
        return []

    def _summary(self, data: PatchData) -> Float64:
        """Return this patch's term of a sum over the whole frame."""
        raise NotImplementedError

    def _model(self, total: Float64) -> Any:
        """Return what every patch needs to know of that sum."""
        raise NotImplementedError

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        """Return new (frames, own pixels) matrices, one for each of `_collapses`."""
        raise NotImplementedError

    def _collapses(self) -> Sequence[Collapse]:
        """Return how each derotated layer is combined over time."""
        return [column_medians]

    def _frame(self, images: Float32) -> Float32:
        """Return the final frame, from the (layers, ny, nx) collapsed layers."""
        frame: Float32 = images[0]
        return frame

    def _score(self, images: Float32, scene: Scene, pixels: Pixels) -> Float32:
        """Return the S/N at ``pixels``, from data within `aperture_reach` of their radii."""
        return t_test(self._frame(images), scene.field, pixels)

    def _residual(self, data: PatchData, model: Any) -> Residual:
        if not data.own:
            return data.residual([data.values for _ in self._collapses()])
        return data.residual(self._layers(data, model))

    def _score_map(self, images: Float32, scene: Scene, pixels: Pixels | None = None) -> Float32:
        pixels = scorable(self._frame(images), scene.field, pixels)
        return as_image(self._score(images, scene, pixels), scene.field, pixels)


class RankedMethod(Method):
    """A method with a rank: a number, or ``"auto"`` to explain a share of the variance."""

    rank: pydantic.PositiveInt | Literal["auto"] = 10
    variance: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.9

    @pydantic.model_validator(mode="after")
    def _variance_needs_auto(self) -> Self:
        if self.rank != "auto" and self.variance != type(self).model_fields["variance"].default:
            raise ValueError("variance has no effect without rank=auto")
        return self

    def _check(self, scene: Scene) -> None:
        super()._check(scene)
        if self.rank != "auto" and self.rank >= len(scene.angles):
            raise InputError(
                f"rank {self.rank} must be below the number of frames, {len(scene.angles)}"
            )

    def _rank(self, centred_gram: Callable[[], Float64]) -> int:
        """Return the rank that is set, or else choose one from the data."""
        return (
            rank_for_variance(centred_gram(), self.variance) if self.rank == "auto" else self.rank
        )

    def _by_rank(self, data: PatchData, model: Any, ranks: Sequence[int]) -> list[Float32]:
        """Return the residual at each of ``ranks``, doing once what they have in common."""
        raise NotImplementedError
