"""One method at several ranks, as the layers of a single reduction."""

from collections.abc import Sequence
from typing import Any

from llsg_dask._types import Float32, Float64
from llsg_dask.kernels._geometry import Field, Patch, Scene
from llsg_dask.kernels._medians import column_medians
from llsg_dask.methods._base import Collapse, Method, RankedMethod
from llsg_dask.methods._patch import PatchData


class RankSweep(Method):
    """Layer i is ``method`` at ``ranks[i]``; ``method`` itself has the highest of them."""

    method: RankedMethod
    ranks: tuple[int, ...]

    _name = "rank-sweep"

    def _summarized(self, field: Field) -> list[Patch]:
        return self.method._summarized(field)

    def _check(self, scene: Scene) -> None:
        self.method._check(scene)

    def _patches(self, field: Field) -> list[Patch]:
        return self.method._patches(field)

    def _memory(self, frames: int, pixels: float) -> float:
        return self.method._memory(frames, pixels) + 4 * frames * pixels * len(self.ranks)

    def _summary(self, data: PatchData) -> Float64:
        return self.method._summary(data)

    def _model(self, total: Float64) -> Any:
        return self.method._model(total)

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        return self.method._by_rank(data, model, self.ranks)

    def _collapses(self) -> Sequence[Collapse]:
        return [column_medians] * len(self.ranks)
