"""LLSG: local low-rank plus sparse plus Gaussian noise (Gomez Gonzalez et al. 2016)."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from llsg_dask._types import Float32
from llsg_dask.kernels import _low_rank
from llsg_dask.kernels._low_rank import Factors, Solver
from llsg_dask.kernels._medians import column_medians, median_absolute_deviation
from llsg_dask.kernels._thresholds import keep_largest, shrink
from llsg_dask.methods._base import Collapse, RankedMethod
from llsg_dask.methods._patch import PatchData


class LLSG(RankedMethod):
    """Split each patch M into L + S + G, and keep the sparse term S.

    From S = 0, each iteration sets L to the low-rank approximation of M - S, and S to the
    threshold of M - L. The settings of `Method` apply too.

    Parameters
    ----------
    rank : int or "auto"
        Of L. ``"auto"`` takes, in each patch, the mean and the fewest components that explain
        ``variance`` of the rest.
    sparsity : float
        Scales the soft threshold.
    iterations : int
    threshold : {"mad", "paper", "hard"}
        Soft at sparsity x MAD(M - L); soft at sparsity x sqrt(MAD), which depends on the
        data's units; or GoDec's, which keeps the largest entries.
    cardinality : float
        The share of a patch's entries that ``threshold="hard"`` keeps.
    solver : {"subspace", "brp", "svd"}
        Warm-started subspace iteration, bilateral random projections, or the exact SVD.
    """

    sparsity: pydantic.NonNegativeFloat = 1
    iterations: Annotated[int, pydantic.Field(ge=1, le=10_000)] = 10
    threshold: Literal["mad", "paper", "hard"] = "mad"
    cardinality: Annotated[float, pydantic.Field(gt=0, le=1)] = 0.5
    solver: Literal["subspace", "brp", "svd"] = "subspace"

    _name = "llsg"

    def _memory(self, frames: int, pixels: float) -> float:
        extra = 12 if self.solver == "svd" else 3 if self.rank == "auto" else 0
        extra += 3 if self.threshold == "hard" else 0
        return super()._memory(frames, pixels) + 4 * frames * pixels * extra

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        return self._by_rank(data, model, [self._patch_rank(data)])

    def _patch_rank(self, data: PatchData) -> int:
        rank = self._rank(lambda: _low_rank.small_gram(data.centred()))
        return min(rank + 1, len(data.values) - 1) if self.rank == "auto" else rank

    def _by_rank(self, data: PatchData, model: Any, ranks: Sequence[int]) -> list[Float32]:
        return [self._split(data.values, solve)[1] for solve in self._solvers(data, ranks)]

    def _solvers(self, data: PatchData, ranks: Sequence[int]) -> Iterator[Solver]:
        ranks = [min(rank, data.own) for rank in ranks]
        if self.solver == "subspace":
            start = _low_rank.dominant_frames(data.values, max(ranks), data.rng())
        for rank in ranks:
            if self.solver == "subspace":
                yield _low_rank.subspace_solver(rank, start)
            elif self.solver == "brp":
                yield functools.partial(_low_rank.bilateral_projections, rank=rank, rng=data.rng())
            else:
                yield functools.partial(_low_rank.truncated_svd, rank=rank)

    def _split(self, matrix: Float32, solve: Solver) -> tuple[Factors, Float32]:
        """Return the factors of L, and S. One buffer holds M - S, M - L and S in turn."""
        work = np.empty_like(matrix)
        for iteration in range(self.iterations):
            factors = solve(np.subtract(matrix, work, out=work) if iteration else matrix)
            _low_rank.subtract_product(matrix, factors, work)
            self._sparsify(work)
        return factors, work

    def _sparsify(self, remainder: Float32) -> None:
        if self.threshold == "hard":
            keep_largest(remainder, int(self.cardinality * remainder.size))
        else:
            spread = median_absolute_deviation(remainder)
            scale = spread if self.threshold == "mad" else math.sqrt(spread)
            shrink(remainder, self.sparsity * scale)


class Components(LLSG):
    """LLSG with three layers: S, L and G."""

    _scored_layers = 1

    def _collapses(self) -> Sequence[Collapse]:
        return [column_medians] * 3

    def _layers(self, data: PatchData, model: Any) -> list[Float32]:
        (solve,) = self._solvers(data, [self._patch_rank(data)])
        (left, right), sparse = self._split(data.values, solve)
        low_rank = left @ right
        return [sparse, low_rank, data.values - low_rank - sparse]
